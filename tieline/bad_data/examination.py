"""The tests of one estimate: its covariance, its normalised residuals, and the noise that they are judged by."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline.bad_data.chi_square import default_threshold, fails_chi_square
from tieline.bad_data.events import Doubt
from tieline.bad_data.idle_branches import idle_branches
from tieline.bad_data.linearisation import Linearisation
from tieline.bad_data.noise import STATED, TAILS, FittedNoise, fit_noise
from tieline.bad_data.removal import Removal
from tieline.distributed.tree import Tree, highest
from tieline.model.options import Options
from tieline.model.result import Noise
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.phasors import ANGLE, MAGNITUDE
from tieline.observability.coverage import Coverage
from tieline.wls.estimate import Estimate
from tieline.wls.residuals import Residuals

# In per unit: the sigma of an exact meter on an open branch.
_FINEST = 1e-6
# With more redundancy in an idle branch's meter, the others agree that it carries nothing, and its status is no matter.
_UNCHECKED = 0.5


class Standing(NamedTuple):
    """What a search leaves for the next scan's, if that has the same weights. `doubts` are None until worked out."""

    removal: Removal
    doubts: list[Doubt] | None = None
    fitted: FittedNoise = FittedNoise()
    # What the rivals add to the covariance.
    rivals: Floats | None = None
    # The objective's excess over its degrees of freedom when it was last found to be noise.
    noisy: float = 0.0
    # The meters that failed the test at the end of the last scan. Without one, all count as such.
    failing: Flags | bool = True


class Examination(NamedTuple):
    """`covariance` and `residuals` are for the stated sigmas. A meter's `heat` is above 1 if it fails the test.

    `alarm` says that the objective, or a meter in use in any area, would fail it for the stated sigmas, or that
    a closed branch is `idle`.
    """

    covariance: Floats
    residuals: Residuals
    fitted: FittedNoise
    # The noise that the tests allow for.
    allowed: Noise
    heat: Floats
    idle: Integers
    alarm: bool

    def as_judged(self, shown: Flags) -> Residuals:
        """The residuals of some meters, normalised by the fitted noise."""
        residuals = self.residuals
        if self.fitted.noise == STATED and not residuals.removed.any():
            return residuals
        normalized = np.where(shown, residuals.normalized / np.sqrt(self.fitted.variance), np.nan)
        return replace(residuals, scale=residuals.scale * shown, normalized=normalized)


@dataclass(frozen=True, eq=False)
class Examiner:
    """`scale` is 1 / sigma for the meters that are tested: those that could be used, and those on open branches."""

    tree: Tree
    coverage: Coverage
    options: Options
    scale: Floats

    @classmethod
    def of(cls, tree: Tree, estimate: Estimate, coverage: Coverage, options: Options, silenced: Flags) -> "Examiner":
        sigma, meters = estimate.problem.sigma, estimate.problem.layout.meters
        tested = (
            coverage.used | (silenced & coverage.determined & meters.alive(coverage.dead))
            if silenced.any()
            else coverage.used
        )
        scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=tested & (sigma > 0))
        if len(rows := meters.open_rows):
            # No current has a direction there, so a magnitude or an angle shows nothing in a linear model.
            rows = rows[(meters.part[rows] != ANGLE) & (meters.part[rows] != MAGNITUDE) & ~silenced[rows]]
            scale[rows] = 1 / np.maximum(sigma[rows], _FINEST)
        return cls(tree, coverage, options, scale)

    @property
    def threshold(self) -> float:
        return self.options.threshold or default_threshold(self.coverage.all_meters)

    async def examine(self, estimate: Estimate, standing: Standing, usual: bool) -> Examination:
        """A steady run that is otherwise `usual` presumes that no area has an alarm."""
        tree, problem, threshold = self.tree, estimate.problem, self.threshold
        covariance, out = await estimate.covariance(tree, problem.weight), (problem.weight == 0) & (self.scale > 0)
        fit, slots = estimate.fit, problem.layout.slots
        residuals = Residuals.of(fit.jacobian, fit.residual, self.scale, out, covariance, slots)
        heat = np.nan_to_num(residuals.normalized) / threshold
        idle, witness = idle_branches(problem.layout, problem.target, self.scale)
        idle = idle[
            problem.layout.network.closed[idle]
            & ~out[witness]
            & (residuals.variance[witness] < _UNCHECKED)
            & self.options.finds_model_errors
        ]
        alarm = fails_chi_square(estimate.whole_objective, self.coverage.all_freedom - standing.removal.size)
        if not alarm:
            worst = heat.max(initial=0, where=~out | problem.layout.meters.on_open_branch) + 2 * len(idle)
            if not (tree.presumed and usual):
                alarm = await highest(tree, "bad data", worst) > 1
            elif worst > 1:
                tree.object_next_round()
        if not (alarm and self.options.noise == "fitted"):
            return Examination(covariance, residuals, FittedNoise(), STATED, heat, idle, alarm)
        square = np.nan_to_num(residuals.normalized) ** 2
        for doubt in standing.doubts or ():
            square[doubt.tied] = 0
        fitted = await fit_noise(tree, self.linearised(estimate), residuals, square, threshold, standing.fitted)
        # A threshold that was given is taken at its word.
        tails = TAILS if fitted.influence and not self.options.threshold else 1.0
        allowed, heat = Noise(*(tails * size for size in vars(fitted.noise).values())), heat / tails
        return Examination(covariance, residuals, fitted, allowed, heat / np.sqrt(fitted.variance), idle, alarm)

    def linearised(self, estimate: Estimate) -> Linearisation:
        return Linearisation.of(estimate, self.coverage, self.scale)
