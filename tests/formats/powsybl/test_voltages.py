"""Each format gives pypowsybl's own voltages."""

import numpy as np
import pypowsybl.network as networks
import pytest

import tieline
from tests.formats.powsybl.load_flow import distance, readings, solve
from tieline.simulation.power_flow import power_flow

pytestmark = pytest.mark.slow


def estimated(network, grid, **options):
    result = tieline.estimate(grid, readings(network, grid), bad_data="off", **options)
    assert result.converged
    return result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))


def exported(network, form, folder):
    path = folder / {"XIIDM": "grid.xiidm", "CGMES": "grid.zip"}[form]
    path.write_bytes(network.save_to_binary_buffer(form).read()) if form == "CGMES" else network.save(path, form)
    return path


@pytest.mark.parametrize(
    ("create", "form"),
    [
        (networks.create_micro_grid_be_network, "XIIDM"),
        (networks.create_four_substations_node_breaker_network, "XIIDM"),
        (networks.create_four_substations_node_breaker_network, "CGMES"),
        (networks.create_eurostag_tutorial_example1_with_tie_lines_and_areas, "XIIDM"),
        (networks.create_eurostag_tutorial_example1_with_tie_lines_and_areas, "CGMES"),
    ],
)
def test_an_exported_network_is_estimated_to_its_load_flow(create, form, tmp_path):
    path = exported(create(), form, tmp_path)
    network, grid = networks.load(path), tieline.read_grid(path)
    network.apply_solved_tap_position_and_section_count_values()
    solve(network, shared_slack=True)
    assert distance(network, grid, estimated(network, grid)) < 1e-6


@pytest.mark.parametrize("create", [networks.create_ieee300, networks.create_four_substations_node_breaker_network])
def test_our_power_flow_solves_a_network_in_memory_as_pypowsybl_does(create):
    network = create()
    grid = tieline.read_grid(network)
    assert distance(solve(network, shared_slack=False), grid, power_flow(grid)) < 1e-6


@pytest.mark.parametrize("end", ["connected1", "connected2"])
def test_a_line_that_is_open_at_one_end_is_still_charged(end):
    network = networks.create_ieee14()
    network.update_lines(id="L2-3-1", **{end: False})
    grid = tieline.read_grid(network)
    assert grid.buses.id[grid.buses.junction].tolist() == ["L2-3-1/open"]
    assert distance(solve(network, shared_slack=False), grid, power_flow(grid)) < 1e-6


def test_our_power_flow_solves_a_ucte_file_as_pypowsybl_does(shared):
    grid = tieline.read_grid(path := shared / "data" / "pandapower" / "test_ucte_DE.uct")
    assert distance(solve(networks.load(path), shared_slack=False), grid, power_flow(grid)) < 1e-6
