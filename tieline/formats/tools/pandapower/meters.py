"""A net's measurement table. Power at a bus is positive when consumed, and leaves out the bus's shunts."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from tieline.formats.tools.elements import Element, read_each
from tieline.formats.tools.pandapower.appliances import APPLIANCES, CONVERTERS
from tieline.formats.tools.pandapower.net import Net, in_service
from tieline.formats.tools.pandapower.network import SIDES, terminal
from tieline.formats.tools.readings import Reading, Readings
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.numerics.graphs import components

_KINDS = {"v": "vm", "va": "va", "p": "p", "q": "q", "i": "im", "ia": "ia"}
_GENERATING = "ext_grid", "gen", "sgen"
_METERED = "bus", *SIDES, *_GENERATING, "load", "storage", "motor", "shunt", "ward", "xward"


def scan_of(
    document: Mapping[str, Any], grid: Grid, source: str, zero_injection: str | Sequence[str] = ()
) -> Measurements:
    """`zero_injection` is one of pandapower's rules for the buses that inject nothing, or their ids."""
    net, readings = Net(document, source), Readings(grid)
    appliances: dict[str, list[str]] = defaultdict(list)

    def locate(element: Element) -> None:
        if in_service(element):
            for key in ("from_bus", "to_bus") if element.table == "dcline" else ("bus",):
                appliances[str(element.whole(key))].append(element.name)

    read_each(
        source,
        (net.table("measurement").values(), partial(_add_meter, net, readings)),
        *((net.table(name).values(), locate) for name in APPLIANCES if name != "shunt"),
    )
    readings.sum_parts(appliances)
    if readings.rows:
        if isinstance(zero_injection, str):
            zero_injection = _passive_buses(readings, appliances, zero_injection)
        _hold_to_zero(readings, zero_injection)
        _close_busbars(readings, appliances)
        read_each(source, (net.table("xward").values(), partial(_hold_xward, readings)))
    return readings.scan(source)


def _add_meter(net: Net, readings: Readings, meter: Element) -> None:
    kind, table = _KINDS[meter.choice("measurement_type", _KINDS)], meter.choice("element_type", _METERED)
    element = meter.refers("element", table, net.table(table))
    name, value, sigma = str(meter.index), meter.number("value", math.nan), meter.number("std_dev", math.nan)
    if table != "bus" and kind in ("vm", "va"):
        raise InputError(f"a voltage is measured at a bus, not at a {table}")
    if table in SIDES:
        branch, end = terminal(element, _side(meter, element))
        bus = readings.end_of(branch, end)
        unit = readings.ka(bus) if kind == "im" else 1
        readings.rows.append(Reading(name, kind, bus, branch, value / unit, sigma / unit))
    elif kind in ("im", "ia"):
        raise InputError(f"a current is measured on a line or transformer, not at a {table}")
    elif table == "bus":
        readings.rows.append(Reading(name, kind, str(element.index), "", -value if kind in "pq" else value, sigma))
    else:
        # Some or all of what these draw belongs to the network, not to the injection.
        passive = table in ("shunt", "xward") or element.number("pz_mw", 0) or element.number("qz_mvar", 0)
        injected = value if table in _GENERATING else -value
        reading = Reading(name, kind, str(element.whole("bus")), "", injected, math.inf if passive else sigma)
        readings.add_part(element.name, reading)


def _side(meter: Element, element: Element) -> str:
    """It may be named, or given as the index of the bus there."""
    sides = SIDES[element.table]
    names = {str(element.whole(f"{side}_bus")): side for side in sides} | {side: side for side in sides}
    return names[meter.choice("side", names)]


def _passive_buses(readings: Readings, appliances: Mapping[str, list[str]], rule: str) -> list[str]:
    """Those with no power meter and no appliance or, by the rules that go by power, none scheduled in all."""
    if rule == "aux_bus":
        return []  # they are junctions, which are always held
    buses, running = readings.grid.buses, readings.grid.generators.take(readings.grid.generators.in_service)
    scheduled = -(buses.load_mw + 1j * buses.load_mvar)
    np.add.at(scheduled, running.bus, running.p_mw + 1j * running.q_mvar)
    passive = (scheduled == 0) & ~buses.junction
    passive[running.bus[running.regulates]] = False
    active = {row.bus for row in readings.rows if row.kind in ("p", "q") and not row.branch and row.counts}
    # A converter's power is unknown, though none is scheduled.
    active |= {bus for bus, names in appliances.items() if rule == "no_inj_bus" or _has_converter(names)}
    return [bus for bus in buses.id[passive].tolist() if bus not in active]


def _has_converter(appliances: list[str]) -> bool:
    return any(name.startswith(CONVERTERS) for name in appliances)


def _hold_to_zero(readings: Readings, buses: Sequence[str]) -> None:
    grid = readings.grid
    exact = {(row.kind, row.bus) for row in readings.rows if not row.branch and row.counts and row.sigma == 0}
    connected = set(grid.buses.id[[*grid.branches.from_bus[grid.closed], *grid.branches.to_bus[grid.closed]]])
    for bus in filter(connected.__contains__, buses):
        readings.rows += [_zero(kind, bus) for kind in "pq" if (kind, bus) not in exact]


def _zero(kind: str, bus: str) -> Reading:
    return Reading(f"bus-{bus}-{kind}", kind, bus, "", 0, 0)


def _close_busbars(readings: Readings, appliances: Mapping[str, list[str]]) -> None:
    """pandapower fuses buses that closed switches join, and takes their meters' sum for the injection of all.

    That holds where the unmetered ones have no appliance, so those are given an exact zero.
    """
    grid = readings.grid
    switches = grid.branches.take(grid.closed & grid.branches.is_switch)
    busbar = components(len(grid.buses), switches.from_bus, switches.to_bus)
    for kind in "pq":
        buses = {row.bus for row in readings.rows if row.kind == kind and not row.branch and row.counts}
        metered = np.array([name in buses for name in grid.buses.id.tolist()], dtype=bool)
        for bus in grid.buses.id[np.isin(busbar, busbar[metered]) & ~metered & ~grid.buses.junction].tolist():
            if bus not in appliances:
                readings.rows.append(_zero(kind, bus))


def _hold_xward(readings: Readings, ward: Element) -> None:
    """By definition, its inner source has a set voltage and gives no real power."""
    if in_service(ward):
        for kind, value in ("vm", ward.positive("vm_pu")), ("p", 0):
            readings.rows.append(Reading(f"{ward.name}-{kind}", kind, ward.name, "", value, 0))
