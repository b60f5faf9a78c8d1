"""The combinatorial search, a second look at the removed meters: would others explain the residuals as well?

Taking the largest residual first goes wrong where errors agree with each other, and is a guess where meters
check only one another (Monticelli, 2000, sections VII.E and F). The linear model nominates rival explanations in
a pocket of meters, and a full estimate under each decides between them.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import Candidates
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.bad_data.residual_correlations import NONLINEAR, Correlations, residual_correlations
from tieline.distributed.tree import Tree, gather_largest, summed, total
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.graphs import components
from tieline.wls.residuals import MARGIN, UNSEEN

# The share of a meter's highest correlation by which it leans on another.
_LEANING = 0.7
_POCKET_SIZE, _MOST_REMOVED_IN_POCKET, _MOST_POCKETS = 20, 10, 64
# Full estimates that one review may spend, in all and on one pocket.
_MOST_TRIALS, _MOST_TRIALS_IN_POCKET = 40, 6
# Single meters whose removals leave objectives this close give no reason to leave out either.
_TIE = 1.0
_LARGEST_SET = 4


@dataclass
class Review:
    """`doubtful` meters cannot be told apart from others. Those that are `tied` as well should all be used."""

    doubtful: Flags
    tied: Flags
    contests: list["_Contest"] = field(default_factory=list)


class _Contest(NamedTuple):
    """Each of `sets` flags entries of the pocket. `costs` are by the linear model."""

    pocket: Candidates
    sets: list[Flags]
    costs: list[float]


async def combinatorial_search(search: BadDataSearch) -> Review:
    """Leaves the best explanation removed. If there were `contests`, the fit is out of date."""
    outcome = Review(np.zeros(len(search.removed), bool), np.zeros(len(search.removed), bool))
    await _nominate(search, outcome)
    trials = 0
    for contest in outcome.contests:
        if len(contest.sets) <= _MOST_TRIALS_IN_POCKET and trials < _MOST_TRIALS:
            trials += len(contest.sets)
            await _decide(search, outcome, contest, await _try_each(search, contest))
        else:
            await _decide(search, outcome, contest, [(cost, 0.0) for cost in contest.costs])
    return outcome


async def _nominate(search: BadDataSearch, outcome: Review) -> None:
    tree, residuals = search.tree, search.residuals
    removed, correlations = await residual_correlations(tree, search.estimate.elimination, residuals, search.removed)
    closest = [one.correlation.max(initial=0) for one in correlations]
    totals = await total(tree, "bad data", [len(one.rivals) for one in correlations], closest)
    rivals, label = np.array(totals.sums), await _pockets(tree, removed, correlations, totals.peaks)
    for group in dict.fromkeys(label.tolist()):
        members = label == group
        if members.sum() == 1 and not rivals[members].any():
            continue
        near = [correlations[k] for k in np.flatnonzero(members)]
        fits = members.sum() <= _MOST_REMOVED_IN_POCKET and rivals[members].sum() <= _POCKET_SIZE / 2
        if fits and len(outcome.contests) < _MOST_POCKETS:
            contest = await _search(search, removed.own(members), near)
            if len(contest.sets) > 1 or any(not np.array_equal(s, contest.pocket.facts[1]) for s in contest.sets):
                outcome.contests.append(contest)
        else:
            contested = np.concatenate([removed.own(members & (rivals > 0)), *(one.rivals for one in near)])
            outcome.doubtful[contested] = outcome.tied[contested] = True


async def _pockets(tree: Tree, removed: Candidates, correlations: list[Correlations], closest: list[float]) -> Integers:
    """Group the meters that are removed: those that interact, and those that lean most on one meter in use."""
    first = dict(zip(removed.meters.tolist(), removed.places.tolist(), strict=True))
    pairs = set()
    for k, one in enumerate(correlations):
        supports = one.neighbours[one.correlation > _LEANING * closest[k]]
        pairs |= {(k, first.setdefault(meter, k)) for meter in [*one.also_removed.tolist(), *supports.tolist()]}
    own = np.array(sorted(pair for pair in pairs if pair[0] != pair[1]), float).reshape(-1, 2)
    links = await gather_largest(tree, "bad data", own, _MOST_REMOVED_IN_POCKET * len(removed))
    return components(len(removed), *links.clip(0, len(removed) - 1).astype(np.int64).T)


async def _search(search: BadDataSearch, own: Integers, near: list[Correlations]) -> _Contest:
    """Weigh every small set in the pocket around some interacting meters that are removed."""
    closeness = np.zeros(len(search.removed))
    for one in near:
        closeness[one.neighbours] += one.correlation**2
    closeness[own] = 1 + len(near)
    pocket = await Candidates.of(
        search.tree, closeness, [search.residuals.weighted_residual, search.removed], _POCKET_SIZE
    )
    # A blurred one would let meters that check only each other pass for a set that explains everything.
    hat_matrix = await pocket.hat_matrix(search.tree, search.estimate.elimination, search.residuals, UNSEEN)
    costs = plausible_explanations(pocket.facts[0], hat_matrix, pocket.facts[1] > 0, search.threshold)
    return _Contest(pocket, [np.isin(np.arange(len(pocket)), members) for members in costs], list(costs.values()))


async def _try_each(search: BadDataSearch, contest: _Contest) -> list[tuple[float, float]]:
    """Each set's cost by a full estimate, and a term that favours small errors, as a Cauchy law would."""
    costs = []
    for members in contest.sets:
        trial = await search.try_without(_with(search.removed, contest.pocket, members))
        if not trial.converged:
            return [(cost, 0.0) for cost in contest.costs]
        rows = contest.pocket.own(members)
        size = 2 * np.log1p((trial.fit.residual[rows] / trial.problem.sigma[rows]) ** 2).sum()
        size = await summed(search.tree, "bad data", size)
        costs.append((trial.whole_objective + search.threshold**2 * members.sum(), size))
    return costs


async def _decide(search: BadDataSearch, outcome: Review, contest: _Contest, costs: list[tuple[float, float]]) -> None:
    cost, size = np.array(costs).T
    sets, pocket = np.array(contest.sets), contest.pocket
    # A larger or smaller set within the margin differs by a meter near the threshold, which is no rival.
    close = np.flatnonzero((cost < cost.min() + MARGIN) & (sets.sum(axis=1) == sets[cost.argmin()].sum()))
    doubtful = np.asarray(sets[close].any(axis=0) & ~sets[close].all(axis=0))
    best = sets[close[(cost + size)[close].argmin()]]
    outcome.doubtful[pocket.own(doubtful)] = True
    if best.sum() == 1 and (cost[close] < cost.min() + _TIE).sum() > 1:
        outcome.tied[pocket.own(doubtful)] = True
    if not await search.use_all_but(_with(search.removed, pocket, best)):
        # A critical meter is never removed, though it may be the one that is wrong.
        involved = pocket.own(best | (pocket.facts[1] > 0))
        outcome.doubtful[involved] = outcome.tied[involved] = True
        await search.use_all_but(search.removed)


def _with(removed: Flags, pocket: Candidates, members: Flags) -> Flags:
    """`removed`, with a pocket's part of it replaced."""
    changed = removed.copy()
    changed[pocket.own(pocket.facts[1] > 0)] = False
    changed[pocket.own(members)] = True
    return changed


def plausible_explanations(
    weighted: Floats, hat_matrix: Floats, removed: Flags, threshold: float
) -> dict[tuple[int, ...], float]:
    """The sets of a pocket's meters that explain its residuals about as well as any, cheapest first.

    A set costs the objective that it leaves plus threshold^2 for each member, so the smallest that will do wins.
    """
    # Take the meters that are removed back, to compare all sets on one footing.
    out = np.flatnonzero(removed)
    link = np.where(removed[:, None], np.eye(len(weighted))[:, out], -hat_matrix[:, out])
    back = link @ np.linalg.inv(np.eye(len(out)) + hat_matrix[np.ix_(out, out)])
    residual = weighted * ~removed + back @ weighted[out]
    covariance = (np.eye(len(weighted)) - hat_matrix) * np.outer(~removed, ~removed) + back @ link.T

    costs: dict[tuple[int, ...], float] = {}
    slack = MARGIN + NONLINEAR * float(weighted[out] @ back[out] @ weighted[out])
    sizes = range(1, min(len(out), _LARGEST_SET) + 1)
    for sets in [out[None], *(np.array(list(combinations(range(len(weighted)), size))) for size in sizes)]:
        blocks = covariance[sets[:, :, None], sets[:, None, :]]
        sound = np.linalg.eigvalsh(blocks)[:, 0] > UNSEEN
        parts = residual[sets[sound]][:, :, None]
        cost = threshold**2 * sets.shape[1] - (parts * np.linalg.solve(blocks[sound], parts)).sum(axis=(1, 2))
        for k in np.flatnonzero(cost < cost.min(initial=np.inf) + slack):
            costs[tuple(sets[sound][k].tolist())] = float(cost[k])
    ranked = sorted(costs, key=costs.__getitem__)
    best = {members: costs[members] for members in ranked if costs[members] < costs[ranked[0]] + slack}
    # A set with a member to spare adds nothing to the one without it.
    return {
        members: cost for members, cost in best.items() if not any({*s} < {*members} and best[s] < cost for s in best)
    }
