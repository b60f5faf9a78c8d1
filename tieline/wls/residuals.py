"""Normalised residuals (Monticelli, 2000, section VII).

Everything is weighted: a residual is in units of its meter's sigma, and V = H G^-1 H^T is the covariance of the
fitted values in those units. A meter in use has residual variance 1 - V_ii, its *redundancy*. A meter that is
removed has 1 + V_ii, and so the normalised residual that it would have if it were taken back.
"""

from dataclasses import dataclass

import numpy as np

from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.pattern import Slots

# With less redundancy, an error would have to exceed several thousand sigmas to show.
UNSEEN = 1e-6
# Explanations whose objectives differ by less are not told apart: the odds between them are under 20 to 1.
MARGIN = 6.0
# The share of what some events explain by which the linear model may misjudge them.
NONLINEAR = 0.005
# In sigmas: a difference this large is more than noise.
CLEARLY = 4.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """One area's. `scale` is 1 / sigma, or 0 for a row that is not tested; `normalized` is then NaN."""

    jacobian: Jacobian
    scale: Floats
    removed: Flags
    weighted_residual: Floats
    variance: Floats
    normalized: Floats

    @classmethod
    def of(
        cls, jacobian: Jacobian, residual: Floats, scale: Floats, removed: Flags, covariance: Floats, slots: Slots
    ) -> "Residuals":
        fitted_variance, cancelled = jacobian.variances(covariance, slots)
        weight = scale * scale
        variance = 1 + np.where(removed, weight, -weight) * fitted_variance
        seen = (scale > 0) & (variance > np.maximum(UNSEEN, 1e-13 * weight * cancelled))
        weighted = residual * scale
        # A critical meter has no residual, unless it reads what no state can give.
        impossible = ~seen & (np.abs(weighted) > CLEARLY)
        variance[impossible], seen[impossible] = 1, True
        return cls(
            jacobian, scale, removed, weighted, variance, np.abs(weighted) / np.sqrt(np.where(seen, variance, np.nan))
        )

    def error(self, rows: Integers) -> Floats:
        """In per unit: by how much these meters read above what all the others imply."""
        return np.asarray(
            self.weighted_residual[rows] / np.where(self.removed[rows], 1, self.variance[rows]) / self.scale[rows]
        )
