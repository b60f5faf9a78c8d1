"""Vectors as whole multiples of one quantum, in as few bits as the largest needs.

The bytes are the quantum's exponent, in quarter octaves; the width in bits; and the offset multiples.
"""

import math
import struct

import numpy as np

from tieline.numerics.arrays import Floats

_HEAD = struct.Struct("<hB")
_PER_OCTAVE, _WIDEST, _FINEST, _COARSEST = 4, 52, 2.0**-500, 2.0**500


def pack(values: Floats, quantum: float) -> bytes:
    """Rounded to the nearest quantum that can be written. A power of two is kept exactly."""
    values = np.clip(np.nan_to_num(values.ravel()), -_COARSEST, _COARSEST)
    least = max(float(np.abs(values).max(initial=0)) * 2.0 ** (2 - _WIDEST), _FINEST)
    exponent = round(_PER_OCTAVE * math.log2(min(quantum, _COARSEST) if quantum > least else least))
    multiples = np.rint(values / 2 ** (exponent / _PER_OCTAVE)).astype(np.int64)
    width = int(np.maximum(multiples, ~multiples).max()).bit_length() + 1 if multiples.any() else 0
    bits = np.unpackbits((multiples + (1 << width >> 1)).astype(">u8").view(np.uint8).reshape(-1, 8), axis=1)
    return _HEAD.pack(exponent, width) + np.packbits(bits[:, 64 - width :]).tobytes()


def holds(packed: bytes, count: int) -> bool:
    """Whether these bytes are so many numbers."""
    if len(packed) < _HEAD.size:
        return False
    exponent, width = _HEAD.unpack_from(packed)
    sound = width <= _WIDEST and abs(exponent) <= _PER_OCTAVE * math.log2(_COARSEST)
    return bool(sound) and len(packed) == _HEAD.size + math.ceil(count * width / 8)


def quantum_of(packed: bytes) -> float:
    return float(2 ** (_HEAD.unpack_from(packed)[0] / _PER_OCTAVE))


def unpack(packed: bytes, count: int) -> Floats:
    width = _HEAD.unpack_from(packed)[1]
    bits = np.unpackbits(np.frombuffer(packed, np.uint8, offset=_HEAD.size), count=count * width)
    multiples = bits.reshape(count, width) @ 2.0 ** np.arange(width)[::-1] - (1 << width >> 1)
    return np.asarray(multiples * quantum_of(packed))
