"""An estimate's linear model, in which events are tried: each moves the weighted readings along a few *columns*.

Any error of a branch puts currents into its two terminals, and one of a shunt into its bus.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.network.extra_states import CHARGING, IMPEDANCE
from tieline.network.layout import Layout
from tieline.network.meters import CURRENT, POWER
from tieline.numerics.arrays import Complexes, Flags, Floats
from tieline.numerics.givens import SparseRows
from tieline.numerics.jacobian import Jacobian
from tieline.observability.coverage import Coverage
from tieline.wls.estimate import Estimate
from tieline.wls.problem import Problem
from tieline.wls.start import flat_fit

# Under blur: the error that responses are refined to, and the stiffness above which they need that.
_ERROR, _STIFF = 0.05, 1e4
# In per unit: how far voltages fall, over the share that the load gains. Test grids have 0.01 to 0.09.
_SAG = 0.025


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`scale` is 1 / sigma, and 0 for a row that says nothing. `elimination` holds the gain of the rows `in_use`.

    An `exact` row is a stiff meter, whose `weighted_residual` is its Lagrange multiplier. A `flat` model has no flows,
    so of the model's errors it shows only statuses.
    """

    layout: Layout
    coverage: Coverage
    elimination: Elimination
    jacobian: Jacobian
    voltage: Complexes
    value: Complexes
    target: Floats
    scale: Floats
    weighted_residual: Floats
    in_use: Flags
    exact: Flags
    flat: bool = False

    @classmethod
    def of(cls, estimate: Estimate, coverage: Coverage, scale: Floats) -> "Linearisation":
        """`scale` is for the meters that are tested."""
        problem, fit, exact = estimate.problem, estimate.fit, np.zeros(len(scale), bool)
        exact[problem.constraints] = True
        scale = np.where(exact, np.sqrt(problem.weight), scale)
        weighted = scale * (fit.residual + estimate.shift * exact)
        at = estimate.elimination, fit.jacobian, fit.voltage, fit.value
        return cls(problem.layout, coverage, *at, problem.target, scale, weighted, problem.weight > 0, exact)

    @classmethod
    async def of_flat_model(cls, tree: Tree, problem: Problem, coverage: Coverage, scale: Floats) -> "Linearisation":
        """Being linear, it shows a wild reading when no estimate can."""
        (weight, residual), layout = await flat_fit(tree, problem), problem.layout
        scale, exact = np.where(layout.meters.on_open_branch, scale, np.sqrt(weight)), problem.sigma == 0
        ones = np.ones(layout.network.size, complex), np.ones(len(layout.meters.site_bus), complex)
        at = problem.flat_factor, layout.flat.jacobian, *ones
        return cls(layout, coverage, *at, problem.target, scale, scale * residual, weight > 0, exact, flat=True)

    @cached_property
    def rows(self) -> sparse.csr_array:
        """The weighted Jacobian, with two columns for each variable."""
        rows = SparseRows.of(self.jacobian, np.ones(len(self.scale))).matrix(self.layout.network.size)
        return sparse.csr_array(sparse.diags_array(self.scale) @ rows)

    @cached_property
    def per_current(self) -> Complexes:
        """A current I at a meter's site moves its weighted reading by the real part of this times I."""
        meters = self.layout.meters
        along = (self.jacobian.direction @ np.array([1, 1j])) * self.scale
        by_power = along * self.voltage[meters.bus].conj()
        return np.select([meters.quantity == POWER, meters.quantity == CURRENT], [by_power, along.conj()])

    @cached_property
    def by_terminal(self) -> sparse.csr_array:
        """The same for currents into the branches' terminals, open ones too."""
        return sparse.csr_array(sparse.diags_array(self.per_current) @ self.layout.terminals)

    @cached_property
    def turning(self) -> Floats:
        """How the phasors' weighted readings move when their angles gain a radian."""
        turned, direction = 1j * self.value[self.layout.meters.site], self.jacobian.direction
        along = direction[:, 0] * turned.real + direction[:, 1] * turned.imag
        return np.asarray(along * self.scale)

    @cached_property
    def timed(self) -> Floats:
        """The part of each weighted reading that follows the load: a power, a sag, or a phasor's stored angle."""
        meters = self.layout.meters
        timed = self.scale * (self.target * (meters.quantity == POWER) - _SAG * meters.is_voltmeter)
        if (phasors := meters.absolute).any():
            stored = self.layout.network.area.grid.buses.va_deg[meters.bus[phasors]]
            timed[phasors] = self.turning[phasors] * np.radians(stored)
        return np.asarray(timed * ~self.exact)

    def slopes(self, kind: int) -> Complexes:
        """Of the closed branches' currents, for a kind of extra state. It goes by (half of the pair, end, branch)."""
        network = self.layout.network
        branches = np.arange(len(network.closed))
        slopes = network.at(self.voltage).slopes(kind, branches, self.voltage[network.ends], network.stored)
        real = (branches < network.real_branches) & ~network.area.grid.branches.is_switch
        return np.asarray(slopes * (real & network.closed & (network.ends[0] != network.ends[1]) & (not self.flat)))

    @cached_property
    def admittance_errors(self) -> Complexes:
        """The currents that each branch would gain if its r, x or b grew by all of itself."""
        branches = self.layout.network.area.grid.branches
        shares = np.stack([branches.r_pu, branches.x_pu]) / np.maximum(np.hypot(branches.r_pu, branches.x_pu), 1e-30)
        charging = self.slopes(CHARGING)[1] * branches.end_admittance.imag.sum(axis=0)
        return np.concatenate([self.slopes(IMPEDANCE) * shares[:, None], charging[None]])

    async def moves(self, tree: Tree, stage: str, errors: Floats) -> Floats:
        """For a stack of weighted errors, how each would move the unknowns. One round, or a few under blur."""
        right = np.ascontiguousarray((errors * self.in_use) @ self.rows).reshape(len(errors), len(self.voltage), 2)
        error = _ERROR if self.elimination.stiffness > _STIFF else None
        return await self.elimination.responses(tree, stage, right, error)

    def left_by(self, errors: Floats, moves: Floats) -> Floats:
        """The residuals that those errors would leave."""
        return np.asarray(errors - (self.rows @ moves.reshape(len(moves), 2 * len(self.voltage)).T).T)

    async def at_minimum(self, tree: Tree) -> "Linearisation":
        """With the residuals that one more step would leave. In a rough estimate, that step drowns a stiff meter's."""
        residual = self.weighted_residual[None]
        return replace(self, weighted_residual=self.left_by(residual, await self.moves(tree, "bad data", residual))[0])
