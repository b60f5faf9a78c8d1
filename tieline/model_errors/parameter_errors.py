"""Parameter errors: a tap, a phase shift, an impedance or a shunt that is not what the model has.

A suspected parameter becomes one more state (`network/extra_states.py`), and the meters then say what it is.
"""

from collections.abc import Mapping

from tieline.model.grid import Grid
from tieline.model.result import Finding
from tieline.model_errors.hypotheses import HYPOTHESES
from tieline.model_errors.lagrange_multipliers import Suspect
from tieline.network.extra_states import Belief, Parameter
from tieline.wls.residuals import MARGIN


def price_of(names: list[str], threshold: float) -> float:
    """Taps and shifts move in service, so they go before a constant that would fit about as well."""
    return threshold**2 * len(names) + (0 if names in (["tap"], ["shift_deg"]) else MARGIN)


def rival_parameters(chosen: Suspect, group: list[Suspect]) -> list[str]:
    """The same element's other parameters that would explain the readings about as well."""
    rivals = (one for one in group if one.key == chosen.key and one.reduction > chosen.reduction - MARGIN)
    return [HYPOTHESES[one.hypothesis][0] for one in rivals if len(HYPOTHESES[one.hypothesis]) == 1 and one != chosen]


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
