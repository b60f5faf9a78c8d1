"""The unseen part of the grid, filled from its schedule (Monticelli, 2000, section IX).

It is the estimate of another scan, in which what was estimated is exact and the schedule is a set of meters. With
one such meter for each unknown, that is a power flow whose swing buses are the boundary.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tieline.distributed.tree import Tree, anywhere, total
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import BranchEstimates, BusEstimates, Finding, Share
from tieline.network.bus_branch import INTERNAL, BusBranchModel
from tieline.network.schedule import Schedule
from tieline.numerics.arrays import Flags, Floats
from tieline.pipeline.limits import Bounds, Refit, enforce, reactive_ranges
from tieline.pipeline.model_cache import SolvedModel

# Sigmas in per unit. In one pass, an injection's is `_FIRM` plus a share of what is scheduled at its bus.
_FIRM, _TARGET, _LOOSE, _SHARE = 1e-3, 0.01, 1.0, 0.1
# In per unit: the power that an error of 0.005 in a held voltage drives through a reactance of 0.025.
_SLIP = 0.2
# In MW and Mvar: a smaller mismatch would be printed as 0.
_MATCHED = 0.005

Rows = TypeVar("Rows", BusEstimates, BranchEstimates)


class External:
    """`share` is an estimate with `model`, and `dead` goes by the model's variables. Flags go by the area's buses."""

    def __init__(self, model: BusBranchModel, share: Share, dead: Flags) -> None:
        self._model, self._share, area = model, share, model.stored
        self._grid, self._schedule = area.grid, Schedule.of(area.grid)
        self._live = area.own & ~dead[model.row]
        self._vm, self._va = self._by_bus(share.buses.vm_pu), self._by_bus(share.buses.va_deg)
        self._unseen = self._live & np.isnan(self._vm)
        self._floating = self._live & ~self._unseen & np.isnan(self._va)
        self._injecting = self._live & ~area.grid.buses.junction
        self._injecting &= np.isnan(self._by_bus(share.buses.p_mw + share.buses.q_mvar))
        self._ends = np.stack([area.grid.branches.from_bus, area.grid.branches.to_bus])
        self._seen = area.grid.closed & np.isfinite(share.branches.p_from_mw + share.branches.q_from_mvar)

    async def fill(self, tree: Tree, scan: Measurements, options: Options, estimate: Refit) -> Share:
        """Only what the estimate left null is filled. `scan` holds the meters that the share lists."""
        share = self._share
        own = [share.buses.observable.any(), (self._unseen | self._floating).any()]
        if not all((await total(tree, "fill", peaks=own)).peaks):
            return share
        scheduled = self._with_boundary(scan) if options.fill == "one-pass" else self._as_power_flow()
        pseudo = Measurements.concatenate([*self._estimated(tree.members), *scheduled])
        pseudo = pseudo.replace(id=[f"{INTERNAL}fill {k}" for k in range(len(pseudo))])
        bounds = Bounds.of(reactive_ranges(self._model, self._unseen & options.limits, doubt=0))
        solve = enforce if options.fill == "one-pass" else self._flow
        solved, findings = await solve(tree, pseudo, bounds, estimate)
        if solved is None:
            message = "the unseen part is not filled: no state was found that fits its schedule and the estimate"
            return replace(share, findings=[*share.findings, Finding("not_filled", None, message)])

        buses = _completed(share.buses, solved.share.buses)
        counts = [np.count_nonzero(np.isfinite(buses.va_deg) & ~buses.observable)]
        counts.append(np.count_nonzero(np.isnan(self._by_bus(buses.va_deg)) & self._live))
        done, left = (await total(tree, "fill", counts)).sums
        message = f"unobservable buses whose voltages are filled from the schedule, and NOT MEASURED: {done:.0f}"
        summary = Finding("filled", None, message + (f"; live buses that could not be: {left:.0f}" if left else ""))
        added = set(solved.share.reference_buses) & set(buses.id[~buses.observable].tolist())
        return replace(
            share,
            reference_buses=[*share.reference_buses, *sorted(added)],
            buses=buses,
            branches=_completed(share.branches, solved.share.branches),
            findings=[*share.findings, summary, *findings, *self._mismatches(buses)],
        )

    async def _flow(
        self, tree: Tree, pseudo: Measurements, bounds: Bounds, estimate: Refit
    ) -> tuple[SolvedModel | None, list[Finding]]:
        """Least squares has an answer even where the power flow has none, but it then misses the schedule."""
        solved, findings = await enforce(tree, pseudo, bounds, estimate)
        # Only an electrical island with no boundary gets a reference of its own, and that is its swing bus.
        if solved and await anywhere(tree, "fill", len(swing := solved.share.reference_buses)):
            pseudo = pseudo.take(~(np.isin(pseudo.bus, swing) & (pseudo.kind == "p") & (pseudo.branch == "")))
            solved, findings = await enforce(tree, pseudo, bounds, estimate)
        if solved is None:
            return None, []
        firm = (pseudo.sigma == _FIRM * self._grid.base_mva) & (pseudo.kind != "vm")
        missed = np.abs(solved.share.measurements.estimate[: len(pseudo)] - pseudo.value) > pseudo.sigma
        return (None, []) if await anywhere(tree, "fill", (firm & missed).any()) else (solved, findings)

    def _estimated(self, members: Sequence[str]) -> list[Measurements]:
        """The known voltages and flows. A flow that the voltages imply need not be exact, and serves the start."""
        grid, flows = self._grid, self._share.branches
        absent = ~np.isin(grid.buses.area, members)
        needed = (self._floating | absent)[self._ends].any(axis=0) | grid.branches.is_switch
        wanted = ~grid.branches.is_switch
        wanted[self._model.explicit] = True
        rows = np.flatnonzero(wanted & self._seen)
        end = (~self._model.stored.own[self._ends[0, rows]]).astype(np.int64)
        place = {"id": rows, "bus": grid.buses.id[self._ends[end, rows]], "branch": grid.branches.id[rows]}
        place["sigma"] = np.where(needed[rows], 0, _TARGET * grid.base_mva)
        both = {"p": [flows.p_from_mw, flows.p_to_mw], "q": [flows.q_from_mvar, flows.q_to_mvar]}
        return [
            self._meters("vm", self._live, self._vm, 0.0),
            self._meters("va", self._live, self._va, 0.0),
            *(Measurements.of(kind=kind, value=np.stack(at)[end, rows], **place) for kind, at in both.items()),
        ]

    def _with_boundary(self, scan: Measurements) -> list[Measurements]:
        """The schedule of every unknown injection, and the meters of which the estimate could make no use."""
        sigma = _FIRM * self._grid.base_mva + _SHARE * self._schedule.gross_mva
        idle = (self._share.measurements.verdict == "unused") & np.isfinite(scan.value)
        meters = Measurements.concatenate([*self._scheduled(self._injecting, self._injecting, sigma), scan.take(idle)])
        # The boundary is held though it has errors, and tight meters there would bend the rest to undo them.
        held = np.isin(meters.kind, ("p", "q")) & np.isin(meters.bus, self._grid.buses.id[~self._unseen])
        return [meters.replace(sigma=np.hypot(meters.sigma, held * _SLIP * self._grid.base_mva))]

    def _as_power_flow(self) -> list[Measurements]:
        """An island that lacks only its angle takes the one that best fits the real power scheduled on its boundary."""
        in_island = np.zeros(len(self._live), bool)
        in_island[self._ends[:, self._seen & ~self._grid.branches.is_switch]] = True
        sigma = np.where(in_island, _LOOSE, _FIRM) * self._grid.base_mva
        return self._scheduled(self._injecting & np.isnan(self._va), self._injecting & self._unseen, sigma)

    def _scheduled(self, real: Flags, reactive: Flags, sigma: Floats) -> list[Measurements]:
        schedule = self._schedule
        return [
            self._meters("p", real, schedule.p_mw, sigma),
            self._meters("q", reactive & np.isnan(schedule.vm_pu), schedule.q_mvar, sigma),
            self._meters("vm", self._unseen, schedule.vm_pu, _TARGET),
        ]

    def _mismatches(self, buses: BusEstimates) -> list[Finding]:
        """Where the two parts meet: the injections that match them, less the scheduled ones."""
        schedule, findings = self._schedule, []
        real, reactive = self._by_bus(buses.p_mw) - schedule.p_mw, self._by_bus(buses.q_mvar) - schedule.q_mvar
        reactive[np.isfinite(schedule.vm_pu)] = np.nan
        differs = np.fmax(np.abs(real), np.abs(reactive)) >= _MATCHED
        for row in np.flatnonzero(self._injecting & ~self._unseen & differs).tolist():
            name, gaps = self._grid.buses.id[row], {"MW": real[row], "Mvar": reactive[row]}
            gap = " and ".join(f"{round(one, 2) + 0:+.2f} {unit}" for unit, one in gaps.items() if np.isfinite(one))
            message = f"to match the filled part, boundary bus {name} injects {gap} beyond its schedule"
            findings.append(Finding("boundary_mismatch", name, message))
        return findings

    def _meters(self, kind: str, at: Flags, value: Floats, sigma: Floats | float) -> Measurements:
        ids = self._grid.buses.id
        return Measurements.of(id=ids, kind=kind, bus=ids, value=value, sigma=sigma).take(at & np.isfinite(value))

    def _by_bus(self, listed: Floats) -> Floats:
        values = np.full(len(self._grid.buses), np.nan)
        values[self._model.stored.own] = listed
        return values


def _completed(known: Rows, fill: Rows) -> Rows:
    columns: dict[str, Any] = {"filled": np.zeros(len(known), bool)}
    for name, values in known.columns().items():
        if values.dtype.kind == "f" and "sigma" not in name:
            gap = np.isnan(values) & np.isfinite(getattr(fill, name))
            columns[name] = np.where(gap, getattr(fill, name), values)
            columns["filled"] |= gap
    return replace(known, **columns)
