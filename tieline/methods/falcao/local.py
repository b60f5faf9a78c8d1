"""An area's own fast decoupled estimator: equations (11), (14) and (17) to (20).

The state has a row for each bus, and the columns ANGLE and MAGNITUDE. These are the paper's two halves, p and q.
"""

import math

import numpy as np

from tieline.network.layout import Layout
from tieline.network.meters import ACROSS, POWER, VOLTAGE, Fit, Meters, Readings
from tieline.numerics import phasors
from tieline.numerics.arrays import Complexes, Flags, Floats
from tieline.numerics.factor import diagonal_of
from tieline.numerics.gain import Gain, holding
from tieline.numerics.inverse import sparse_inverse
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.pattern import Pattern

HALVES = ANGLE, MAGNITUDE = 0, 1
# In per unit. An iteration that leaves this range has diverged.
_LOWEST, _HIGHEST = 0.05, 5.0


def decouples(meters: Meters) -> Flags:
    """The meters that belong to one half: powers, and the magnitudes and angles of voltages."""
    polar = np.isin(meters.quantity, [VOLTAGE, ACROSS]) & (meters.part != phasors.COMPONENT)
    return np.asarray(polar | (meters.quantity == POWER))


class LocalEstimator:
    """`held` flags the unknowns that stay: a reference angle in each frame, and whatever the meters do not see.

    One factor holds both C_p and C_q, (19) and (20), as nothing joins the two halves.
    """

    def __init__(self, layout: Layout, weight: Floats, held: Flags) -> None:
        self.meters, self.weight, self._held = layout.meters, weight, held
        self.shared = np.flatnonzero(layout.network.area.shared)
        self._rows = _nominal_rows(layout.meters)
        pairs = layout.meters.support.pairs()
        pattern = Pattern.of(*pairs, np.zeros(len(held), bool))
        self._factor = Gain([(self._rows, weight)], holding(held), pattern.locate(*pairs)).factor(pattern, False)
        self.singular = bool(self._factor.free().any()) or not np.isfinite(self._factor.blocks).all()
        self.state: Floats
        self.target: Floats

    def step(self, half: int) -> None:
        """(11) with (17), or (14) with (18)."""
        gradient = self._rows.transposed_times(self.weight * self.fit().residual)
        self.state[:, half] += self._solve(gradient[None])[0, :, half]

    def correct(self, half: int, gradient: Floats) -> None:
        """(13) or (16), given A^T gamma at the shared buses."""
        right = np.zeros((1, *self.state.shape))
        right[0, self.shared, half] = gradient
        self.state[:, half] -= self._solve(right)[0, :, half]

    def inverse(self) -> Floats:
        """For each half, the inverse gain over the shared buses: this area's term of (21) or (22)."""
        inverse = np.empty((2, len(self.shared), len(self.shared)))
        for column, bus in enumerate(self.shared):
            unit = np.zeros((1, *self._held.shape))
            unit[0, bus] = 1
            inverse[:, column] = self._solve(unit)[0, self.shared].T
        return inverse

    def variances(self) -> Floats:
        """For each half, only the diagonal of that inverse: g_rr in (25)."""
        inverse = sparse_inverse(self._factor, np.empty((0, 4)))
        return np.ascontiguousarray((diagonal_of(self._factor.pattern, inverse) * ~self._held)[self.shared].T)

    def distance(self, before: Floats) -> float:
        """The largest change since an earlier state, or infinity once the iteration has diverged."""
        magnitude = self.state[:, MAGNITUDE]
        sound = ((magnitude > _LOWEST) & (magnitude < _HIGHEST)).all() and np.isfinite(self.state).all()
        return float(np.abs(self.state - before).max(initial=0)) if sound else math.inf

    def logarithmic(self) -> Floats:
        """The state as the rest of the library holds it."""
        return np.stack([self.state[:, ANGLE], np.log(self.state[:, MAGNITUDE].clip(_LOWEST, _HIGHEST))], axis=1)

    def fit(self) -> Fit:
        meters = self.meters
        return meters.fit(self.logarithmic(), Readings(meters.part, meters.axis, self.target, self.weight))

    def objective(self, fit: Fit) -> float:
        return float(self.weight @ fit.residual**2)

    def _solve(self, vectors: Floats) -> Floats:
        self._factor.forward(vectors)
        self._factor.backward(vectors)
        return np.where(self._held, 0, vectors)


def _nominal_rows(meters: Meters) -> Jacobian:
    """H_p and H_q at nominal conditions: 1 p.u. everywhere, and across each branch no angle but its own shift.

    As in the fast decoupled load flow, H_p neglects resistance. That anticipates the magnitudes' response to a
    step in the angles; without it the iteration diverges where a branch has more resistance than reactance.
    """
    network = meters.network

    def derivatives(series: Complexes) -> Floats:
        far = np.stack([-series / np.abs(network.ratio)] * 2)
        return meters.sites(meters.coefficients(network.near, far, network.shunt), np.ones(network.size, complex))[1]

    reactance = network.area.grid.branches.x_pu
    lossless = np.divide(-1j, reactance, out=np.zeros_like(network.series), where=network.closed & (reactance != 0))
    blocks = derivatives(network.series)
    power = np.repeat(meters.site_quantity == POWER, meters.support.terms)
    # A block is dP/dtheta, dP/dv, dQ/dtheta and dQ/dv.
    blocks[power, 0], blocks[power, 1:3] = derivatives(lossless)[power, 0], 0
    return Jacobian(meters.support, blocks, meters.site, meters.axis)
