import pytest

from tests.formats.powsybl.samples import Cgmes, noted, row_of
from tieline import InputError

pytestmark = pytest.mark.slow


def without(model, profile):
    return {name: text for name, text in model.files().items() if not name.endswith(profile)}


def test_a_model_whose_base_voltages_are_in_a_missing_boundary_set_is_refused_for_that(model, read_model):
    model.define("EQ_BD", "BaseVoltage", "high", BaseVoltage_nominalVoltage=400)
    model.define("EQ", "VoltageLevel", "upper", VoltageLevel_Substation="#station", VoltageLevel_BaseVoltage="#high")
    model.line("line", "AB")
    assert not noted(read_model(model), "boundary set")
    with pytest.raises(InputError, match=r"the boundary set .* is missing .*: high"):
        read_model(without(model, "_BD"))


def test_without_its_boundary_set_a_model_keeps_its_injections_and_says_what_is_missing(model, read_model):
    model.bus("X", boundary=True)
    model.line("line", "AX")
    model.injection("beyond", "X", 30 + 4j)
    whole, part = read_model(model), read_model(without(model, "_BD"))
    assert not noted(whole, "boundary set")
    assert noted(part, "the boundary set (EQ_BD, and TP_BD in CGMES 2.4) is missing")
    for grid in whole, part:
        point = grid.branches.to_bus[grid.branch_row["line"]]
        assert (grid.buses.load_mw[point], grid.buses.load_mvar[point]) == (30, 4)


@pytest.mark.parametrize("profile", ["EQ", "TP", "SSH"])
def test_a_missing_profile_is_named(read_model, profile):
    model = Cgmes()
    model.line("line", "AB")
    with pytest.raises(InputError, match=f"has no {profile} file"):
        read_model(without(model, profile))


def test_equipment_that_pypowsybl_does_not_know_is_named(model, read_model):
    model.line("line", "AB")
    assert not noted(read_model(model), "left out")
    model.add("PetersenCoil", "coil", "A")
    assert noted(read_model(model), "left out") == ["left out, of class PetersenCoil: coil"]


def test_an_injection_that_pypowsybl_drops_is_read_as_a_load(model, read_model):
    model.line("line", "AB")
    model.add("VsConverter", "alone", "B", {"ACDCConverter_p": 40, "ACDCConverter_q": 3})
    grid = read_model(model)
    (row,) = grid.buses.load_mw.nonzero()[0]
    assert (grid.buses.load_mw[row], grid.buses.load_mvar[row], grid.buses.junction[row]) == (40, 3, False)
    assert row in (row_of(grid, "B"), grid.branches.to_bus[grid.branch_row["line"]])
    assert noted(grid, "read as a constant load, of class VsConverter: alone")


def test_a_load_that_the_ssh_forgets_is_named(model, read_model):
    model.add("EnergyConsumer", "load", "A")
    assert noted(read_model(model), "no SSH file gives the power of these: load")


def test_a_phase_shifter_with_crossed_reactances_is_named(model, read_model):
    model.transformer("shifter", "AB")
    values = {"stepPhaseShiftIncrement": 1, "xMin": 10, "xMax": 6}
    values = {f"PhaseTapChangerLinear_{name}": value for name, value in values.items()}
    model.tap_changer("PhaseTapChangerLinear", "tap", {"PhaseTapChanger_TransformerEnd": "#shifter-end1"}, 3, **values)
    grid = read_model(model)
    assert grid.branches.x_pu[grid.branch_row["shifter"]] == pytest.approx(0.1)
    assert noted(grid, "xMax is below xMin: shifter")


def test_a_machine_keeps_its_power_though_the_ssh_says_nothing_of_its_control(model, read_model):
    model.machine("machine", "A", -5 - 2j)
    generators = read_model(model).generators
    assert (generators.p_mw.tolist(), generators.q_mvar.tolist()) == ([5], [2])
