import json

import pandas as pd
import pytest

from tieline import InputError, read_measurements, read_series
from tieline.formats import measurement_records, parse_measurements, write_measurements

READING = {"kind": "p", "bus": "1", "value": 1, "sigma": 1}
NAMES = ["=1+1", "007", "1.50", " Süd, West ", "'quoted", "north", "North", ""]


def readings(sources, key="source"):
    return [READING | {"id": f"m{row}", key: source} for row, source in enumerate(sources)]


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_a_source_is_written_and_read_back_as_typed(grid, tmp_path, suffix):
    write_measurements(read_measurements(readings(NAMES), grid), tmp_path / f"scan.{suffix}")
    assert read_measurements(tmp_path / f"scan.{suffix}", grid).source.tolist() == NAMES


@pytest.mark.parametrize("heading", ["source", "RTU", "rtu id", "PMU_ID", "Feed"])
def test_a_frame_and_a_workbook_give_sources_under_any_of_their_names(grid, tmp_path, heading):
    frame = pd.DataFrame(readings(["007", 12, None], heading))
    frame.to_excel(tmp_path / "scan.xlsx", index=False)
    for table in frame, tmp_path / "scan.xlsx":
        assert read_measurements(table, grid).source.tolist() == ["007", "12", ""]


def test_spellings_of_a_missing_value_are_no_source_and_need_no_column(grid):
    scan = read_measurements(readings(["N/A", "-", "null", "#N/A", " ", None, float("nan")]), grid)
    assert set(scan.source) == {""}
    assert "source" not in measurement_records(scan)[0]


def test_a_source_in_a_doubtful_code_page_is_read_with_a_warning(grid, caplog):
    text = "kind,bus,value,sigma,source\np,1,1,1,{0}\nq,1,1,1,{0}\np,2,1,1,{1}\n".format("Север", "Юг")
    first, second, third = parse_measurements(text.encode("cp1251"), grid, form="csv", source="scan").source
    assert first == second != third
    assert "was read as cp1252: if source" in caplog.text


def test_two_columns_of_sources_are_refused_by_name(grid):
    with pytest.raises(InputError, match="'source' appears twice, as 'rtu' and 'pmu'"):
        parse_measurements(b"kind,bus,value,sigma,rtu,pmu\np,1,1,1,a,b\n", grid, form="csv", source="scan")


def test_a_frames_index_gives_no_source_whatever_it_holds(grid):
    frame = pd.DataFrame([READING | {"rtu": ("a", 1), "pmu": "b", "id": "m"}]).set_index(["rtu", "pmu", "id"])
    scan = read_measurements(frame, grid)
    assert (scan.id.tolist(), scan.source.tolist()) == (["m"], [""])


def test_a_source_may_change_in_a_series_and_holds_where_a_meter_has_no_row(grid):
    rows = [
        READING | {"id": name, "time": f"2026-01-01T00:0{minute}", "source": source}
        for minute, sources in enumerate([("main", "x"), ("spare", "x"), ("spare",), ("", "y")])
        for name, source in zip("ab", sources, strict=False)
    ]
    scans = read_series(rows, grid)
    assert [scan.source.tolist() for scan in scans] == [["main", "x"], ["spare", "x"], ["spare", "x"], ["", "y"]]
    assert scans[0].plan != scans[1].plan == scans[2].plan
    assert parse_measurements(json.dumps(rows).encode(), grid, form="json", source="scan").source.tolist() == ["", "y"]
