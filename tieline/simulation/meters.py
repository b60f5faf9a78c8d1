"""What meters read: true values, noise and gross errors. The same seed gives the same scan."""

from collections.abc import Iterator

import numpy as np

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.matrices import admittances
from tieline.model.measurements import KINDS, Measurements, place
from tieline.numerics.arrays import Complexes, Flags, Floats
from tieline.simulation.load_curve import drifting
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow
from tieline.simulation.switch_flows import switch_currents

_NO_ANGLE_BELOW = 1e-10  # per unit; the angle of a smaller phasor is rounding error


def true_values(grid: Grid, plan: Measurements, voltage: Complexes) -> Floats:
    """What each meter would read without error, in its default unit. A zero phasor's angle is NaN."""
    site, admittance = place(plan, grid), admittances(grid)
    meter, branch = site.on_meter, site.on_branch
    at_from = grid.branches.from_bus[branch] == site.bus[meter]
    injected = admittance.bus @ voltage
    through = switch_currents(grid, voltage, injected)
    np.add.at(injected, grid.branches.from_bus, through)
    np.add.at(injected, grid.branches.to_bus, -through)
    into_ends = admittance.from_end @ voltage + through, admittance.to_end @ voltage - through
    into_branch = np.where(at_from, into_ends[0][branch], into_ends[1][branch])
    current = injected[site.bus]
    current[meter] = 0
    np.add.at(current, meter, into_branch)

    # On a branch only the angle of a voltage is read, and it is taken against the far end's.
    across = voltage[site.bus]
    across[meter] *= voltage[np.where(at_from, grid.branches.to_bus[branch], grid.branches.from_bus[branch])].conj()

    power = voltage[site.bus] * current.conj() * grid.base_mva
    status = np.zeros(len(plan), complex)
    status[meter] = grid.branches.in_service[branch]
    ratio = np.ones(len(plan), complex)
    ratio[meter] = (grid.branches.tap * np.exp(1j * np.radians(grid.branches.shift_deg)))[branch]
    quantities = {"voltage": across, "current": current, "power": power, "ratio": ratio, "status": status}
    values = np.empty(len(plan))
    for number, kind in enumerate(KINDS.values()):
        rows = site.kind == number
        values[rows] = _part(quantities[kind.quantity][rows], kind.part)
    return values


def simulate(
    grid: Grid,
    plan: str | Measurements = "full",
    *,
    seed: int = 0,
    noise: float = 1.0,
    voltage: Complexes | None = None,
) -> Measurements:
    """A scan of `voltage`, by default the power flow's, with Gaussian errors of `noise` times each sigma.

    Statuses, and exact and disabled meters, get no noise. Any other that has no sigma does not report.
    """
    if not 0 <= noise <= 1e6:
        raise InputError(f"noise must be between 0 and a million, not {noise}")
    meters = meter_plan(grid, plan, seed) if isinstance(plan, str) else plan
    truth = true_values(grid, meters, power_flow(grid) if voltage is None else voltage)
    spread = noise * np.where(np.isinf(meters.sigma) | (meters.kind == "status"), 0, meters.sigma)
    errors = spread * np.random.default_rng([seed, 1]).standard_normal(len(meters))
    return meters.replace(value=truth + errors)


def drifting_scans(grid: Grid, plan: str = "full", seed: int = 0) -> Iterator[Measurements]:
    """Scans without end, of `drifting` loads and with fresh noise. The first is that of `simulate`."""
    meters = meter_plan(grid, plan, seed)
    return (simulate(moment, meters, seed=seed + number) for number, moment in enumerate(drifting(grid, seed)))


def corrupt(
    scan: Measurements, count: float, size: tuple[float, float] = (20, 100), seed: int = 0
) -> tuple[Measurements, list[str]]:
    """Move some readings up or down by a number of sigmas within `size`, and name those meters.

    A `count` below 1 is a fraction of the meters that can be moved: those that report, with a sigma that is
    neither 0 nor infinite.
    """
    movable: Flags = np.isfinite(scan.value) & np.isfinite(scan.sigma) & (scan.sigma > 0) & (scan.kind != "status")
    available = int(movable.sum())
    if not (0 <= count < 1 or (1 <= count <= available and count == int(count))):
        raise InputError(
            f"the number of gross errors must be a fraction below 1 or a whole number up to {available}, not {count:g}"
        )
    if not 0 < size[0] <= size[1] <= 1e6:
        raise InputError(
            "the size of gross errors must be two positive numbers up to a million, the smaller first, "
            f"not {size[0]:g} and {size[1]:g}"
        )
    chosen = min(max(round(count * available), 1), available) if 0 < count < 1 else int(count)
    random = np.random.default_rng([seed, 2])
    rows = np.sort(random.choice(np.flatnonzero(movable), chosen, replace=False))
    value = scan.value.copy()
    value[rows] += random.choice([-1, 1], chosen) * random.uniform(*size, chosen) * scan.sigma[rows]
    return scan.replace(value=value), scan.id[rows].tolist()


def _part(phasors: Complexes, part: str) -> Floats:
    match part:
        case "real":
            return phasors.real
        case "imaginary":
            return phasors.imag
        case "magnitude":
            return np.abs(phasors)
        case _:
            return np.where(np.abs(phasors) < _NO_ANGLE_BELOW, np.nan, np.degrees(np.angle(phasors)))
