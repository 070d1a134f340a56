"""Sizes past which qam refuses at once, and the memory that this process may use.

Each limit lies well above real use; docs/limits.md lists them.
"""

import os
from contextlib import suppress
from pathlib import Path

FORMULA_CHARACTERS = 50_000
FORMULA_NESTING = 40
FORMULA_TERMS = 2_000
BASIS_SIZE = 1_000
COEFFICIENTS = 6_000  # but for those of one factor's levels
LEVELS = 1_000_000
LEVEL_COEFFICIENTS = 10_000_000
TENSOR_COEFFICIENTS = 2_000
MINUTES = 15  # for one level on one core, by an estimate; and a second more for each so many rows
ROWS_PER_FURTHER_SECOND = 5_000

TAUS = 1_000
SELECTION_CELLS = 100_000_000  # rows times basis functions
DRAWS = 100_000_000  # in one call of sample()
_USUAL_MEMORY = 64 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """In bytes: the least of the machine's, its container's, and any limit on the address space."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=_USUAL_MEMORY)
