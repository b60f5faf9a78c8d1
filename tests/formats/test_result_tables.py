import csv
import sys
from dataclasses import replace

import pytest

from tieline import InputError, estimate
from tieline.console.result_files import write_result
from tieline.formats import read_grid, workbook_writer
from tieline.model.result import Finding, Noise
from tieline.simulation.meters import simulate

NAMES = ["=1+1", "@SUM(A1)", "#N/A", "bell\a\uffff", "007"]


@pytest.fixture(scope="module")
def result():
    grid = read_grid("ieee14")
    scan = simulate(grid)
    result = estimate(grid, scan.replace(id=[*NAMES, *scan.id[5:]]), uncertainty=False)
    return replace(result, findings=[Finding("kind", None, "=HYPERLINK(1)")], noise=Noise(1.3, 0.017, 0.004))


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def sheets(path):
    from openpyxl import load_workbook

    return {sheet.title: list(sheet.rows) for sheet in load_workbook(path)}


def test_csv_has_a_file_for_each_table_and_loses_no_column(result, tmp_path):
    write_result(result, tmp_path / "r.csv")
    assert [float(row["vm_pu"]) for row in rows(tmp_path / "r.csv")] == result.buses.vm_pu.tolist()
    assert rows(tmp_path / "r.csv")[0]["vm_sigma_pu"] == ""
    assert list(rows(tmp_path / "r.branches.csv")[0]) == list(result.branches.columns())
    assert [row["id"] for row in rows(tmp_path / "r.measurements.csv")[:2]] == ["'=1+1", "'@SUM(A1)"]
    assert rows(tmp_path / "r.findings.csv") == [{"kind": "kind", "element": "", "message": "'=HYPERLINK(1)"}]
    [summary] = rows(tmp_path / "r.summary.csv")
    assert [summary.pop(key) for key in ("meter_scale", "admittance_share", "timing_share")] == [
        "1.3",
        "0.017",
        "0.004",
    ]
    assert set(summary) == {*result.summary(), "messages", "bytes"} - {"traffic", "noise"}


def test_csv_replaces_a_summary_that_has_no_noise(result, tmp_path):
    headings = {*result.summary(), "messages", "bytes"} - {"traffic", "noise"}
    (tmp_path / "r.summary.csv").write_text(",".join(headings) + "\n")
    write_result(result, tmp_path / "r.csv")
    assert rows(tmp_path / "r.summary.csv")[0]["meter_scale"] == "1.3"


def test_csv_replaces_an_earlier_result_but_no_other_file(result, tmp_path):
    write_result(result, tmp_path / "r.csv")
    write_result([replace(result, time=time) for time in "ab"], tmp_path / "r.csv")
    assert [row["time"] for row in rows(tmp_path / "r.branches.csv")] == ["a"] * 20 + ["b"] * 20
    (tmp_path / "s.branches.csv").write_text("mine")
    with pytest.raises(InputError, match="holds something else"):
        write_result(result, tmp_path / "s.csv")
    assert [file.read_text() for file in tmp_path.glob("s.*")] == ["mine"]


def test_a_workbook_keeps_numbers_as_numbers_and_text_as_text(result, tmp_path):
    write_result(result, tmp_path / "r.xlsx")
    book = sheets(tmp_path / "r.xlsx")
    assert list(book)[:5] == ["summary", "findings", "buses", "branches", "measurements"]
    assert [cell.value for cell in book["summary"][1][-3:]] == [1.3, 0.017, 0.004]
    at = [cell.value for cell in book["buses"][0]].index("vm_pu")
    assert [row[at].value for row in book["buses"][1:]] == pytest.approx(result.buses.vm_pu, abs=1e-14)
    ids = [row[0] for row in book["measurements"][1:6]]
    assert [cell.value for cell in ids] == [*NAMES[:3], r"bell\x07\uffff", "007"]
    assert {cell.data_type for cell in [*ids, book["findings"][1][2]]} == {"s"}


def test_a_long_table_goes_on_in_further_sheets(result, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook_writer, "MOST_ROWS", 10)
    write_result(result, tmp_path / "r.xlsx")
    book = sheets(tmp_path / "r.xlsx")
    assert [row[0].value for name in ("buses", "buses 2") for row in book[name][1:]] == result.buses.id.tolist()
    assert "branches 3" not in book


def test_a_data_frame_is_a_copy(result):
    frame = result.buses.to_frame()
    assert frame["vm_pu"].tolist() == result.buses.vm_pu.tolist()
    frame.loc[0, "vm_pu"] = 9
    assert result.buses.vm_pu[0] < 2


def test_a_missing_extra_is_named(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"tieline\[frames\]"):
        result.buses.to_frame()
    with pytest.raises(InputError, match=r"tieline\[excel\]"):
        write_result(result, tmp_path / "r.xlsx")
