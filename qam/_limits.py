"""Sizes past which qam refuses at once, and the memory that this process may use.

Each limit lies well above real use; docs/limits.md lists them.
"""

import os
import re
from collections.abc import Iterator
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
REMAINDER_LEVELS = 60  # of a factor in a remainder
REMAINDER_ENTRIES = 100_000_000  # rows times functions, unless its k is given
MINUTES = 15  # for one level on one core, by an estimate; and a second more for each so many rows
ROWS_PER_FURTHER_SECOND = 5_000

ORIGINS = 100_000  # of a backtest
TAUS = 1_000
SELECTION_CELLS = 100_000_000  # rows times basis functions
DRAWS = 100_000_000  # in one call of sample()
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """In bytes: the least of the machine's, its control groups', and any limit on the address space."""
    if not hasattr(os, "sysconf"):  # Windows
        import psutil

        return int(psutil.virtual_memory().total)
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _cgroup_limit_files():
        with suppress(ValueError, OSError):  # it says "max", or is not there
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """A group is held by every group above it, as a Slurm job's step is by the job."""
    groups = ["/"]
    with suppress(OSError):
        groups += re.findall(r"(?m)^\d+:(?:|[^:]*\bmemory\b[^:]*):(.*)$", _OWN_CGROUPS.read_text())
    for group in {above for own in groups for above in (Path(own), *Path(own).parents)}:
        yield _CGROUP_ROOT / group.relative_to("/") / "memory.max"
        yield (
            _CGROUP_ROOT / "memory" / group.relative_to("/") / "memory.limit_in_bytes"
        )  # version 1
