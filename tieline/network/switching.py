"""An area's network as its `status` readings leave it."""

from dataclasses import dataclass, replace

import numpy as np

from tieline.model.area import Area
from tieline.model.measurements import KINDS, Measurements, place, survey
from tieline.network.extra_states import Parameter
from tieline.numerics.arrays import Flags, Integers

_STATUS, _TAP, _SHIFT = map(list(KINDS).index, ("status", "tap", "shift"))


@dataclass(frozen=True, eq=False)
class Switching:
    """A scan in two parts: `analogue` holds its rows `others`, and its rows `rows` are the statuses of `branch`.

    By branch, `read` says whether any status reports, and `closed` is what the area takes it to be. A branch that
    is open at either end is open. An `unknown` one has statuses, but none that reports. `ratios` are the taps and
    shifts that have meters.
    """

    scan: Measurements
    analogue: Measurements
    others: Integers
    rows: Integers
    branch: Integers
    read: Flags
    closed: Flags
    ratios: tuple[Parameter, ...]
    unknown: Integers

    @classmethod
    def of(cls, area: Area, scan: Measurements, last: "Switching | None" = None) -> "Switching":
        """`last` saves finding the same meters again."""
        branches = area.grid.branches
        if last is None or last.scan.plan != scan.plan:
            kind = survey(scan, area.grid)[0].kind
            status = kind == _STATUS
            others, rows = np.flatnonzero(~status), np.flatnonzero(status)
            analogue = scan.take(others) if len(rows) else scan
            branch = place(scan.take(rows), area.grid).on_branch if len(rows) else rows
            unread, ratios = np.zeros(len(branches), bool), _ratios(area, scan, (kind == _TAP) | (kind == _SHIFT))
            last = cls(scan, analogue, others, rows, branch, unread, branches.in_service, ratios, rows[:0])
        if not len(last.rows):
            return replace(last, scan=scan, analogue=scan)

        value, others = scan.value[last.rows], last.others
        if not np.isin(np.nan_to_num(value), (0, 1)).all():
            place(scan, area.grid)  # raises, and names every row at fault
        reports = ~np.isnan(value) & (scan.sigma[last.rows] != np.inf)
        read = np.bincount(last.branch[reports], minlength=len(branches)) > 0
        closed = branches.in_service | read
        closed[last.branch[reports & (value == 0)]] = False
        analogue = last.analogue.with_readings(scan.value[others], scan.sigma[others], scan.time[others])
        unknown = np.unique(last.branch[~read[last.branch]])
        return replace(last, scan=scan, analogue=analogue, read=read, closed=closed, unknown=unknown)


def _ratios(area: Area, scan: Measurements, rows: Flags) -> tuple[Parameter, ...]:
    if not rows.any():
        return ()
    meters = scan.take(rows)
    names = np.where(meters.kind == "tap", "tap", "shift_deg").tolist()
    return tuple(sorted(set(map(Parameter, names, place(meters, area.grid).on_branch.tolist()))))


def switched(area: Area, closed: Flags) -> Area:
    """The area with these of its branches in service."""
    branches = area.grid.branches
    if np.array_equal(closed, branches.in_service):
        return area
    return replace(area, grid=replace(area.grid, branches=branches.replace(in_service=closed)))
