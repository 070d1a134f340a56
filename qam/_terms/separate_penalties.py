"""The penalties of t2(): one for each block of a tensor product (Wood, Scheipl and Faraway 2013)."""

from collections.abc import Sequence

import numpy as np

from qam._bases.basis import Basis
from qam._errors import QAMError
from qam._formula.smooth_spec import SmoothSpec


def separate_penalties(
    spec: SmoothSpec, bases: Sequence[Basis], position: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that stay, and their penalties. `position` has each column's place in each margin.

    A block takes the curved or the flat functions of each margin. Its penalty is the Kronecker product
    of the curved margins' penalties, with the identity for the flat ones. The flat block is free.
    """
    if any(len(basis.penalties) > 1 for basis in bases):
        raise QAMError(f"In {spec.source}, a margin must have one penalty; bs='ad' has several.")
    if not set(spec.orders) <= set(range(len(bases) + 1)):
        raise QAMError(f"In {spec.source}, ord must be from 0 to the number of margins.")
    own = np.column_stack([basis.penalties[0, position[:, j]] for j, basis in enumerate(bases)])
    curved = own > 0
    kept = kept & (np.isin(curved.sum(axis=1), spec.orders) | (not spec.orders))
    keys = np.where(curved, -1, position if spec.full else 0)[kept]
    blocks, block = np.unique(keys, axis=0, return_inverse=True)
    members = block.ravel() == np.flatnonzero((blocks < 0).any(axis=1))[:, None]
    return kept, members * np.where(curved, own, 1).prod(axis=1)[kept]
