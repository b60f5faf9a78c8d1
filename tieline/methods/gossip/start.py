"""The PMU start (section III): a nominal profile, with the measured voltage at each bus that has a phasor unit."""

import numpy as np

from tieline.distributed.tree import Tree
from tieline.methods.gossip.mirror import Mirror
from tieline.network.flat_model import wrapped
from tieline.network.meters import VOLTAGE, Meters, Readings
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.phasors import ANGLE, COMPONENT, MAGNITUDE
from tieline.observability.coverage import Coverage

# Measured voltages leave the area rounded to this, in radians and per unit: a start needs no meter's own value.
_COARSE = 0.01


async def pmu_start(
    tree: Tree, mirror: Mirror, coverage: Coverage, meters: Meters, readings: Readings, nominal: Floats
) -> Floats:
    """The area's state. Each island of the `nominal` one is first turned onto its phasors or its reference."""
    facts = np.column_stack([nominal, _measured(meters, readings), coverage.island, coverage.held[:, 0]])
    state, measured, (island, held) = np.split((await mirror.gather(tree, facts)).T, [2, 4])
    known = np.isfinite(measured)
    for number in np.unique(island):
        inside = island == number
        if (units := inside & known[0]).any():
            state[0, inside] += np.angle(np.exp(1j * (measured[0, units] - state[0, units])).sum())
        elif (reference := inside & (held > 0)).any():
            state[0, inside] -= state[0, reference][0]
    # Whole turns stay as the profile has them, so that neighbouring angles remain close.
    state[0, known[0]] += wrapped(measured[0, known[0]] - state[0, known[0]])
    state[1, known[1]] = measured[1, known[1]]
    return state.T[mirror.rows]


def _measured(meters: Meters, readings: Readings) -> Floats:
    """The state that each bus's own phasor meters read, or minus infinity."""

    def reading(chosen: Flags) -> Floats:
        rows = chosen & (meters.quantity == VOLTAGE) & (readings.weight > 0)
        values = np.full(meters.network.size, np.nan)
        values[meters.bus[rows]] = readings.target[rows]
        return values

    real, imaginary = (reading((meters.part == COMPONENT) & (meters.axis[:, k] == 1)) for k in (0, 1))
    angle, magnitude = np.arctan2(imaginary, real), np.hypot(real, imaginary)
    polar = np.isnan(angle)
    angle[polar], magnitude[polar] = reading(meters.part == ANGLE)[polar], reading(meters.part == MAGNITUDE)[polar]
    magnitude[np.isnan(angle)] = np.nan
    state = np.column_stack([angle, np.log(magnitude.clip(0.7, 1.3))])
    return np.where(np.isnan(state), -np.inf, _COARSE * np.rint(state / _COARSE))
