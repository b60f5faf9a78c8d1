"""The best placement that can be found for a budget: greedy, or rounded from the relaxation, and then improved."""

import time
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from tieline.model.errors import InputError
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.placement.fewest import fewest_pmus
from tieline.placement.metric import SMALL, Metric, Score
from tieline.placement.relaxation import relaxed_placement

_ROUNDINGS, _SEARCHES = 200, 8
_SHORTLIST = 2  # sites for each of three reasons


class Trial(NamedTuple):
    placed: Flags
    score: Score


class Best(NamedTuple):
    placed: Flags
    score: Score
    method: str
    notes: list[str]


def best_placement(metric: Metric, budget: int, seconds: float) -> Best:
    """Another PMU never lowers the metric, so the whole budget is spent. Each search has its own `seconds`."""
    sites = metric.sites
    if budget > sites.allowed.sum():
        raise InputError(f"the budget is {budget}, but only {sites.allowed.sum()} live buses can take a PMU")
    # The metric is 0 until the grid is observable, so it cannot lead a search there.
    fewest = fewest_pmus(sites, seconds, anchored=np.bincount(sites.island, metric.has_angle) == 0)
    if (needed := int(fewest.placed.sum())) > budget:
        raise InputError(
            f"a budget of {budget} cannot make the grid observable, so the metric is 0; it takes {needed} PMUs"
            if fewest.at_least == needed
            else f"found no observable placement of {budget} PMUs in the time; it takes {fewest.at_least} to {needed}"
        )
    greedy = Trial(fewest.placed, metric(fewest.placed))
    for _ in range(budget - needed):
        greedy = _with_one_more(metric, greedy)

    starts, method, notes = [greedy], "greedy", []
    if sites.size <= SMALL:
        if find_spec("clarabel") is None:
            notes.append("placed greedily, for the relaxation needs Clarabel; run: pip install 'tieline[placement]'")
        elif (share := relaxed_placement(metric, budget, greedy.score, seconds)) is None:
            notes.append("placed greedily, for Clarabel failed to solve the relaxation or ran out of time")
        else:
            starts, method = starts + _roundings(metric, share, budget), "relaxation"
    deadline = time.monotonic() + seconds
    best = max((_swapped(metric, start, deadline) for start in starts), key=_merit)
    if time.monotonic() >= deadline:
        notes.append("the time limit ended the search for better swaps")
    if best.score.beta == 0:
        raise InputError(f"found no placement of {budget} PMUs whose metric is above 0; try a larger budget")
    return Best(*best, method, notes)


def _merit(trial: Trial) -> float:
    return trial.score.merit


def _flipped(metric: Metric, placed: Flags, site: int) -> Trial:
    placed = placed ^ (np.arange(len(placed)) == site)
    return Trial(placed, metric(placed))


def _with_one_more(metric: Metric, trial: Trial) -> Trial:
    return max((_flipped(metric, trial.placed, site) for site in _candidates(metric, trial)), key=_merit)


def _candidates(metric: Metric, trial: Trial) -> Integers:
    """Every free site of a small grid. On a large one, those where the two eigenvectors promise most."""
    sites, score = metric.sites, trial.score
    free = np.flatnonzero(sites.allowed & ~trial.placed)
    if sites.size <= SMALL:
        return free
    error = np.hypot(*score.weakest.reshape(2, -1))
    slope = np.bincount(metric.pmus.site, (metric.pmus.rows @ score.weakest) ** 2, sites.size)
    return np.unique([free[np.argsort(-promise[free])[:_SHORTLIST]] for promise in (error, slope, score.steepest)])


def _roundings(metric: Metric, share: Floats, budget: int) -> list[Trial]:
    """The best of: the largest shares, and random draws of sites in proportion to their shares."""
    noise = np.random.default_rng(0).gumbel(size=(_ROUNDINGS, len(share)))
    noise[0] = 0
    keys = np.where(metric.sites.allowed, np.log(share + 1e-3) + noise, -np.inf)
    drawn = np.unique(np.argsort(np.argsort(-keys)) < budget, axis=0)
    return sorted((Trial(placed, metric(placed)) for placed in drawn), key=_merit)[-_SEARCHES:]


def _swapped(metric: Metric, trial: Trial, deadline: float) -> Trial:
    """Move one PMU at a time to its best site, until no move helps."""
    while True:
        before = trial
        for site in np.flatnonzero(trial.placed).tolist():
            if time.monotonic() >= deadline:
                return trial
            moved = _with_one_more(metric, _flipped(metric, trial.placed, site))
            if _merit(moved) > _merit(trial) * (1 + 1e-6):
                trial = moved
        if trial is before:
            return trial
