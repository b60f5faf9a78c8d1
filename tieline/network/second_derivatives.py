"""The second derivatives of the meters' functions, which Gauss-Newton leaves out."""

import numpy as np

from tieline.network.meters import Fit, Meters
from tieline.numerics.arrays import Codes, Floats
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.phasors import ANGLE, COMPONENT
from tieline.numerics.vectors import largest


def second_derivative(meters: Meters, part: Codes, fit: Fit, force: Floats, step: Floats) -> Floats:
    """The rate at which H^T force changes along `step`. `part` is as in the readings that were fitted."""
    rows, length = fit.jacobian, largest(step) or 1.0
    # The blocks are at most quadratic in the voltages, so a central difference of any width is exact.
    change = fit.voltage * (step[:, 1] + 1j * step[:, 0]) / length
    (ahead, more), (behind, less) = (meters.sites(meters.admittance, fit.voltage + side) for side in (change, -change))
    rate = Jacobian(rows.support, (more - less) / 2, rows.site, rows.direction).transposed_times(force)

    # A polar meter's gradient also turns within its site's plane.
    polar = np.flatnonzero((part != COMPONENT) & rows.direction.any(axis=1))
    site, gradient = rows.site[polar], rows.direction[polar] @ np.array([1, 1j])
    relative = (ahead - behind)[site] / 2 / fit.value[site]
    turn = gradient * np.where(part[polar] == ANGLE, -relative.conj(), 1j * relative.imag)
    rate += Jacobian(rows.support, rows.blocks, site, np.stack([turn.real, turn.imag], 1)).transposed_times(
        force[polar]
    )
    return np.asarray(rate * length)
