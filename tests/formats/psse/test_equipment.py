"""Each kind of equipment, against PSS/E's own model of it."""

import numpy as np
import pytest

import tieline
from tests.formats.psse.cases import admittance_matrix, raw, sections_of, transformer, two_windings, winding
from tieline.formats.balance import mismatches
from tieline.model.matrices import admittances

COLUMNS = "kind", "bus", "value", "sigma"
IMPEDANCE = 0.002 + 0.08j
NODES = """5,'Süd',0.0,0.0,0.1
1,'bar',2,1
2,'line',2,1
3,'transformer',2,1
4,'bar',3,1
5,'loads',3,1
0
1,2,'1 ','',2,1,1,0.0001
1,3,'1 ','',2,0,1,0.0001
4,5,'1 ','',2,2,1,0.0001
0
2,2,'B',1,'1 '
2,3,'2',3,'1 '
3,5,'L','1 '
3,5,'L','2 '
0
"""


def reduced(grid):
    """The admittances between the first three buses, with the others eliminated."""
    matrix = admittances(grid).bus.toarray()
    return matrix[:3, :3] - matrix[:3, 3:] @ np.linalg.solve(matrix[3:, 3:], matrix[3:, :3])


def star(version=33, status=1, windings=None, impedances="0.01,0.3,50,0.02,0.5,50,0.03,0.6,50", zcod=0):
    windings = windings or [{"ratio": 1.05}, {"ratio": 0.97, "shift": 0}, {"ratio": 1.02, "shift": -30}]
    head = f"1,2,3,'A ',1,1,1,0.004,-0.02,2,'Star',{status},{'0,1.0,' * 4}'YNyn0d1',{zcod}\n{impedances},1.01,-1.5\n"
    return head + "\n".join(winding(version, **each) for each in windings)


def star_matrix(legs, ratios=(1.05, 0.97, 1.02), shifts=(3, 0, -30), out=()):
    matrix = np.zeros((7, 7), complex)
    for k in range(3):
        ends = [4 + k if k in out else k, 3]
        matrix[np.ix_(ends, ends)] += two_windings(legs[k], ratios[k], 1, shifts[k], (0.004 - 0.02j) * (k == 0))
    inner = [3, *(4 + k for k in out)]
    outer = matrix[:3, inner] @ np.linalg.solve(matrix[np.ix_(inner, inner)], matrix[inner, :3])
    return admittance_matrix(np.zeros((2, 2))) + matrix[:3, :3] - outer


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"second": "0.96,0", "magnetising": "0.003,-0.01"}, (IMPEDANCE, 1.05, 0.96, 3, 0.003 - 0.01j)),
        ({"codes": "2,1,1", "ratio": 241.5, "second": "110.4,0"}, (IMPEDANCE, 1.05, 0.96, 3)),
        ({"codes": "2,1,1", "ratio": "", "second": ",0"}, (IMPEDANCE, 1, 1, 3)),
        ({"codes": "3,1,1", "kv": 220, "second": "1.0,121"}, (IMPEDANCE, 1.05 * 220 / 230, 121 / 115, 3)),
        ({"codes": "3,1,1"}, (IMPEDANCE, 1.05, 1, 3)),
        ({"ratio": 0}, (IMPEDANCE, 1, 1, 3)),
        ({"codes": "1,2,1", "impedance": "0.008,0.32,200"}, (IMPEDANCE, 1.05, 1, 3)),
        ({"codes": "1,3,1", "impedance": "6e6,0.05,200"}, ((0.03 + 0.04j) / 4, 1.05, 1, 3)),
        ({"codes": "1,1,2", "magnetising": "3e5,0.005", "kv": 460}, (IMPEDANCE, 1.05, 1, 3, (0.006 - 0.008j) / 4)),
    ],
)
def test_a_transformer_in_each_of_its_units(read, fields, expected):
    grid = read(raw(transformer=transformer(**fields)))
    np.testing.assert_allclose(reduced(grid), admittance_matrix(two_windings(*expected)), rtol=1e-12)


@pytest.mark.parametrize(
    ("version", "table", "factor"),
    [
        (33, "4, 0.9,0.8, 1.0,1.0, 1.1,1.4, 0,0", 1.2),  # by the ratio, 1.05
        (33, "4, -10,2.0, 0,1.0, 12,3.0", 1.5),  # by the shift, 3 degrees
        (33, "4, 0.9,0.8, 1.0,1.1", 1.1),
        (33, "4, 0.4,0.5, 1.0,1.0, 1.6,2.2", 1.1),  # wide, but the winding controls its ratio
        (35, "4, -30,1.5,0, 0,1.0,0\n6,2.0,0, 0,0,0", 1.5),
        (35, "4, 0.9,0.8,0, 1.0,1.0,0, 1.1,1.4,0.2, 0,0,0", 1.2 + 0.1j),
        (
            35,
            "3, 0.9,7,0, 1.1,7,0, 0,0,0\n4" + "".join(f", {at},2,0" for at in range(-6, 0)) + "\n0,1,0, 6,2,0, 0,0,0",
            1.5,
        ),
        (35, "3" + "".join(f", {at},7,0" for at in range(6)) + "\n4, 0.9,1.3,0, 1.1,1.3,0", 1.3),
    ],
)
def test_an_impedance_correction_table_is_applied(read, version, table, factor):
    grid = read(raw(version, transformer=transformer(version, table=4), impcor=table))
    np.testing.assert_allclose(reduced(grid), admittance_matrix(two_windings(IMPEDANCE * factor, 1.05, 1, 3)))


def test_an_old_version_names_its_correction_table_in_the_adjustment(read):
    grid = read(raw(23, adjustment="2,3,'1 ',3,1.1,0.9,1.05,0.95,0.00625,4", impcor="4, 1.0,1.0, 1.1,1.4"))
    np.testing.assert_allclose(reduced(grid), admittance_matrix(two_windings(IMPEDANCE * 1.2, 1.05, 1, 3)))


def test_a_missing_correction_table_is_noted(read):
    assert read(raw(transformer=transformer(table=4))).notes == (
        "line 19: its impedance is not corrected, since the case has no table 4",
    )


def test_a_tap_changer_has_its_range(read):
    stepless = read(raw(transformer=transformer(ratio=1.051, second="0.8,0"))).branches
    assert [stepless.tap_min[2], stepless.tap_max[2], stepless.tap_step[2]] == pytest.approx([1.125, 1.375, 0])
    shifter = read(raw(transformer=transformer(control=-3, limits="20,-10"))).branches
    assert [shifter.shift_min_deg[2], shifter.shift_max_deg[2], shifter.tap_max[2]] == [-10, 20, np.inf]


@pytest.mark.parametrize(("status", "out"), [(1, ()), (2, (1,)), (3, (2,)), (4, (0,))])
def test_three_windings_are_a_star(read, status, out):
    grid = read(raw(transformer=star(status=status)))
    assert grid.buses.id[grid.buses.junction].tolist() == ["T-1-2-3-A/star", *(f"T-1-2-3-A/{k + 1}/open" for k in out)]
    assert grid.branches.id[2:].tolist() == ["T-1-2-3-A/1", "T-1-2-3-A/2", "T-1-2-3-A/3"]
    np.testing.assert_allclose(reduced(grid), star_matrix([0.01 + 0.2j, 0.1j, 0.02 + 0.4j], out=out), atol=1e-12)


def test_three_windings_out_of_service(read):
    assert not read(raw(transformer=star(status=0))).branches.in_service[2:].any()


@pytest.mark.parametrize(
    ("zcod", "legs"), [(0, [0.02 + 0.4j, 0.1j, 0.02 + 0.4j]), (1, [0.015 + 0.35j, 0.005 + 0.25j, 0.015 + 0.25j])]
)
def test_a_table_corrects_a_winding_or_the_impedance_between_two(read, zcod, legs):
    windings = [{"table": 4}, {"ratio": 0.97, "shift": 0}, {"ratio": 1.02, "shift": -30}]
    grid = read(raw(35, transformer=star(35, windings=windings, zcod=zcod), impcor="4, 0.9,2,0, 1.1,2,0"))
    np.testing.assert_allclose(reduced(grid), star_matrix(legs), atol=1e-12)


def test_a_winding_with_no_impedance_is_a_switch(read):
    grid = read(raw(transformer=star(impedances="0,0.2,50,0,0.4,50,0,0.6,50")))
    assert grid.branches.id[grid.branches.is_switch].tolist() == ["T-1-2-3-A/2"]
    stiff = read(raw(transformer=star(impedances="0,0.2000001,50,0,0.4000001,50,0,0.6,50")))
    np.testing.assert_allclose(mismatches(grid).excess[1:3], mismatches(stiff).excess[1:3], rtol=1e-5)


def test_a_bypassed_line_of_version_36_is_a_switch(read):
    line = sections_of(36)["branch"].splitlines()[0]
    assert [
        read(raw(36, branch=line + rest)).branches.is_switch[0] for rest in (",1,2,0.0", ",0,1,0.0", ",1,2.00")
    ] == [1, 0, 0]


def test_a_load_draws_its_parts_at_the_stored_voltage(read):
    grid = read(raw(35, load="3,'1',1,9,7,10,1,20,2,40,-4,7,1,0,5,0.5,1\n2,'1',1,9,7,10,1,0,0,0,0,7,1,0,5,0.5,0"))
    expected = [0, 10 + 1j, 10 + 1j + (20 + 2j) * 0.98 + (40 + 4j) * 0.98**2 - 5 - 0.5j]
    assert grid.buses.load_mw + 1j * grid.buses.load_mvar == pytest.approx(expected)
    assert "depends on voltage" in grid.notes[0]


@pytest.mark.parametrize(
    ("sections", "injects"),
    [
        ({"load": "2,'1',1,9,7,0,0"}, True),
        ({"load": "2,'1',1,9,7,5,1\n2,'2',1,9,7,-5,-1"}, True),
        ({"load": "2,'1',0,9,7,5,1"}, False),
        ({"indmach": "2,'1',1"}, True),
        ({"indmach": "2,'1',0"}, False),
        ({"gne": "'G','MODEL',1,2,11,1,0\n1,7,2\n" + "0," * 9 + "0\n0\n0"}, True),
        ({"mtdc": "'M',1,1,1,1\n2,2,10,8\n1,2\n1,1,'1',1,2.0"}, True),
        ({"mtdc": "'M',1,1,1,0\n2,2,10,8\n1,2\n1,1,'1',1,2.0"}, False),
    ],
)
def test_equipment_that_is_idle_or_unmodelled_is_no_zero_injection(read, sections, injects):
    grid = read(raw(**sections))
    rows = [("vm", bus, 1.0, 0.01) for bus in "123"] + [(kind, bus, -20, 0.1) for kind in "pq" for bus in "23"]
    scan = tieline.read_measurements([dict(zip(COLUMNS, row, strict=True)) for row in rows], grid)
    result = tieline.estimate(grid, scan, method="central", zero_injection=True, bad_data="off")
    assert result.buses.p_mw[1] == pytest.approx(-20 * injects, abs=0.5)


def test_an_idle_load_does_not_energise_its_island(read):
    grid = read(raw(load="3,'1',1,9,7,0,0", transformer=""))
    rows = [("vm", "1", 1.0, 0.01), ("p", "2", 0, 0.1), ("q", "2", 0, 0.1)]
    scan = tieline.read_measurements([dict(zip(COLUMNS, row, strict=True)) for row in rows], grid)
    assert [finding.kind for finding in tieline.estimate(grid, scan).findings] == ["dead"]


def test_a_switched_shunt_out_of_service_adds_nothing(read):
    assert read(raw(swshunt="3,1,0,0,1.05,0.95,0,100.0,' ',7.5")).buses.shunt_mvar[2] == 0


@pytest.mark.parametrize(
    ("fields", "expected", "words"),
    [
        ("-9,9,1.03,0", (True, 1.03, -9, 9), "lower limit is above its upper one"),
        ("9,-9,1.03,0,100,0,1,0,0,1,1,100,-5,0", (True, 1.03, -9, 9), "lower limit is above its upper one"),
        ("9,-9,1.03,3", (True, 1.02, -9, 9), "regulates a remote bus"),
        ("Inf,-Inf,230,0", (False, 1, -np.inf, np.inf), "outside 0.5 to 1.5 p.u."),
    ],
)
def test_a_generator_that_is_not_as_ours_is_noted(read, fields, expected, words):
    grid = read(raw(generator=f"1,'1',61,4,{fields}"))
    unit = grid.generators
    assert (unit.regulates[0], unit.vm_pu[0], unit.q_min_mvar[0], unit.q_max_mvar[0]) == expected
    assert [words in note and note.startswith("line 14:") for note in grid.notes] == [True]


@pytest.mark.parametrize(
    ("order", "amperes"), [("1,10.0,202.0", 400), ("1,10.0,-200.4", 400), ("2,10.0,400", 400), ("0,10.0,200", 0)]
)
def test_a_two_terminal_line_follows_its_order(read, order, amperes):
    """VSCHD is 501 kV at the inverter, so 400 A leave the rectifier at 505 kV."""
    converter = "{},2,90,5,0,0,230,0.9,1.0"
    units = read(raw(dc=f'"LINK A  ",{order},501.0\n{converter.format(1)}\n{converter.format(2)}')).generators
    assert units.id[1:].tolist() == ["LccConverter-1-LINK A", "LccConverter-2-LINK A"]
    assert units.p_mw[1:] == pytest.approx(np.array([-0.505, 0.501]) * amperes)
    # With no overlap, the power factor is the DC voltage over that at no load.
    power_factor = np.array([505 / 1.02, 501 / 1.01]) / (2 * 3 * np.sqrt(2) / np.pi * 230 * 0.9)
    assert units.q_mvar[1:] == pytest.approx(-np.abs(units.p_mw[1:]) * np.tan(np.arccos(power_factor)), rel=1e-4)


def test_a_voltage_source_line_has_its_losses(read):
    units = read(raw(vsc="'V',1,2.0\n1,1,1,100.0,1.04,0,0,700\n3,2,2,48.5,0.8,500,1.0,0")).generators
    # 500 A carry 48.5 MW to the load, and losses of 1 MW at its converter and 0.5 MW in the line.
    assert units.p_mw[1:] == pytest.approx([-50.7, 48.5], abs=0.02)
    assert (units.regulates[1:].tolist(), units.vm_pu[1], units.q_mvar[2]) == (
        [True, False],
        1.04,
        pytest.approx(36.375),
    )


def test_facts_devices(read):
    rest = "1.015,50,100,0.9,1.1,1,0,0.05,100,7,0.001,-0.02"
    grid = read(raw(facts=f"'A',3,0,1,0,0,{rest}\n'B',1,2,1,35,4,{rest}\n'C',1,2,3,0,0,{rest}"))
    units = {
        unit["id"]: (unit["bus"], unit["p_mw"], unit["q_mvar"], unit["regulates"]) for unit in grid.generators.records()
    }
    assert units["FactsDevice-A"] == (2, 0, 0, True)
    assert (units["FactsDevice-B"], units["FactsDevice-B/series"]) == ((0, -35, 0, True), (1, 35, 4, False))
    assert grid.branches.x_pu[grid.branch_row["FactsDevice-C"]] == -0.02


@pytest.mark.parametrize(("version", "device"), [(35, "0," * 12 + "0,1"), (36, "'SET',0,1")])
def test_a_substation_divides_buses_into_nodes(read, version, device):
    grid = read(raw(version, substation=NODES, sysswd=f"1,2,'@1',0.0001,{device}"))
    buses, branches = grid.buses, grid.branches
    assert buses.id.tolist() == ["1", "2", "2/2", "2/3", "3", "3/5", "3/6"]
    assert buses.id[~buses.junction].tolist() == ["1", "3/5", "3/6"]
    assert buses.load_mw[grid.bus_row["3/5"]] == buses.load_mw.sum() == 60
    ends = zip(buses.id[branches.from_bus], buses.id[branches.to_bus], branches.in_service, strict=True)
    assert dict(zip(branches.id, ends, strict=True)) == {
        "L-1-2-1": ("1", "2/2", True),
        "L-1-2-2": ("1", "2", False),
        "T-2-3-1": ("2/3", "3", True),
        "VL2-Sw-1-2-1": ("2", "2/2", True),
        "VL2-Sw-1-3-1": ("2", "2/3", False),
        "VL3-Sw-4-5-1": ("3", "3/5", True),
        "S-1-2-@1": ("1", "2", False),
        "VL3/5-6": ("3/5", "3/6", True),
    }


def test_all_that_ends_at_a_node_out_of_service_is_dead(read):
    grid = read(raw(35, substation=NODES.replace("'loads',3,1", "'loads',3,0")))
    assert grid.buses.id[~grid.buses.in_service].tolist() == ["3/5", "3/6"]
    lone = read(raw(35, substation="5,'S'\n1,'n',3,1\n2,'n',3,0\n0\n0\n3,2,'L','1'\n0")).buses
    assert lone.load_mw[lone.in_service].sum() == 0


def test_a_terminal_of_nothing_is_noted(read):
    [note] = read(raw(35, substation=NODES.replace("'L','2 '", "'L','9 '"))).notes
    assert "names equipment that the case does not have" in note


def test_converters_that_regulate_a_remote_bus_hold_their_own(read):
    facts = "'A',3,0,1,0,0,1.05,50,100,0.9,1.1,1,0,0.05,100,7,0,0,0,1"
    vsc = "'V',1,2.0\n1,1,2,100.0,1.0\n2,2,1,5,1.06,0,0,0,0,0,1,99,-99,3"
    units = read(raw(facts=facts, vsc=vsc)).generators
    assert units.vm_pu[units.regulates].tolist() == [1.03, 0.98, 1.01]


@pytest.mark.parametrize("version", [33, 35])
def test_a_wind_machine_with_a_fixed_power_factor_does_not_regulate(read, version):
    machine = sections_of(version)["generator"] + ",0" * (version == 35) + ",7,1.0" * 4
    assert [read(raw(version, generator=f"{machine},{mode},0.95")).generators.regulates[0] for mode in (1, 3)] == [1, 0]


def test_a_bus_whose_nodes_have_no_switch_stays_whole(read, assert_same):
    substation = "5,'S',0,0,0.1\n1,'n',3,1\n0\n0\n3,1,'L','1 '\n3,1,'2',2,'1 '\n0"
    assert_same(read(raw(34, substation=substation)), read(raw(34)))
