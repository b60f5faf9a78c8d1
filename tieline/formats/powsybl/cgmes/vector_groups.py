"""Transformers' vector groups, which pypowsybl leaves out.

`phaseAngleClock` is short-circuit data. Some tools solve a power flow with its shift and others without, and the
file does not say which. Its solved angles do.
"""

from collections.abc import Iterable
from itertools import combinations
from math import cos, isfinite, radians

from tieline.formats.powsybl.cgmes.model import Model, number
from tieline.formats.powsybl.loading import listed

_DEGREES_AN_HOUR = 30


def winding_lags(model: Model, transformers: Iterable[str]) -> tuple[dict[tuple[str, str], float], list[str]]:
    """The degrees by which each side lags, if the solved state has them, and otherwise a note."""
    windings = model.grouped("PowerTransformerEnd", "PowerTransformer")
    lags, evidence = {}, 0.0
    for name in transformers:
        ends = sorted(windings.get(model[name].get("id", ""), []), key=lambda end: number(end, "endNumber"))
        solved = []
        for side, end in enumerate(ends, 1):
            clock = number(end, "phaseAngleClock")
            if lag := _DEGREES_AN_HOUR * (clock % 12) if isfinite(clock) else 0.0:
                lags[name, str(side)] = lag
            if voltage := model.voltage(model[end.get("Terminal", "")]):
                solved.append((voltage[1], lag))
        for (first, first_lag), (second, second_lag) in combinations(solved, 2):
            evidence += cos(radians(first + first_lag - second - second_lag)) - cos(radians(first - second))
    if evidence > 0:
        return lags, []
    shifted = list(dict.fromkeys(name for name, _ in lags))
    return {}, listed("the phase shifts of these vector groups are left out, since no solved state has them", shifted)
