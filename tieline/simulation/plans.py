"""Where simulated meters go. Each plan observes every live bus, and puts nothing on a dead one."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.matrices import incidence, islands
from tieline.model.measurements import KINDS, Measurements
from tieline.numerics.arrays import Integers
from tieline.simulation.power_flow import live_buses

# Standard deviations in per unit.
_MAGNITUDE, _INJECTION, _FLOW = 0.004, 0.01, 0.008
VOLTAGE_PHASOR_SIGMA, CURRENT_PHASOR_SIGMA = 0.001, 0.002

_THIN_METERS_A_STATE = 1.7
_THIN_SHARE_OF_MAGNITUDES = 0.4


def meter_plan(grid: Grid, plan: str = "full", seed: int = 0) -> Measurements:
    """The meters of one of `PLANS`, without values. A meter's id tells its kind and place."""
    if plan not in PLANS:
        raise InputError(f"unknown meter plan {plan!r}; the plans are {', '.join(PLANS)}")
    live = live_buses(grid)
    if not live.any():
        raise InputError(f"{grid.name}: no bus is live, for no generator or reference bus is in service")
    branches = np.flatnonzero(grid.closed & live[grid.branches.from_bus])
    parts = PLANS[plan](grid, np.flatnonzero(live), branches, np.random.default_rng([seed, 0]))
    return Measurements.concatenate(parts)


def _full(grid: Grid, buses: Integers, branches: Integers, _: np.random.Generator) -> list[Measurements]:
    """A magnitude and an injection at every bus, and a flow at every branch's from-end.

    Junctions and switches get none.
    """
    buses, branches = buses[~grid.buses.junction[buses]], branches[~grid.branches.is_switch[branches]]
    return [
        _meters(grid, ["vm"], _MAGNITUDE, buses),
        _meters(grid, ["p", "q"], _INJECTION, buses),
        _meters(grid, ["p", "q"], _FLOW, grid.branches.from_bus[branches], branches),
    ]


def _thin(grid: Grid, buses: Integers, branches: Integers, random: np.random.Generator) -> list[Measurements]:
    """Flows on a random spanning tree and a magnitude in each island, which observe it, and some more."""
    shuffled = random.permutation(buses)
    anchors = shuffled[np.unique(islands(grid)[shuffled], return_index=True)[1]]
    magnitudes = np.union1d(anchors, shuffled[: round(_THIN_SHARE_OF_MAGNITUDES * len(buses))])
    tree = _spanning_tree(grid, random.permutation(branches))

    states = 2 * len(buses) - len(anchors)
    pairs = max(round((_THIN_METERS_A_STATE * states - len(magnitudes)) / 2) - len(tree), 0)
    others = np.setdiff1d(branches, tree)
    chosen = random.permutation(len(buses) + len(others)) < pairs
    flows = np.union1d(tree, others[chosen[len(buses) :]])
    ends = np.where(random.random(len(flows)) < 0.5, grid.branches.from_bus[flows], grid.branches.to_bus[flows])
    return [
        _meters(grid, ["vm"], _MAGNITUDE, magnitudes),
        _meters(grid, ["p", "q"], _INJECTION, buses[chosen[: len(buses)]]),
        _meters(grid, ["p", "q"], _FLOW, ends, flows),
    ]


def _pmu(grid: Grid, buses: Integers, branches: Integers, _: np.random.Generator) -> list[Measurements]:
    """Units that each read a bus's voltage and all its branches' currents, and so see its neighbours."""
    at_from, at_to = (ends[branches] for ends in incidence(grid))
    sees = (at_from.T @ at_to + at_to.T @ at_from + sparse.eye_array(len(grid.buses))).tocsr()
    reach = np.diff(sees.indptr)
    unit, unseen = np.zeros(len(grid.buses), bool), np.ones(len(grid.buses), int)
    # The buses that are hardest to see come first, and each is seen from wherever shows most that is new.
    for bus in buses[np.argsort(reach[buses], kind="stable")].tolist():
        if unseen[bus]:
            views = {
                site: sees.indices[sees.indptr[site] : sees.indptr[site + 1]]
                for site in sees.indices[sees.indptr[bus] : sees.indptr[bus + 1]].tolist()
            }
            best = max((unseen[view].sum(), site) for site, view in views.items())[1]
            unit[best], unseen[views[best]] = True, 0

    ends = np.concatenate([grid.branches.from_bus[branches], grid.branches.to_bus[branches]])
    bus_rows, branch_rows = np.unique(np.stack([ends, np.tile(branches, 2)])[:, unit[ends]], axis=1)
    return [
        _meters(grid, ["v_re", "v_im"], VOLTAGE_PHASOR_SIGMA, np.flatnonzero(unit)),
        _meters(grid, ["i_re", "i_im"], CURRENT_PHASOR_SIGMA, bus_rows, branch_rows),
    ]


PLANS = {"full": _full, "thin": _thin, "pmu": _pmu}


def _spanning_tree(grid: Grid, branches: Integers) -> Integers:
    """A tree in each island, which takes the earliest of `branches` that it can."""
    ends = np.sort([grid.branches.from_bus[branches], grid.branches.to_bus[branches]], axis=0)
    pairs, earliest = np.unique(ends, axis=1, return_index=True)
    ranks = sparse.csr_array((earliest + 1.0, pairs.astype(np.int32)), shape=(len(grid.buses),) * 2)
    tree: Integers = branches[minimum_spanning_tree(ranks).data.astype(np.int64) - 1]
    return tree


def _meters(
    grid: Grid, kinds: list[str], sigma_pu: float, buses: Integers, branches: Integers | None = None
) -> Measurements:
    """A meter of each kind at each site."""
    kind = np.tile(np.array(kinds, dtype=object), len(buses))
    bus = np.repeat(grid.buses.id[buses], len(kinds))
    branch = np.full(len(bus), "") if branches is None else np.repeat(grid.branches.id[branches], len(kinds))
    names = list(map(_meter_id, kind.tolist(), bus.tolist(), branch.tolist()))
    sigma = sigma_pu * (grid.base_mva if KINDS[kinds[0]].quantity == "power" else 1)
    return Measurements.of(id=names, kind=kind, bus=bus, branch=branch, sigma=float(f"{sigma:.12g}"))


def _meter_id(kind: str, bus: str, branch: str) -> str:
    """`p:4` is the injection at bus 4 and `p:4:7` its flow into branch 7. Colons in bus ids are escaped."""
    bus = bus.replace("%", "%25").replace(":", "%3A")
    return f"{kind}:{bus}:{branch}" if branch else f"{kind}:{bus}"
