"""A net's buses, lines, impedances and switches, and the grid that all of its elements make."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from tieline.formats.tools.assembly import Assembly
from tieline.formats.tools.elements import Element, read_each
from tieline.formats.tools.pandapower.appliances import APPLIANCES
from tieline.formats.tools.pandapower.net import Net, in_service
from tieline.formats.tools.pandapower.transformers import add_trafo, add_trafo3w
from tieline.model.errors import InputError
from tieline.model.grid import Grid

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_LEFT_OUT = {
    "controller": "controllers are not run; taps and set points stay as saved",
    "bus_dc": "the DC network is left out",
}
_IGNORED_OPTIONS = "consider_line_temperature", "tdpf", "neglect_open_switch_branches", "enforce_q_lims"


def terminal(element: Element, side: str) -> tuple[str, int]:
    """The id of the branch at one side of a line or transformer, and which of its ends that side is."""
    name = f"{element.name}-{side}" if element.table == "trafo3w" else element.name
    return name, int(side != SIDES[element.table][0])


def grid_of(document: Mapping[str, Any], source: str) -> Grid:
    net = Net(document, source)
    try:
        built = Assembly(net.settings.positive("sn_mva"))
    except (InputError, OverflowError) as error:
        raise InputError(f"{source}: {error}") from None
    buses = net.table("bus").values()
    unzoned = "unzoned" if any(bus.text("zone").strip() for bus in buses) else "1"
    read_each(source, (buses, partial(_add_bus, net, built, unzoned)))
    opened: dict[str, set[int]] = defaultdict(set)
    read_each(source, (net.table("switch").values(), partial(_add_switch, net, built, opened)))
    readers: dict[str, Callable[[Element], None]] = {
        "line": lambda line: _add_line(net, built, line, opened[line.name]),
        "trafo": lambda trafo: add_trafo(net, built, trafo, opened[trafo.name]),
        "trafo3w": lambda trafo: add_trafo3w(net, built, trafo, opened[trafo.name]),
        "impedance": partial(_add_impedance, built),
        "tcsc": _refuse_tcsc,
        **{name: partial(add, net, built) for name, add in APPLIANCES.items()},
    }
    read_each(source, *((net.table(name).values(), read) for name, read in readers.items()))

    notes = [f"the power flow option {name} is not applied" for name in _IGNORED_OPTIONS if net.options.get(name)]
    for name in net.table_names:
        if name not in (*readers, "switch") and (name in _LEFT_OUT or "bus" in net.columns(name)) and net.table(name):
            notes.append(f"{name}: {_LEFT_OUT.get(name, 'this table is not read')}")
    return built.grid(net.settings.text("name") or Path(source).stem, source, notes)


def _add_bus(net: Net, built: Assembly, unzoned: str, bus: Element) -> None:
    x = y = math.nan
    if point := net.table("bus_geodata").get(bus.index):
        x, y = point.number("x", x), point.number("y", y)
    elif bus.has("geo"):
        with suppress(ValueError, TypeError, LookupError, RecursionError):
            geo = bus.values["geo"]
            x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
        if math.isnan(x):
            built.note(bus, "its geo is not a point, and is left out")
    area, kv = bus.text("zone").strip() or unzoned, bus.positive("vn_kv")
    built.add_bus(bus, area=area, name=bus.text("name"), base_kv=kv, in_service=in_service(bus), x=x, y=y)


def _add_switch(net: Net, built: Assembly, opened: dict[str, set[int]], switch: Element) -> None:
    """`opened` gathers, for each line or transformer, the sides at which it is cut off."""
    kind, bus, closed = switch.choice("et", ("b", *SWITCHED)), built.bus_of(switch, "bus"), switch.flag("closed")
    if kind == "b":
        direction = complex(net.settings.number("switch_rx_ratio", 2), 1)
        impedance = max(switch.number("z_ohm", 0), 0) / built.ohms(bus) * direction / abs(direction)
        built.add_branch(switch.name, (bus, built.bus_of(switch, "element")), impedance, in_service=closed)
    elif not closed:
        element = switch.refers("element", SWITCHED[kind], net.table(SWITCHED[kind]))
        buses = [built.bus_of(element, f"{side}_bus") for side in SIDES[element.table]]
        if bus not in buses:
            raise InputError(f"{element.table} {element.index} does not end at bus {switch.whole('bus')}")
        opened[element.name].add(buses.index(bus))


def _add_line(net: Net, built: Assembly, line: Element, opened: set[int]) -> None:
    ends = built.bus_of(line, "from_bus"), built.bus_of(line, "to_bus")
    length, parallel, ohms = line.number("length_km"), line.positive("parallel", 1), built.ohms(ends[0])
    series = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * length / parallel / ohms
    susceptance = 2 * math.pi * net.settings.positive("f_hz") * line.number("c_nf_per_km") * 1e-9
    half = complex(line.number("g_us_per_km", 0) * 1e-6, susceptance) * length * parallel * ohms / 2
    # pandapower keeps a line charged from its other end when a bus is out of service.
    opened = opened | {end for end, bus in enumerate(ends) if not built.buses[bus]["in_service"]}
    built.add_branch(line.name, ends, series, (half, half), opened, in_service=in_service(line))


def _add_impedance(built: Assembly, element: Element) -> None:
    forward, back = (complex(element.number(f"r{way}_pu"), element.number(f"x{way}_pu")) for way in ("ft", "tf"))
    if abs(forward - back) > 1e-9 * abs(forward) and in_service(element):
        raise InputError("its impedance differs by direction, which Tieline cannot model")
    scale = element.positive("sn_mva") / built.base_mva
    near, far = (complex(element.number(f"g{end}_pu", 0), element.number(f"b{end}_pu", 0)) * scale for end in "ft")
    ends = built.bus_of(element, "from_bus"), built.bus_of(element, "to_bus")
    built.add_branch(element.name, ends, forward / scale, (near, far), in_service=in_service(element))


def _refuse_tcsc(element: Element) -> None:
    if in_service(element):
        raise InputError("a controlled series capacitor is not modelled; replace it by an impedance at its reactance")
