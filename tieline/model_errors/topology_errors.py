"""Topology errors: a branch or a switch whose status is not what the model or its reading says.

Here is what users are told of them, and which switches are made explicit so that they can be suspected.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.bad_data.events import Evidence
from tieline.model.measurements import Measurements
from tieline.model.result import Finding, MeterEstimates, Share
from tieline.model.wording import listed
from tieline.network.bus_branch import BusBranchModel
from tieline.network.switching import Switching
from tieline.numerics.arrays import Flags, Texts

# An area with no more merged switches than this makes them all explicit.
_FEW_SWITCHES = 300


@dataclass(eq=False)
class TopologyErrors:
    """By the rows of an area's branches. `wrong` holds each wrong status with those that would fit as well.

    A `suspect` one fits either way, and has the MVA that the branch would then carry. A status that does not report
    is either `estimated` from the meters, or `undetermined`.
    """

    wrong: dict[int, list[int]] = field(default_factory=dict)
    suspect: dict[int, float] = field(default_factory=dict)
    estimated: list[int] = field(default_factory=list)
    undetermined: list[int] = field(default_factory=list)

    def doubt(self, statuses: dict[int, float], read: Flags, by_meters: bool) -> None:
        """Of rival statuses, one stays wrong only if it alone is telemetered, and no meter is a rival."""
        self.suspect |= statuses
        for row in statuses.keys() & self.wrong.keys():
            others = [other for other in statuses if other != row]
            if others and read[row] and not (by_meters or read[others].any()):
                self.wrong[row] = others
                del self.suspect[row]
            else:
                del self.wrong[row]

    def with_doubts(self, share: Share) -> Share:
        """A suspect branch's error bars cover its other state."""
        if not self.suspect:
            return share
        branches, other = share.branches, np.zeros(len(share.branches))
        other[list(self.suspect)] = list(self.suspect.values())
        other = np.where(branches.closed & (other > 0), np.hypot(branches.p_from_mw, branches.q_from_mvar), other)
        names = [name for name in branches.columns() if "_sigma_" in name]
        return replace(
            share, branches=branches.replace(**{name: np.hypot(getattr(branches, name), other) for name in names})
        )

    def findings(self, ids: Texts, closed: Flags, correcting: bool) -> Iterator[Finding]:
        """`closed` is what was concluded."""
        for row, rivals in self.wrong.items():
            now, given = _words(closed[row]), _words(not closed[row])
            message = f"branch {ids[row]} is given as {given}, but the meters show that it is {now}"
            message += f"; the estimate takes it as {now if correcting else given}"
            if rivals:
                message += f". A wrong status of {listed('branch', 'branches', ids[rivals])} would fit as well"
            yield Finding("wrong_status", ids[row], message)
        for row in self.suspect:
            message = (
                f"the meters fit branch {ids[row]} about as well {_words(not closed[row])} as {_words(closed[row])}"
            )
            message += f"; the estimate takes it as {_words(closed[row])}" * correcting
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


def switches_near_trouble(model: BusBranchModel, evidence: Evidence) -> frozenset[int]:
    """The merged switches within a branch of what the troubled meters depend on."""
    switches = np.flatnonzero(model.merged)
    if len(switches) > _FEW_SWITCHES and evidence.cost < math.inf:
        near, ends = (
            evidence.problem.layout.meters.largest_by_bus(evidence.troubled.astype(np.int64)) > 0,
            model.network.ends,
        )
        near[ends[:, near[ends].any(axis=0)]] = True
        switches = switches[near[model.row[model.stored.grid.branches.from_bus[switches]]]]
    return frozenset(switches.tolist())


def _words(closed: bool) -> str:
    return "closed" if closed else "open"
