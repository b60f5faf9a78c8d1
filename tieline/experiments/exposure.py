"""How much of each meter's reading can be worked out from the vector that its area sends.

With A = W^(1/2) H and weighted readings z, an area sends B z. A meter's *exposure* is the squared length of its unit
vector's projection on the row space of B. For an equivalent, B = A_s^T (I - P_i), where s are the shared unknowns
and P_i projects on the interior's columns. That row space is the range of A less the range of A_i, so the exposure
is the difference of two leverages, and each of those takes one sparse inverse.
"""

import numpy as np

from tieline.model.measurements import Measurements
from tieline.network.layout import Layout
from tieline.network.meters import Readings
from tieline.numerics.arrays import Complexes, Flags, Floats
from tieline.numerics.gain import HELD, holding
from tieline.numerics.givens import SparseRows, rotate
from tieline.numerics.inverse import sparse_inverse
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.pattern import Pattern

# Against an unknown's diagonal: a prior that rounding errors cannot outweigh, and a pivot that only it explains.
_FAINT, _DEPENDENT = 1e-27, 1e-13
# An exact constraint counts as a meter this much finer than the area's median.
_STIFF = 1e-3


def exposure(layout: Layout, scan: Measurements, voltage: Complexes, reference: Flags, everything: bool) -> Floats:
    """By meter, at the area's `voltage`. With `everything`, B is A^T: the gradient over all of the area's buses.

    `reference` flags the buses whose angle is held at zero, which are not eliminated and so hide nothing.
    """
    meters = layout.meters
    target, sigma = layout.per_unit(scan)
    ordinary = sigma[(sigma > 0) & (sigma < np.inf)]
    weight = np.where(sigma > 0, sigma, _STIFF * (np.median(ordinary) if len(ordinary) else 1)) ** -2.0
    state = np.stack([np.angle(voltage), np.log(np.abs(voltage))], axis=1)
    rows = meters.fit(state, Readings(meters.part, meters.axis, target, weight)).jacobian
    pattern = Pattern.of(*meters.support.pairs(), np.zeros(len(state), bool))

    shared, held = layout.network.area.shared, np.zeros(state.shape, bool)
    held[:, 0] = reference & ~shared & (not everything)
    seen = _leverage(pattern, rows, weight, held)
    if not everything:
        seen -= _leverage(pattern, rows, weight, held | shared[:, None])
    return np.asarray(seen[: len(scan)].clip(0, 1))


def _leverage(pattern: Pattern, rows: Jacobian, weight: Floats, held: Flags) -> Floats:
    """The diagonal of the projection on the columns that are not held.

    An area alone is rarely observable. A first factor finds the columns that depend on others, which are held too.
    """
    groups = [SparseRows.of(rows, weight)]
    scale = groups[0].matrix(pattern.size).power(2).sum(axis=0).reshape(-1, 2)
    # A bus's two columns are in like units, so one that is far below the other holds only rounding errors.
    scale = scale.max(axis=1, keepdims=True).repeat(2, axis=1)
    held = held | (scale == 0)
    trial = rotate(pattern, np.where(held, HELD, _FAINT * scale), groups, scale)
    held |= trial.reciprocals * scale * _DEPENDENT > 1
    covariance = sparse_inverse(rotate(pattern, holding(held), groups), np.empty((0, 4)))
    return np.asarray(weight * rows.variances(covariance, pattern.locate(*rows.support.pairs()))[0])
