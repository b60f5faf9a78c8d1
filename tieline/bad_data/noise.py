"""The noise of an ordinary day, fitted to the residuals where the stated sigmas do not explain them.

It has three parts: the stated sigmas, scaled; each branch's r, x and b, off by a share of themselves; and each bus's
readings, off by a share of themselves for their timing. So a normalised residual's variance is

    meter_scale^2 + admittance_share^2 a + timing_share^2 t,

where a and t are what shares of 1 would give. They come from a few dozen scans of random errors. The three sizes are
fitted to the squared residuals by reweighted least squares, whose sums add up the tree.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tieline.bad_data.linearisation import Linearisation
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.tree import Tree, total
from tieline.model.result import Noise
from tieline.network.identities import scrambled
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.pattern import Pattern
from tieline.wls.residuals import Residuals

STATED = Noise()
# Sigmas that are wrong on the whole are more so one by one. So tests allow for this many times the fitted noise.
TAILS = 1.6
# The fitted noise is itself uncertain. Under it, a residual within this factor of its limit may be on either side.
MARGINAL = 1.5
_DRAWS = 48
# A residual whose square is so many times what would fail the test distorts all others, and is dealt with first.
_DWARFED = 60.0
# Readings are late and never early, so they also share an error that no residual shows, of so many times their own.
_COMMON = 3.0
# A meter whose sigma is stated too small counts most in the estimate, and shows least in the residuals. So the error
# bars take the excess of the squared scale twice, up to this.
_UNSEEN_SCALE = 0.8
# With fewer degrees of freedom, noise cannot be told from bad data.
_LEAST_FREEDOM = 15
# In standard deviations: an objective that is worth a fit, and a residual that counts no further in one.
_RAISED, _CLIPPED = 0.5, 3.5
# Twice the log-likelihood that the fit must gain over the stated sigmas: if it then explains every residual, and
# if gross errors remain, whose lesser fellows it might be fitting.
_ENOUGH, _BESIDE_ERRORS = 2.0, 15.0
# The mean logarithm of a squared standard normal variable.
_MEAN_LOG = -1.27
# As a share of an area's power readings: the change after which a and t are worked out again.
_DRIFT = 0.1
# Beyond any of these, the noise is itself a finding.
_WIDESPREAD = Noise(5.0, 0.12, 0.1)


def is_widespread(noise: Noise) -> bool:
    return any(size > most for size, most in zip(vars(noise).values(), vars(_WIDESPREAD).values(), strict=True))


def outer_products(pattern: Pattern, moves: Floats) -> Floats:
    """The sum of x x^T over a stack of vectors, on a factor's pattern."""
    by_variable = np.ascontiguousarray(moves.transpose(1, 2, 0))
    column = np.repeat(pattern.order, np.diff(pattern.start))
    return np.asarray(by_variable[pattern.row] @ by_variable[column].transpose(0, 2, 1)).reshape(-1, 4)


@dataclass(frozen=True, eq=False)
class Influence:
    """For each part of the noise at a size of 1: the normalised residuals' `variances`, and `moves` of the state."""

    variances: Floats
    moves: Floats
    pattern: Pattern
    timed: Floats

    @classmethod
    async def of(cls, tree: Tree, linear: Linearisation, residuals: Residuals) -> "Influence":
        names, network = linear.layout.identities, linear.layout.network
        # Peers who knew an area's random errors could work its flows out of the responses.
        secret = int.from_bytes(hashlib.sha256(tree.blur.secret + b"noise").digest()[:8]) if tree.blur.resolution else 0
        shared = np.where(network.area.is_tie[:, None], _signs(names.branch, 0, 3), _signs(names.branch, secret, 3))
        currents = np.einsum("peb,pbd->ebd", linear.admittance_errors, shared).reshape(-1, _DRAWS)
        timing = linear.timed * (_signs(names.bus[linear.layout.meters.bus], secret, 1)[0].T)
        errors = np.concatenate([(linear.by_terminal @ currents).real.T, timing]) / math.sqrt(_DRAWS)
        errors = np.vstack([errors, _COMMON * linear.timed])
        moves = await linear.moves(tree, "noise", errors)
        left = np.square(linear.left_by(errors, moves)[:-1]).reshape(2, _DRAWS, -1).sum(axis=1)
        variances = np.vstack([np.ones(left.shape[1]), left / np.maximum(residuals.variance, 1e-12)])
        return cls(variances, moves, linear.layout.pattern, linear.timed)

    def is_stale(self, linear: Linearisation) -> bool:
        return bool(np.linalg.norm(linear.timed - self.timed) > _DRIFT * np.linalg.norm(self.timed))

    def covariance(self, stated: Floats, noise: Noise) -> Floats:
        """Of the estimate, which is still that of the stated sigmas."""
        admittance, timing = self._covariances
        scale = noise.meter_scale**2 + min(noise.meter_scale**2 - 1, _UNSEEN_SCALE)
        return scale * stated + noise.admittance_share**2 * admittance + noise.timing_share**2 * timing

    @cached_property
    def _covariances(self) -> list[Floats]:
        return [outer_products(self.pattern, moves) for moves in np.split(self.moves, [_DRAWS])]


def _signs(keys: Integers, secret: int, parts: int) -> Floats:
    """By (part, key, draw). They follow from the keys, so no division into areas changes them."""
    bits = np.stack([scrambled(keys, secret + (part << 40)) for part in range(parts)]).astype("<i8")
    return np.unpackbits(bits[:, :, None].view(np.uint8), axis=2, count=_DRAWS).astype(float) * 2 - 1


class FittedNoise(NamedTuple):
    """`excess` holds the three sizes squared, less the stated ones. Without an `influence`, the stated sigmas stand."""

    excess: Floats = np.zeros(3)
    influence: Influence | None = None

    @property
    def noise(self) -> Noise:
        return Noise(*np.sqrt(self.excess + np.array([1, 0, 0])).tolist()) if self.influence else STATED

    @property
    def variance(self) -> Floats | float:
        """Each normalised residual's."""
        return 1 + self.excess @ self.influence.variances if self.influence else 1.0


async def fit_noise(
    tree: Tree, linear: Linearisation, residuals: Residuals, square: Floats, threshold: float, known: FittedNoise
) -> FittedNoise:
    """To the `square` of each normalised residual, or 0. If a `known` fit for the same weights still explains them all,
    it is only moved half way to this scan's, which takes one round and steadies the tests.

    Gross errors must not inflate a fit. So whether there is any more noise is judged away from all large residuals.
    """
    # A meter counts for its redundancy, so that the weights add up to the degrees of freedom.
    weight = np.where(square > 0, residuals.variance, 0) * linear.in_use
    influence, used = known.influence, square * linear.in_use
    stale = not influence or influence.is_stale(linear)
    sums = [weight.sum(), weight @ np.log(square + 1e-6), *_normal_equations(known, square, weight)]
    peaks = [used.max(initial=0), square.max(initial=0), (used / known.variance).max(initial=0), stale]
    totals = await total(tree, "noise", sums, peaks)
    (freedom, logarithms, *equations, gain), (worst, wildest, unexplained, any_stale) = totals.sums, totals.peaks
    if freedom < _LEAST_FREEDOM:
        return FittedNoise()
    if not any_stale and gain > _BESIDE_ERRORS and unexplained < (MARGINAL * TAILS * threshold) ** 2:
        return known._replace(excess=(known.excess + _non_negative(equations)) / 2)
    typical = max(math.exp(logarithms / freedom - _MEAN_LOG), 1)
    if worst > _DWARFED * typical * threshold**2:
        return FittedNoise()
    mild = wildest < typical * (TAILS * threshold) ** 2
    calm, level = weight, max(min(math.inf if mild else typical * threshold**2, 0.99 * worst), threshold**2)
    if worst > level:
        calm = weight * ~await _near(tree, linear, used > level, across=not mild)
    freedom, objective = (await total(tree, "noise", [calm.sum(), calm @ square])).sums
    if freedom < _LEAST_FREEDOM or objective < freedom + _RAISED * math.sqrt(2 * freedom):
        return FittedNoise()

    if any_stale:
        influence = await Influence.of(tree, linear, residuals)
    fitted = FittedNoise(np.array([objective / freedom - 1, 0, 0]), influence)
    for _ in range(2):
        fitted, gain = await _refit(tree, fitted, square, calm)
    if gain < (_ENOUGH if mild else _BESIDE_ERRORS):
        return FittedNoise()
    if worst > level:
        calm = weight * ~await _near(tree, linear, used > fitted.variance * (threshold * TAILS) ** 2, across=not mild)
    return (await _refit(tree, fitted, square, calm))[0]


async def _near(tree: Tree, linear: Linearisation, large: Flags, across: bool) -> Flags:
    """The meters that are installed at a bus on which one of these depends. To look `across` borders takes a round."""
    meters, district = linear.layout.meters, linear.layout.network.area.district
    at_bus = meters.largest_by_bus(large * (1 + district[meters.bus]))
    if not across:
        return np.asarray((at_bus == 1 + district)[meters.bus])
    (at_bus,) = await highest_by_group(tree, linear.elimination.boundary, np.arange(len(at_bus)), at_bus)
    return np.asarray(at_bus[meters.bus] > 0)


async def _refit(tree: Tree, fitted: FittedNoise, square: Floats, weight: Floats) -> tuple[FittedNoise, float]:
    """One step of the fit, and what the one before it had gained."""
    *equations, gain = (await total(tree, "noise", _normal_equations(fitted, square, weight))).sums
    return fitted._replace(excess=_non_negative(equations)), gain


def _normal_equations(fitted: FittedNoise, square: Floats, weight: Floats) -> list[float]:
    """This area's share of the matrix and right-hand side, and of twice the log-likelihood that the fit has gained."""
    if not fitted.influence:
        return [0.0] * 13
    parts, variance = fitted.influence.variances, fitted.variance
    square = np.minimum(square, _CLIPPED**2 * variance)
    rows, gain = parts * (weight / (variance * variance)), weight @ (square - square / variance - np.log(variance))
    return [*(rows @ parts.T).ravel(), *(rows @ (square - 1)), gain]


def _non_negative(equations: list[float]) -> Floats:
    """Least squares in three unknowns that cannot be negative: the best of the subsets that are not."""
    normal, right = np.reshape(equations[:9], (3, 3)), np.array(equations[9:])
    free = np.array(list(product([1.0, 0.0], repeat=3))) * (normal.diagonal() > 0)
    systems = normal * free[:, None] * free[:, :, None] * (1 + 1e-9 * np.eye(3)) + np.eye(3) * (1 - free[:, None])
    answers = np.linalg.solve(systems, (right * free)[..., None])[..., 0]
    return np.asarray(answers[np.where((answers >= 0).all(axis=1), answers @ right, -1).argmax()])
