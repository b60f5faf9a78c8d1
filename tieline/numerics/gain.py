"""One area's share of a linear least-squares problem."""

from dataclasses import dataclass

import numpy as np

from tieline.numerics.arrays import Field, Flags, Floats
from tieline.numerics.factor import Factor, diagonal_of
from tieline.numerics.givens import SparseRows, rotate
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.pattern import Pattern, Slots

# The prior weight that holds an unknown where it is. Being on the diagonal alone, it costs no accuracy.
HELD = 1e100


def unheld(diagonal: Field) -> Floats:
    """A gain's diagonal, with 0 where an unknown is held. A blurred one may have only a share of that weight."""
    return np.where(diagonal < HELD**0.5, diagonal, 0.0)


def holding(held: Flags) -> Floats:
    return np.where(held, HELD, 0.0)


@dataclass(frozen=True, eq=False)
class Gain:
    """diag(prior) plus H^T W H for each group of rows and their weights. `slots` locate the rows' sites."""

    groups: list[tuple[Jacobian, Field]]
    prior: Field
    slots: Slots

    def times(self, vector: Floats) -> Floats:
        products = (rows.transposed_times(weight * rows.times(vector)) for rows, weight in self.groups)
        return np.asarray(sum(products, self.prior * vector))

    def factor(self, pattern: Pattern, orthogonal: bool) -> Factor:
        if orthogonal:
            return rotate(pattern, np.asarray(self.prior, float), [SparseRows.of(*group) for group in self.groups])
        blocks = np.zeros((len(pattern.row), 4), self.prior.dtype)
        for rows, weight in self.groups:
            rows.add_gain(weight, self.slots, blocks)
        return Factor.cholesky(pattern, blocks, diagonal_of(pattern, blocks, self.prior))
