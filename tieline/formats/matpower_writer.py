"""A grid as a MATPOWER case, version 2."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tieline.formats.files import write_text
from tieline.formats.matlab.names import function_name
from tieline.model.grid import Generators, Grid, natural_order
from tieline.model.switches import merged
from tieline.numerics.arrays import Integers, Texts
from tieline.numerics.graphs import components

_LACKS = "the case has no generator costs or real-power limits, and its voltage limits of 0.9 and 1.1 are placeholders"


def write_matpower(grid: Grid, path: Path, notes: Sequence[str] = ()) -> list[str]:
    """Returns `notes` and what the case lacks or holds otherwise than the grid. They head the file too."""
    grid, changes = _expressible(grid)
    buses, branches, generators = grid.buses, grid.branches, grid.generators
    number, area = _numbers(buses.id, least=1), _numbers(buses.area, least=0)
    rows = np.arange(1, max(len(branches), len(generators)) + 1)
    ids = {
        "bus_id": (buses.id, number),
        "bus_area_id": (buses.area, area),
        "branch_id": (branches.id, rows[: len(branches)]),
        "gen_id": (generators.id, rows[: len(generators)]),
    }
    names = {key: own for key, (own, numbers) in ids.items() if own.tolist() != list(map(str, numbers.tolist()))}
    if names:
        changes.append(f"ids were renumbered, and are kept in {', '.join(f'mpc.{key}' for key in names)}")
    if "bus_id" in names or any(buses.name):
        names["bus_name"] = np.where((buses.name == "") & ("bus_id" in names), buses.id, buses.name)
    if unrated := int((branches.rating_mva == 0).sum()):
        changes.append(f"branches with no rating, which MATPOWER takes as no limit: {unrated}")
    if adrift := _without_slack(grid):
        changes.append(f"buses in islands with no slack bus, which runpf needs to be given one or isolated: {adrift}")
    if (function := function_name(path.stem)) != path.stem:
        changes.append(f"MATLAB or Octave cannot call a file named {path.name}; rename it to {function}.m")
    notes = [*notes, *changes, _LACKS]

    lines = [
        f"function mpc = {function}",
        *(f"% {_printable(line)}" for line in (f"{grid.name}, written by Tieline", grid.credit) if line),
        *(f"% Note: {_printable(note)}" for note in (*notes, *grid.notes)),
        f"\nmpc.version = '2';\nmpc.baseMVA = {_number(float(grid.base_mva))};",
        *(_matrix(name, columns) for name, columns in _matrices(grid, number, area).items()),
        *(_cells(name, texts) for name, texts in names.items()),
    ]
    write_text(path, "\n".join(lines) + "\n")
    return notes


def _expressible(grid: Grid) -> tuple[Grid, list[str]]:
    """The same power flow with no switch, no admittance but charging on a branch, and a generator at each slack."""
    changes, sections = [], len(grid.buses)
    grid, _ = merged(grid, grid.closed & grid.branches.is_switch)
    buses, branches, generators = grid.buses, grid.branches, grid.generators
    if sections > len(buses):
        changes.append(f"bus sections merged into another across closed switches: {sections - len(buses)}")
    if branches.is_switch.any():
        changes.append(f"switches left out: {branches.is_switch.sum()}")

    extra = grid.closed * (branches.end_admittance - 0.5j * branches.b_pu) * grid.base_mva
    shunt = buses.shunt_mw + 1j * buses.shunt_mvar
    np.add.at(shunt, branches.from_bus, extra[0] / branches.tap**2)
    np.add.at(shunt, branches.to_bus, extra[1])
    if moved := int(extra.any(axis=0).sum()):
        changes.append(f"branches whose end admittances became bus shunts, which an outage will not remove: {moved}")

    bare = np.setdiff1d(np.flatnonzero(buses.reference & buses.in_service), generators.bus[generators.in_service])
    if len(bare):
        changes.append(f"slack buses that were given a generator: {len(bare)}")
    taken = set(generators.id.tolist())
    free = [name for k in range(len(taken) + len(bare)) if (name := f"slack{k + 1}") not in taken]
    slacks = Generators.of(id=free[: len(bare)], bus=bare, vm_pu=np.where(buses.vm_pu > 0, buses.vm_pu, 1)[bare])
    return replace(
        grid,
        buses=buses.replace(shunt_mw=shunt.real, shunt_mvar=shunt.imag),
        branches=branches.replace(in_service=grid.closed).take(~branches.is_switch),
        generators=Generators.concatenate([generators, slacks]),
    ), changes


def _without_slack(grid: Grid) -> int:
    buses, closed = grid.buses, grid.branches.take(grid.closed)
    island = components(len(buses), closed.from_bus, closed.to_bus)
    return int((buses.in_service & ~np.isin(island, island[buses.reference])).sum())


def _matrices(grid: Grid, number: Integers, area: Integers) -> dict[str, dict[str, ArrayLike]]:
    buses, branches, generators = grid.buses, grid.branches, grid.generators
    # Every generator on a bus of type 2 or 3 regulates in MATPOWER, so all must agree on its voltage.
    holding = generators.take(generators.regulates & generators.in_service)
    held, first = np.unique(holding.bus, return_index=True)
    kind, setpoint = np.ones(len(buses)), np.where(buses.reference & (buses.vm_pu > 0), buses.vm_pu, np.nan)
    kind[held], setpoint[held] = 2, holding.vm_pu[first]
    kind[buses.reference], kind[~buses.in_service] = 3, 4
    return {
        "bus": {
            "bus_i": number,
            "type": kind,
            "Pd": buses.load_mw,
            "Qd": buses.load_mvar,
            "Gs": buses.shunt_mw,
            "Bs": buses.shunt_mvar,
            "area": area,
            "Vm": buses.vm_pu,
            "Va": buses.va_deg,
            "baseKV": np.where(np.isfinite(buses.base_kv), buses.base_kv, 0),
            "zone": 1,
            "Vmax": 1.1,
            "Vmin": 0.9,
        },
        "gen": {
            "bus": number[generators.bus],
            "Pg": generators.p_mw,
            "Qg": generators.q_mvar,
            "Qmax": np.where(np.isnan(generators.q_max_mvar), np.inf, generators.q_max_mvar),
            "Qmin": np.where(np.isnan(generators.q_min_mvar), -np.inf, generators.q_min_mvar),
            "Vg": np.where(np.isnan(setpoint[generators.bus]), generators.vm_pu, setpoint[generators.bus]),
            "mBase": grid.base_mva,
            "status": generators.in_service,
            "Pmax": np.inf,
            "Pmin": -np.inf,
            **dict.fromkeys(("Pc1", "Pc2", "Qc1min", "Qc1max", "Qc2min", "Qc2max"), 0),
            **dict.fromkeys(("ramp_agc", "ramp_10", "ramp_30", "ramp_q", "apf"), 0),
        },
        "branch": {
            "fbus": number[branches.from_bus],
            "tbus": number[branches.to_bus],
            "r": branches.r_pu,
            "x": branches.x_pu,
            "b": branches.b_pu,
            "rateA": branches.rating_mva,
            "rateB": 0,
            "rateC": 0,
            "ratio": np.where((branches.tap == 1) & (branches.shift_deg == 0), 0, branches.tap),
            "angle": branches.shift_deg,
            "status": branches.in_service,
            "angmin": -360,
            "angmax": 360,
        },
    }


def _numbers(ids: Texts, least: int) -> Integers:
    """The ids themselves if MATPOWER can take them all, and otherwise their ranks from 1."""
    names = ids.tolist()
    if all(re.fullmatch("0|[1-9][0-9]{0,7}", name) and int(name) >= least for name in names):
        return np.array(list(map(int, names)), dtype=np.int64)
    rank = {name: k for k, name in enumerate(sorted(set(names), key=natural_order), 1)}
    return np.array([rank[name] for name in names], dtype=np.int64)


def _matrix(name: str, columns: Mapping[str, ArrayLike]) -> str:
    rows = np.column_stack(np.broadcast_arrays(*columns.values())).astype(float).tolist()
    body = "".join("\t" + "\t".join(map(_number, row)) + ";\n" for row in rows)
    return "\n%\t" + "\t".join(columns) + f"\nmpc.{name} = [\n{body}];"


def _cells(name: str, texts: Texts) -> str:
    body = "".join("\t'" + _printable(text).replace("'", "''") + "';\n" for text in texts.tolist())
    return f"\nmpc.{name} = {{\n{body}}};"


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf")


def _printable(text: str) -> str:
    """A line break would end a comment or a quotation, and what follows would be run."""
    return "".join(c if c.isprintable() else " " for c in text)
