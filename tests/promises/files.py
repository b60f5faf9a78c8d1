"""The files that users keep: having them written, and reading all that they hold."""

import csv
import json
import math
import shutil
from contextlib import suppress

import openpyxl

import tieline
from tests.promises.comparison import COURSE, TOLERANCE, losses
from tests.promises.running import TREE, command, read_json

# No key is left at its default, so a reader that forgets one is noticed.
EVERY_KEY = """{
  "format": 1, "name": "Every key", "credit": "Invented", "notes": ["A note"], "base_mva": 50,
  "buses": [
    {"id": "Å", "area": "north", "name": "First", "base_kv": 230, "reference": true, "shunt_mw": 1, "shunt_mvar": 2,
     "load_mw": 3, "load_mvar": 4, "vm_pu": 1.02, "va_deg": 5, "x": 6, "y": 7},
    {"id": "B", "area": "south", "base_kv": 110, "junction": true}, {"id": "C", "area": "south", "in_service": false}],
  "branches": [
    {"id": "T", "from_bus": "Å", "to_bus": "B", "r_pu": 0.01, "x_pu": 0.1, "g_pu": 0.002, "b_pu": 0.03, "tap": 1.05,
     "shift_deg": 2, "g_from_pu": 0.004, "b_from_pu": 0.005, "g_to_pu": 0.006, "b_to_pu": 0.007, "tap_step": 0.0125,
     "tap_min": 0.9, "tap_max": 1.1, "shift_min_deg": -10, "shift_max_deg": 20, "rating_mva": 80},
    {"id": "S", "from_bus": "B", "to_bus": "C", "x_pu": 0, "in_service": false}],
  "generators": [
    {"id": "G", "bus": "Å", "p_mw": 8, "q_mvar": 9, "vm_pu": 1.03, "regulates": false, "q_min_mvar": -11,
     "q_max_mvar": 12, "in_service": false}]
}"""
EVERY_KIND = """kind,bus,branch,value,sigma,unit,time,quality
vm,Å,,234.6,1,kV,2026-01-31T12:00:00Z,good
v_re,Å,,1.01,0.001,,,suspect
v_im,Å,,0.09,0.001,,,bad
va,Å,,0.1,0.001,rad,,
p,Å,T,5000,100,kW,,
q,Å,,,1,,,
im,Å,T,20,1,A,,
i_re,Å,T,0.1,0,,,
i_im,Å,T,0.2,inf,,,
ia,Å,T,30,1,,,
tap,Å,T,1.05,0.01,,,
shift,Å,T,2,0.1,,,
status,B,S,open,,,,
"""
PARTITION = "bus,area\n" + "".join(f"{bus},{1 if bus <= 5 else 2}\n" for bus in range(1, 15))
FEW_METERS = "kind,bus,branch,value,sigma\nvm,1,,1.06,0.004\np,1,1,157,1\nq,1,1,-20,1\n"
RESULTS = "result.json", "result.csv", "result.xlsx", "result.m", "result.html"
SERIES = "series.json", "series.csv", "series.xlsx"


def write_inputs(folder):
    """`grid.json` is IEEE 14 in two areas, and `scan.csv` has a bad meter."""
    folder.mkdir()
    typed = {
        "every-key.json": EVERY_KEY,
        "every-kind.csv": EVERY_KIND,
        "partition.csv": PARTITION,
        "few.csv": FEW_METERS,
    }
    for name, text in typed.items():
        (folder / name).write_text(text, encoding="utf-8")
    shutil.copy(TREE / "cases/linear/sihag14.json", folder / "linear.json")
    grid = folder / "grid.json"
    command("convert", folder / "every-key.json", folder / "converted.json")
    command("convert", "ieee14", grid, "--areas", folder / "partition.csv")
    command("convert", grid, folder / "grid.m")
    command("simulate", grid, "--out", folder / "scan.csv", "--gross-errors", 1, "--seed", 1)
    command("simulate", grid, "--out", folder / "pmu.json", "--plan", "pmu")
    command("simulate", grid, "--out", folder / "day.csv", "--plan", "thin", "--scans", 2)
    command("place", grid, "--out", folder / "plan.csv")


def read_inputs(folder):
    grid, small = tieline.read_grid(folder / "grid.json"), tieline.read_grid(folder / "every-key.json")
    grids = "every-key.json", "converted.json", "grid.json", "grid.m"
    scans = {"every-kind.csv": small, "scan.csv": grid, "pmu.json": grid, "plan.csv": grid}
    return {
        **{name: _grid(folder / name) for name in grids},
        **{name: _columns(tieline.read_measurements(folder / name, of)) for name, of in scans.items()},
        "day.csv": [_columns(scan) for scan in tieline.read_series(folder / "day.csv", grid)],
    }


def write_results(inputs, folder):
    """In every format. One tap in the model is wrong, so that no table of a result is empty."""
    folder.mkdir()
    model = read_json(inputs / "grid.json")
    next(branch for branch in model["branches"] if "tap" in branch)["tap"] += 0.1
    wrong = folder / "model.json"
    wrong.write_text(json.dumps(model), encoding="utf-8")
    grid = tieline.read_grid(wrong)
    wrong.unlink()
    scan = tieline.read_measurements(inputs / "scan.csv", grid)
    result = tieline.estimate(grid, scan)
    for name in RESULTS:
        tieline.write_result(result, folder / name, grid, scan)
    for name in SERIES:
        command("estimate", "ieee14", inputs / "day.csv", "--areas", inputs / "partition.csv", "--out", folder / name)
    linear = tieline.estimate_linear(tieline.read_linear(inputs / "linear.json"))
    (folder / "linear.json").write_text(json.dumps(linear.to_dict()), encoding="utf-8")


def lost_results(old, new):
    """Compare two folders of result files, which were worked out from the same input."""
    names = sorted(file.name for file in old.iterdir())
    assert names, f"{old} is empty"
    lost = [f"{name}: gone" for name in names if not (new / name).exists()]
    for name in [name for name in names if (new / name).exists()]:
        free = COURSE - {"time"} if name.startswith("series") else COURSE  # in a series it is the scan's
        lost += losses(read_result(old / name), read_result(new / name), name, free, TOLERANCE)
    return lost


def read_result(path):
    """As a user's own program would, since Tieline reads only the MATPOWER case."""
    match path.suffix:
        case ".json":
            return read_json(path)
        case ".csv":
            with path.open(encoding="utf-8-sig", newline="") as file:
                rows = [[_number(cell) for cell in row] for row in csv.reader(file)]
            return _table(path.stem.rpartition(".")[2], rows)
        case ".xlsx":
            return {sheet.title: _table(sheet.title, list(sheet.values)) for sheet in openpyxl.load_workbook(path)}
        case ".m":
            return _grid(path)
        case ".html":  # it opens without Tieline, and its layout is not promised
            return {"is a page": "</html>" in path.read_text(encoding="utf-8")}
    raise AssertionError(f"there is no reader for {path.name}")


def _table(name, rows):
    header, *rows = rows
    records = [dict(zip(header, row, strict=True)) for row in rows]
    return {"columns": dict.fromkeys(header, True), "findings" if name == "findings" else "rows": records}


def _number(cell):
    with suppress(ValueError):
        return float(cell) if math.isfinite(float(cell)) else cell
    return cell


def _grid(path):
    grid = tieline.read_grid(path)
    head = {"name": grid.name, "credit": grid.credit, "notes": list(grid.notes), "base_mva": grid.base_mva}
    tables = {name: _columns(getattr(grid, name)) for name in ("buses", "branches", "generators")}
    return head | {"areas": list(grid.areas)} | tables


def _columns(table):
    """JSON has no NaN or infinity, so they become text."""
    columns = json.dumps(table.to_frame().to_dict("list"))
    return json.loads(columns, parse_constant=str)
