"""One area's part of the problem: minimise the sum of w (z - h(x))^2 over all areas, subject to exact constraints.

A meter of sigma 0 is a constraint. It enters as a stiff meter, so that it stays inside the same factor.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline.distributed.blurred_elimination import elimination_for
from tieline.distributed.boundary import Boundary
from tieline.distributed.schur_complement import Elimination, Purpose
from tieline.network.layout import Layout
from tieline.network.meters import VOLTAGE, Fit, Readings
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.gain import Gain, holding
from tieline.numerics.phasors import MAGNITUDE, advance_phasors, to_phasors

# A constraint starts with this fraction of the area's median sigma, or of 0.01 p.u. if that is less.
_STIFF = 0.01


class Point(NamedTuple):
    """The objective at one state. `gradient` is H^T W r, the right-hand side that a solve overwrites."""

    state: Floats
    fit: Fit
    objective: float
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Objective:
    """`prior` adds to the gain's diagonal, to hold the unknowns that the meters leave free."""

    layout: Layout
    readings: Readings
    prior: Floats

    def at(self, state: Floats, near: Point | None = None) -> Point:
        voltage = advance_phasors(state, near.state, near.fit.voltage) if near else to_phasors(state)
        fit, objective, site_gradient = self.layout.meters.weighted_fit(voltage, self.readings)
        return Point(state, fit, objective, fit.jacobian.spread(site_gradient))

    def gain_matrix(self, fit: Fit, damping: Floats | None = None) -> Gain:
        """H^T W H, with `damping` on its diagonal, and stiffened where a current's magnitude reads below its estimate.

        |I| bends sharply near zero. Without its second derivative, steps across such a current overshoot forever.
        """
        meters, (part, _, _, weight) = self.layout.meters, self.readings
        gain, rows = Gain([(fit.jacobian, weight)], self.prior, self.layout.slots), meters.amperes
        if len(rows) and len(rows := rows[(part[rows] == MAGNITUDE) & (fit.residual[rows] < 0)]):
            bend = -fit.residual[rows] / np.maximum(np.abs(fit.value[meters.site[rows]]), 1e-8)
            gain.groups.append((fit.jacobian.take(rows).across(), weight[rows] * bend))
        return gain if damping is None else replace(gain, prior=gain.prior + damping * meters.network.area.own[:, None])


class Problem(NamedTuple):
    """In per unit. `target` is z, and `prior` holds the unknowns that the meters leave free.

    `constraints` are the rows of the exact meters in use, and `constrained` says whether any area has one.
    """

    layout: Layout
    boundary: Boundary
    prior: Floats
    target: Floats
    sigma: Floats
    weight: Floats
    constraints: Integers
    # The flat model's factor depends on the weights but on no reading, so it serves every cold start.
    flat_factor: Elimination
    constrained: bool = False
    # The readings with the faint polar currents taken as linear, once that has proved necessary.
    straight: Readings | None = None

    @classmethod
    def of(
        cls, layout: Layout, boundary: Boundary, held: Flags, target: Floats, sigma: Floats, used: Flags
    ) -> "Problem":
        weights = weights_of(layout, sigma, used)
        return cls(layout, boundary, holding(held), target, sigma, *weights, elimination_for(boundary))

    def reweighted(self, sigma: Floats, used: Flags) -> "Problem":
        weight, constraints = weights_of(self.layout, sigma, used)
        flat_factor = self.flat_factor.successor(Purpose.FLAT)
        return self._replace(sigma=sigma, weight=weight, constraints=constraints, flat_factor=flat_factor)

    def with_target(self, target: Floats, constrained: bool) -> "Problem":
        return self._replace(target=target, constrained=constrained, straight=None)

    @property
    def readings(self) -> Readings:
        if self.straight:
            return self.straight._replace(weight=self.weight)
        return Readings(self.layout.meters.part, self.layout.meters.axis, self.target, self.weight)

    @property
    def scale(self) -> Floats:
        """1 / sigma for the meters in use, and 0 for constraints and the rest."""
        return np.divide(1, self.sigma, out=np.zeros(len(self.sigma)), where=(self.weight > 0) & (self.sigma > 0))


def weights_of(layout: Layout, sigma: Floats, used: Flags) -> tuple[Floats, Integers]:
    constraints, sigma = np.flatnonzero(used & (sigma == 0)), np.where(used, sigma, np.inf)
    if len(constraints):
        ordinary = sigma[used & (sigma > 0)]
        sigma[constraints] = _STIFF * min(np.median(ordinary) if len(ordinary) else 0.01, 0.01)
        # A voltage's estimate is far finer than its meters, and its row strains no pivot.
        sigma[constraints[layout.meters.quantity[constraints] == VOLTAGE]] *= _STIFF
    return 1 / (sigma * sigma), constraints
