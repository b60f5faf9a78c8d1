"""Sensors that have stopped seeing some of their area's own states (Sihag, section 4.2).

The unknown is a set of lost entries of H. It costs the squared residuals that it leaves, plus threshold^2 for each
entry (equation 22, doubled). Shared states stay where the areas agreed and the area's own are fitted again, so
whatever lowers one area's cost lowers the whole network's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from tieline.numerics.arrays import Flags, Floats
from tieline.wls.residuals import MARGIN

Entry = tuple[int, int]
Lost = frozenset[Entry]

# A reading with less redundancy is fitted whatever it sees.
_CRITICAL = 1e-9
# A change must save this much, so that rounding cannot send the search in circles.
_LEAST_REDUCTION = 1e-6


@dataclass(frozen=True, eq=False)
class Sensing:
    """`matrix` is zero in the columns of shared states, and `readings` are less those states' part.

    Both are over sigma. `candidates` marks the entries that may be lost.
    """

    matrix: Floats
    readings: Floats
    candidates: Flags
    threshold: float

    def greedy(self, lost: Lost) -> Lost:
        """Add, drop or swap one entry at a time, the best first, while that lowers the cost."""
        while True:
            fewer = [lost - {entry} for entry in sorted(lost)]
            best = self._best(lost, [*fewer, *(self._one_more(start) for start in (lost, *fewer))])
            if best == lost:
                return lost
            lost = best

    def relaxed(self, lost: Lost) -> Lost:
        """Let each entry be lost by a fraction from 0 to 1, and round at the level that costs least.

        A fraction multiplies the present estimate of its state, which makes the problem convex.
        """
        rows, columns = np.nonzero(self.candidates)
        if not len(rows):
            return lost
        states = np.linalg.lstsq(without(self.matrix, lost), self.readings)[0]
        sizes = self.matrix[rows, columns] * states[columns]
        inverse = np.linalg.pinv(self.matrix)

        def cost(fractions: Floats) -> tuple[float, Floats]:
            restored = self.readings + np.bincount(rows, sizes * fractions, len(self.readings))
            residuals = restored - self.matrix @ (inverse @ restored)
            price = self.threshold**2
            return float(residuals @ residuals + price * fractions.sum()), 2 * sizes * residuals[rows] + price

        precisely = {"ftol": 1e-14, "gtol": 1e-9}
        fractions = minimize(cost, np.zeros(len(rows)), jac=True, bounds=Bounds(0, 1), options=precisely).x
        levels = [np.inf, *np.unique(fractions[fractions > 0])[::-1]]
        chosen = [fractions >= level for level in levels]
        return self._best(lost, [frozenset(zip(rows[k].tolist(), columns[k].tolist(), strict=True)) for k in chosen])

    def rival(self, lost: Lost, entry: Entry) -> Entry | None:
        """Another entry whose loss, in place of this one's, would fit nearly as well or better."""
        other = self._one_more(lost - {entry}, barred=entry)
        return next(iter(other - lost), None) if self.cost(other) < self.cost(lost) + MARGIN else None

    def cost(self, lost: Lost) -> float:
        matrix = without(self.matrix, lost)
        residuals = self.readings - matrix @ np.linalg.lstsq(matrix, self.readings)[0]
        return float(residuals @ residuals + self.threshold**2 * len(lost))

    def _best(self, lost: Lost, others: list[Lost]) -> Lost:
        best = min(others, key=self.cost)
        return best if self.cost(best) < self.cost(lost) * (1 - _LEAST_REDUCTION) - _LEAST_REDUCTION else lost

    def _one_more(self, lost: Lost, barred: Entry | None = None) -> Lost:
        """With the entry whose loss fits best. Each is judged by taking its row out and putting it back changed."""
        matrix = without(self.matrix, lost)
        inverse = np.linalg.pinv(matrix)
        states = inverse @ self.readings
        leverage = np.einsum("ij,ji->i", matrix, inverse)
        allowed = self.candidates & (matrix != 0) & (leverage < 1 - _CRITICAL)[:, None]
        if barred:
            allowed[barred] = False
        rows, columns = np.nonzero(allowed)
        if not len(rows):
            return lost
        size, pull, leverage = matrix[rows, columns], inverse[columns, rows], leverage[rows]
        residual = (self.readings - matrix @ states)[rows]
        left_out = residual / (1 - leverage)
        changed = left_out + size * (states[columns] - pull * left_out)
        variance = 1 + leverage - 2 * size * pull + size**2 * (inverse**2).sum(axis=1)[columns]
        variance += (leverage - size * pull) ** 2 / (1 - leverage)
        best = np.argmin(changed**2 / variance - residual * left_out)
        return lost | {(int(rows[best]), int(columns[best]))}


def without(matrix: Floats, lost: Lost) -> Floats:
    changed = matrix.copy()
    for entry in lost:
        changed[entry] = 0
    return changed
