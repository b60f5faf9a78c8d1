"""Vectors as whole multiples of one quantum, in as few bits as the largest needs.

The bytes are the quantum's exponent, in quarter octaves; the width in bits; and the multiples, each plus half of the
width's range. The kernels save a quarter of a small grid's blurred scan.
"""

import math
import struct

import numpy as np

from tieline.numerics.arrays import Bits, Floats
from tieline.numerics.compile import kernel
from tieline.numerics.vectors import largest

_HEAD = struct.Struct("<hB")
_PER_OCTAVE, _WIDEST, _OCTAVES = 4, 52, 500


def pack(values: Floats, quantum: float) -> bytes:
    """Rounded to the nearest quantum that can be written; a power of two can. Values beyond all range become zeros."""
    values = values.ravel()
    if not (most := largest(values)) < 2.0**_OCTAVES:
        return _HEAD.pack(0, 0)
    least = max(most * 2.0 ** (3 - _WIDEST), 2.0**-_OCTAVES)
    exponent = round(_PER_OCTAVE * min(math.log2(quantum if quantum > least else least), _OCTAVES))
    quantum = 2 ** (exponent / _PER_OCTAVE)
    width = multiples.bit_length() + 1 if (multiples := round(most / quantum)) else 0
    written = np.zeros(math.ceil(len(values) * width / 8), np.uint8)
    _write(values, quantum, width, written)
    return _HEAD.pack(exponent, width) + written.tobytes()


def holds(packed: bytes, count: int) -> bool:
    """Whether these bytes are so many numbers."""
    if len(packed) < _HEAD.size:
        return False
    exponent, width = _HEAD.unpack_from(packed)
    sound = width <= _WIDEST and abs(exponent) <= _PER_OCTAVE * _OCTAVES
    return bool(sound) and len(packed) == _HEAD.size + math.ceil(count * width / 8)


def quantum_of(packed: bytes) -> float:
    return float(2 ** (_HEAD.unpack_from(packed)[0] / _PER_OCTAVE))


def width_of(packed: bytes) -> int:
    return int(_HEAD.unpack_from(packed)[1])


def unpack(packed: bytes, count: int) -> Floats:
    if not holds(packed, count):
        raise ValueError(f"the bytes are not {count} numbers")
    values = np.empty(count)
    _read(np.frombuffer(packed, np.uint8, offset=_HEAD.size), quantum_of(packed), width_of(packed), values)
    return values


@kernel
def _write(values: Floats, quantum: float, width: int, written: Bits) -> None:
    waiting = bits = at = 0
    for value in values:
        waiting, bits = waiting | (int(np.rint(value / quantum)) + (1 << width >> 1)) << bits, bits + width
        while bits >= 8:
            written[at] = waiting & 255
            waiting, bits, at = waiting >> 8, bits - 8, at + 1
    if bits:
        written[at] = waiting


@kernel
def _read(written: Bits, quantum: float, width: int, values: Floats) -> None:
    waiting = bits = at = 0
    for k in range(len(values)):
        while bits < width:
            waiting, bits, at = waiting | int(np.int64(written[at])) << bits, bits + 8, at + 1
        values[k] = ((waiting & (1 << width) - 1) - (1 << width >> 1)) * quantum
        waiting, bits = waiting >> width, bits - width
