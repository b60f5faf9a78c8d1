"""Every version, and every way of writing one, gives the same grid."""

import re
import sys

import numpy as np
import pytest

from tests.formats.psse.cases import VERSIONS, admittance_matrix, raw, rawx, sections_of, transformer
from tieline import InputError
from tieline.model.matrices import admittances

RAW = raw()


def assert_is_the_case(grid):
    buses, branches, generators = grid.buses, grid.branches, grid.generators
    assert (grid.name, grid.base_mva) == ("case", 50)
    assert [list(column) for column in (buses.id, buses.name, buses.area, buses.base_kv, buses.reference)] == [
        ["1", "2", "3"],
        ["North", "Süd", "Town"],
        ["4", "4", "9"],
        [230, 230, 115],
        [True, False, False],
    ]
    assert (buses.vm_pu.tolist(), buses.va_deg.tolist()) == ([1.02, 1.01, 0.98], [0, -2, -6])
    assert (buses.load_mw + 1j * buses.load_mvar).tolist() == [0, 0, 60 + 15j]
    assert (branches.id.tolist(), branches.in_service.tolist()) == (["L-1-2-1", "L-1-2-2", "T-2-3-1"], [1, 0, 1])
    assert branches.rating_mva.tolist() == [250] * 3
    assert [branches.tap_min[2], branches.tap_max[2], branches.tap_step[2]] == pytest.approx([0.9, 1.1, 0.00625])
    assert list(generators.records()[0].values()) == ["B1-G1", 0, 61, 4, 1.03, True, -150, 200, True]
    np.testing.assert_allclose(admittances(grid).bus.toarray(), admittance_matrix(), rtol=1e-13)


@pytest.mark.parametrize("version", VERSIONS)
def test_each_version_reads_without_pypowsybl(read, monkeypatch, version):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert_is_the_case(grid := read(raw(version)))
    assert grid.notes == ()


def test_rawx_names_its_fields_in_any_order(read):
    assert_is_the_case(grid := read(rawx(), "case.rawx"))
    assert grid.notes == ()
    assert read(rawx(novelty=("a", [[1]])), "case.rawx").notes == ("not read: the table novelty",)


@pytest.mark.parametrize("version", [23, 26, 29, 30, 31, 32, 33])
def test_a_version_that_is_not_stated_is_told_from_the_layout(read, version):
    text = raw(version).replace(f", {version}, 0, 0, 60.0", "")
    assert_is_the_case(grid := read(text))
    assert "version is not stated" in grid.notes[0]
    assert read(text.replace("made for", f"PSS/E-{version}.0")).notes == ()


def test_a_file_that_two_versions_read_differently_is_refused(read):
    lines = "1,2,'1',0.01,0.1,0,0,0,0,0,0,0,0,0,0,1"  # in service as version 26, and open as version 30
    with pytest.raises(InputError, match="line 1: the RAW version is not stated, and may be 30 or 26"):
        read(raw(26, branch=lines, adjustment="", swshunt="", zone="", owner="").replace(", 26, 0, 0, 60.0", ""))


def test_late_files_of_version_29_have_the_next_layout_of_switched_shunts(read):
    assert_is_the_case(read(raw(29, swshunt=sections_of(30)["swshunt"])))


@pytest.mark.parametrize(
    "rewrite",
    [
        pytest.param(lambda text: text.replace("'", '"'), id="double quotes"),
        pytest.param(lambda text: text.replace(",", " "), id="blanks"),
        pytest.param(lambda text: text.replace(",", " ,\t"), id="blanks and commas"),
        pytest.param(lambda text: text.replace("\n1,2,", "\n1,-2,"), id="a metered end"),
        pytest.param(lambda text: text.replace("first title\n\n", ""), id="no titles"),
        pytest.param(lambda text: text.replace("first title\n\n", "one\n"), id="one title"),
        pytest.param(lambda text: text.replace("first title\n\n", "14 bus 'case, 1962\n 0\n"), id="odd titles"),
        pytest.param(lambda text: text.replace("first title\n", "2024 'Peak'\n2024 7 15 1 30 0 1 0 0"), id="dates"),
        pytest.param(lambda text: text.replace("7,'ZONE'", "0,'NONE'\n7,'OWNERS'   '"), id="odd zones"),
        pytest.param(lambda text: "@! IC\n\n" + text.replace("\n3,", "\n@! I\n\n / remark\n3,"), id="comments"),
        pytest.param(lambda text: text.replace(",7,1.0\n", ",7,1.0 / it's /* */\n"), id="a quote in a comment"),
        pytest.param(lambda text: text.replace("0.08", "8.0D-2"), id="Fortran's exponent"),
        pytest.param(lambda text: re.sub(" / END.*", "", text), id="bare zeros"),
        pytest.param(lambda text: text.replace("0 / END", " 0 END"), id="no slash"),
        pytest.param(lambda text: text.partition("0 / END OF swshunt")[0] + "Q", id="an early Q"),
        pytest.param(lambda text: text.removesuffix("Q\n"), id="no Q"),
        pytest.param(lambda text: text.replace("'1 ',1,1,1,0,0,2,'T',1,", ",,,,,,,,,"), id="defaults"),
        pytest.param(lambda text: text.replace("\n", "\r"), id="CR"),
        *(
            pytest.param(lambda text, name=name: text.replace("\n", "\r\n").encode(name), id=name)
            for name in ("utf-8-sig", "utf-16", "cp1252")
        ),
    ],
)
@pytest.mark.parametrize("version", [33, 35])
def test_other_ways_of_writing_a_file(read, rewrite, version):
    assert rewrite(raw(version)) != raw(version)
    assert_is_the_case(grid := read(rewrite(raw(version))))
    assert grid.notes == ()


def test_the_settings_of_version_34_may_be_left_out(read):
    assert_is_the_case(read(re.sub("GENERAL.*SYSTEM-WIDE DATA\n", "", raw(34), flags=re.DOTALL)))


@pytest.mark.parametrize("name", ["O'HARE", "A/B, C", "FARMERS' MILL", "TAP '85", 'THE "OLD"'])
def test_a_name_may_hold_quotes_commas_and_slashes(read, name):
    assert read(RAW.replace("North", name)).buses.name[0] == name


def test_ids_keep_blanks_before_them_and_are_in_order(read):
    lines = "\n".join(
        f"{ends},{circuit},0,0.1" for ends, circuit in [("2,1", "10"), ("2,1", "' 1'"), ("2,1", "9"), ("1,2", "")]
    )
    assert read(raw(branch=lines)).branches.id.tolist() == ["L-1-2-1", "L-2-1- 1", "L-2-1-9", "L-2-1-10", "T-2-3-1"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (raw(load="8,'1',1,1,1,5,1"), "line 8: left out, since the case has no bus 8"),
        (raw(branch="1,2,'1',0,0.1\n2,8,'1',0,0.1"), "line 17: left out, since the case has no bus 8"),
        (raw(branch="1,2,'1',0,0.1\n1,2,'1',0,0.2"), "line 17: has the id of an earlier branch; both are kept"),
        (RAW.replace("3,'Town'", "3,'Old',1,1\n3,'Town'"), "line 7: replaces an earlier record"),
        (RAW + "3,'1',1,1,1,5,1\n", "line 43: this and what follows lie past the end"),
        (RAW.partition("7,'OWNER'")[0], "the file ends before its owner data, with no Q; it may have been cut short"),
    ],
    ids=lambda value: value[:40].replace("\n", " "),
)
def test_no_record_is_dropped_in_silence(read, text, words):
    [note] = read(text).notes
    assert words in note


def test_parallel_branches_with_one_id_are_both_kept(read):
    branches = read(raw(branch="1,2,'1',0,0.1\n1,2,'1',0,0.2")).branches
    assert dict(zip(branches.id[:2], branches.x_pu[:2], strict=True)) == {"L-1-2-1": 0.1, "L-1-2-1#2": 0.2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a PSS/E case: the file is empty"),
        ("Header\n", "line 1: not a PSS/E case"),
        (RAW.replace(" 33,", " 28,"), "line 1: RAW version 28 cannot be read"),
        (RAW.replace("0, 50.0", "1, 50.0"), "line 1: this holds changes to another case"),
        (RAW.replace("0, 50.0", "0, 0"), "line 1: sbase must be a positive number"),
        (RAW.replace("230,3", "high,3"), "line 4: baskv must be a number, not 'high'"),
        (RAW.replace("230,3", "230,7"), "line 4: a bus's type must be 1, 2, 3 or 4, not 7"),
        (RAW.replace("'Town'", "'Town"), "line 6: a quote is not closed"),
        (RAW.replace("60.0,15.0", "nan,15.0"), "line 8: pl must be a number"),
        (RAW.replace("60.0,15.0", "1e999,15.0"), "line 8: pl must be a finite number"),
        (RAW.replace("60.0,15.0", "6_0,15.0"), "line 8: pl must be a number"),
        (RAW.replace("3,'1 ',1,9", "3,'1 ',5,9"), "line 8: the status must be 0 or 1, not 5"),
        (raw(branch="1,2,'1',0.01"), "line 16: xpu is missing"),
        (raw(transformer=transformer(codes="4,1,1")), "line 19: cw must be from 1 to 3, not 4"),
        (raw(transformer=transformer(ratio=-1)), "line 19: a ratio must be a positive number"),
        (raw(transformer=transformer(second="")), "line 22: the transformer data end in the middle of a record"),
        (RAW.partition("1,2,'2 '")[0], "line 17: the file ends within its acline data; it may have been cut short"),
        (RAW.partition("1,2,'1 '")[0], "line 16: the file ends before its acline data"),
        (raw(35).replace(" 35,", " 33,"), "line 5: this is not how version 33 lays out bus data"),
        (raw(owner=sections_of(33)["swshunt"]), "this is not how version 33 lays out owner data"),
        (raw(34, impcor="4, 0.9,1.1, 1.1,1.2"), "in version 34 each point is a tap and the two parts of a factor"),
        (raw(36, droop=sections_of(36)["generator"]), "this is not how version 36 lays out droop data"),
        (raw(35).replace(", 35, 0, 0, 60.0", ""), "line 1: the RAW version is not stated, and none fits"),
    ],
    ids=lambda value: value[:40].replace("\n", " "),
)
def test_a_refusal_names_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"case.raw: .*{re.escape(cause)}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[]", "not a RAWX file"),
        ('{"network": {"caseid": []}}', "caseid: a table must hold the lists"),
        (rawx(load=("ibus pl", [[3, 1], [3, "much"]])), "load row 2: pl must be a number, not 'much'"),
        (rawx(subswd=("isub inode jnode", [[1, [2], 3]])), "subswd row 1: inode must be a number"),
    ],
    ids=range(4),
)
def test_a_refusal_of_rawx_names_the_table_and_the_row(read, text, cause):
    with pytest.raises(InputError, match=f"case.rawx: {cause}"):
        read(text, "case.rawx")
