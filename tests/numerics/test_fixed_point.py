import numpy as np
import pytest

from tieline.numerics.fixed_point import holds, pack, quantum_of, unpack


@pytest.mark.parametrize("seed", range(30))
def test_values_come_back_within_half_a_quantum_in_the_shortest_rice_code(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=random.integers(1, 40)) * 10.0 ** random.integers(-30, 30)
    wanted = np.abs(values).max() * 2.0 ** -random.uniform(0, 45)
    packed = pack(values, wanted)
    quantum = quantum_of(packed)
    assert quantum == pytest.approx(wanted, rel=0.1)
    assert unpack(packed, len(values)) == pytest.approx(np.rint(values / quantum) * quantum, rel=1e-15, abs=0)
    folded = [2 * n if n >= 0 else -2 * n - 1 for n in np.rint(values / quantum).astype(int).tolist()]
    bits = min(sum(width + n // 2**width + 1 for n in folded) for width in range(53))
    assert len(packed) == 3 + -(-bits // 8)


def test_a_few_large_entries_cost_the_others_little():
    values = np.zeros(1000)
    values[::100] = 30
    assert unpack(packed := pack(values, 1), 1000).tolist() == values.tolist()
    assert len(packed) < 2 * 1000 / 8


def test_multiples_of_a_power_of_two_pass_through_a_finer_one_unchanged():
    once = unpack(pack(np.random.default_rng(0).normal(size=50), 2.0**-9), 50)
    assert unpack(pack(once, 2.0**-14), 50).tolist() == once.tolist()


@pytest.mark.parametrize("quantum", [0, 1e-300, np.nan])
def test_a_quantum_that_is_too_fine_gives_nearly_every_digit(quantum):
    values = np.array([1e5, -3.3, 0])
    assert unpack(pack(values, quantum), 3) == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize("values", [[], [0, 0], [np.nan, 1], [np.inf, 1], [1e300, 1]])
def test_nothing_and_nonsense_become_zeros(values):
    assert unpack(pack(np.array(values, float), 1), len(values)).tolist() == [0] * len(values)


def test_bytes_of_another_length_or_width_are_refused():
    packed = pack(np.arange(10.0), 1)
    assert holds(packed, 10)
    for spoilt in packed[:-1], packed + b"x", b"", b"\xff\x7f" + packed[2:], packed[:2] + b"\x40" + bytes(80):
        with pytest.raises(ValueError, match="not 10 numbers"):
            unpack(spoilt, 10)


@pytest.mark.parametrize("width", [0, 5, 52])
def test_any_bytes_are_refused_or_give_numbers_in_range(width):
    random = np.random.default_rng(width)
    for length in range(200):
        packed = bytes([0, 0, width]) + (random.integers(256, size=length) >> length % 8).astype(np.uint8).tobytes()
        found = [unpack(packed, count) for count in range(20) if holds(packed, count)]
        assert all(np.abs(values).max(initial=0) <= 2.0**51 for values in found)
    assert not holds(bytes([0, 0, 52]) + bytes(7) + b"\x01", 1)
