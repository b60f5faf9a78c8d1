"""Operations on whole vectors that every scan needs, where NumPy's temporaries or BLAS's threads cost too much.

Together they save about a fifth of a small grid's next scan.
"""

import numpy as np

from tieline.numerics.arrays import Floats
from tieline.numerics.compile import kernel

# Magnitudes stay between 1e-3 and 20 p.u., and one step changes them by at most a factor of e.
_LOWEST, _HIGHEST, _LONGEST = -7.0, 3.0, 1.0
# In per unit: a finer sigma is more than a float can follow, and a coarser one has no weight.
_FINEST, _COARSEST = 1e-13, 1e100


@kernel
def to_per_unit(value: Floats, sigma: Floats, unit: Floats, limit: float, target: Floats, spread: Floats) -> bool:
    """Fill `target` and `spread`, with 0 and infinity where there is no value. False if a number is unusable."""
    usable = True
    for i in range(len(value)):
        # No short circuits: their branches cost more than the comparisons that they save.
        silent, scaled = np.isnan(value[i]), sigma[i] * unit[i]
        usable &= (silent & (not sigma[i] < 0)) | ((abs(value[i]) <= limit) & (sigma[i] >= 0))
        target[i] = 0.0 if silent else value[i] * unit[i]
        spread[i] = np.inf if silent | (scaled > _COARSEST) else 0.0 if scaled < _FINEST else scaled
    return usable


@kernel
def moved(state: Floats, step: Floats, length: float) -> Floats:
    """Every holder of a bus applies the same step in the same way, so its copies stay equal."""
    after = np.empty_like(state)
    for k in range(len(state)):
        after[k, 0] = state[k, 0] + length * step[k, 0]
        after[k, 1] = min(max(state[k, 1] + min(max(length * step[k, 1], -_LONGEST), _LONGEST), _LOWEST), _HIGHEST)
    return after


@kernel
def inner(a: Floats, b: Floats) -> float:
    x, y = a.ravel(), b.ravel()
    even = odd = 0.0
    for k in range(0, len(x) - 1, 2):
        even, odd = even + x[k] * y[k], odd + x[k + 1] * y[k + 1]
    return even + odd + (x[-1] * y[-1] if len(x) % 2 else 0.0)


@kernel
def largest(values: Floats) -> float:
    """The largest magnitude, or NaN if there is one."""
    most = 0.0
    for value in values.ravel():
        if not abs(value) <= most and most == most:
            most = abs(value)
    return most
