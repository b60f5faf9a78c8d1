"""Vectors as whole multiples of one quantum, in a Rice code, so that small entries take few bits.

The bytes are the quantum's exponent, in quarter octaves; a width in bits; and the multiples. Each of those is folded
into 0, -1, 1, -2, ..., and written as its lowest bits, of that width, and then the rest in unary.
"""

import math
import struct

import numpy as np

from tieline.numerics.arrays import Bits, Floats
from tieline.numerics.compile import inlined, kernel
from tieline.numerics.vectors import largest

_HEAD = struct.Struct("<hB")
_PER_OCTAVE, _WIDEST, _OCTAVES = 4, 52, 500


def pack(values: Floats, quantum: float) -> bytes:
    """Rounded to the nearest quantum that can be written; a power of two can. Values beyond all range become zeros."""
    values = values.ravel()
    if not (most := largest(values)) < 2.0**_OCTAVES:
        values, most, quantum = np.zeros(len(values)), 0.0, 0.0
    least = max(most * 2.0 ** (3 - _WIDEST), 2.0**-_OCTAVES)
    exponent = round(_PER_OCTAVE * min(math.log2(quantum if quantum > least else least), _OCTAVES))
    written = np.zeros(7 * len(values), np.uint8)
    width, length = _write(values, 2 ** (exponent / _PER_OCTAVE), written)
    return _HEAD.pack(exponent, width) + written[:length].tobytes()


def holds(packed: bytes, count: int) -> bool:
    """Whether these bytes are so many numbers."""
    return _unpacked(packed, count) is not None


def quantum_of(packed: bytes) -> float:
    return float(2 ** (_HEAD.unpack_from(packed)[0] / _PER_OCTAVE))


def unpack(packed: bytes, count: int) -> Floats:
    if (values := _unpacked(packed, count)) is None:
        raise ValueError(f"the bytes are not {count} numbers")
    return values


def _unpacked(packed: bytes, count: int) -> Floats | None:
    if len(packed) < _HEAD.size:
        return None
    (exponent, width), values = _HEAD.unpack_from(packed), np.empty(count)
    sound = width <= _WIDEST and abs(exponent) <= _PER_OCTAVE * _OCTAVES
    written = np.frombuffer(packed, np.uint8, offset=_HEAD.size)
    return values if sound and _read(written, quantum_of(packed), width, values) else None


@kernel
def _write(values: Floats, quantum: float, written: Bits) -> tuple[int, int]:
    """The width that takes the fewest bits, and the bytes that are then used."""
    folded = np.empty(len(values), np.int64)
    for k, value in enumerate(values):
        multiple = int(np.rint(value / quantum))
        folded[k] = 2 * multiple if multiple >= 0 else -2 * multiple - 1
    width, at = _WIDEST, 0
    while width:
        longer = 0
        for number in folded:
            longer += int((number >> (width - 1)) - (number >> width))
        if longer > len(folded):
            break
        width -= 1
    for number in folded:
        for bit in range(width):
            _set_bit(written, at + bit, int(number >> bit) & 1)
        at += width + int(number >> width) + 1
        _set_bit(written, at - 1, 1)
    return width, (at + 7) // 8


@kernel
def _read(written: Bits, quantum: float, width: int, values: Floats) -> bool:
    """False unless the bytes end with the last value."""
    at, end = 0, 8 * len(written)
    for k in range(len(values)):
        unary = 0
        while at + width + unary < end and not _bit(written, at + width + unary):
            unary += 1
        if at + width + unary >= end or unary >> (_WIDEST - width):
            return False
        number = unary << width
        for bit in range(width):
            number |= _bit(written, at + bit) << bit
        values[k] = (-(number // 2) - 1 if number % 2 else number // 2) * quantum
        at += width + unary + 1
    return end - at < 8


@inlined
def _bit(written: Bits, at: int) -> int:
    return (int(np.int64(written[at >> 3])) >> (at & 7)) & 1


@inlined
def _set_bit(written: Bits, at: int, bit: int) -> None:
    written[at >> 3] |= bit << (at & 7)
