"""Topology errors: a branch or a switch whose status is not what the model or its reading says.

`lagrange_multipliers` suspects a status from the residuals, and `pipeline/model_error_search.py` estimates again with
it reversed. Here are the signs that need no residuals, and what users are told.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.model.measurements import Measurements
from tieline.model.result import Finding, MeterEstimates, Share
from tieline.model.wording import listed
from tieline.model_errors.evidence import Evidence
from tieline.model_errors.hypotheses import STATUS
from tieline.network.bus_branch import BusBranchModel
from tieline.network.switching import Switching
from tieline.numerics.arrays import Flags, Texts
from tieline.observability.analysis import signs_of_life
from tieline.observability.findings import flowing_on_open

# An area with no more merged switches than this makes them all explicit.
_FEW_SWITCHES = 300


@dataclass(eq=False)
class TopologyErrors:
    """By the rows of an area's branches. `wrong` holds each wrong status with its `rivals`, which would fit as well.

    A status that does not report is either `estimated` from the meters, or `undetermined`.
    """

    wrong: dict[int, list[int]] = field(default_factory=dict)
    rivals: list[int] = field(default_factory=list)
    estimated: list[int] = field(default_factory=list)
    undetermined: list[int] = field(default_factory=list)

    def findings(self, ids: Texts, closed: Flags, correcting: bool) -> Iterator[Finding]:
        """`closed` is what was concluded."""
        for row, rivals in self.wrong.items():
            now, given = _words(closed[row]), _words(not closed[row])
            message = f"branch {ids[row]} is given as {given}, but the meters show that it is {now}"
            message += f"; the estimate takes it as {now if correcting else given}"
            if rivals:
                message += f". A wrong status of {listed('branch', 'branches', ids[rivals])} would fit as well"
            yield Finding("wrong_status", ids[row], message)
        for row in self.rivals:
            message = f"branch {ids[row]} may be {_words(not closed[row])}: that fits as well as the status found wrong"
            yield Finding("suspect_status", ids[row], message)
        for row in self.estimated:
            message = f"no status of branch {ids[row]} reports; the meters show that it is {_words(closed[row])}"
            yield Finding("estimated_status", ids[row], message)
        for row in self.undetermined:
            message = f"no status of branch {ids[row]} reports, and the meters fit either; it is taken as"
            yield Finding("unknown_status", ids[row], f"{message} {_words(closed[row])}")

    def without_guesses(self, share: Share, scan: Measurements) -> Share:
        """Blank the flows of the undetermined branches, and the unmetered injections at their ends."""
        if not self.undetermined:
            return share
        buses, branches, unknown = share.buses, share.branches, np.isin(range(len(share.branches)), self.undetermined)
        names = [name for name in branches.columns() if name.endswith(("_mw", "_mvar"))]
        flows = {name: np.where(unknown, np.nan, getattr(branches, name)) for name in names}
        ends, injections = {*branches.from_bus[unknown], *branches.to_bus[unknown]}, {}
        trusted = (scan.branch == "") & np.isin(share.measurements.verdict, ("good", "critical"))
        for kind, name in ("p", "p_mw"), ("q", "q_mvar"):
            unmetered = list(ends - set(scan.bus[trusted & (scan.kind == kind)]))
            injections[name] = np.where(np.isin(buses.id, unmetered), np.nan, getattr(buses, name))
        return replace(share, branches=branches.replace(**flows), buses=buses.replace(**injections))

    def with_statuses(self, share: Share, switching: Switching, closed: Flags) -> Share:
        """Add the status readings to the meters. One that denies `closed` is suspect, or bad if it was found wrong."""
        if not len(switching.rows):
            return share
        scan = switching.scan.take(switching.rows)
        used = closed[switching.branch].astype(float)
        differs, reports = scan.value != used, ~np.isnan(scan.value) & (scan.sigma != np.inf)
        bad = differs & np.isin(switching.branch, list(self.wrong))
        verdict = np.select([~reports, bad, differs], ["unused", "bad", "suspect"], "good")
        used[np.isin(switching.branch, self.undetermined)] = np.nan
        statuses = MeterEstimates.of(id=scan.id, value=scan.value, estimate=used, verdict=verdict)
        order = np.argsort(np.concatenate([switching.others, switching.rows]))
        return replace(share, measurements=MeterEstimates.concatenate([share.measurements, statuses]).take(order))


def plainly_wrong(model: BusBranchModel, evidence: Evidence, switching: Switching) -> list[tuple[float, int, int]]:
    """Statuses that need no residuals to be suspected: a flow on an open branch, and a dead end on a closed one."""
    grid, meters, scan = model.stored.grid, evidence.meters, switching.analogue
    reductions: dict[int, float] = {}
    for meter in flowing_on_open(meters, evidence.target, evidence.sigma).tolist():
        if (row := grid.branch_row.get(scan.branch[meter])) is not None:
            reductions[row] = reductions.get(row, 0) + (evidence.target[meter] / max(evidence.sigma[meter], 1e-6)) ** 2
    dead = signs_of_life(meters, evidence.target, evidence.sigma < np.inf)[model.row] == 1
    feeds = grid.closed & (dead[grid.branches.from_bus] != dead[grid.branches.to_bus])
    reductions |= dict.fromkeys(np.flatnonzero(feeds).tolist(), 2 * evidence.threshold**2)
    return [(reduction, STATUS, row) for row, reduction in reductions.items()]


def switches_near_bad_data(model: BusBranchModel, evidence: Evidence) -> frozenset[int]:
    """The merged switches within a branch of what the flagged meters depend on."""
    switches = np.flatnonzero(model.merged)
    if len(switches) > _FEW_SWITCHES and evidence.cost < math.inf:
        near, ends = evidence.meters.largest_by_bus(evidence.flagged.astype(np.int64)) > 0, model.network.ends
        near[ends[:, near[ends].any(axis=0)]] = True
        switches = switches[near[model.row[model.stored.grid.branches.from_bus[switches]]]]
    return frozenset(switches.tolist())


def _words(closed: bool) -> str:
    return "closed" if closed else "open"
