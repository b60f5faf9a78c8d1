"""Currents that are read as a magnitude or an angle.

Both bend sharply where the current is small. From a poor start they lead into false minima, and at a current that
is truly near zero the iteration circles. In both cases they are *straightened* into components along fixed axes.
"""

import numpy as np

from tieline.network.meters import CURRENT, Meters, Readings
from tieline.numerics.arrays import Complexes, Flags, Floats
from tieline.numerics.phasors import ANGLE, COMPONENT, MAGNITUDE

# In per unit: stands in for the sigma of a magnitude that is not measured.
_SMALL = 0.01


def straightened(
    meters: Meters, readings: Readings, chosen: Flags | bool = True, value: Complexes | None = None
) -> Readings:
    """The `chosen` meters' polar currents, as components along and across the measured angle.

    A magnitude without an angle is taken along its site's `value` or, if none is given, reads nothing.
    """
    current = chosen & (meters.quantity == CURRENT) & (readings.weight > 0)
    angles, magnitudes = current & (meters.part == ANGLE), current & (meters.part == MAGNITUDE)
    bearing = np.zeros(len(meters.site_bus)) if value is None else np.angle(value)
    bearing[meters.site[angles]] = readings.target[angles]
    length = np.abs(measured_lengths(meters, readings, np.ones(len(bearing)) if value is None else np.abs(value)))
    length = np.hypot(length, 2 * _magnitude_sigmas(meters, readings))

    part, axis, target = readings.part.copy(), readings.axis.copy(), readings.target.copy()
    part[angles | magnitudes] = COMPONENT
    axis[magnitudes] = unit_vectors(bearing[meters.site[magnitudes]])
    axis[angles], target[angles] = unit_vectors(target[angles] + np.pi / 2) / length[angles, None], 0
    if value is None:
        alone = magnitudes & ~meters.has_at_site(angles)
        axis[alone], target[alone] = 0, 0
    return Readings(part, axis, target, readings.weight)


def lone_ammeters(meters: Meters, weight: Floats) -> Flags:
    """Those in use that read a current's magnitude, where nothing in use reads its angle."""
    used = (meters.quantity == CURRENT) & (weight > 0)
    return np.asarray(used & (meters.part == MAGNITUDE) & ~meters.has_at_site(used & (meters.part != MAGNITUDE)))


def faint(meters: Meters, readings: Readings, value: Complexes, sigmas: float) -> Flags:
    """The meters at sites whose magnitude, as read or as estimated, is within so many sigmas of zero."""
    length = np.minimum(measured_lengths(meters, readings, np.abs(value)), np.abs(value)[meters.site])
    return np.asarray(length < sigmas * _magnitude_sigmas(meters, readings))


def measured_lengths(meters: Meters, readings: Readings, otherwise: Floats) -> Floats:
    """For each meter, the magnitude that is measured at its site, or else the one given for that site."""
    magnitudes = (meters.part == MAGNITUDE) & (readings.weight > 0)
    length = otherwise.copy()
    length[meters.site[magnitudes]] = readings.target[magnitudes]
    return np.asarray(length[meters.site])


def unit_vectors(angle: Floats) -> Floats:
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)


def _magnitude_sigmas(meters: Meters, readings: Readings) -> Floats:
    magnitudes = (meters.part == MAGNITUDE) & (readings.weight > 0)
    sigma = np.full(len(meters.site_bus), _SMALL)
    sigma[meters.site[magnitudes]] = readings.weight[magnitudes] ** -0.5
    return np.asarray(sigma[meters.site])
