"""MATPOWER cases. Columns are counted from 0 here, one less than in MATPOWER's manual."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from tieline.formats.files import decode
from tieline.formats.matlab.statements import evaluate
from tieline.formats.matlab.values import Value
from tieline.formats.matpower_fubm import extra_column_notes
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.numerics.arrays import Flags, Floats, Integers

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
# Tables of PowerModels, MatACDC and MATPOWER's three-phase extension, without which the network is another.
_UNSUPPORTED = (
    *("storage", "shunt", "load"),
    *("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    *("bus3p", "buslink", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p"),
)
_READ = "version", "baseMVA", "bus", "branch", "gen", "dcline", "switch", "bus_name"
# Costs, labels and a solver's results, which do not bear on the network.
_IRRELEVANT = "gencost", "dclinecost", "areas", "genfuel", "gentype", "gen_name", "f", "et", "success", "iterations"


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each of MATPOWER's index functions returns, in order, which is not always that of the columns.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


def parse_matpower(data: bytes, source: str) -> Grid:
    # Only comments and bus names can hold other letters than ASCII's, so a wrong code page does no harm.
    text = decode(data, source, code_page="cp1252")
    try:
        case = evaluate(text, _INDEX_FUNCTIONS)
        _check_kind(case)
        bus, branch = _matrix(case, "bus", 10), _matrix(case, "branch", 11)
        gen, dcline = _matrix(case, "gen", 8), _matrix(case, "dcline", 17)
        switch = _matrix(case, "switch", 7)
        unread = extra_column_notes(branch)
        problems: list[str] = []
        buses = _buses(bus, _bus_names(case, len(bus)), problems)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

    bus_row = {number: row for row, number in enumerate(bus[:, 0].tolist())}
    branches = _branches(branch, _bus_rows(branch[:, :2], "branch", bus_row, problems), problems)
    switches = _switches(switch, _bus_rows(switch[:, :2], "switch", bus_row, problems), problems)
    gen_bus = _bus_rows(gen[:, :1], "gen", bus_row, problems)[:, 0]
    dc_ends = _bus_rows(dcline[:, :2], "dcline", bus_row, problems)
    _require(~np.isnan(gen[:, 7]), "gen", "the status must be a number", gen[:, 7], problems)
    _require(~np.isnan(dcline[:, 2]), "dcline", "the status must be a number", dcline[:, 2], problems)
    if problems:
        raise InputError.listing(source, problems)

    generators = _generators(gen, gen_bus, np.isin(bus[gen_bus, 1], (_PV, _REFERENCE)))
    held = generators.bus[generators.regulates & generators.in_service]
    generators = Generators.concatenate([generators, _terminals(dcline, dc_ends, held)])
    placed_by, places = _coordinates(case, bus[:, 0])
    buses, branches = buses.replace(**places), Branches.concatenate([branches, switches])
    base_mva, notes = float(np.asarray(case["baseMVA"]).item()), (*_notes(case, dcline, placed_by), *unread)
    # A grid names itself in its complaints, and those should name the file.
    grid = Grid(buses, branches, generators, base_mva, source, notes=notes)
    return replace(grid, name=Path(source).stem)


def _check_kind(case: Mapping[str, Value]) -> None:
    if missing := [f"mpc.{name}" for name in ("baseMVA", "bus", "branch") if name not in case]:
        raise InputError(f"not a complete MATPOWER case: it does not set {', '.join(missing)}")
    if not isinstance(base := case["baseMVA"], np.ndarray) or base.size != 1:
        raise InputError("mpc.baseMVA must be one number")
    version = case.get("version", "2")
    if (version.tolist() if isinstance(version, np.ndarray) else version) not in ("1", "2", [[1]], [[2]]):
        raise InputError("mpc.version must be '1' or '2'")
    if tables := [f"mpc.{name}" for name in _UNSUPPORTED if len(case.get(name, ""))]:
        raise InputError(f"{', '.join(tables)}: not supported, and the network would be wrong without it")


def _notes(case: Mapping[str, Value], dcline: Floats, placed_by: str) -> tuple[str, ...]:
    known = *_READ, *_IRRELEVANT, placed_by
    skipped = [f"mpc.{name}" for name, value in case.items() if name not in known and len(value)]
    notes = [f"not read: {', '.join(skipped)}"] if skipped else []
    if (dcline[:, 2] > 0).any():
        notes.append("mpc.dcline: DC lines are injections at their two ends")
    return tuple(notes)


def _coordinates(case: Mapping[str, Value], numbers: Floats) -> tuple[str, dict[str, Floats]]:
    """The table that places the buses, if one does, and their x and y. MATPOWER itself defines none."""
    for name in "bus_coord", "bus_coords":
        if not isinstance(places := case.get(name), np.ndarray) or len(places) != len(numbers):
            continue
        if places.shape[1] == 2 or (places.shape[1] == 3 and np.array_equal(places[:, 0], numbers)):
            return name, {"x": places[:, -2], "y": places[:, -1]}
    return "", {}


def _matrix(case: Mapping[str, Value], name: str, columns: int) -> Floats:
    matrix = case.get(name, np.empty((0, 0)))
    if not isinstance(matrix, np.ndarray):
        raise InputError(f"mpc.{name} must be a matrix of numbers")
    if not matrix.size:
        return np.empty((0, columns))
    if matrix.shape[1] < columns:
        raise InputError(f"mpc.{name} needs at least {columns} columns, and has {matrix.shape[1]}")
    return matrix.astype(float, copy=False)


def _bus_names(case: Mapping[str, Value], count: int) -> list[str]:
    rows = case.get("bus_name", [])
    if not len(rows):
        return [""] * count
    cells = (rows[0] if len(rows) == 1 < count else [row[0] for row in rows]) if isinstance(rows, list) else []
    names = [cell.strip() for cell in cells if isinstance(cell, str)]
    if not len(names) == len(cells) == count:
        raise InputError(f"mpc.bus_name must be a cell array with a name for each of the {count} buses")
    return names


def _require(valid: Flags, table: str, rule: str, values: Floats, problems: list[str]) -> None:
    problems.extend(f"mpc.{table}, row {row + 1}: {rule}, not {values[row]:.15g}" for row in np.flatnonzero(~valid))


def _bus_rows(numbers: Floats, table: str, bus_row: Mapping[float, int], problems: list[str]) -> Integers:
    rows = np.array([bus_row.get(number, -1) for number in numbers.ravel().tolist()], dtype=np.int64)
    rows = rows.reshape(numbers.shape)
    for row, end in np.argwhere(rows < 0):
        problems.append(f"mpc.{table}, row {row + 1}: mpc.bus has no bus {numbers[row, end]:.15g}")
    return rows


def _buses(bus: Floats, names: list[str], problems: list[str]) -> Buses:
    for noun, values in ("bus number", bus[:, 0]), ("area", bus[:, 6]):
        whole = (values == np.floor(values)) & (np.abs(values) < 2**53)
        _require(whole, "bus", f"the {noun} must be a whole number of at most 15 digits", values, problems)
    _require(np.isin(bus[:, 1], (1, 2, 3, 4)), "bus", "the type must be 1, 2, 3 or 4", bus[:, 1], problems)
    return Buses.of(
        id=[f"{number + 0:.0f}" for number in bus[:, 0].tolist()],
        area=[f"{number + 0:.0f}" for number in bus[:, 6].tolist()],
        name=names,
        base_kv=np.where(bus[:, 9] > 0, bus[:, 9], np.nan),
        in_service=bus[:, 1] != _ISOLATED,
        reference=bus[:, 1] == _REFERENCE,
        load_mw=bus[:, 2],
        load_mvar=bus[:, 3],
        shunt_mw=bus[:, 4],
        shunt_mvar=bus[:, 5],
        vm_pu=bus[:, 7],
        va_deg=bus[:, 8],
    )


def _branches(branch: Floats, ends: Integers, problems: list[str]) -> Branches:
    _require(np.isin(branch[:, 10], (0, 1)), "branch", "the status must be 0 or 1", branch[:, 10], problems)
    return Branches.of(
        id=[str(row + 1) for row in range(len(branch))],
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        r_pu=branch[:, 2],
        x_pu=branch[:, 3],
        b_pu=branch[:, 4],
        tap=np.where(branch[:, 8] == 0, 1.0, branch[:, 8]),
        shift_deg=branch[:, 9],
        in_service=branch[:, 10] == 1,
        rating_mva=np.where(np.isfinite(branch[:, 5]), branch[:, 5], 0),
    )


def _switches(switch: Floats, ends: Integers, problems: list[str]) -> Branches:
    """PowerModels' table, in which a switch conducts if its state is closed and it is in service."""
    for noun, values in ("state", switch[:, 4]), ("status", switch[:, 6]):
        _require(np.isin(values, (0, 1)), "switch", f"the {noun} must be 0 or 1", values, problems)
    return Branches.of(
        id=[f"sw{row + 1}" for row in range(len(switch))],
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        x_pu=0.0,
        in_service=(switch[:, 4] == 1) & (switch[:, 6] == 1),
    )


def _generators(gen: Floats, bus: Integers, regulates: Flags) -> Generators:
    return Generators.of(
        id=[str(row + 1) for row in range(len(gen))],
        bus=bus,
        p_mw=gen[:, 1],
        q_mvar=gen[:, 2],
        q_max_mvar=gen[:, 3],
        q_min_mvar=gen[:, 4],
        vm_pu=gen[:, 5],
        regulates=regulates,
        in_service=gen[:, 7] > 0,
    )


def _terminals(dcline: Floats, ends: Integers, held: Integers) -> Generators:
    """A generator for each end of a DC line. It holds its bus's voltage, unless that is `held` already."""
    rows = np.flatnonzero(dcline[:, 2] > 0)
    line, bus = dcline[rows], ends[rows].ravel()
    with np.errstate(all="ignore"):
        # As in MATPOWER, what arrives follows from the losses, whatever the PT column says.
        arriving = line[:, 3] - (line[:, 15] + line[:, 16] * line[:, 3])
    return Generators.of(
        id=[f"dc{row + 1}-{end}" for row in rows for end in ("from", "to")],
        bus=bus,
        p_mw=np.column_stack([-line[:, 3], arriving]).ravel(),
        q_mvar=line[:, [5, 6]].ravel(),
        vm_pu=line[:, [7, 8]].ravel(),
        q_min_mvar=line[:, [11, 13]].ravel(),
        q_max_mvar=line[:, [12, 14]].ravel(),
        regulates=~np.isin(bus, held),
    )
