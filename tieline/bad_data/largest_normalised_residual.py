"""Setting bad meters removed by their normalised residuals, several at a pass, across areas."""

import math

import numpy as np

from tieline.bad_data.candidates import LONGEST, Candidates
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.reductions import total
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.model.options import Options
from tieline.model_errors.hypotheses import Sensitivities
from tieline.model_errors.lagrange_multipliers import Suspect, find_suspects
from tieline.numerics.compile import Numbers
from tieline.observability.analysis import rank_test
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel
from tieline.wls.residuals import Residuals, default_threshold, fails_chi_square, removable_together
from tieline.wls.solver import Fitting

# One pass goes no further below its largest residual, whose error distorts the linear model for the rest.
_DEPTH = 0.2
# A normalised residual beyond this has dragged the state too far to go on from.
_WILD = 500.0
# The flat model's own error can be large, so only residuals beyond these count there: for a meter, and a status.
_FLAT_THRESHOLD, _FLAT_SUSPECT = 50.0, 20.0
_MOST_SCREENINGS = 8
# A meter that has been taken back this often stays removed, which ends any cycle.
_MOST_RETURNS = 2


class BadDataSearch:
    """Which of an area's meters are `removed`, with the fit and residuals that follow.

    `all_removed` counts over all areas. `critical` is for the meters now in use. `suspects` are the errors of the
    model that some pass found likelier than its bad meters. `cost` is as in `Evidence`, before any meter is taken
    back on mere suspicion.
    """

    def __init__(
        self, tree: Tree, fitting: Fitting, model: RankModel, coverage: Coverage, sigma: Numbers, options: Options
    ) -> None:
        self.tree, self.fitting, self.coverage, self.sigma, self.options = tree, fitting, coverage, sigma, options
        self.threshold = options.threshold or default_threshold(coverage.all_meters)
        self.removed, self.critical = np.zeros(len(sigma), bool), coverage.critical
        self.all_removed, self.reweighted = 0, False
        self._model, self._returns = model, np.zeros(len(sigma), np.int8)
        self.suspects: list[Suspect] = []
        self.failed_test, self.cost = False, math.inf
        self.covariance: Numbers
        self.residuals: Residuals

    async def examine(self) -> None:
        """Work out the covariance and the residuals of the present fit."""
        fit, sigma = self.fitting.fit, self.sigma
        self.covariance = await self.fitting.covariance(self.tree)
        scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=self.coverage.used & (sigma > 0))
        slots = self.fitting.layout.slots
        self.residuals = Residuals.of(fit.jacobian, fit.residual, scale, self.removed, self.covariance, slots)

    async def next_pass(self) -> bool | None:
        """Remove the worst meters or, with none left, take back those that now fit.

        Returns None if nothing was to be done, or else whether there is an estimate again.
        """
        normalized = self.residuals.normalized
        score = np.where((normalized > self.threshold) & ~self.removed & ~self.critical, normalized, 0)
        back = self.removed & (normalized <= self.threshold) & (self._returns < _MOST_RETURNS)
        totals = await total(self.tree, "bad data", [np.count_nonzero(back)], [score.max(initial=0)])
        worst, fitting = totals.peaks[0], self.fitting
        if worst or (not self.failed_test and fails_chi_square(fitting.whole_objective, self.coverage.all_freedom)):
            meters = Sensitivities(
                fitting.layout.meters, fitting.fit.jacobian, fitting.fit.voltage, np.sqrt(fitting.weight)
            )
            floor = max(self.threshold, _DEPTH * worst)
            await self._suspect(fitting.elimination, meters, self.residuals, floor)
        if worst:
            changed = await self._remove(self.fitting.elimination, self.residuals, score, self.threshold)
        else:
            self._returns += back
            changed = bool(totals.sums[0]) and await self.use_all_but(self.removed & ~back)
        return await self.refit(afresh=worst > _WILD) if changed else None

    def price(self, explanations: int) -> None:
        """Set the `cost` of the present fit, with so many things called wrong."""
        freedom = self.coverage.all_freedom - self.all_removed
        self.cost = self.fitting.whole_objective - freedom + self.threshold**2 * explanations

    def removed_by_district(self) -> tuple[Numbers, Numbers]:
        """How many meters of each district are removed, and how many it has."""
        meters = self.fitting.layout.meters
        district = meters.network.area.district[meters.bus]
        return np.bincount(district, self.removed, 1), np.bincount(district, self.coverage.used, 1)

    async def use_all_but(self, removed: Numbers) -> bool:
        """Use all meters but these, unless the rest would determine less."""
        fitting, coverage = self.fitting, self.coverage
        used = coverage.used & ~removed
        _, critical, rank = await rank_test(self.tree, fitting.boundary, fitting.layout, self._model, used)
        count, lost = (await total(self.tree, "bad data", [removed.sum(), coverage.rank - rank])).sums
        if lost > 0:
            return False
        self.removed, self.critical, self.all_removed, self.reweighted = removed, critical, int(count), True
        fitting.weigh(self.sigma, used)
        return True

    async def refit(self, afresh: bool = False) -> bool:
        """Estimate from the meters now in use, and examine the result."""
        converged = not afresh and await self.fitting.solve(self.tree, self.options.precision, refresh=True)
        if converged or await self._restart():
            await self.examine()
            return True
        return False

    async def screen(self) -> bool:
        """For readings so wrong that the iteration fails: find them in the flat model, until it succeeds."""
        layout = self.fitting.layout
        for _ in range(_MOST_SCREENINGS):
            mild = self.fitting.whole_objective < _FLAT_THRESHOLD**2
            if mild and not self.options.capabilities.generalised:
                break
            elimination, weight, residual = await self.fitting.flat_fit(self.tree)
            scale = np.sqrt(weight) * (self.sigma > 0)
            covariance = await elimination.covariance(self.tree)
            residuals = Residuals.of(layout.flat.jacobian, residual, scale, self.removed, covariance, layout.slots)
            ones = np.ones(layout.network.size, complex)
            flat = Sensitivities(layout.meters, layout.flat.jacobian, ones, np.sqrt(weight), flat=True)
            await self._suspect(elimination, flat, residuals, _FLAT_SUSPECT)
            score = np.where((residuals.normalized > _FLAT_THRESHOLD) & ~self.critical, residuals.normalized, 0)
            if mild or not await self._remove(elimination, residuals, score, _FLAT_THRESHOLD):
                break
            if await self.refit(afresh=True):
                return True
        return False

    async def _suspect(self, factor: Elimination, meters: Sensitivities, residuals: Residuals, floor: float) -> None:
        self.failed_test = True
        if self.options.capabilities.generalised:
            self.suspects += await find_suspects(self.tree, factor, meters, residuals, floor)

    async def _restart(self) -> bool:
        await self.fitting.start(self.tree, self.options.solver)
        return await self.fitting.solve(self.tree, self.options.precision, refresh=True)

    async def _remove(self, elimination: Elimination, residuals: Residuals, score: Numbers, threshold: float) -> bool:
        leaders = await Candidates.of(self.tree, score * await self._leads(score), [residuals.weighted_residual])
        if not len(leaders):
            return False
        fitted = await leaders.fitted(self.tree, elimination, residuals)
        floor = max(threshold, _DEPTH * leaders.score[0], leaders.score[-1] * (len(leaders) == LONGEST))
        first = np.arange(len(leaders)) == 0
        for chosen in removable_together(leaders.facts[0], fitted, floor) | first, first:
            removed = self.removed.copy()
            removed[leaders.own(chosen)] = True
            if await self.use_all_but(removed):
                return True
        return False

    async def _leads(self, score: Numbers) -> Numbers:
        """Whether no meter of any area that depends on one of the same buses has a higher score."""
        meters = self.fitting.layout.meters
        support, level = meters.support, np.ceil(np.minimum(score, 1e12) * 1e4).astype(np.int64)
        at_bus = meters.largest_by_bus(level)
        (at_bus,) = await highest_by_group(self.tree, self.fitting.boundary, np.arange(support.size), at_bus)
        if not len(level):
            return level > 0
        return np.asarray(level >= np.maximum.reduceat(at_bus[support.variable], support.start[:-1])[meters.site])
