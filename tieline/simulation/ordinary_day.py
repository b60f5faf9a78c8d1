"""An ordinary day: nothing is at fault, but the model, the stated sigmas and the meters' timing are a little off."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tieline.model.area import digest
from tieline.model.grid import Grid
from tieline.model.matrices import with_open
from tieline.model.measurements import Measurements, place
from tieline.network.identities import transformers
from tieline.numerics.arrays import Complexes, Floats, Integers
from tieline.numerics.graphs import components
from tieline.simulation.load_curve import scaled, with_loads_moved
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow


class OrdinaryDay:
    """`grid` is the true grid, whose R, X and B are each off the model's by up to the share `impedance_error`.

    A meter's true sigma is off its stated one by up to `sigma_factor`, either way. The seed fixes both for every
    scan. When a substation reads, the loads are off the true state's by the share `skew`, as a root mean square.
    `shared` is as in `power_flow`.
    """

    def __init__(
        self,
        model: Grid,
        seed: int = 0,
        *,
        impedance_error: float = 0.03,
        sigma_factor: float = 2.0,
        skew: float = 0.005,
        shared: bool = False,
    ) -> None:
        self._seed, self._sigma_factor, self._skew, self._shared = seed, sigma_factor, skew, shared
        branches = model.branches
        errors = np.random.default_rng([seed, 4]).uniform(-impedance_error, impedance_error, (3, len(branches)))
        r, x, b = 1 + errors * ~branches.is_switch
        factors = {"r_pu": r, "x_pu": x, "b_pu": b, "b_from_pu": b, "b_to_pu": b}
        true = {name: factor * getattr(branches, name) for name, factor in factors.items()}
        self.grid = replace(model, branches=branches.replace(**true))

    def true_sigma(self, plan: Measurements) -> Floats:
        """A meter's factor goes by its id, so that it is the same in any plan."""
        share = np.array([int.from_bytes(digest(f"{self._seed} {name}", 4)) for name in plan.id]) / 2**32
        return np.asarray(plan.sigma * self._sigma_factor ** (2 * share - 1))

    def scan(
        self, plan: Measurements, number: int, load: float = 1.0, *, noise: float = 1.0, opened: Collection[str] = ()
    ) -> tuple[Measurements, Complexes]:
        """The readings with their stated sigmas, and the true voltages. Each `number` has its own noise and timing."""
        random = np.random.default_rng([self._seed, 5, number])
        grid = scaled(with_open(self.grid, opened), load)
        voltage = power_flow(grid, shared=self._shared)
        meters = plan.replace(sigma=self.true_sigma(plan))
        readings = simulate(grid, meters, seed=int(random.integers(2**63)), noise=noise, voltage=voltage)
        return plan.replace(value=readings.value + self._timing_errors(grid, plan, voltage, random)), voltage

    def _timing_errors(self, grid: Grid, plan: Measurements, voltage: Complexes, random: np.random.Generator) -> Floats:
        """The loads ramp during a scan. So short a ramp moves each reading in a line, which one power flow gives."""
        together, apart = random.standard_normal(), random.standard_normal(len(grid.buses))
        # The mean square of their sum is 2, and that of a moment between 0 and 1 is a third.
        last = with_loads_moved(grid, np.exp(self._skew * np.sqrt(3 / 2) * (together + apart)))
        later = power_flow(last, shared=self._shared)
        change = np.nan_to_num(true_values(last, plan, later) - true_values(grid, plan, voltage))
        change = np.where(np.isin(plan.kind, ("va", "ia")), (change + 180) % 360 - 180, change)
        moment = random.random(len(grid.buses))[_substations(grid)]
        return np.asarray(change * moment[place(plan, grid).bus] * (plan.sigma != 0))


def _substations(grid: Grid) -> Integers:
    """A number for each bus, equal for those that transformers or switches join, whether open or closed."""
    branches = grid.branches
    inside = branches.is_switch | transformers(grid) | (branches.shift_deg != 0)
    return components(len(grid.buses), branches.from_bus[inside], branches.to_bus[inside])
