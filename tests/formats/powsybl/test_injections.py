import numpy as np
import pypowsybl
import pypowsybl.network as networks
import pytest

import tieline
from tests.formats.powsybl.samples import UCTE, Cgmes, noted
from tieline.formats.balance import mismatches

pytestmark = pytest.mark.slow


def estimated_flow(grid, line):
    """Through a line of 0.1 p.u., whose meters say 50 MW and give zero injections the last word."""
    near = grid.buses.id[grid.branches.from_bus[grid.branch_row[line]]]
    meters = [("vm", "", 1.0, 0.004), ("p", line, 50, 1), ("q", line, 0, 1)]
    rows = [{"id": kind, "kind": kind, "bus": near, "branch": at, "value": x, "sigma": s} for kind, at, x, s in meters]
    result = tieline.estimate(grid, tieline.read_measurements(rows, grid), zero_injection=True, bad_data="off")
    return result.branches.p_from_mw[grid.branch_row[line]]


@pytest.mark.parametrize("node_breaker", [False, True])
@pytest.mark.parametrize(("loads", "expected"), [([], 0), ([0], 50), ([5, -5], 50)])
def test_only_a_bus_with_no_load_in_service_is_a_zero_injection(read_model, node_breaker, loads, expected):
    model = Cgmes(node_breaker)
    model.line("line", "AB")
    model.machine("machine", "A", -5)
    for number, power in enumerate(loads):
        model.load(f"load{number}", "B", power)
    assert estimated_flow(read_model(model), "line") == pytest.approx(expected, abs=1e-4)


def test_an_idle_boundary_point_is_no_zero_injection(read_model):
    model = Cgmes()
    model.bus("X", boundary=True)
    model.line("line", "AX")
    model.machine("machine", "A", -5)
    assert estimated_flow(read_model(model), "line") == pytest.approx(50, abs=1e-4)


@pytest.mark.parametrize(("country", "node", "expected"), [("FR", "FNORD", 0), ("XX", "XNORD", 50)])
def test_a_ucte_node_with_zeros_is_a_zero_injection_unless_it_is_an_x_node(read, country, node, expected):
    text = UCTE.replace("100.000 20.0000", "      0       0").replace("1.0000 10.000", "0.0000 10.000")
    grid = read("a.uct", text.replace("##ZFR", f"##Z{country}").replace("FNORD", node))
    assert estimated_flow(grid, f"DSUED_11 {node}_11 1") == pytest.approx(expected, abs=1e-4)


def test_an_idle_load_in_memory_is_an_idle_generator():
    network = networks.create_ieee14()
    network.update_loads(id="B14-L", p0=0, q0=0)
    generators = (grid := tieline.read_grid(network)).generators
    idle = generators.take(generators.id == "B14-L")
    assert (grid.buses.id[idle.bus[0]], idle.p_mw[0], idle.regulates[0], idle.in_service[0]) == ("B14", 0, False, True)


def test_the_bus_of_a_dc_grids_converter_may_inject():
    network = networks.create_ac_dc_monopolar_network()
    network.remove_elements(["ld2"])
    grid = tieline.read_grid(network)
    assert grid.bus_row["b2"] in grid.generators.bus


def test_an_xiidm_file_has_its_solved_powers_and_a_network_in_memory_its_schedule(read):
    network = networks.create_ieee14()
    network.update_loads(id="B14-L", p0=45)
    pypowsybl.loadflow.run_ac(network)
    generators = network.get_generators()
    saved, in_memory = read("a.xiidm", network.save_to_string()), tieline.read_grid(network)
    np.testing.assert_allclose(saved.generators.p_mw, -generators.p)
    np.testing.assert_allclose(in_memory.generators.p_mw, generators.target_p)
    np.testing.assert_allclose(in_memory.generators.q_mvar, -generators.q)
    found = mismatches(saved)
    assert np.nanmax(np.abs(found.excess) / found.tolerance) < 1


def test_an_xiidm_file_has_its_solved_taps_and_a_network_in_memory_its_set_ones(read, assert_same):
    network = networks.create_micro_grid_be_network()
    saved, as_set = read("a.xiidm", network.save_to_string()), tieline.read_grid(network)
    assert noted(saved, "stand at their solved positions")
    assert not noted(saved, "do not balance")
    assert noted(as_set, "stand at their set positions")
    assert not np.array_equal(as_set.branches.tap, saved.branches.tap)
    network.apply_solved_tap_position_and_section_count_values()
    assert_same(tieline.read_grid(network).branches, saved.branches)
