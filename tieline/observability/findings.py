"""Findings about what an area's meters do not cover."""

import numpy as np

from tieline.model.area import Area
from tieline.model.measurements import Measurements
from tieline.model.result import Finding
from tieline.model.wording import listed
from tieline.network.layout import Layout
from tieline.network.meters import Meters
from tieline.numerics.arrays import Floats, Integers
from tieline.numerics.phasors import ANGLE
from tieline.observability.coverage import Coverage
from tieline.wls.residuals import CLEARLY


def coverage_findings(layout: Layout, scan: Measurements, coverage: Coverage) -> list[Finding]:
    if not coverage.decided:
        return []
    findings = _open_branches(layout, scan) if len(layout.meters.open_rows) else []
    if not coverage.complete:
        area = layout.network.area
        findings += _unseen_buses(area, coverage) + _unseen_branches(layout, coverage) + _suggestions(area, coverage)
    return findings


def _unseen_buses(area: Area, coverage: Coverage) -> list[Finding]:
    ids, findings = area.grid.buses.id, []
    if len(dead := ids[area.own & coverage.dead]):
        message = f"{listed('bus', 'buses', dead)}: out of service, cut off from every source, or reading no voltage"
        findings.append(Finding("dead", dead[0], message))
    if len(unseen := ids[area.own & ~coverage.dead & ~coverage.angle_known]):
        message = f"{listed('bus', 'buses', unseen)}: the meters do not determine the voltage"
        if len(adrift := ids[area.own & coverage.magnitude_known & ~coverage.angle_known]):
            which = "" if len(adrift) == len(unseen) else f" at {listed('bus', 'buses', adrift)}"
            message += f"; only the angle to the reference is missing{which}"
        findings.append(Finding("unobservable", unseen[0], message))
    idle = area.own & area.grid.buses.reference & ~coverage.dead & ~coverage.angle_known
    findings += [
        Finding("reference_moved", name, f"reference bus {name} is unobservable, so angles are not measured from it")
        for name in ids[idle]
    ]
    return findings


def _unseen_branches(layout: Layout, coverage: Coverage) -> list[Finding]:
    if not len(ids := layout.network.area.grid.branches.id[coverage.unobservable_branches(layout.network)]):
        return []
    message = f"{listed('branch', 'branches', ids)}: the meters do not determine the flow"
    return [Finding("unobservable_branch", ids[0], message)]


def _suggestions(area: Area, coverage: Coverage) -> list[Finding]:
    """One for each place, and none cut short: the set is of use only as a whole."""
    kinds: dict[tuple[int, int], list[str]] = {}
    for kind, bus, branch in zip(*(values.tolist() for values in coverage.suggestions), strict=True):
        kinds.setdefault((bus, branch), []).append(kind)
    findings, buses, branches = [], area.grid.buses.id, area.grid.branches.id
    for (bus, branch), names in kinds.items():
        element, where = (buses[bus], "") if branch < 0 else (branches[branch], f" into branch {branches[branch]}")
        message = f"to restore observability, measure {' and '.join(names)} at bus {buses[bus]}{where}"
        findings.append(Finding("suggested_meter", element, message))
    return findings


def flowing_on_open(meters: Meters, target: Floats, sigma: Floats) -> Integers:
    """The meters that clearly read something on a branch that the model has open."""
    if not len(rows := meters.open_rows):
        return rows
    return np.asarray(rows[(np.abs(target[rows]) > CLEARLY * sigma[rows]) & (meters.part[rows] != ANGLE)])


def _open_branches(layout: Layout, scan: Measurements) -> list[Finding]:
    findings = []
    for row in flowing_on_open(layout.meters, *layout.per_unit(scan)):
        message = f"meter {scan.id[row]} reads {scan.value[row]:g} on branch {scan.branch[row]}"
        findings.append(Finding("flow_on_open_branch", scan.branch[row], f"{message}, which the model has open"))
    return findings
