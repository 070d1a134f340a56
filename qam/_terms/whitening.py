"""Parametric columns made orthonormal, so that no origin, unit or reference level affects a fit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import Matrix
from qam._terms.design import Design

_DENSE_UP_TO = 300


class Systems(NamedTuple):
    """The maps from β to raw coefficients, and to the user's but for their shifts."""

    to_raw: Matrix
    to_unshifted: Matrix
    has_constant: bool
    spare: int = 0  # columns of β beyond the user's


def without_levels(design: Design, gram: np.ndarray) -> Systems:
    """`gram` is X'WX on the raw columns."""
    size, lines = len(design.shifts), design.parametric_columns
    dense = size <= _DENSE_UP_TO or 4 * lines > size
    transform = design.unshifted_transform.toarray() if dense else design.unshifted_transform
    whitening, has_constant = whitened(transform[:, :lines], gram / gram[0, 0])
    mixing = on_leading(whitening, size, dense)
    return Systems(transform @ mixing, mixing, has_constant)


def whitened(parametric: Matrix, mean_gram: np.ndarray) -> tuple[np.ndarray, bool]:
    """Their mixtures, with the constant first; and whether they span it."""
    count = parametric.shape[1]
    if count == 0:
        return np.zeros((0, 0)), False
    whitening = Cholesky(parametric.T @ mean_gram @ parametric).inverse_root.T
    constant = (mean_gram[0] @ parametric) @ whitening  # its projection on the new columns
    if abs(constant @ constant - 1) > 1e-10:
        return whitening, False
    mirror = constant - np.eye(count)[0]
    if mirror @ mirror > 1e-12:  # a Householder reflection brings it to the front
        whitening -= 2 * np.outer(whitening @ mirror, mirror) / (mirror @ mirror)
    return whitening, True


def on_leading(block: np.ndarray, size: int, dense: bool) -> Matrix:
    """`block` on the first coordinates, and the identity on the rest."""
    if not dense:
        return sparse.csr_array(sparse.block_diag([block, sparse.eye_array(size - len(block))]))
    matrix = np.eye(size)
    matrix[: len(block), : len(block)] = block
    return matrix
