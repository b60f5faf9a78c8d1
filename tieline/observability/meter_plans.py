"""What a meter plan would observe, by the estimator's own test but without an estimate."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Alone
from tieline.model.area import Area, split_grid
from tieline.model.grid import Grid, natural_order
from tieline.model.measurements import Measurements
from tieline.network.admittances import Network
from tieline.network.bus_branch import BusBranchModel
from tieline.network.layout import Layout
from tieline.numerics.arrays import Flags
from tieline.observability.analysis import observe, signs_of_life
from tieline.observability.coverage import Coverage, Suggestions
from tieline.observability.rank_model import RankModel
from tieline.observability.taps import checked_ratios, has_tap


@dataclass(frozen=True)
class Island:
    """An observable island, numbered as in a result. With angles but no `reference_bus`, phasors anchor it."""

    island: int
    areas: list[str]
    has_angles: bool
    reference_bus: str | None
    buses: list[str]


@dataclass(frozen=True)
class Suggestion:
    area: str
    kind: str
    bus: str
    branch: str | None


@dataclass
class PlanCheck:
    """Islands are largest first, and ids are in the order of the grid or the plan."""

    islands: list[Island] = field(default_factory=list)
    dead_buses: list[str] = field(default_factory=list)
    unobservable_buses: list[str] = field(default_factory=list)
    unobservable_branches: list[str] = field(default_factory=list)
    critical_meters: list[str] = field(default_factory=list)
    unused_meters: list[str] = field(default_factory=list)
    suggested_meters: list[Suggestion] = field(default_factory=list)
    unchecked_taps: list[str] = field(default_factory=list)

    @property
    def observable(self) -> bool:
        """As in a result: every bus would have a voltage."""
        return not (self.dead_buses or self.unobservable_buses)


async def check_plan(grid: Grid, plan: Measurements, *, independent: bool, zero_injection: bool) -> PlanCheck:
    """Every meter counts unless its sigma is infinite. Readings serve only to tell live islands from dead ones."""
    # A grid that names no source cannot say what is dead, so its meters are expected to read live voltages.
    sourced = grid.sources.any()
    check, unchecked = PlanCheck(), has_tap(grid)
    for stored in split_grid(grid).values() if independent else [Area.whole(grid, "central")]:
        model, own = BusBranchModel.as_read(stored, plan.take(stored.own_meters(plan)))
        readings = model.readings(own, {})
        coverage, checked = await _cover(model.network, readings, zero_injection, np.nan if sourced else 1.0)
        # A tie line's tap is listed only if both of its areas see the line, and neither checks it.
        rows = [grid.branch_row[name] for name in stored.grid.branches.id]
        unchecked[rows] &= _unchecked(model.network, own, coverage, checked)
        _add(check, grid, model.stored, own, _by_section(model, coverage))
    check.islands.sort(key=lambda island: (-len(island.buses), island.island))
    check.dead_buses.sort(key=grid.bus_row.__getitem__)
    check.unobservable_buses.sort(key=grid.bus_row.__getitem__)
    check.unobservable_branches = sorted(set(check.unobservable_branches), key=grid.branch_row.__getitem__)
    row = {name: k for k, name in enumerate(plan.id)}
    check.critical_meters.sort(key=row.__getitem__)
    check.unused_meters.sort(key=row.__getitem__)
    check.unchecked_taps = grid.branches.id[unchecked].tolist()
    return check


async def _cover(network: Network, plan: Measurements, zero_injection: bool, unread: float) -> tuple[Coverage, Flags]:
    """The coverage, and the branches whose ratios the meters check."""
    layout, tree = Layout(network, plan, zero_injection), Alone(network.area.name)
    constraints = (0, len(layout.meters) - len(plan))
    counts = np.pad(plan.sigma != np.inf, constraints, constant_values=True)
    value = np.pad(np.where(np.isnan(plan.value), unread, plan.value), constraints)
    life = signs_of_life(layout.meters, value, counts & ~np.isnan(value))
    boundary = await Boundary.build(tree, network.area, layout.pattern)
    model = RankModel(layout)
    coverage = await observe(tree, boundary, model, counts, life, bool(network.is_flow.any()))
    return coverage, await checked_ratios(tree, boundary, model, coverage.used)


def _unchecked(network: Network, plan: Measurements, coverage: Coverage, checked: Flags) -> Flags:
    """The closed branches of the observable part whose ratios are neither `checked` nor metered."""
    metered = set(plan.branch[(plan.kind == "tap") & (plan.sigma != np.inf)])
    unchecked = network.closed & ~checked & (network.ends[0] != network.ends[1])
    unchecked[[network.area.grid.branch_row[name] for name in metered]] = False
    unchecked[coverage.unseen_branches(network)] = False
    return np.asarray(unchecked[: network.real_branches])


def _by_section(model: BusBranchModel, coverage: Coverage) -> Coverage:
    grid, (kind, bus, branch) = model.stored.grid, coverage.suggestions
    columns = ("magnitude_known", "angle_known", "frame", "island", "reference", "dead")
    by_section = {name: getattr(coverage, name)[model.row] for name in columns}
    if (flagged := by_section["reference"] & grid.buses.reference).any():
        by_section["reference"] &= flagged | ~np.isin(model.row, model.row[flagged])
    section = model.first_section[bus]
    for ends in grid.branches.to_bus, grid.branches.from_bus:
        here = np.flatnonzero(branch >= 0)
        here = here[model.row[ends[branch[here]]] == bus[here]]
        section[here] = ends[branch[here]]
    return replace(coverage, suggestions=Suggestions(kind, section, branch), **by_section)


def _add(check: PlanCheck, grid: Grid, area: Area, plan: Measurements, coverage: Coverage) -> None:
    buses, branches, rows = area.grid.buses.id, area.grid.branches.id, slice(len(plan))
    # The area as the user knows it, also where the whole grid is taken as one.
    home = np.array([grid.buses.area[grid.bus_row[name]] for name in buses], dtype=object)
    members = defaultdict(list)
    for bus in np.flatnonzero(area.own & coverage.magnitude_known):
        members[int(coverage.island[bus])].append(bus)
    for number, group in members.items():
        reference = next((buses[bus] for bus in group if coverage.reference[bus]), None)
        areas, has_angles = sorted(set(home[group]), key=natural_order), bool(coverage.angle_known[group[0]])
        check.islands.append(Island(number, areas, has_angles, reference, buses[group].tolist()))
    check.dead_buses += buses[area.own & coverage.dead].tolist()
    check.unobservable_buses += buses[area.own & ~coverage.dead & ~coverage.angle_known].tolist()
    check.unobservable_branches += branches[coverage.unobservable_branches(Network(area))].tolist()
    check.critical_meters += plan.id[coverage.critical[rows]].tolist()
    check.unused_meters += plan.id[~coverage.used[rows]].tolist()
    check.suggested_meters += [
        Suggestion(home[bus], str(kind), buses[bus], branches[branch] if branch >= 0 else None)
        for kind, bus, branch in zip(*coverage.suggestions, strict=True)
    ]
