import numpy as np
import pytest

from tieline.numerics.phasors import advance_phasors, to_phasors


@pytest.mark.parametrize("size", [1e-9, 2.9e-3, 1.0])
def test_advancing_phasors_is_exact_to_rounding(size):
    random = np.random.default_rng(0)
    before = random.uniform(-1, 1, (500, 2)) * [3, 0.1]
    state = before + random.uniform(-size, size, before.shape)
    expected = np.exp(state[:, 1] + 1j * state[:, 0])
    assert np.abs(advance_phasors(state, before, to_phasors(before)) / expected - 1).max() < 1e-15
