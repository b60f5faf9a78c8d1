"""What the rows of a measurement table mean in a grid."""

from collections import Counter

import numpy as np

from tieline.formats.cells import read_numbers
from tieline.formats.headers import Layout, aliases
from tieline.formats.names import MISSING, shown, squeezed, unknown
from tieline.formats.series import Series, numbered, scan_numbers
from tieline.formats.sites import read_sites
from tieline.formats.tables import Sheet
from tieline.formats.times import read_times
from tieline.formats.units import unit_factors
from tieline.model.errors import InputError
from tieline.model.grid import Grid, natural_order
from tieline.model.measurements import Measurements, survey
from tieline.numerics.arrays import Flags, Floats, Integers

LAYOUT = Layout(
    required=("kind", "bus", "value", "sigma"),
    optional=("id", "branch", "unit", "time", "date", "quality", "to_bus", "circuit", "source"),
    aliases=aliases(
        kind="type measurement_type meas_type measurement_kind quantity",
        bus="bus_id bus_number bus_no bus_i node node_id from_bus from f_bus",
        value="val reading measurement measured measured_value z",
        sigma="std std_dev st_dev sd standard_deviation \N{GREEK SMALL LETTER SIGMA}",
        id="meter meter_id measurement_id meas_id sensor sensor_id tag point point_id",
        branch="branch_id branch_number branch_no line line_id",
        unit="units uom",
        time="timestamp date_time",
        date="",
        quality="quality_flag",
        to_bus="to t_bus to_node",
        circuit="ckt circuit_id",
        source="source_id source_name data_source rtu rtu_id rtu_name pmu pmu_id pmu_name feed",
    ),
    label="id",
    waived=("bus", "sigma"),
    never_in_index=("source",),
)
_QUALITIES = aliases(good="valid", suspect="questionable uncertain", bad="invalid")
_STATES = {
    **dict.fromkeys(["closed", "close", "on", "true", "yes", "inservice"], "1"),
    **dict.fromkeys(["open", "opened", "off", "false", "no", "outofservice"], "0"),
}
# Keeps the parts of a derived id apart, whatever characters the grid's ids hold.
_ESCAPES = str.maketrans({"%": "%25", ":": "%3A", "#": "%23"})


def interpret(sheet: Sheet, grid: Grid, area: str | None = None) -> Series:
    """The readings that a sheet describes, or one InputError for all of its faults."""
    kind, bus, branch = read_sites(sheet, grid, area)
    cells = sheet.columns["value"]
    for row in (row for row, name in enumerate(kind) if name == "status") if "status" in kind else ():
        cells[row] = _STATES.get(squeezed(cells[row]), cells[row])
    value, sigma = read_numbers(sheet, "value", "sigma")
    if "sigma" in sheet.absent and len(rows := np.flatnonzero(~np.isnan(value) & (np.array(kind, object) != "status"))):
        raise InputError(f"{sheet.source}: the header lacks sigma, which {sheet.where(rows[0])} needs")
    factors = unit_factors(sheet, grid, kind, bus)
    with np.errstate(over="ignore", invalid="ignore"):
        value, sigma = value * factors[0], np.where(_flagged_bad(sheet), np.inf, sigma * factors[1])
    time = read_times(sheet)
    ids, scan = _ids(sheet, kind, bus, branch, time)
    readings = Measurements.of(
        id=ids, kind=kind, bus=bus, branch=branch, value=value, sigma=sigma, time=time, source=_sources(sheet)
    )

    for row, cause in survey(readings, grid)[1].items():
        sheet.problems.setdefault(sheet.places[row], [cause])
    if len(set(ids)) < len(ids):
        _check_repeats(sheet, readings, scan)
    if sheet.problems:
        raise InputError.listing(sheet.source, sheet.complaints())
    return Series(sheet.source, readings, scan)


def _sources(sheet: Sheet) -> list[str]:
    """Meters whose source is `N/A` have none, and must not be taken to share one."""
    cells = sheet.columns["source"]
    blanks = {cell: "" for cell in set(cells) if cell and cell.strip().lower() in MISSING}
    return list(map(blanks.get, cells, cells)) if blanks else cells


def _flagged_bad(sheet: Sheet) -> Flags:
    cells = sheet.columns["quality"]
    quality = {cell: _QUALITIES.get(squeezed(cell)) for cell in dict.fromkeys(cells) if cell.lower() not in MISSING}
    wrong, valid = [cell for cell, name in quality.items() if not name], ("good", "suspect", "bad")
    sheet.report_each(cells, {cell: unknown("quality", cell, valid, advise=k < 100) for k, cell in enumerate(wrong)})
    bad = {cell for cell, name in quality.items() if name == "bad"}
    return np.fromiter(map(bad.__contains__, cells), bool, len(cells))


def _ids(sheet: Sheet, kind: list[str], bus: list[str], branch: list[str], time: Floats) -> tuple[list[str], Integers]:
    """Each row's meter and scan. One without an id is named for what it measures: `vm@4`, `p@4:7`, `p@4:7#2`."""
    ids = list(sheet.columns["id"])
    unnamed = [row for row, name in enumerate(ids) if not name] if "" in ids else []
    if unnamed:
        at = {name: "@" + name.translate(_ESCAPES) for name in set(bus)}
        on = {name: ":" + _in_order(name).translate(_ESCAPES) for name in set(branch)} | {"": ""}
        for row in unnamed:
            ids[row] = kind[row] + at[bus[row]] + on[branch[row]]
    scan = scan_numbers(ids, time)
    if unnamed and len(set(ids)) < len(ids):
        count: Counter[tuple[str, int]] = Counter()
        for row, number in zip(unnamed, scan[unnamed].tolist(), strict=True):
            count[key := (ids[row], number)] += 1
            if count[key] > 1:
                ids[row] += f"#{count[key]}"
    for row in np.flatnonzero(scan < 0).tolist():
        sheet.problems.setdefault(sheet.places[row], ["the time is missing, and the other rows are a series"])
    return ids, scan


def _in_order(branches: str) -> str:
    return "+".join(sorted(branches.split("+"), key=natural_order)) if "+" in branches else branches


def _check_repeats(sheet: Sheet, readings: Measurements, scan: Integers) -> None:
    """An id stands once in a scan, and for the same meter in all."""
    meter, rows = numbered(readings.id.tolist()), np.arange(len(readings))
    in_file, in_scan = _first_equal(meter), _first_equal(meter + len(meter) * scan)
    repeated = (in_scan != rows) & (scan >= 0)
    for row in rows[repeated].tolist():
        sheet.report(row, f"the id {shown(readings.id[row])} is already used by {sheet.where(in_scan[row])}")
    moved = np.any([column != column[in_file] for column in (readings.kind, readings.bus, readings.branch)], axis=0)
    for row in rows[moved & ~repeated].tolist():
        if sheet.places[in_file[row]] not in sheet.problems:
            cause = f"the id {shown(readings.id[row])} measures something else in {sheet.where(in_file[row])}"
            sheet.problems.setdefault(sheet.places[row], [cause])


def _first_equal(keys: Integers) -> Integers:
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return first[which]
