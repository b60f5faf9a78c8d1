"""pypowsybl's own load flow, as the reference. Its buses are matched to ours through the ends of branches."""

import numpy as np
import pypowsybl

from tieline.model.matrices import islands
from tieline.model.measurements import Measurements


def solve(network, *, shared_slack):
    """Without `shared_slack` it solves our power flow's problem, where no generator regulates a remote bus."""
    provider = {"newtonRaphsonConvEpsPerEq": "1e-10", "maxNewtonRaphsonIterations": "50"}
    provider |= {"generatorsWithZeroMwTargetAreNotStarted": "false", "slackBusPMaxMismatch": "1e-6"}
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=shared_slack,
        use_reactive_limits=False,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=provider,
    )
    assert pypowsybl.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    return network


def with_a_bus_at(network, key):
    """pypowsybl ties any two of the lines at a boundary point. Give it the point as a bus, so that all meet there."""
    lines = network.get_boundary_lines(all_attributes=True).query("pairing_key == @key")
    network.remove_elements(list(set(lines.tie_line_id) - {""}))
    network.remove_elements(list(lines.index))
    nominal = network.get_voltage_levels().nominal_v[lines.voltage_level_id.iloc[0]]
    network.create_voltage_levels(id=f"{key} level", topology_kind="BUS_BREAKER", nominal_v=nominal)
    network.create_buses(id=key, voltage_level_id=f"{key} level")
    for name, line in lines.iterrows():
        ends = {"voltage_level1_id": line.voltage_level_id, "voltage_level2_id": f"{key} level", "bus2_id": key}
        ends |= {"node1": line.node} if line.node >= 0 else {"bus1_id": line.bus_breaker_bus_id}
        network.create_lines(id=name, r=line.r, x=line.x, g1=line.g, b1=line.b, g2=0, b2=0, **ends)
    return network


def terminals(network, grid):
    """For each solved end of a branch: our bus's row, our branch, the power into it, and the bus's voltage."""
    buses = network.get_buses()
    nominal = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    voltages = (buses.v_mag / nominal * np.exp(1j * np.radians(buses.v_angle))).dropna()
    two = [("1", "", "from_bus"), ("2", "", "to_bus")]
    for frame, sides in [
        (network.get_lines(), two),
        (network.get_2_windings_transformers(), two),
        (network.get_3_windings_transformers(), [(side, f"/{side}", "from_bus") for side in "123"]),
        (network.get_boundary_lines(), [("", "", "from_bus")]),
    ]:
        for name, element in frame.iterrows():
            for side, suffix, end in sides:
                if (bus := element[f"bus{side}_id"]) in voltages:
                    branch, power = name.strip() + suffix, complex(element[f"p{side}"], element[f"q{side}"])
                    yield getattr(grid.branches, end)[grid.branch_row[branch]], branch, power, voltages[bus]


def readings(network, grid):
    """The solved voltage magnitudes and flows."""
    meters = []
    for row, branch, power, voltage in terminals(network, grid):
        bus = grid.buses.id[row]
        meters += [("vm", bus, "", abs(voltage), 0.01)]
        meters += [("p", bus, branch, power.real, 1), ("q", bus, branch, power.imag, 1)]
    columns = dict(zip(("kind", "bus", "branch", "value", "sigma"), zip(*meters, strict=True), strict=True))
    return Measurements.of(id=range(len(meters)), **columns)


def distance(network, grid, voltage):
    """The largest error in per unit, once each island's angles are turned to agree at one bus."""
    rows, _, _, expected = map(np.array, zip(*terminals(network, grid), strict=True))
    _, first, island = np.unique(islands(grid)[rows], return_index=True, return_inverse=True)
    turn = np.exp(1j * (np.angle(expected) - np.angle(voltage[rows])))[first][island]
    return np.abs(voltage[rows] * turn - expected).max()
