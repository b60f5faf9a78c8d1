"""A second look at the meters that were set aside: would others explain the residuals as well, or better?

Taking the largest residual first goes wrong where errors agree with each other, and is a guess where meters
check only one another (Monticelli, 2000, sections VII.E and F). The linear model nominates rival explanations in
a pocket of meters, and a full estimate under each decides between them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import Shortlist, pool
from tieline.bad_data.largest_normalised_residual import Identification
from tieline.bad_data.residual_correlations import Swap, imagine_returns
from tieline.distributed.tree import Tree, total
from tieline.numerics.compile import Numbers
from tieline.numerics.graphs import components
from tieline.wls.residuals import MARGIN, plausible_explanations

# The share of a meter's highest correlation by which it leans on another.
_LEANING = 0.7
_POCKET_SIZE, _MOST_ASIDE_IN_POCKET, _MOST_POCKETS = 20, 10, 64
# Full estimates that one review may spend, in all and on one pocket.
_MOST_TRIALS, _MOST_TRIALS_IN_POCKET = 40, 6
# Single meters whose removals leave objectives this close give no reason to leave out either.
_TIE = 1.0


@dataclass
class Review:
    """`doubtful` meters cannot be told apart from others. Those that are `tied` as well should all be used."""

    doubtful: Numbers
    tied: Numbers
    contests: list["_Contest"] = field(default_factory=list)


class _Contest(NamedTuple):
    """Each of `sets` flags entries of the pocket. `costs` are by the linear model."""

    pocket: Shortlist
    sets: list[Numbers]
    costs: list[float]


async def review(case: Identification) -> Review:
    """Leaves the best explanation aside. If there were `contests`, the fit is out of date."""
    outcome = Review(np.zeros(len(case.aside), bool), np.zeros(len(case.aside), bool))
    await _nominate(case, outcome)
    trials = 0
    for contest in outcome.contests:
        if len(contest.sets) <= _MOST_TRIALS_IN_POCKET and trials < _MOST_TRIALS:
            trials += len(contest.sets)
            await _decide(case, outcome, contest, await _try_each(case, contest))
        else:
            await _decide(case, outcome, contest, [(cost, 0.0) for cost in contest.costs])
    return outcome


async def _nominate(case: Identification, outcome: Review) -> None:
    tree, residuals = case.tree, case.residuals
    aside, swaps = await imagine_returns(tree, case.fitting.elimination, residuals, case.aside, case.aside)
    closest = [swap.correlation.max(initial=0) for swap in swaps]
    totals = await total(tree, "bad data", [len(swap.rivals) for swap in swaps], closest)
    rivals, label = np.array(totals.sums), await _pockets(tree, aside, swaps, totals.peaks)
    for group in dict.fromkeys(label.tolist()):
        members = label == group
        if members.sum() == 1 and not rivals[members].any():
            continue
        near = [swaps[k] for k in np.flatnonzero(members)]
        fits = members.sum() <= _MOST_ASIDE_IN_POCKET and rivals[members].sum() <= _POCKET_SIZE / 2
        if fits and len(outcome.contests) < _MOST_POCKETS:
            contest = await _search(case, aside.own(members), near)
            if len(contest.sets) > 1 or any(not np.array_equal(s, contest.pocket.facts[1]) for s in contest.sets):
                outcome.contests.append(contest)
        else:
            contested = np.concatenate([aside.own(members & (rivals > 0)), *(swap.rivals for swap in near)])
            outcome.doubtful[contested] = outcome.tied[contested] = True


async def _pockets(tree: Tree, aside: Shortlist, swaps: list[Swap], closest: list[float]) -> Numbers:
    """Group the meters that are aside: those that interact, and those that lean most on one meter in use."""
    first = dict(zip(aside.meters.tolist(), aside.places.tolist(), strict=True))
    pairs = set()
    for k, swap in enumerate(swaps):
        supports = swap.neighbours[swap.correlation > _LEANING * closest[k]]
        pairs |= {(k, first.setdefault(meter, k)) for meter in [*swap.also_aside.tolist(), *supports.tolist()]}
    own = np.array(sorted(pair for pair in pairs if pair[0] != pair[1]), float).reshape(-1, 2)
    links = await pool(tree, own, _MOST_ASIDE_IN_POCKET * len(aside))
    return components(len(aside), *links.clip(0, len(aside) - 1).astype(np.int64).T)


async def _search(case: Identification, own: Numbers, near: list[Swap]) -> _Contest:
    """Weigh every small set in the pocket around some interacting meters that are aside."""
    closeness = np.zeros(len(case.aside))
    for swap in near:
        closeness[swap.neighbours] += swap.correlation**2
    closeness[own] = 1 + len(near)
    pocket = await Shortlist.of(case.tree, closeness, [case.residuals.white, case.aside], _POCKET_SIZE)
    fitted = await pocket.fitted(case.tree, case.fitting.elimination, case.residuals)
    costs = plausible_explanations(pocket.facts[0], fitted, pocket.facts[1] > 0, case.threshold)
    return _Contest(pocket, [np.isin(np.arange(len(pocket)), members) for members in costs], list(costs.values()))


async def _try_each(case: Identification, contest: _Contest) -> list[tuple[float, float]]:
    """Each set's cost by a full estimate, and a term that favours small errors, as a Cauchy law would."""
    fitting, state, costs = case.fitting, case.fitting.state, []
    for members in contest.sets:
        fitting.weigh(case.sigma, case.coverage.used & ~_with(case.aside, contest.pocket, members))
        settled = await fitting.settle(case.tree, case.options.precision, refresh=True, rounds=30)
        fitting.state = state
        if not settled:
            return [(cost, 0.0) for cost in contest.costs]
        rows = contest.pocket.own(members)
        size = 2 * np.log1p((fitting.fit.residual[rows] / case.sigma[rows]) ** 2).sum()
        (size,) = (await total(case.tree, "bad data", [size])).sums
        costs.append((fitting.whole_objective + case.threshold**2 * members.sum(), size))
    return costs


async def _decide(case: Identification, outcome: Review, contest: _Contest, costs: list[tuple[float, float]]) -> None:
    cost, size = np.array(costs).T
    sets, pocket = np.array(contest.sets), contest.pocket
    # A larger or smaller set within the margin differs by a meter near the threshold, which is no rival.
    close = np.flatnonzero((cost < cost.min() + MARGIN) & (sets.sum(axis=1) == sets[cost.argmin()].sum()))
    doubtful = np.asarray(sets[close].any(axis=0) & ~sets[close].all(axis=0))
    best = sets[close[(cost + size)[close].argmin()]]
    outcome.doubtful[pocket.own(doubtful)] = True
    if best.sum() == 1 and (cost[close] < cost.min() + _TIE).sum() > 1:
        outcome.tied[pocket.own(doubtful)] = True
    if not await case.set_aside(_with(case.aside, pocket, best)):
        # A critical meter is never removed, though it may be the one that is wrong.
        involved = pocket.own(best | (pocket.facts[1] > 0))
        outcome.doubtful[involved] = outcome.tied[involved] = True
        await case.set_aside(case.aside)


def _with(aside: Numbers, pocket: Shortlist, members: Numbers) -> Numbers:
    """`aside`, with a pocket's part of it replaced."""
    changed = aside.copy()
    changed[pocket.own(pocket.facts[1] > 0)] = False
    changed[pocket.own(members)] = True
    return changed
