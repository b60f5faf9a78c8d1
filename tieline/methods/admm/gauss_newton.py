"""The consensus iteration on a grid: once for phasors' components, which are linear, and otherwise in Gauss-Newton.

Each area linearises at its own state, and the averages and multipliers carry over from one step to the next.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Tree, total
from tieline.methods.admm.buses import align, share, tie_laplacian, touched
from tieline.methods.admm.consensus import Consensus
from tieline.methods.admm.local import LeastSquares
from tieline.model.options import Options
from tieline.network.flat_model import LinearProblem, PhasorMeters
from tieline.network.layout import Layout
from tieline.network.meters import CURRENT, Readings
from tieline.network.polar_currents import straightened
from tieline.numerics.arrays import Complexes, Field, Floats
from tieline.numerics.gain import holding
from tieline.numerics.givens import SparseRows
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.phasors import COMPONENT, to_phasors
from tieline.observability.coverage import Coverage
from tieline.robust.losses import CORNER
from tieline.wls.problem import Objective

# The default penalty on each shared state, in typical weights of a meter, beside that across the tie lines.
_PENALTY = 100.0
# A linear problem is left once a cycle moves the state by this share of the way that it has come.
_START_SHARE, _STEP_SHARE = 0.01, 0.1
_MOST_STEPS = 60
# In sigmas: more than the error of the start's own model usually comes to.
_WILD = 100.0

Group = tuple[Jacobian, Field, Field]


class GaussNewton:
    """One run's iteration. Without an estimate, `failure` says why. `rounds` are those spent so far."""

    def __init__(
        self, boundary: Boundary, layout: Layout, coverage: Coverage, readings: Readings, options: Options, rounds: int
    ) -> None:
        self.steps, self.failure, self.rounds = 0, "", rounds
        self._boundary, self.layout, self.readings, self.options = boundary, layout, readings, options
        # A reference must be held by its owner, though only a neighbour's meters may touch it.
        self._mine = touched(layout.meters, coverage.used) | (coverage.held[:, 0] & coverage.magnitude_known)
        self._prior = holding(coverage.held | ~self._mine[:, None])
        self._robust = options.estimator == "huber"

    async def estimate(self, tree: Tree, max_rounds: int) -> Floats | None:
        """The angles and the logarithms of the magnitudes."""
        meters, network, weight = self.layout.meters, self.layout.network, self.readings.weight
        used, self._max_rounds = weight > 0, max_rounds
        linear = (meters.quantity <= CURRENT) & (meters.part == COMPONENT)
        own = [(used & ~linear).any(), *self.layout.flat.phasor_meters(weight)]
        totals = await total(tree, "start", [np.log(weight[used]).sum(), used.sum()], own)
        nonlinear, phasors = totals.peaks[0], PhasorMeters(*totals.peaks[1:])
        logarithms, count = totals.sums
        self._typical = math.exp(logarithms / max(count, 1))
        self._sharing = await share(tree, network, self._mine, self.options.penalty is not None)
        state = await (self._nonlinear(tree, phasors) if nonlinear else self._linear(tree))
        return None if state is None else await align(tree, self._boundary, network, self._mine, state)

    async def _linear(self, tree: Tree) -> Floats | None:
        """At the flat profile the two unknowns of a bus are V's imaginary part and its real part less 1."""
        flat = np.zeros_like(self._prior)
        fit, consensus = self.layout.meters.fit(flat, self.readings), self._consensus(flat, "consensus")
        area = self._area(
            consensus, [(fit.jacobian, self.readings.weight, fit.residual)], flat, 0.0, CORNER, _rectangular
        )
        self.steps = 1
        if not await self._converge(tree, consensus, area, self.options.precision, 0.0):
            return None
        return _logarithm(_rectangular(consensus.state.reshape(-1, 2)))

    async def _nonlinear(self, tree: Tree, phasors: PhasorMeters) -> Floats | None:
        layout, readings, tolerance = self.layout, self.readings, self.options.precision
        flat, polar = np.zeros_like(self._prior), bool(phasors.polar_currents)
        consensus = self._consensus(flat, "start")
        problem = layout.flat.problem(readings.weight, layout.flat.miss(readings.target, True))
        if not await self._start(tree, consensus, problem, to_phasors):
            return None
        if phasors.any:
            level, consensus = consensus.state.reshape(-1, 2), self._consensus(flat, "start")

            def turned(turn: Floats) -> Complexes:
                return np.asarray(to_phasors(level) * _rectangular(turn))

            if not await self._start(tree, consensus, layout.flat.turn(level, readings), turned):
                return None
            start = _logarithm(turned(consensus.state.reshape(-1, 2)))
            consensus = self._consensus(await align(tree, self._boundary, layout.network, self._mine, start), "")
        consensus.stage, outliers = "consensus", np.zeros(len(readings.weight))
        # Polar currents lead into false minima from a poor start, so the first steps take them as components.
        straight = [straightened(layout.meters, readings)] * 2 * polar
        while self.steps < _MOST_STEPS:
            self.steps += 1
            state, final = consensus.state.reshape(-1, 2), not straight
            objective = Objective(layout, straight.pop() if straight else readings, self._prior)
            fit = objective.at(state).fit
            (_, weight), *stiffening = objective.gain_matrix(fit).groups
            groups = [(fit.jacobian, weight, fit.residual), *((rows, bend, 0 * bend) for rows, bend in stiffening)]
            area = self._area(consensus, groups, state, 0.0, CORNER, to_phasors)
            area.outliers[: len(weight)] = outliers
            if consensus.anderson and (consensus.decision.come > 0.01 or self.steps <= 3 * polar):
                consensus.anderson.forget()
            if not await self._converge(tree, consensus, area, tolerance, _STEP_SHARE, 2 * tolerance):
                return None
            outliers = area.outliers[: len(weight)]
            if final and consensus.decision.remaining <= tolerance and consensus.decision.come <= 2 * tolerance:
                return consensus.state.reshape(-1, 2)
        self.failure = f"the state was still moving after {_MOST_STEPS} Gauss-Newton steps"
        return None

    async def _start(
        self, tree: Tree, consensus: Consensus, problem: LinearProblem, voltages: Callable[[Floats], Complexes]
    ) -> bool:
        area = self._area(consensus, problem.groups, np.zeros_like(self._prior), problem.prior, _WILD, voltages)
        return await self._converge(tree, consensus, area, 1e-3, _START_SHARE)

    def _consensus(self, start: Floats, stage: str) -> Consensus:
        sharing, penalty = self._sharing, self.options.penalty
        if penalty is not None:
            return Consensus(sharing, start.ravel(), penalty, False, penalty / self._typical, stage)
        shape = tie_laplacian(self.layout.network, sharing) + _PENALTY * sparse.eye_array(len(sharing.slots))
        return Consensus(sharing, start.ravel(), sparse.csr_array(self._typical * shape), True, _PENALTY, stage)

    def _area(
        self,
        consensus: Consensus,
        groups: Sequence[Group],
        origin: Floats,
        prior: Floats | float,
        corner: float,
        voltages: Callable[[Floats], Complexes],
    ) -> LeastSquares:
        parts = [SparseRows.of(jacobian, weight).matrix(len(origin)) for jacobian, weight, _ in groups]
        readings = np.concatenate([np.sqrt(weight) * residual for _, weight, residual in groups])
        return LeastSquares(
            consensus,
            sparse.vstack(parts, format="csr"),
            readings,
            origin.ravel(),
            (self._prior + prior).ravel(),
            corner if self._robust else math.inf,
            lambda state: np.where(self._mine, voltages(state.reshape(-1, 2)), np.nan),
        )

    async def _converge(
        self, tree: Tree, consensus: Consensus, area: LeastSquares, tolerance: float, part: float, least: float = 0.0
    ) -> bool:
        consensus.rounds = self.rounds
        converged = await consensus.converge(tree, area, tolerance, self._max_rounds, part, least)
        self.rounds = consensus.rounds
        if not converged and consensus.diverged:
            self.failure = "the iteration diverged; look for gross errors, or use method exact"
        elif not converged:
            advice = "leave penalty at its default" if self.options.penalty else "use method exact"
            self.failure = f"the areas had not converged after {self._max_rounds} rounds; raise max_rounds, or {advice}"
        return converged


def _rectangular(state: Floats) -> Complexes:
    return np.asarray(1 + state[:, 1] + 1j * state[:, 0])


def _logarithm(voltage: Complexes) -> Floats:
    return np.stack([np.angle(voltage), np.log(np.maximum(np.abs(voltage), 1e-100))], axis=1)
