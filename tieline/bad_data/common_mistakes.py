"""Mistakes of sign and unit that make a whole class of meters wrong at once."""

from typing import NamedTuple

import numpy as np

from tieline.network.meters import CURRENT, POWER, VOLTAGE, Meters, Q
from tieline.numerics.compile import Numbers
from tieline.numerics.phasors import ANGLE, MAGNITUDE


class Mistake(NamedTuple):
    """Readings of the flagged `meters` would be right if multiplied by `factor`. Every area has the same list."""

    kind: str
    cause: str
    meters: Numbers
    factor: Numbers | float


def common_mistakes(meters: Meters) -> list[Mistake]:
    grid = meters.network.area.grid
    power = meters.quantity == POWER
    injection, reactive = power & meters.is_injection[meters.site], meters.kind == Q
    flow, base = power & ~injection, grid.base_mva
    generates = np.zeros(meters.network.size, bool)
    generates[grid.generators.bus] = True
    current = meters.quantity == CURRENT
    kilovolts = np.where(grid.buses.base_kv > 0, grid.buses.base_kv, 1)[meters.bus]
    amperes = np.sqrt(3) * kilovolts / base / 1000

    convention = "with load positive; an injection is generation less load"
    signs = [
        (f"injections were entered {convention}", injection),
        (f"injections at load buses were entered {convention}", injection & ~generates[meters.bus]),
        (f"P injections were entered {convention}", injection & ~reactive),
        (f"Q injections were entered {convention}", injection & reactive),
        ("flows were entered as positive out of the branch; they are positive into it", flow),
        ("reactive powers were entered with the opposite sign", reactive),
        ("all powers were entered with the opposite sign", power),
        ("currents were entered with the opposite sign", current & (meters.part != MAGNITUDE) & (meters.part != ANGLE)),
    ]
    units: list[tuple[str, Numbers, Numbers | float]] = [
        ("powers were entered in per unit, where MW and Mvar are expected", power, base),
        ("injections were entered in per unit, where MW and Mvar are expected", injection, base),
        ("flows were entered in per unit, where MW and Mvar are expected", flow, base),
        ("powers in MW and Mvar were entered as per unit", power, 1 / base),
        ("powers were entered in kW and kvar, where MW and Mvar are expected", power, 1e-3),
        ("powers were entered in W and var, where MW and Mvar are expected", power, 1e-6),
        (
            "voltages were entered in kV, where per unit is expected",
            (meters.quantity == VOLTAGE) & (meters.part != ANGLE),
            1 / kilovolts,
        ),
        ("currents were entered in A, where per unit is expected", current & (meters.part != ANGLE), amperes),
        ("angles were entered in radians, where degrees are expected", meters.part == ANGLE, 180 / np.pi),
    ]
    return [Mistake("flipped_sign", f"the sign is flipped: {cause}", rows, -1.0) for cause, rows in signs] + [
        Mistake("wrong_unit", f"the unit is wrong: {cause}", rows, factor) for cause, rows, factor in units
    ]
