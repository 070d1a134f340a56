"""Matrix functions that need all of a matrix, such as roots, applied to an arrowhead block by block.

Take each level's mean from the head's columns. The Gram matrix is then block diagonal, and others
on the same rows are so but for chance. A dense matrix is its own head, and has no blocks.
"""

from collections.abc import Callable

import numpy as np

from qam._linalg.arrowhead import Arrowhead, Symmetric, each_times
from qam._linalg.cholesky import Cholesky, block_roots
from qam._linalg.maps import IDENTITY, LevelMap, Matrix, reduced

OnBlocks = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of two matrices, or two stacks of them


def centring(gram: Symmetric, sign: int = -1) -> Matrix:
    """The map from the coefficients of the centred columns; or with a `sign` of 1, its inverse."""
    if not isinstance(gram, Arrowhead):
        return IDENTITY
    inverse, layout = block_roots(gram.blocks)[1], gram.layout
    means = each_times(sign * each_times(inverse.mT, inverse), gram.cross)
    eye = np.broadcast_to(np.eye(inverse.shape[1]), inverse.shape)
    return LevelMap(layout, layout, np.eye(len(gram.head)), means, eye)


def blockwise_map(function: OnBlocks, gram: Symmetric, other: Symmetric) -> Matrix:
    """The map that is `function(gram, other)` in each block."""
    if not isinstance(gram, Arrowhead):
        return function(gram, other)
    inside = LevelMap.uncoupled(gram.layout, gram.layout, *_on_blocks(function, gram, other))
    return centring(gram) @ (inside @ centring(gram, 1))


def blockwise_form(function: OnBlocks, gram: Symmetric, other: Symmetric) -> Symmetric:
    """The symmetric matrix that is."""
    if not isinstance(gram, Arrowhead):
        return function(gram, other)
    head, blocks = _on_blocks(function, gram, other)
    return reduced(Arrowhead(gram.layout, head, 0 * gram.cross, blocks), centring(gram, 1))


def _on_blocks(
    function: OnBlocks, gram: Arrowhead, other: Arrowhead
) -> tuple[np.ndarray, np.ndarray]:
    centred = centring(gram)
    head = function(reduced(gram, centred).head, reduced(other, centred).head)
    return head, function(gram.blocks, other.blocks)


def roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower factor and its inverse, of one matrix or of a stack."""
    if matrices.ndim > 2:
        return block_roots(matrices)
    factor = Cholesky(matrices)
    return factor.lower, factor.inverse_root
