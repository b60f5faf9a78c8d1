"""A balanced AC network. Impedances are per unit on the grid's `base_mva`."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tieline.model.errors import InputError
from tieline.model.table import Table, column
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers, Texts

_NO_IMPEDANCE = 1e-12
# The columns that may hold NaN or infinity.
_OPEN_ENDED = "base_kv", "x", "y", "q_min_mvar", "q_max_mvar", "tap_max", "shift_min_deg", "shift_max_deg"


@dataclass(frozen=True, eq=False, repr=False)
class Buses(Table):
    """Shunts are the power that they consume (MW) and inject (Mvar) at 1 p.u.

    Loads and the stored voltage serve the power flow; an estimate never starts from them. `base_kv` is NaN
    where it is not known. Nothing can inject at a `junction`, such as a transformer's star point, and an estimate
    holds it to that. `x` and `y` place a bus on a map, east and north, in any one unit.
    """

    id: Texts = column(object)
    area: Texts = column(object, "1")
    name: Texts = column(object, "")
    base_kv: Floats = column(float, np.nan)
    in_service: Flags = column(bool, True)
    reference: Flags = column(bool, False)
    shunt_mw: Floats = column(float, 0.0)
    shunt_mvar: Floats = column(float, 0.0)
    load_mw: Floats = column(float, 0.0)
    load_mvar: Floats = column(float, 0.0)
    vm_pu: Floats = column(float, 1.0)
    va_deg: Floats = column(float, 0.0)
    junction: Flags = column(bool, False)
    x: Floats = column(float, np.nan)
    y: Floats = column(float, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Branches(Table):
    """A pi section behind an ideal transformer at its from-end, whose ratio is `tap` at `shift_deg`.

    `from_bus` and `to_bus` are rows of the bus table. Half of `g_pu + j b_pu` lies at each end of the
    section, beside that end's own admittance. A branch with no impedance is a *switch*, closed while it is in
    service. `tap_step` and `rating_mva` are 0 where they are not known.
    """

    id: Texts = column(object)
    from_bus: Integers = column(np.int64)
    to_bus: Integers = column(np.int64)
    r_pu: Floats = column(float, 0.0)
    x_pu: Floats = column(float)
    g_pu: Floats = column(float, 0.0)
    b_pu: Floats = column(float, 0.0)
    tap: Floats = column(float, 1.0)
    shift_deg: Floats = column(float, 0.0)
    in_service: Flags = column(bool, True)
    g_from_pu: Floats = column(float, 0.0)
    b_from_pu: Floats = column(float, 0.0)
    g_to_pu: Floats = column(float, 0.0)
    b_to_pu: Floats = column(float, 0.0)
    tap_step: Floats = column(float, 0.0)
    tap_min: Floats = column(float, 0.0)
    tap_max: Floats = column(float, np.inf)
    shift_min_deg: Floats = column(float, -np.inf)
    shift_max_deg: Floats = column(float, np.inf)
    rating_mva: Floats = column(float, 0.0)

    @cached_property
    def is_switch(self) -> Flags:
        return np.asarray(np.hypot(self.r_pu, self.x_pu) < _NO_IMPEDANCE)

    @cached_property
    def end_admittance(self) -> Complexes:
        """To earth, at the from-ends of the sections and at their to-ends."""
        own = np.stack([self.g_from_pu + 1j * self.b_from_pu, self.g_to_pu + 1j * self.b_to_pu])
        return np.asarray(own + (self.g_pu + 1j * self.b_pu) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class Generators(Table):
    """Scheduled generation. One that `regulates` holds its bus at `vm_pu`; any other injects `q_mvar`."""

    id: Texts = column(object)
    bus: Integers = column(np.int64)
    p_mw: Floats = column(float, 0.0)
    q_mvar: Floats = column(float, 0.0)
    vm_pu: Floats = column(float, 1.0)
    regulates: Flags = column(bool, True)
    q_min_mvar: Floats = column(float, -np.inf)
    q_max_mvar: Floats = column(float, np.inf)
    in_service: Flags = column(bool, True)

    @cached_property
    def feeds(self) -> Flags:
        """One that neither regulates nor gives anything stands for an idle load, and energises no island."""
        return np.asarray(self.in_service & (self.regulates | (self.p_mw != 0) | (self.q_mvar != 0)))


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A network, checked when it is built.

    `credit` says where its data came from. `notes` list what that source held and this model does not, or not exactly.
    """

    buses: Buses
    branches: Branches
    generators: Generators = field(default_factory=lambda: Generators.of(id=[], bus=[]))
    base_mva: float = 100.0
    name: str = "grid"
    credit: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if problems := list(self._problems()):
            raise InputError.listing(self.name, problems)

    @cached_property
    def bus_row(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.buses.id.tolist())}

    @cached_property
    def branch_row(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.branches.id.tolist())}

    @cached_property
    def areas(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.buses.area.tolist()), key=natural_order))

    @cached_property
    def closed(self) -> Flags:
        """The branches that carry current: in service, between buses that are."""
        live = self.buses.in_service
        return self.branches.in_service & live[self.branches.from_bus] & live[self.branches.to_bus]

    @property
    def sources(self) -> Flags:
        """The buses that can energise their island."""
        sources = self.buses.reference.copy()
        sources[self.generators.bus[self.generators.feeds]] = True
        return sources

    def with_areas(self, areas: Sequence[str] | Texts) -> "Grid":
        """The same network with an area's id given for each bus, or one for all."""
        buses = self.buses.replace(area=areas)
        if (buses.area == "").any():
            return replace(self, buses=buses)  # raises, and names those buses
        # Nothing else needs checking or looking up again.
        grid = copy.copy(self)
        grid.__dict__.update(buses=buses)
        grid.__dict__.pop("areas", None)
        return grid

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.branches)} branches, {len(self.areas)} areas>"

    def _problems(self) -> Iterator[str]:
        if not 0 < self.base_mva < np.inf:
            yield f"base_mva must be a positive number, not {self.base_mva}"
        for noun, table in ("bus", self.buses), ("branch", self.branches), ("generator", self.generators):
            ids = table.id.tolist()
            if len(set(ids)) < len(ids):
                yield from (f"{noun} {name} appears {n} times" for name, n in Counter(ids).items() if n > 1)
            for name, values in table.columns().items():
                if name in ("id", "area"):
                    wrong, cause = values == "", "is empty"
                elif name in ("bus", "from_bus", "to_bus"):
                    wrong, cause = (values < 0) | (values >= len(self.buses)), "is not a bus of the grid"
                elif name == "tap":
                    wrong, cause = ~((values > 0) & (values < np.inf)), "must be a positive number"
                elif values.dtype.kind == "f" and name not in _OPEN_ENDED:
                    wrong, cause = ~np.isfinite(values), "is not a finite number"
                else:
                    continue
                yield from (f"{noun} {ids[row]}: {name} {cause}" for row in np.flatnonzero(wrong))
        branches = self.branches
        for name in branches.id[branches.is_switch & ((branches.tap != 1) | (branches.shift_deg != 0))]:
            yield f"branch {name} has a ratio but no impedance; a switch has neither, and a transformer both"


def natural_order(name: str) -> tuple[bool, int, str]:
    """A sort key that puts "2" before "10", and numbers before words."""
    return (False, len(name), name) if name.isdecimal() else (True, 0, name)
