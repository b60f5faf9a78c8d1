import numpy as np
import pytest

from tieline.numerics.arithmetic import PRIME
from tieline.numerics.arrays import indices
from tieline.numerics.factor import Factor, diagonal_of
from tieline.numerics.givens import SparseRows, rotate
from tieline.numerics.inverse import sparse_inverse
from tieline.numerics.jacobian import Jacobian, Support
from tieline.numerics.pattern import Pattern

SIZE = 25


def random_rows(rng, sites, draw):
    terms = [rng.choice(SIZE, rng.integers(1, 5), replace=False) for _ in range(sites)]
    start = np.cumsum([0, *map(len, terms)])
    support = Support(SIZE, indices(start), indices(np.concatenate(terms)))
    site = np.repeat(np.arange(sites), 2)
    rows = Jacobian(support, draw((start[-1], 4)), indices(site), draw((len(site), 2)))
    dense = np.zeros((len(site), SIZE, 2), rows.blocks.dtype)
    for i, s in enumerate(site):
        for t in range(start[s], start[s + 1]):
            dense[i, support.variable[t]] = rows.direction[i] @ rows.blocks[t].reshape(2, 2)
    return rows, dense.reshape(len(site), -1)


def cholesky(rows, weight, keep):
    pattern = Pattern.of(*rows.support.pairs(), keep)
    gain = np.zeros((len(pattern.row), 4), rows.blocks.dtype)
    rows.add_gain(weight, pattern.locate(*rows.support.pairs()), gain)
    return Factor.cholesky(pattern, gain, diagonal_of(pattern, gain))


def unknowns(variables):
    return (2 * variables[:, None] + [0, 1]).ravel()


@pytest.fixture(params=range(4))
def system(request):
    rng = np.random.default_rng(request.param)
    rows, dense = random_rows(rng, 90, rng.standard_normal)
    weight = rng.uniform(0.5, 2, len(dense))
    return rng, rows, weight, dense, dense.T * weight @ dense


def test_products_match_dense_ones(system):
    rng, rows, weight, dense, _ = system
    vector = rng.standard_normal((SIZE, 2))
    np.testing.assert_allclose(rows.times(vector), dense @ vector.ravel(), atol=1e-12)
    np.testing.assert_allclose(rows.transposed_times(weight).ravel(), dense.T @ weight, atol=1e-12)


def test_solves_and_variances_match_dense_ones(system):
    rng, rows, weight, dense, gain = system
    factor = cholesky(rows, weight, np.zeros(SIZE, bool))
    right = rng.standard_normal((2, SIZE, 2))
    vectors = right.copy()
    energy = factor.forward(vectors)
    factor.backward(vectors)
    expected = np.linalg.solve(gain, right.reshape(2, -1).T).T
    np.testing.assert_allclose(vectors.reshape(2, -1), expected, atol=1e-11)
    assert energy == pytest.approx(np.vdot(expected, right))
    inverse = sparse_inverse(factor, np.empty((0, 4)))
    variance, _ = rows.variances(inverse, factor.pattern.locate(*rows.support.pairs()))
    np.testing.assert_allclose(variance, np.diag(dense @ np.linalg.solve(gain, dense.T)), rtol=1e-9)


def test_a_partial_factor_leaves_the_schur_complement(system):
    _, rows, weight, _, gain = system
    factor = cholesky(rows, weight, np.arange(SIZE) % 4 == 0)
    kept = unknowns(factor.pattern.kept)
    schur = np.linalg.inv(np.linalg.inv(gain)[np.ix_(kept, kept)])
    start, row = factor.pattern.kept_structure()
    found = np.zeros_like(schur)
    columns = np.repeat(np.arange(len(start) - 1), np.diff(start))
    for i, j, block in zip(row, columns, factor.blocks[factor.pattern.kept_blocks], strict=True):
        found[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] = block.reshape(2, 2)
    np.testing.assert_allclose(np.tril(found), np.tril(schur), atol=1e-9)


def test_rotations_give_the_cholesky_factor(system):
    _, rows, weight, _, _ = system
    factor = cholesky(rows, weight, np.zeros(SIZE, bool))
    rotated = rotate(factor.pattern, np.zeros((SIZE, 2)), [SparseRows.of(rows, weight)])
    np.testing.assert_allclose(rotated.blocks, factor.blocks, atol=1e-10)
    np.testing.assert_allclose(rotated.diagonal, factor.diagonal)


@pytest.mark.parametrize("sites", [5, 15, 22, 60])
def test_residues_give_the_rank_and_a_null_vector(sites):
    rng = np.random.default_rng(sites)
    rows, dense = random_rows(rng, sites, lambda shape: rng.integers(0, 4, shape))
    factor = cholesky(rows, rng.integers(1, PRIME, len(dense)), np.zeros(SIZE, bool))
    assert 2 * SIZE - factor.free().sum() == np.linalg.matrix_rank(dense)
    null = (rng.integers(1, PRIME, (SIZE, 2)) * factor.free())[None]
    factor.backward(null)
    assert not (dense.astype(object) @ null.ravel().astype(object) % PRIME).any()
