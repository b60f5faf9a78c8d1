"""Identification by the largest normalised residual (Monticelli, 2000, section VII).

A normalised residual is |r_i| / sqrt(Omega_ii), where Omega = R - H G^-1 H^T. `next_pass` removes the largest that is
above the threshold, and estimates again. One pass takes several, of any areas, if they are not correlated.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from tieline.bad_data.candidates import LONGEST, Candidates
from tieline.bad_data.chi_square import FALSE_ALARMS, fails_chi_square
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import total
from tieline.model.options import Options
from tieline.model_errors.hypotheses import Sensitivities
from tieline.model_errors.lagrange_multipliers import Suspect, find_suspects
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel, rank_test
from tieline.wls.estimate import Estimate, Start
from tieline.wls.residuals import UNSEEN, Residuals
from tieline.wls.solver import WlsSolver
from tieline.wls.start import flat_residuals

# One pass goes no further below its largest residual, whose error distorts the linear model for the rest.
_DEPTH = 0.2
# A normalised residual beyond this has dragged the state too far to go on from.
_WILD = 500.0
# The flat model's own error can be large, so only residuals beyond these count there: for a meter, and a status.
_FLAT_THRESHOLD, _FLAT_SUSPECT = 50.0, 20.0
_MOST_SCREENINGS, _TRIAL_ROUNDS = 8, 30
# A meter that has been taken back this often stays removed, which ends any cycle.
_MOST_RETURNS = 2


@lru_cache
def default_threshold(meters: int) -> float:
    """The level that the largest of so many normalised residuals passes in 1% of clean scans, at most."""
    return float(-ndtri(FALSE_ALARMS / 2 / max(meters, 1)))


class BadDataSearch:
    """Which of an area's meters are `removed`, with the `estimate` and `residuals` that follow.

    `problem` has all meters in use, and `all_removed` counts over all areas. `critical` is for the meters now in use.
    `suspects` are the errors of the model that some pass found likelier than its bad meters. `cost` is as in
    `Evidence`, before any meter is taken back on mere suspicion.
    """

    def __init__(
        self, solver: WlsSolver, estimate: Estimate, model: RankModel, coverage: Coverage, options: Options
    ) -> None:
        self.tree, self.estimate, self.coverage, self.options = solver.tree, estimate, coverage, options
        self.threshold = options.threshold or default_threshold(coverage.all_meters)
        self.removed, self.critical = np.zeros(len(coverage.used), bool), coverage.critical
        self.all_removed, self.reweighted = 0, False
        self.problem = estimate.problem
        self._solver, self._model, self._returns = solver, model, np.zeros(len(self.removed), np.int8)
        self.suspects: list[Suspect] = []
        self.failed_test, self.cost = False, math.inf
        self.covariance: Floats
        self.residuals: Residuals

    async def examine(self) -> None:
        """Work out the covariance and the residuals of the present estimate."""
        fit, scale, slots = self.estimate.fit, self.problem.scale, self.problem.layout.slots
        self.covariance = await self.estimate.covariance(self.tree, self.estimate.problem.weight)
        self.residuals = Residuals.of(fit.jacobian, fit.residual, scale, self.removed, self.covariance, slots)

    async def next_pass(self) -> bool:
        """Remove the worst meters or, with none left, take back those that now fit. False if there was neither."""
        estimate, normalized = self.estimate, self.residuals.normalized
        score = np.where((normalized > self.threshold) & ~self.removed & ~self.critical, normalized, 0)
        back = self.removed & (normalized <= self.threshold) & (self._returns < _MOST_RETURNS)
        misfit = fails_chi_square(estimate.whole_objective, self.coverage.all_freedom)
        if self.tree.presumed and not (misfit or self.failed_test or self.all_removed):
            # A steady run presumes that no area has a residual above the threshold.
            if score.any():
                self.tree.object_next_round()
            return False
        totals = await total(self.tree, "bad data", [np.count_nonzero(back)], [score.max(initial=0)])
        (returning,), (worst,) = totals.sums, totals.peaks
        if worst or (misfit and not self.failed_test):
            scale, fit = np.sqrt(estimate.problem.weight), estimate.fit
            meters = Sensitivities(self.problem.layout.meters, fit.jacobian, fit.voltage, scale)
            await self._suspect(estimate.elimination, meters, self.residuals, max(self.threshold, _DEPTH * worst))
        if worst:
            changed = await self._remove(estimate.elimination, self.residuals, score, self.threshold)
        else:
            self._returns += back
            changed = bool(returning) and await self.use_all_but(self.removed & ~back)
        if changed:
            await self.refit(afresh=worst > _WILD)
        return changed

    def price(self, explanations: int) -> None:
        """Set the `cost` of the present estimate, with so many things called wrong."""
        freedom = self.coverage.all_freedom - self.all_removed
        self.cost = self.estimate.whole_objective - freedom + self.threshold**2 * explanations

    def price_mistake(self, objective: float) -> None:
        """Set the `cost` of one mistake, which leaves this objective once it is undone."""
        self.cost = objective - self.coverage.all_freedom + self.threshold**2
        if not fails_chi_square(objective, self.coverage.all_freedom):
            self.suspects.clear()  # nothing is left for an error of the model to explain

    def give_up(self, failure: str) -> None:
        self.estimate, self.removed = replace(self.estimate, failure=failure), np.zeros_like(self.removed)

    def removed_by_district(self) -> tuple[Integers, Integers]:
        """How many meters of each district are removed, and how many it has."""
        meters = self.problem.layout.meters
        district, used = meters.network.area.district[meters.bus], self.coverage.used
        count = district.max(initial=0) + 1
        return np.bincount(district[self.removed], minlength=count), np.bincount(district[used], minlength=count)

    async def use_all_but(self, removed: Flags) -> bool:
        """Use all meters but these from the next `refit` on, unless the rest would determine less."""
        used = self.coverage.used & ~removed
        _, critical, rank = await rank_test(self.tree, self.problem.boundary, self._model, used)
        count, lost = (await total(self.tree, "bad data", [removed.sum(), self.coverage.rank - rank])).sums
        if lost > 0:
            return False
        self.removed, self.critical, self.all_removed, self.reweighted = removed, critical, int(count), True
        return True

    async def refit(self, afresh: bool = False) -> None:
        """Estimate from the meters now in use, and examine the result."""
        solver, start = self._solver, self._without(self.removed)
        self.estimate = await (solver.solve_cold(start.problem, start.steps) if afresh else solver.solve_warm(start))
        if self.estimate.converged:
            await self.examine()

    async def try_without(self, removed: Flags) -> Estimate:
        """An estimate on trial. It leaves the state where it was, and the `estimate` in need of a `refit`."""
        trial = await self._solver.solve(self._without(removed), rounds=_TRIAL_ROUNDS)
        self.estimate = replace(trial, state=self.estimate.state)
        return trial

    async def screen(self) -> None:
        """For readings so wrong that the iteration fails: find them in the flat model, until it succeeds."""
        layout = self.problem.layout
        for _ in range(_MOST_SCREENINGS):
            mild = self.estimate.whole_objective < _FLAT_THRESHOLD**2
            if self.estimate.converged or (mild and not self.options.capabilities.generalised):
                break
            weight, residuals = await flat_residuals(self.tree, self.estimate.problem, self.removed)
            factor, ones = self.estimate.problem.flat_factor, np.ones(layout.network.size, complex)
            flat = Sensitivities(layout.meters, layout.flat.jacobian, ones, np.sqrt(weight), flat=True)
            await self._suspect(factor, flat, residuals, _FLAT_SUSPECT)
            score = np.where((residuals.normalized > _FLAT_THRESHOLD) & ~self.critical, residuals.normalized, 0)
            if mild or not await self._remove(factor, residuals, score, _FLAT_THRESHOLD):
                break
            await self.refit(afresh=True)

    async def _suspect(self, factor: Elimination, meters: Sensitivities, residuals: Residuals, floor: float) -> None:
        self.failed_test = True
        if self.options.capabilities.generalised:
            self.suspects += await find_suspects(self.tree, factor, meters, residuals, floor)

    def _without(self, removed: Flags) -> Start:
        problem = self.estimate.problem.reweighted(self.problem.sigma, self.coverage.used & ~removed)
        return self.estimate.applied_to(problem)

    async def _remove(self, elimination: Elimination, residuals: Residuals, score: Floats, threshold: float) -> bool:
        leaders = await Candidates.of(self.tree, score * await self._leads(score), [residuals.weighted_residual])
        if not len(leaders):
            return False
        hat_matrix = await leaders.hat_matrix(self.tree, elimination, residuals)
        floor = max(threshold, _DEPTH * leaders.score[0], leaders.score[-1] * (len(leaders) == LONGEST))
        (weighted,), largest = leaders.facts, np.arange(len(leaders)) == 0
        for chosen in (largest | _removable_together(weighted, hat_matrix, floor), largest):
            removed = self.removed.copy()
            removed[leaders.own(chosen)] = True
            if await self.use_all_but(removed):
                return True
        return False

    async def _leads(self, score: Floats) -> Flags:
        """Whether no meter of any area that depends on one of the same buses has a higher score."""
        meters = self.problem.layout.meters
        support, level = meters.support, np.ceil(np.minimum(score, 1e12) * 1e4).astype(np.int64)
        at_bus = meters.largest_by_bus(level)
        (at_bus,) = await highest_by_group(self.tree, self.problem.boundary, np.arange(support.size), at_bus)
        if not len(level):
            return level > 0
        return np.asarray(level >= np.maximum.reduceat(at_bus[support.variable], support.start[:-1])[meters.site])


def _removable_together(weighted: Floats, hat_matrix: Floats, floor: float) -> Flags:
    """Take the largest normalised residual, update the others for its removal, and repeat down to `floor`.

    A meter that is correlated with one already taken waits for the next pass, when its residual is known exactly.
    """
    residual, covariance = weighted.copy(), np.eye(len(weighted)) - hat_matrix
    before, taken = np.diag(covariance).copy(), np.zeros(len(weighted), bool)
    for _ in weighted:
        variance = np.diag(covariance)
        score = np.where((variance > 0.5 * before) & (variance > UNSEEN), residual**2, 0) / np.maximum(variance, UNSEEN)
        if score[k := int(score.argmax())] < floor**2:
            break
        taken[k], regression = True, covariance[:, k] / covariance[k, k]
        residual, covariance = residual - regression * residual[k], covariance - np.outer(regression, covariance[k])
    return taken
