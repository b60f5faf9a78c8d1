"""A grid put together element by element."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import fields
from typing import Any, TypeVar

from tieline.formats.tools.elements import Element
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.model.table import Table
from tieline.model.wording import some_of

Built = TypeVar("Built", bound=Table)
_MOST_NAMED = 5


class Assembly:
    """Buses are known by their row. `rows` finds it from the tool's own index."""

    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.rows: dict[int, int] = {}
        self.buses: list[dict[str, Any]] = []
        self._branches: list[dict[str, Any]] = []
        self._generators: list[dict[str, Any]] = []
        self._first_loads: dict[int, str] = {}
        self._notes: dict[tuple[str, str], list[int]] = defaultdict(list)

    def bus_of(self, element: Element, key: str) -> int:
        return element.refers(key, "bus", self.rows)

    def kv(self, bus: int) -> float:
        return float(self.buses[bus]["base_kv"])

    def ohms(self, bus: int) -> float:
        """One per unit of impedance."""
        return self.kv(bus) ** 2 / self.base_mva

    def add_bus(self, element: Element, **values: Any) -> None:
        self.rows[element.index] = len(self.buses)
        self.buses.append({"id": str(element.index), **values})

    def add_inner_bus(self, name: str, beside: int, **values: Any) -> int:
        """A point inside an element, with the area, voltage level and place of the bus `beside` it."""
        inherited = {key: value for key, value in self.buses[beside].items() if key in ("area", "base_kv", "x", "y")}
        self.buses.append({**inherited, "id": name, "junction": True, **values})
        return len(self.buses) - 1

    def add_branch(
        self,
        name: str,
        ends: tuple[int, int],
        impedance: complex = 0,
        earth: tuple[complex, complex] = (0, 0),
        open_ends: Collection[int] = (),
        **values: Any,
    ) -> None:
        """A branch that is open at one end still charges, so that end becomes a junction behind an open switch.

        A loop's to-end lies behind a closed one, for a meter to tell the two ends apart.
        """
        buses = list(ends)
        in_service = values.pop("in_service", True) and len(open_ends) < (2 if impedance else 1)
        for end, side in enumerate(("from", "to")):
            if in_service and (end in open_ends or (end and buses[0] == buses[1])):
                buses[end] = self.add_inner_bus(f"{name}-{side}", ends[end])
                self.add_branch(f"{name}-{side}-switch", (ends[end], buses[end]), in_service=end not in open_ends)
        values |= {"id": name, "from_bus": buses[0], "to_bus": buses[1], "in_service": in_service}
        values |= {"r_pu": impedance.real, "x_pu": impedance.imag}
        if earth[0] == earth[1]:
            values |= {"g_pu": 2 * earth[0].real, "b_pu": 2 * earth[0].imag}
        else:
            values |= {"g_from_pu": earth[0].real, "b_from_pu": earth[0].imag}
            values |= {"g_to_pu": earth[1].real, "b_to_pu": earth[1].imag}
        self._branches.append(values)

    def add_generator(self, name: str, bus: int, power: complex = 0, **values: Any) -> None:
        values |= {"id": name, "bus": bus, "p_mw": power.real, "q_mvar": power.imag, "regulates": "vm_pu" in values}
        self._generators.append(values)

    def add_load(self, name: str, bus: int, power: complex) -> None:
        """One with no scheduled power becomes an idle generator, lest `zero_injection` take its bus for empty.

        A bus whose loads cancel gets one too, named after the first of them.
        """
        if power:
            self._first_loads.setdefault(bus, name)
            self._increase(bus, load_mw=power.real, load_mvar=power.imag)
        else:
            self.add_generator(name, bus)

    def total_of_phases(self, element: Element, phases: Collection[complex]) -> complex:
        if len(set(phases)) > 1:
            self.note(element, "its phases differ, and are summed, since Tieline models a balanced network")
        return sum(phases)

    def add_shunt(self, bus: int, consumed: complex) -> None:
        self._increase(bus, shunt_mw=consumed.real, shunt_mvar=-consumed.imag)

    def note(self, element: Element, remark: str) -> None:
        self._notes[element.table, remark].append(element.index)

    def grid(self, name: str, source: str, notes: Collection[str] = ()) -> Grid:
        if not self.buses:
            raise InputError(f"{source}: the grid has no buses")
        listed = [f"{table} {some_of(ids, _MOST_NAMED)}: {remark}" for (table, remark), ids in self._notes.items()]
        while self._first_loads:
            bus, load = self._first_loads.popitem()
            if not (self.buses[bus]["load_mw"] or self.buses[bus]["load_mvar"]):
                self.add_generator(load, bus)
        tables = table_of(Buses, self.buses), table_of(Branches, self._branches), table_of(Generators, self._generators)
        return Grid(*tables, base_mva=self.base_mva, name=name, notes=(*notes, *listed))

    def _increase(self, bus: int, **amounts: float) -> None:
        for key, amount in amounts.items():
            self.buses[bus][key] = self.buses[bus].get(key, 0.0) + amount


def quadrature(magnitude: float, real: float) -> float:
    """The imaginary part that makes up `magnitude`, with its sign, or 0 if the real part exceeds it."""
    return math.copysign(math.sqrt(max(magnitude**2 - real**2, 0)), magnitude)


def star_of(one_two: complex, one_three: complex, two_three: complex) -> list[complex]:
    """Each winding's share of the quantities that were measured between pairs of windings."""
    half = (one_two + one_three + two_three) / 2
    return [half - two_three, half - one_three, half - one_two]


def table_of(kind: type[Built], rows: list[dict[str, Any]]) -> Built:
    """What a row leaves out takes its column's default."""
    fills = {entry.name: entry.metadata["fill"] for entry in fields(kind)}
    return kind.of(**{name: [row.get(name, fill) for row in rows] for name, fill in fills.items()})
