"""One area's weighted least-squares objective, and its Gauss-Newton model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline.network.layout import Layout
from tieline.network.meters import Fit, Readings
from tieline.numerics.arrays import Floats
from tieline.numerics.gain import Gain
from tieline.numerics.phasors import MAGNITUDE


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

    def at(self, state: Floats) -> Point:
        fit, objective, site_gradient = self.layout.meters.weighted_fit(state, self.readings)
        return Point(state, fit, objective, fit.jacobian.spread(site_gradient))

    def curvature(self, fit: Fit, damping: Floats | None = None) -> Gain:
        """H^T W H, with `damping` on its diagonal, and stiffened where a current's magnitude reads below its estimate.

        |I| bends sharply near zero. Without its second derivative, steps across such a current overshoot forever.
        """
        meters, (part, _, _, weight) = self.layout.meters, self.readings
        gain, rows = Gain([(fit.jacobian, weight)], self.prior, self.layout.slots), meters.amperes
        if len(rows) and len(rows := rows[(part[rows] == MAGNITUDE) & (fit.residual[rows] < 0)]):
            bend = -fit.residual[rows] / np.maximum(np.abs(fit.value[meters.site[rows]]), 1e-8)
            gain.groups.append((fit.jacobian.take(rows).across(), weight[rows] * bend))
        return gain if damping is None else replace(gain, prior=gain.prior + damping * meters.network.area.own[:, None])
