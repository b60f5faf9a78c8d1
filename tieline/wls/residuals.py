"""Normalised residuals, and what they say about removing meters (Monticelli, 2000, section VII).

Everything is whitened: a residual is in units of its meter's sigma, and V = H G^-1 H^T is the covariance of the
fitted values in those units. A meter in use has residual variance 1 - V_ii, its *redundancy*. A meter that is
removed has 1 + V_ii, and so the normalised residual that it would have if it were taken back.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.special import chdtri, ndtri

from tieline.numerics.compile import Numbers
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.pattern import Slots

FALSE_ALARMS = 0.01
# With less redundancy, an error would have to exceed several thousand sigmas to show.
_UNSEEN = 1e-6
# Explanations whose objectives differ by less are not told apart: the odds between them are under 20 to 1.
MARGIN = 6.0
# The share of what a set explains by which the linear model may misjudge it.
NONLINEAR = 0.005
_LARGEST_SET = 4


@lru_cache
def default_threshold(meters: int) -> float:
    """The level that the largest of so many normalised residuals passes in 1% of clean scans, at most."""
    return float(-ndtri(FALSE_ALARMS / 2 / max(meters, 1)))


def fails_chi_square(objective: float, freedom: int) -> bool:
    return bool(freedom > 0 and objective > _chi_square_limit(freedom))


@lru_cache
def _chi_square_limit(freedom: int) -> float:
    return float(chdtri(freedom, FALSE_ALARMS))


@dataclass(frozen=True, eq=False)
class Residuals:
    """One area's. `scale` is 1 / sigma, or 0 for a row that is not tested; `normalized` is then NaN."""

    jacobian: Jacobian
    scale: Numbers
    weighted_residual: Numbers
    variance: Numbers
    normalized: Numbers

    @classmethod
    def of(
        cls, rows: Jacobian, residual: Numbers, scale: Numbers, removed: Numbers, covariance: Numbers, slots: Slots
    ) -> "Residuals":
        fitted, cancelled = rows.variances(covariance, slots)
        weight = scale * scale
        variance = 1 + np.where(removed, weight, -weight) * fitted
        seen = (scale > 0) & (variance > np.maximum(_UNSEEN, 1e-13 * weight * cancelled))
        weighted = residual * scale
        return cls(rows, scale, weighted, variance, np.abs(weighted) / np.sqrt(np.where(seen, variance, np.nan)))

    def error(self, removed: Numbers, rows: Numbers) -> Numbers:
        """In per unit: by how much these meters read above what all the others imply."""
        return np.asarray(
            self.weighted_residual[rows] / np.where(removed[rows], 1, self.variance[rows]) / self.scale[rows]
        )


def removable_together(weighted: Numbers, fitted: Numbers, floor: float) -> Numbers:
    """Take the largest normalised residual, update the others for its removal, and repeat down to `floor`.

    A meter that leans on one already taken waits for the next pass, when its residual is known exactly.
    """
    residual, spread = weighted.copy(), np.eye(len(weighted)) - fitted
    before, taken = np.diag(spread).copy(), np.zeros(len(weighted), bool)
    for _ in weighted:
        variance = np.diag(spread)
        score = np.where((variance > 0.5 * before) & (variance > _UNSEEN), residual**2, 0) / np.maximum(
            variance, _UNSEEN
        )
        if score[k := int(score.argmax())] < floor**2:
            break
        taken[k], lean = True, spread[:, k] / spread[k, k]
        residual, spread = residual - lean * residual[k], spread - np.outer(lean, spread[k])
    return taken


def plausible_explanations(
    weighted: Numbers, fitted: Numbers, removed: Numbers, threshold: float
) -> dict[tuple[int, ...], float]:
    """The sets of a pocket's meters that explain its residuals about as well as any, cheapest first.

    A set costs the objective that it leaves plus threshold^2 for each member, so the smallest that will do wins.
    """
    # Take the meters that are removed back, to compare all sets on one footing.
    out = np.flatnonzero(removed)
    link = np.where(removed[:, None], np.eye(len(weighted))[:, out], -fitted[:, out])
    back = link @ np.linalg.inv(np.eye(len(out)) + fitted[np.ix_(out, out)])
    residual = weighted * ~removed + back @ weighted[out]
    spread = (np.eye(len(weighted)) - fitted) * np.outer(~removed, ~removed) + back @ link.T

    costs: dict[tuple[int, ...], float] = {}
    slack = MARGIN + NONLINEAR * float(weighted[out] @ back[out] @ weighted[out])
    sizes = range(1, min(len(out), _LARGEST_SET) + 1)
    for sets in [out[None], *(np.array(list(combinations(range(len(weighted)), size))) for size in sizes)]:
        blocks = spread[sets[:, :, None], sets[:, None, :]]
        sound = np.linalg.eigvalsh(blocks)[:, 0] > _UNSEEN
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
