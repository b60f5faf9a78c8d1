"""An inquiry's outcome, as an area's findings."""

from dataclasses import replace

import numpy as np

from tieline.model.measurements import Measurements
from tieline.model.result import BusEstimates, Finding, ParameterEstimates, Share
from tieline.model.wording import listed
from tieline.network.parameters import Parameter
from tieline.numerics.arrays import Flags
from tieline.pipeline.model_cache import SolvedModel
from tieline.pipeline.model_error_search import ModelErrors


def with_model_errors(errors: ModelErrors, scan: Measurements, correcting: bool) -> Share:
    """Unless it is `correcting`, the estimate stays the one from before the corrections."""
    best = errors.best
    ids, closed, findings = best.model.stored.grid.branches.id, best.model.assumptions.closed, []
    for row, rivals in errors.wrong.items():
        now, given = _words(closed[row]), _words(not closed[row])
        message = f"branch {ids[row]} is given as {given}, but the meters show that it is {now}"
        message += f"; the estimate takes it as {now if correcting else given}"
        if rivals:
            message += f". A wrong status of {listed('branch', 'branches', ids[rivals])} would fit as well"
        findings.append(Finding("wrong_status", ids[row], message))
    for row in errors.rivals:
        message = f"branch {ids[row]} may be {_words(not closed[row])}: that fits as well as the status found wrong"
        findings.append(Finding("suspect_status", ids[row], message))
    for row in errors.estimated:
        message = f"no status of branch {ids[row]} reports; the meters show that it is {_words(closed[row])}"
        findings.append(Finding("estimated_status", ids[row], message))
    for row in errors.undetermined:
        message = f"no status of branch {ids[row]} reports, and the meters fit either; it is taken as"
        findings.append(Finding("unknown_status", ids[row], f"{message} {_words(closed[row])}"))

    share, tables = (best if correcting else errors.uncorrected).share, []
    for solved, parameters in [(best, errors.parameters), *errors.possible]:
        table = _rows_of(solved, parameters)
        findings += parameter_findings(solved, parameters, errors.alike, adopted=solved is best and correcting)
        tables += [] if solved.share is share else [table]
    if errors.undetermined:
        unknown = np.isin(np.arange(len(ids)), errors.undetermined)
        names = [name for name in share.branches.columns() if name.endswith(("_mw", "_mvar"))]
        blank = {name: np.where(unknown, np.nan, getattr(share.branches, name)) for name in names}
        share = replace(share, branches=share.branches.replace(**blank), buses=_beside(share, unknown, scan))
    return replace(
        share,
        bad_data_detected=share.bad_data_detected or errors.any,
        parameters=ParameterEstimates.concatenate([share.parameters, *tables]),
        findings=findings + share.findings,
    )


def parameter_findings(
    solved: SolvedModel, parameters: list[Parameter], alike: dict[Parameter, list[str]], adopted: bool
) -> list[Finding]:
    grid, findings = solved.model.stored.grid, []
    for parameter in (parameter for parameter in parameters if parameter in solved.changes):
        (value, sigma), stored = parameter.value(grid, *solved.changes[parameter]), parameter.stored(grid)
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


def _beside(share: Share, unknown: Flags, scan: Measurements) -> BusEstimates:
    """The buses, without the unmetered injections at the ends of branches whose status is unknown."""
    ends, blank = {*share.branches.from_bus[unknown], *share.branches.to_bus[unknown]}, {}
    injections = (scan.branch == "") & np.isin(share.measurements.verdict, ("good", "critical"))
    for kind, name in ("p", "p_mw"), ("q", "q_mvar"):
        unmetered = list(ends - set(scan.bus[injections & (scan.kind == kind)]))
        blank[name] = np.where(np.isin(share.buses.id, unmetered), np.nan, getattr(share.buses, name))
    return share.buses.replace(**blank)


def _rows_of(solved: SolvedModel, parameters: list[Parameter]) -> ParameterEstimates:
    return solved.share.parameters.take(np.array([one in parameters for one in solved.changes], bool))


def _words(closed: bool) -> str:
    return "closed" if closed else "open"
