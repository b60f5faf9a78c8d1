"""The fewest PMUs that make every live bus observable, by integer programming.

Each magnitude and angle needs a PMU at or beside its site, or an equation of its own: an existing meter or a zero
injection. That is necessary, but equations can be dependent. So each answer goes to the estimator's own test, and
one that fails adds the demand for a PMU at or beside the sites that it missed.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from tieline.model.measurements import place
from tieline.numerics.arrays import Flags
from tieline.placement.sites import VOLTAGE_KINDS, Sites

_PHASOR_PARTS = ["v_re", "v_im", "i_re", "i_im", "im", "ia"]


class Fewest(NamedTuple):
    """An observable placement. It is proven the smallest if it has `at_least` PMUs."""

    placed: Flags
    at_least: int


def fewest_pmus(sites: Sites, seconds: float, anchored: Flags | None = None) -> Fewest:
    """Each island that `anchored` flags gets a PMU, even if its reference bus would do."""
    deadline, nothing = time.monotonic() + seconds, np.zeros(sites.size, bool)
    blind = np.bincount(sites.island, sites.unobserved(nothing)) > 0
    wanting = blind if anchored is None else blind | anchored
    if not wanting.any():
        return Fewest(nothing, 0)
    members = sparse.csr_array((np.ones(sites.size), (sites.island, np.arange(sites.size))))
    demands = members[np.flatnonzero(wanting)]
    matching = _matching(sites, blind[sites.island])
    shares = matching.A.shape[1] - sites.size
    is_pmu = np.pad(np.ones(sites.size), (0, shares))

    best, at_least = sites.allowed & wanting[sites.island], int(wanting.sum())
    if shares and blind.any():
        # Without the equations the programme is easy, and its answer is one to fall back on.
        ones, seen = np.ones(sites.size), LinearConstraint(sites.sees, lb=wanting[sites.island])
        bounds, options = Bounds(0, sites.allowed), {"time_limit": seconds / 2}
        if (plain := milp(ones, integrality=ones, bounds=bounds, constraints=seen, options=options).x) is not None:
            best = plain > 0.5
    while True:
        cuts = LinearConstraint(sparse.hstack([demands, sparse.csr_array((demands.shape[0], shares))]), lb=1)
        answer = milp(
            is_pmu,
            integrality=is_pmu,
            bounds=Bounds(0, np.pad(sites.allowed, (0, shares), constant_values=True)),
            constraints=[matching, cuts],
            options={"time_limit": max(deadline - time.monotonic(), 0), "mip_rel_gap": 0},
        )
        if answer.mip_dual_bound is not None and np.isfinite(answer.mip_dual_bound):
            at_least = max(at_least, int(np.ceil(answer.mip_dual_bound - 1e-6)))
        if answer.x is None:
            placed, missed = nothing, wanting[sites.island]
        else:
            placed = answer.x[: sites.size] > 0.5
            missed = sites.unobserved(placed)
        best = min(best, _covering(sites, placed, missed), key=np.count_nonzero)
        if best.sum() <= at_least or answer.status != 0 or time.monotonic() >= deadline:
            return Fewest(best, at_least)
        demands = sparse.vstack([demands, _around(sites, missed)])


def _equations(sites: Sites) -> sparse.csr_array:
    """Meters and zero injections by magnitudes and then angles: all that each might determine."""
    meters, found = sites.meters, place(sites.meters, sites.grid)
    at, branches = sites.of_section[found.bus], sites.grid.branches
    wide = (meters.branch == "") & ~np.isin(meters.kind, VOLTAGE_KINDS)
    counts = sites.usable(meters) & (meters.sigma != np.inf) & (at >= 0)
    rows = np.concatenate([np.arange(len(meters)), found.on_meter, found.on_meter])
    columns = sites.of_section[np.r_[found.bus, branches.from_bus[found.on_branch], branches.to_bus[found.on_branch]]]
    live = columns >= 0
    reach = sparse.csr_array((np.ones(live.sum()), (rows[live], columns[live])), shape=(len(meters), sites.size))
    reach = (reach + sparse.diags_array(wide * 1.0) @ sites.sees[at]).tocsr()

    def of(kinds: list[str]) -> sparse.csr_array:
        return reach[np.flatnonzero(np.isin(meters.kind, kinds) & counts)]

    passive, phasors = sites.sees[np.flatnonzero(sites.passive)], of(_PHASOR_PARTS)
    apart = sparse.block_diag([sparse.vstack([of(kinds), passive]) for kinds in (["vm", "q"], ["va", "p"])])
    return sparse.vstack([apart, sparse.hstack([phasors, phasors])]).tocsr()


def _matching(sites: Sites, wanted: Flags) -> LinearConstraint:
    """Over the PMUs, and then each equation's shares in its unknowns. For whole PMUs, whole shares exist."""
    equations = _equations(sites)
    equation, unknown = equations.nonzero()
    share, ones = np.arange(len(equation)), np.ones(len(equation))
    given = sparse.csr_array((ones, (unknown, share)), shape=(2 * sites.size, len(share)))
    spent = sparse.csr_array((ones, (equation, share)), shape=(equations.shape[0], len(share)))
    matrix = sparse.block_array([[sparse.vstack([sites.sees] * 2), given], [None, -spent]], format="csr")
    return LinearConstraint(matrix, lb=np.concatenate([wanted, wanted, np.full(equations.shape[0], -1.0)]))


def _around(sites: Sites, missed: Flags) -> sparse.csr_array:
    """For each group of missed sites that no equation links to another, the sites whose PMUs would see into it."""
    near = sites.sees[np.flatnonzero(missed)]
    _, group = connected_components(near @ near.T, directed=False)
    return (sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))) @ near).sign()


def _covering(sites: Sites, placed: Flags, missed: Flags) -> Flags:
    """The placement, with more PMUs that see all the missed sites directly."""
    placed, missed = placed.copy(), missed.copy()
    while missed.any():
        site = np.argmax(sites.allowed * (sites.sees @ missed))
        placed[site] = True
        missed[sites.sees[[site]].indices] = False
    return placed
