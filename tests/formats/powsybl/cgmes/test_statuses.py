import numpy as np
import pytest

from tests.formats.powsybl.samples import row_of
from tieline import InputError

pytestmark = pytest.mark.slow
BRANCHES = {
    "line": lambda model: model.line("it", "AB"),
    "half-open line": lambda model: (model.line("it", "AB", connected=None), disconnect(model, "it-2")),
    "two windings": lambda model: model.transformer("it", "AB"),
    "three windings": lambda model: (model.bus("C"), model.transformer("it", "ABC")),
    "breaker": lambda model: model.breaker("it", "AB"),
    "series": lambda model: model.add("SeriesCompensator", "it", "AB", SeriesCompensator_r=0, SeriesCompensator_x=-5),
    "equivalent": lambda model: model.add("EquivalentBranch", "it", "AB", EquivalentBranch_r=0, EquivalentBranch_x=5),
    "boundary line": lambda model: (model.bus("X", boundary=True), model.line("it", "AX")),
    "boundary breaker": lambda model: (model.bus("X", boundary=True), model.breaker("it", "AX")),
    "tie line": lambda model: (model.bus("X", boundary=True), model.line("it", "AX"), model.line("other", "BX")),
}
RATINGS = {
    "StaticVarCompensator_capacitiveRating": 100,
    "StaticVarCompensator_inductiveRating": -100,
    "StaticVarCompensator_slope": 0,
    "StaticVarCompensator_voltageSetPoint": 100,
    "StaticVarCompensator_sVCControlMode": "cim:SVCControlMode.voltage",
}
MOTOR = {"RotatingMachine_p": 5, "RotatingMachine_q": 1}
INJECTIONS = {
    "load": lambda model: model.load("it", "A", 5 + 1j),
    "idle load": lambda model: model.load("it", "A", 0),
    "motor": lambda model: model.add("AsynchronousMachine", "it", "A", MOTOR),
    "machine": lambda model: model.machine("it", "A", -5),
    "equivalent": lambda model: model.injection("it", "A", 5),
    "shunt": lambda model: model.shunt("it", "A"),
    "equivalent shunt": lambda model: model.add(
        "EquivalentShunt", "it", "A", EquivalentShunt_b=1e-3, EquivalentShunt_g=0
    ),
    "compensator": lambda model: model.add("StaticVarCompensator", "it", "A", {"StaticVarCompensator_q": 5}, **RATINGS),
}


def disconnect(model, terminal):
    model.state("SSH", "Terminal", terminal, ACDCTerminal_connected=False)


def injects(grid):
    return grid.buses.load_mw.any() or grid.buses.shunt_mvar.any() or grid.generators.in_service.any()


@pytest.mark.parametrize("kind", BRANCHES)
def test_a_branch_out_of_service_is_open_and_nothing_else_changes(model, read_model, kind):
    BRANCHES[kind](model)
    before = read_model(model)
    model.take_out("it")
    after = read_model(model)
    own = np.array([name.split("/")[0] == "it" for name in before.branches.id])
    assert own.any()
    assert before.branches.in_service[own].all()
    assert after.branches.in_service.tolist() == (before.branches.in_service & ~own).tolist()
    assert (after.buses.id.tolist(), after.branches.id.tolist()) == (
        before.buses.id.tolist(),
        before.branches.id.tolist(),
    )


@pytest.mark.parametrize("kind", INJECTIONS)
def test_an_injection_out_of_service_gives_nothing(model, read_model, kind):
    model.line("line", "AB")
    INJECTIONS[kind](model)
    assert injects(read_model(model))
    model.take_out("it")
    assert not injects(read_model(model))


@pytest.mark.parametrize(
    ("part", "running"), [("sending", ["receiving"]), ("receiving", ["sending"]), ("cable", ["receiving", "sending"])]
)
def test_a_dc_link_with_a_part_out_of_service_carries_nothing(model, read_model, part, running):
    model.dc_link("AB")
    assert read_model(model).generators.p_mw.tolist() == [50, -50]
    model.take_out(part)
    generators = read_model(model).generators
    assert (generators.p_mw.tolist(), generators.id[generators.in_service].tolist()) == ([0, 0], running)


def test_a_machine_with_no_status_has_that_of_its_unit(model, read_model):
    model.machine("it", "A", -5)
    model.take_out("it-unit")
    assert read_model(model).generators.in_service.tolist() == [False]


@pytest.mark.parametrize(
    ("steady", "solved", "normally", "energised", "expected"),
    [
        (None, None, False, True, False),
        (True, False, False, True, True),
        (False, True, True, True, False),
        (None, True, False, True, True),
        (None, False, True, True, False),
        (None, False, None, False, True),
    ],
)
def test_the_ssh_outranks_the_sv_and_that_the_eq(model, read_model, steady, solved, normally, energised, expected):
    model.line("it", "AB", Equipment_normallyInService=normally)
    model.state("SSH", "Equipment", "it", Equipment_inService=steady)
    model.define("SV", "SvStatus", "status", SvStatus_ConductingEquipment="#it", SvStatus_inService=solved)
    model.solve(A=1.02 * energised, B=0)
    grid = read_model(model)
    assert grid.branches.in_service[grid.branch_row["it"]] == expected


def test_buses_on_either_side_of_a_switch_out_of_service_keep_their_own_voltages(model, read_model):
    model.breaker("it", "AB")
    model.load("load", "A", 5)
    model.machine("machine", "B", -5)
    model.take_out("it")
    model.solve(A=1.02, B=0.97)
    grid = read_model(model)
    assert grid.buses.vm_pu[[row_of(grid, "A"), row_of(grid, "B")]] == pytest.approx([1.02, 0.97])


def test_a_status_that_is_neither_true_nor_false_is_refused(model, read_model):
    model.line("it", "AB")
    model.state("SSH", "Equipment", "it", Equipment_inService="no")
    with pytest.raises(InputError, match="ACLineSegment it: inService is 'no'"):
        read_model(model)
