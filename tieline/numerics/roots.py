"""Dense symmetric matrices, held as *roots*: any A for which the matrix is A^T A.

A root keeps the digits that very unequal weights would cost the matrix, and stays one whatever is added to it.
"""

import numpy as np
from scipy.linalg import lapack

from tieline.numerics.arrays import Flags, Floats, Indices
from tieline.numerics.factor import Factor
from tieline.numerics.gain import unheld
from tieline.numerics.givens import SparseRows

# Against a column's length: what makes a singular triangle regular. Against a diagonal entry: rounding error.
_FLOOR, _ROUNDING = 1e-10, 1e-15
# Entries up to this size can be squared and lose nothing that matters.
_MODEST = 100.0


def triangle(*roots: Floats) -> Floats:
    """The regular upper triangular root of the sum of these matrices."""
    rows = np.concatenate(roots)
    floor = np.diag(np.maximum(_FLOOR * np.sqrt((rows * rows).sum(axis=0)), 1e-30))
    upper = lapack.dtpqrt(0, min(len(floor), 32), floor, rows)[0] if rows.size else floor
    return np.asarray(upper * np.sign(upper.diagonal())[:, None])


def over(rows: Floats, upper: Floats) -> Floats:
    """rows upper^-1."""
    return np.asarray(lapack.dtrtrs(upper, rows.T, trans=1)[0].T) if rows.size else rows


def solved(upper: Floats, vectors: Floats) -> Floats:
    """Each row times the inverse of the matrix that has this triangular root."""
    return np.asarray(lapack.dpotrs(upper, vectors.T)[0].T) if vectors.size else vectors


def is_positive(matrix: Floats) -> bool:
    """Whether a symmetric matrix is positive definite."""
    return not (matrix.size and lapack.dpotrf(matrix)[1])


def upper_half(size: int) -> Flags:
    """Flags for the entries on and above a diagonal."""
    return np.arange(size) >= np.arange(size)[:, None]


def inverse(upper: Floats) -> Floats:
    """Of the matrix that has this triangular root."""
    half = over(np.eye(len(upper)), upper)
    return half @ half.T


def symmetric_root(rows: Floats) -> Floats:
    """The one root of rows^T rows that is itself positive semidefinite."""
    if np.abs(rows).max(initial=0) < _MODEST:
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        return np.asarray((vectors * np.sqrt(np.maximum(squares, 0))) @ vectors.T)
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=False)
    return np.asarray((vectors.T * sizes) @ vectors)


def remainder(covariance: Floats, root: Floats) -> Floats:
    """A root of the inverse of a covariance, less the matrix of `root`."""
    if not covariance.size:
        return covariance
    sigma = np.sqrt(np.diag(covariance).clip(0))
    sigma[sigma == 0] = sigma.max() or 1.0  # a free unknown
    correlation, identity = covariance / sigma / sigma[:, None], np.eye(len(sigma))
    np.fill_diagonal(correlation, 1)
    for digits in range(16):
        upper, failed = lapack.dpotrf(correlation + _ROUNDING * 10**digits * identity)
        if not failed:
            break
    share = (root * sigma) @ upper.T
    rest, vectors = np.linalg.eigh(identity - share.T @ share)
    return np.asarray(lapack.dtrtrs(upper, vectors * np.sqrt(rest.clip(0)))[0].T / sigma)


def kept_root(factor: Factor, orthogonal: bool) -> Floats:
    """Of a partial factor's Schur complement, with two columns for each kept variable."""
    (start, row), blocks = factor.pattern.kept_structure(), np.asarray(factor.schur_complement, float)
    if not (size := len(start) - 1):
        return np.empty((0, 0))
    if orthogonal:
        return np.vstack([rows.matrix(size).toarray() for rows in SparseRows.of_factor(start, row, blocks)])
    # A variable's two columns are in like units, so one that is far below the other holds only rounding errors.
    diagonal = factor.diagonal[factor.pattern.kept]
    partner = unheld(diagonal)[:, ::-1]
    scale = np.sqrt(np.maximum(np.maximum(diagonal, _FLOOR * partner), 1e-100)).ravel()
    if not np.isfinite(scaled := from_blocks(start, row, blocks) / scale / scale[:, None]).all():
        return scaled
    upper, order, rank, _ = lapack.dpstrf(scaled, tol=_ROUNDING)
    upper[rank:] = 0
    return np.asarray((upper * upper_half(len(upper)))[:, np.argsort(order)] * scale)


def from_blocks(start: Indices, row: Indices, blocks: Floats) -> Floats:
    """The symmetric matrix whose lower triangle is given by columns of 2x2 blocks."""
    size = len(start) - 1
    matrix, column = np.zeros((size, 2, size, 2)), np.repeat(np.arange(size), np.diff(start))
    matrix[column, :, row] = blocks.reshape(-1, 2, 2).transpose(0, 2, 1)
    matrix[row, :, column] = blocks.reshape(-1, 2, 2)
    return matrix.reshape(2 * size, 2 * size)


def to_blocks(start: Indices, row: Indices, matrix: Floats) -> Floats:
    size = len(start) - 1
    return matrix.reshape(size, 2, size, 2)[row, :, np.repeat(np.arange(size), np.diff(start))].reshape(-1, 4)
