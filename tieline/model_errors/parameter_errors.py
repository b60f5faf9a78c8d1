"""Parameter errors: a tap, a phase shift, an impedance or a shunt that is not what the model has.

A parameter that is found wrong becomes one more state (`network/extra_states.py`), and the meters then say what it is.
"""

from collections.abc import Mapping

from tieline.bad_data.events import FREED, Change
from tieline.model.grid import Grid
from tieline.model.result import Finding
from tieline.network.extra_states import Belief, Parameter

# What is physically possible: a tap's and a shift's distance from the model's, and the others' multiples of it.
_MOST_TAP, _MOST_SHIFT_DEG = 0.25, 45.0
_MULTIPLES = {"x_pu": (1 / 3, 3.0), "r_pu": (0.0, 5.0), "b_pu": (0.0, 4.0), "shunt_mvar": (-0.1, 5.0)}


def freed_by(change: Change) -> list[Parameter]:
    return [Parameter(name, change.element) for name in FREED.get(change.kind, ())]


def is_possible(grid: Grid, parameter: Parameter, belief: Belief) -> bool:
    value, stored = parameter.value(grid, *belief)[0], parameter.stored(grid)
    if parameter.name == "tap":
        return abs(value / stored - 1) < _MOST_TAP
    if parameter.name == "shift_deg":
        return abs(value - stored) < _MOST_SHIFT_DEG
    least, most = _MULTIPLES[parameter.name]
    return bool(stored) and least <= value / stored <= most


def parameter_findings(
    grid: Grid, changes: Mapping[Parameter, Belief], alike: dict[Parameter, list[str]], adopted: bool
) -> list[Finding]:
    findings = []
    for parameter, change in changes.items():
        (value, sigma), stored = parameter.value(grid, *change), parameter.stored(grid)
        element = parameter.element_id(grid)
        message = (
            f"{'bus' if parameter.name == 'shunt_mvar' else 'branch'} {element} has {parameter.name} {stored:.5g} in "
            f"the model, but the meters show {value:.5g}{f' ± {sigma:.2g}' if sigma > 0 else ''}"
        )
        if parameter.name == "tap" and (step := grid.branches.tap_step[parameter.element]):
            message += f", {abs(value - stored) / step:.1f} steps {'higher' if value > stored else 'lower'}"
        message += "; the estimate uses that" if adopted else "; the estimate keeps the model's value"
        if rivals := alike.get(parameter):
            message += f". A wrong {' or '.join(rivals)} there would fit as well"
        findings.append(Finding("wrong_parameter" if adopted else "suspect_parameter", element, message))
    return findings
