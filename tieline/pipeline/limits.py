"""Limits on reactive power, taps and shifts, by an active set (Monticelli, 2000, section IV.E).

Each limit is a meter after the scan's own. It is silent until the estimate crosses it, and then exact until its
multiplier shows that it pulls the wrong way.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.distributed.tree import Tree, anywhere, highest
from tieline.model.measurements import KINDS, Measurements
from tieline.model.result import Finding
from tieline.network.bus_branch import INTERNAL, BusBranchModel
from tieline.network.schedule import Schedule
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.pipeline.model_cache import SolvedModel

# Changing all limits at once can go round in circles, so later passes change only the worst.
_BOLD_PASSES, _MOST_PASSES = 8, 40
# In a limit's own unit: an excess that is only rounding.
_ROUNDING = 1e-6
_NAMES = {"q": "the reactive injection at bus", "tap": "the tap of branch", "shift": "the shift of branch"}

Refit = Callable[[Measurements], Awaitable[SolvedModel]]


class Bounds(NamedTuple):
    """What each of the `meters` may read."""

    meters: Measurements
    low: Floats
    high: Floats

    @classmethod
    def of(cls, rows: Sequence[tuple[str, str, str, float, float]]) -> "Bounds":
        """From kinds, buses, branches and ranges. A NaN is no limit, and neither is a range that holds no number."""
        low, high = np.array([row[3:] for row in rows], float).reshape(-1, 2).T
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        real = (low <= high) & (np.isfinite(low) | np.isfinite(high))
        kind, bus, branch = ([row[k] for row in rows] for k in range(3))
        ids = [f"{INTERNAL}limit {k}" for k in range(len(rows))]
        meters = Measurements.of(id=ids, kind=kind, bus=bus, branch=branch, sigma=0.0)
        return cls(meters.take(real), low[real], high[real])

    def held(self, side: Integers) -> Measurements:
        """`side` is 1 for a meter at its upper limit, -1 at its lower, and 0 for a silent one."""
        value = np.select([side > 0, side < 0], [self.high, self.low], np.nan)
        return self.meters.with_readings(value, self.meters.sigma, self.meters.time)


def reactive_ranges(model: BusBranchModel, buses: Flags, doubt: float) -> list[tuple[str, str, str, float, float]]:
    """Of the flagged buses' injections. A bus's reactive load may be off by `doubt` times its scheduled MVA."""
    grid = model.stored.grid
    schedule, margin = Schedule.of(grid), doubt * np.hypot(grid.buses.load_mw, grid.buses.load_mvar)
    low, high = schedule.q_min_mvar - margin, schedule.q_max_mvar + margin
    return [("q", grid.buses.id[row], "", low[row], high[row]) for row in np.flatnonzero(buses & schedule.generates)]


async def within_limits(tree: Tree, free: SolvedModel, scan: Measurements, estimate: Refit) -> SolvedModel:
    """The estimate that is best within the limits. The meters keep the verdicts that they had without them."""
    assert free.evidence
    area, share = free.model.stored, free.share
    known = np.zeros(len(area.own), bool)
    known[area.own] = np.isfinite(share.buses.q_mvar)
    bounds = Bounds.of(reactive_ranges(free.model, known, doubt=1) + _ratio_ranges(free.model, tree.members))
    sigma = np.where(free.evidence.removed[: len(scan)], np.inf, scan.sigma)
    held, findings = await enforce(tree, scan.with_readings(scan.value, sigma, scan.time), bounds, estimate)
    if held is None:
        finding = Finding("limits_not_met", None, "no estimate was found within the limits, so this one ignores them")
        return replace(free, share=replace(share, findings=[*share.findings, finding]))
    if not await anywhere(tree, "limits", len(findings)):
        return free
    findings += [finding for finding in held.share.findings if finding.kind == "poor_fit"]
    share = replace(
        held.share,
        iterations=share.iterations + held.share.iterations,
        bad_data_detected=share.bad_data_detected or held.share.bad_data_detected,
        measurements=replace(share.measurements, estimate=held.share.measurements.estimate[: len(scan)]),
        findings=[finding for finding in share.findings if finding.kind != "poor_fit"] + findings,
    )
    return replace(held, share=share)


async def enforce(
    tree: Tree, scan: Measurements, bounds: Bounds, estimate: Refit
) -> tuple[SolvedModel | None, list[Finding]]:
    """An estimate within the bounds, if one is found, and a finding for each of this area's that binds."""
    side, rows = np.zeros(len(bounds.low), np.int64), len(scan) + np.arange(len(bounds.low))
    for turn in range(_MOST_PASSES):
        solved = await estimate(Measurements.concatenate([scan, bounds.held(side)]))
        if not solved.share.converged:
            break
        assert solved.evidence
        value = solved.share.measurements.estimate[rows]
        excess = np.nan_to_num(np.maximum(value - bounds.high, bounds.low - value)) - _ROUNDING
        wrong = np.where(side == 0, excess, side * solved.evidence.multiplier(rows))
        worst = await highest(tree, "limits", wrong.max(initial=0))
        if not worst:
            return solved, [_finding(bounds, side, row) for row in np.flatnonzero(side).tolist()]
        changing = wrong > 0 if turn < _BOLD_PASSES else wrong == worst
        side = np.where(changing, (side == 0) * np.where(value > bounds.high, 1, -1), side)
    return None, []


def _ratio_ranges(model: BusBranchModel, members: Sequence[str]) -> list[tuple[str, str, str, float, float]]:
    """A tie transformer is bounded by the area at its from-end, if that takes part."""
    area, ranges = model.stored, []
    buses, branches = area.grid.buses, area.grid.branches
    limits = {
        "tap": ("tap", np.where(branches.tap_min > 0, branches.tap_min, -np.inf), branches.tap_max),
        "shift_deg": ("shift", branches.shift_min_deg, branches.shift_max_deg),
    }
    for name, row in (parameter for parameter in model.variable if parameter.name in limits):
        (kind, low, high), first = limits[name], branches.from_bus[row]
        if area.own[first] or buses.area[first] not in members:
            at = first if area.own[first] else branches.to_bus[row]
            ranges.append((kind, buses.id[at], branches.id[row], low[row], high[row]))
    return ranges


def _finding(bounds: Bounds, side: Integers, row: int) -> Finding:
    kind, element = bounds.meters.kind[row], bounds.meters.branch[row] or bounds.meters.bus[row]
    which, value = ("upper", bounds.high[row]) if side[row] > 0 else ("lower", bounds.low[row])
    message = f"{_NAMES[kind]} {element} is held at its {which} limit, {value:.5g} {KINDS[kind].unit}"
    return Finding("at_limit", element, message)
