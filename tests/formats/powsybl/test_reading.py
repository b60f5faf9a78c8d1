import io
import sys
import zipfile

import numpy as np
import pypowsybl.network as networks
import pytest

from tests.formats.powsybl.samples import UCTE
from tieline import InputError, read_grid

slow = pytest.mark.slow


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return data.getvalue()


@slow
def test_a_ucte_grid_has_its_countries_as_areas(read):
    buses = read("grid.uct", UCTE).buses
    assert sorted(zip(buses.id, buses.area, buses.name, strict=True)) == [
        ("DSUED_11", "DE", "Süd"),
        ("FNORD_11", "FR", "Nord"),
    ]


@slow
def test_a_ucte_line_to_an_x_node_is_charged_at_both_ends_like_any_other(read):
    inner = read("a.uct", UCTE).branches
    outer = read("a.uct", UCTE.replace("##ZFR", "##ZXX").replace("FNORD", "XNORD")).branches
    np.testing.assert_allclose(inner.end_admittance, [[50e-6j * 380**2 / 100]] * 2)
    np.testing.assert_allclose(outer.end_admittance, inner.end_admittance)


@slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["a.uct", "a.xiidm"])
def test_a_file_saved_on_windows_reads_the_same(read, assert_same, name, encoding):
    text = UCTE if name == "a.uct" else networks.load_from_string("a.uct", UCTE).save_to_string()
    assert_same(read(name, text.replace("\n", "\r\n").encode(encoding)), read(name, text))


@slow
def test_cgmes_may_be_a_folder_or_a_zip_of_zips(read, tmp_path):
    data = networks.create_ieee14().save_to_binary_buffer("CGMES").read()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        archive.extractall(tmp_path / "model" / "profiles")
        files = {name: archive.read(name) for name in archive.namelist()}
    nested = zipped({f"in/{name}.zip": zipped({name.upper(): text}) for name, text in files.items()})
    for grid in read_grid(tmp_path / "model"), read("nested.ZIP", nested):
        assert (len(grid.buses), len(grid.branches), grid.buses.load_mw.sum()) == (14, 20, pytest.approx(259))
    with pytest.raises(InputError, match="no SSH file"):
        read("part.zip", zipped({name: text for name, text in files.items() if "SSH" not in name}))


@slow
def test_a_network_in_per_unit_reads_the_same_and_is_left_so(assert_same):
    network = networks.create_micro_grid_be_network()
    grid = read_grid(network)
    network.per_unit = True
    assert_same(read_grid(network), grid)
    assert network.per_unit


@slow
def test_tap_ranges_end_where_the_tap_changers_do():
    network = networks.create_four_substations_node_breaker_network()
    before = read_grid(network)
    row = before.branch_row["TWT"]
    for kind, column, limits in ("ratio", "tap", "tap_{}"), ("phase", "shift_deg", "shift_{}_deg"):
        reached = []
        for position in getattr(network, f"get_{kind}_tap_changers")().loc["TWT", ["low_tap", "high_tap"]]:
            getattr(network, f"update_{kind}_tap_changers")(id="TWT", tap=int(position))
            reached.append(getattr(read_grid(network).branches, column)[row])
        expected = [getattr(before.branches, limits.format(end))[row] for end in ("min", "max")]
        np.testing.assert_allclose(sorted(reached), expected)


@slow
@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.uct", "nodes", "not a UCTE file"),
        ("a.uct", UCTE.replace("FNORD_11 1", "FWEST_11 1"), "FWEST_11"),
        ("a.xiidm", "<a>", "cannot be read as XIIDM"),
        ("a.xml", '<rdf xmlns:cim="http://iec.ch/TC57/CIM100#"/>', "give the folder or zip"),
        ("a.zip", "text", "cannot be unpacked"),
        ("a.zip", zipped({"a.txt": ""}), "holds no CGMES files"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_wrong_file_is_refused_with_its_cause(read, name, contents, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(name, contents)


def test_a_missing_extra_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"pip install 'tieline\[powsybl\]'"):
        read("a.uct", UCTE)
