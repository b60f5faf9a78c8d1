"""Meter readings, in the default unit of their kind, and where they sit in a grid."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import Literal, NamedTuple

import numpy as np

from tieline.model.errors import InputError
from tieline.model.grid import Branches, Grid
from tieline.model.table import Table, column
from tieline.numerics.arrays import Flags, Floats, Integers, Texts


class Kind(NamedTuple):
    """A meter reads one real part of one complex quantity. A status is 1 for a closed branch and 0 for an open one."""

    quantity: Literal["voltage", "current", "power", "ratio", "status"]
    part: Literal["real", "imaginary", "magnitude", "angle"]
    unit: Literal["pu", "deg", "MW", "Mvar", ""]


KINDS = {
    "vm": Kind("voltage", "magnitude", "pu"),
    "va": Kind("voltage", "angle", "deg"),
    "v_re": Kind("voltage", "real", "pu"),
    "v_im": Kind("voltage", "imaginary", "pu"),
    "p": Kind("power", "real", "MW"),
    "q": Kind("power", "imaginary", "Mvar"),
    "im": Kind("current", "magnitude", "pu"),
    "ia": Kind("current", "angle", "deg"),
    "i_re": Kind("current", "real", "pu"),
    "i_im": Kind("current", "imaginary", "pu"),
    "tap": Kind("ratio", "magnitude", "pu"),
    "shift": Kind("ratio", "angle", "deg"),
    "status": Kind("status", "real", ""),
}
LARGEST_VALUE = 1e15
_KIND_NUMBER = {name: number for number, name in enumerate(KINDS)}
_MOST_BRANCHES = np.array(
    [{"voltage": name == "va", "ratio": 1, "status": 1}.get(kind.quantity, np.inf) for name, kind in KINDS.items()]
)
_NEEDS_BRANCH = np.array([kind.quantity in ("ratio", "status") for kind in KINDS.values()])


@dataclass(frozen=True, eq=False, repr=False)
class Measurements(Table):
    """One scan. Buses and branches are named by id, so a scan outlives changes to its grid.

    `branch` is empty for a meter on a bus, and ids joined by `+` for a sum. A NaN `value` did not report. A
    `sigma` of 0 is an exact constraint, and infinity disables the meter. `time` is in seconds since 1970
    UTC, or NaN. `source` is the RTU, PMU or feed that a reading came through, or empty if none is given.
    """

    id: Texts = column(object)
    kind: Texts = column(object)
    bus: Texts = column(object)
    branch: Texts = column(object, "")
    value: Floats = column(float, np.nan)
    sigma: Floats = column(float)
    time: Floats = column(float, np.nan)
    source: Texts = column(object, "")

    def __post_init__(self) -> None:
        super().__post_init__()
        digest = hashlib.sha256()
        # Without sources the digest is that of release 0.1.0, by which a node's database knows its folder's file.
        for name in "id", "kind", "bus", "branch", *(["source"] if self.has_sources else []):
            try:
                digest.update("\0".join([*getattr(self, name).tolist(), "\1"]).encode(errors="replace"))
            except TypeError:
                raise InputError(f"every {name} of a measurement must be a string") from None
        self.__dict__["_plan"] = digest.digest()

    @property
    def has_sources(self) -> bool:
        return any(self.source.tolist())

    @property
    def plan(self) -> bytes:
        """Equal for two scans of the same meters and sources in the same order, whatever they read."""
        digest: bytes = self.__dict__["_plan"]
        return digest

    def with_readings(self, value: Floats, sigma: Floats, time: Floats) -> "Measurements":
        """Another scan of the same meters, without the cost of hashing their names again."""
        scan = copy.copy(self)
        scan.__dict__.update(value=value, sigma=sigma, time=time)
        Table.__post_init__(scan)
        return scan


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan's meters as rows of a grid's tables.

    `kind` counts through `KINDS`. Meter `on_meter[k]` reads branch `on_branch[k]`; these are sorted by meter.
    """

    kind: Integers
    bus: Integers
    on_meter: Integers
    on_branch: Integers


class _Located(NamedTuple):
    """All about a scan and a network that no reading changes. `repeats` are the rows whose ids were used before."""

    bus_ids: Texts
    branches: Branches
    placement: Placement
    problems: dict[int, str]
    repeats: list[int]


def place(scan: Measurements, grid: Grid, source: str = "measurements") -> Placement:
    """Find each meter in the grid, or raise one InputError for all that are wrong."""
    placement, problems = survey(scan, grid)
    for row in _located(scan, grid).repeats:
        problems.setdefault(row, f"the id {scan.id[row]!r} is already used by another meter")
    if problems:
        raise InputError.listing(source, [f"meter {scan.id[row]}: {problems[row]}" for row in sorted(problems)])
    return placement


def survey(scan: Measurements, grid: Grid) -> tuple[Placement, dict[int, str]]:
    """Find each meter in the grid, and the first fault of each row that has one."""
    found = _located(scan, grid)
    problems, value = dict(found.problems), scan.value
    status, read = found.placement.kind == _KIND_NUMBER["status"], ~np.isnan(value)
    for wrong, cause in (
        (status & read & (value != 0) & (value != 1), "a status is 1 for closed or 0 for open"),
        (np.abs(value) > LARGEST_VALUE, f"the value is infinite, or beyond {LARGEST_VALUE:g}"),
        (scan.sigma < 0, "sigma is negative"),
        (np.isnan(scan.sigma) & read & ~status, "sigma is missing"),
    ):
        problems = dict.fromkeys(np.flatnonzero(wrong).tolist(), cause) | problems
    return found.placement, problems


def _located(scan: Measurements, grid: Grid) -> _Located:
    """A scan remembers the last answer, so the names that its reader has looked up need no second search."""
    found: _Located | None = scan.__dict__.get("_located")
    if found is None or found.bus_ids is not grid.buses.id or found.branches is not grid.branches:
        ids, first = scan.id.tolist(), dict[str, int]()
        repeats = [] if len(set(ids)) == len(ids) else [k for k, n in enumerate(ids) if first.setdefault(n, k) != k]
        found = scan.__dict__["_located"] = _Located(grid.buses.id, grid.branches, *_locate(scan, grid), repeats)
    return found


def _locate(scan: Measurements, grid: Grid) -> tuple[Placement, dict[int, str]]:
    problems: dict[int, str] = {}

    def report(wrong: Flags | Integers, cause: Callable[[int], str]) -> None:
        for row in (np.flatnonzero(wrong) if wrong.dtype == bool else wrong).tolist():
            problems.setdefault(row, cause(row))

    kind, bus = _look_up(scan.kind, _KIND_NUMBER), _look_up(scan.bus, grid.bus_row)
    report(kind < 0, lambda row: f"unknown kind {scan.kind[row]!r}; the kinds are {', '.join(KINDS)}")
    report(bus < 0, lambda row: f"the grid has no bus {scan.bus[row]!r}")

    on_meter, names = _named_branches(scan, grid)
    on_branch = _look_up(names, grid.branch_row)
    for k in np.flatnonzero(on_branch < 0):
        problems.setdefault(int(on_meter[k]), f"the grid has no branch {names[k]!r}")
    known = np.flatnonzero(on_branch >= 0)
    ends = grid.branches.from_bus[on_branch[known]], grid.branches.to_bus[on_branch[known]]
    for k in known[(ends[0] != bus[on_meter[known]]) & (ends[1] != bus[on_meter[known]])]:
        a, b = grid.buses.id[[grid.branches.from_bus[on_branch[k]], grid.branches.to_bus[on_branch[k]]]]
        cause = f"branch {names[k]} joins buses {a} and {b}, not bus {scan.bus[on_meter[k]]}"
        problems.setdefault(int(on_meter[k]), cause)
    count, most = np.bincount(on_meter, minlength=len(scan)), _MOST_BRANCHES[kind]
    report(count > most, lambda row: f"a {scan.kind[row]} meter takes {'one' if most[row] else 'no'} branch")
    report(_NEEDS_BRANCH[kind] & (count == 0), lambda row: f"a {scan.kind[row]} needs a branch")
    on_switch = on_meter[known[grid.branches.is_switch[on_branch[known]]]]
    report(on_switch[np.isin(scan.kind[on_switch], ("tap", "shift"))], lambda _: "a switch has no tap or shift")
    for row in np.flatnonzero(count > 1).tolist():
        if len(set(scan.branch[row].split("+"))) < count[row]:
            problems.setdefault(row, f"{scan.branch[row]!r} names a branch twice")
    for rows in kind, bus, on_meter, on_branch:
        rows.setflags(write=False)
    return Placement(kind, bus, on_meter, on_branch), problems


def _look_up(names: Texts, rows: dict[str, int]) -> Integers:
    return np.fromiter(map(rows.get, names.tolist(), repeat(-1)), np.int64, len(names))


def _named_branches(scan: Measurements, grid: Grid) -> tuple[Integers, Texts]:
    """Each branch that a meter names, beside that meter's row. An id that contains `+` is not a sum."""
    rows = np.flatnonzero(scan.branch != "")
    names = scan.branch[rows]
    if "+" not in "".join(names.tolist()):
        return rows, names
    parts = [[name] if name in grid.branch_row else name.split("+") for name in names.tolist()]
    flat = np.array([name for part in parts for name in part], dtype=object)
    return np.repeat(rows, [len(part) for part in parts]), flat
