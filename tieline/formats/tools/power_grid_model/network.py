"""A dataset's nodes, branches and appliances as a grid. Each keeps its id."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tieline.formats.names import shown
from tieline.formats.tools.assembly import Assembly
from tieline.formats.tools.elements import Element, read_each
from tieline.formats.tools.power_grid_model.dataset import BRANCHES, CONTROLS, GENERATORS, INJECTORS, components
from tieline.formats.tools.power_grid_model.transformers import add_three_windings, transformer_section
from tieline.model.errors import InputError
from tieline.model.grid import Grid

_HERTZ = 50


def grid_of(document: Mapping[str, Any], source: str) -> Grid:
    dataset, built = components(document, source), Assembly(1.0)
    read_each(source, (dataset["node"].values(), partial(_add_node, built)))
    metered = {sensor.text("measured_object") for sensor in dataset["sym_power_sensor"].values()}
    read_each(
        source,
        *((dataset[name].values(), partial(_add_branch, built)) for name in BRANCHES),
        (dataset["three_winding_transformer"].values(), partial(add_three_windings, built)),
        (dataset["shunt"].values(), partial(_add_shunt, built, metered)),
        *((dataset[name].values(), partial(_add_injector, built)) for name in INJECTORS),
    )
    for name in CONTROLS:
        for element in dataset[name].values():
            built.note(element, "left out; it has no part in an estimate")
    for sensor in dataset["sym_current_sensor"].values():
        if sensor.text("angle_measurement_type") == "0":
            built.note(sensor, "with a local angle it is read as a power, at the measured or else the rated voltage")
    return built.grid(Path(source).stem, source)


def _add_node(built: Assembly, node: Element) -> None:
    """It is a junction until an appliance is connected to it."""
    built.add_bus(node, base_kv=node.positive("u_rated") / 1e3, junction=True)


def _add_branch(built: Assembly, branch: Element) -> None:
    ends = built.bus_of(branch, "from_node"), built.bus_of(branch, "to_node")
    opened = [end for end, side in enumerate(("from", "to")) if not branch.flag(f"{side}_status")]
    ohms, series, earth = built.ohms(ends[1]), 0j, 0j
    values: dict[str, Any] = {}
    if branch.table == "transformer":
        series, earth, values = transformer_section(built, branch, ends)
    elif branch.table != "link":
        series = complex(branch.number("r1"), branch.number("x1")) / ohms
    if branch.table == "generic_branch":
        earth = complex(branch.number("g1", 0), branch.number("b1", 0)) * ohms
        values = {"tap": branch.positive("k", 1), "shift_deg": math.degrees(branch.number("theta", 0))}
    elif branch.table == "line":
        if not math.isclose(built.kv(ends[0]), built.kv(ends[1]), rel_tol=1e-6):
            raise InputError("its nodes have different rated voltages")
        earth = 2 * math.pi * _HERTZ * branch.number("c1") * complex(branch.number("tan1", 0), 1) * ohms
        if earth:
            built.note(branch, f"charged at {_HERTZ} Hz, since the file names no frequency; for 60 Hz scale c1 by 1.2")
    built.add_branch(str(branch.index), ends, series, (earth / 2, earth / 2), opened, **values)


def _add_shunt(built: Assembly, metered: set[str], shunt: Element) -> None:
    """One that has a sensor stands behind a switch, whose flow the sensor reads."""
    bus, name, connected = built.bus_of(shunt, "node"), str(shunt.index), shunt.flag("status")
    if name in metered:
        node, bus = bus, built.add_inner_bus(name, bus, in_service=connected)
        built.add_branch(name, (node, bus), in_service=connected)
    if connected:
        built.add_shunt(bus, complex(shunt.number("g1"), -shunt.number("b1")) * built.kv(bus) ** 2)


def _add_injector(built: Assembly, element: Element) -> None:
    bus, name, connected = built.bus_of(element, "node"), str(element.index), element.flag("status")
    phases = [complex(part.number("p_specified", 0), part.number("q_specified", 0)) for part in _phases(element)]
    power = (built.total_of_phases(element, phases) if connected else sum(phases)) / 1e6
    if element.table == "source":
        built.add_generator(name, bus, vm_pu=element.positive("u_ref", 1), in_service=connected)
        if connected:
            built.buses[bus].update(reference=True, va_deg=math.degrees(element.number("u_ref_angle", 0)))
            built.note(element, "a simulation gives it no impedance; estimates are not affected")
    elif element.table in GENERATORS:
        built.add_generator(name, bus, power, in_service=connected)
    elif connected:
        built.add_load(name, bus, power)
    if connected:
        built.buses[bus]["junction"] = False
        if power and element.number("type", 0):
            built.note(element, "a simulation takes it as constant power; estimates are not affected")


def _phases(element: Element) -> list[Element]:
    """An asymmetric appliance lists each phase's own power. A symmetric one gives that of all three."""
    if not element.table.startswith("asym_"):
        return [element]
    powers = {key: element.values[key] for key in ("p_specified", "q_specified") if element.has(key)}
    for key, values in powers.items():
        if not isinstance(values, list) or len(values) != 3:
            raise InputError(f"{key} must be a list of three numbers, one for each phase, not {shown(values)}")
    return [replace(element, values={key: values[phase] for key, values in powers.items()}) for phase in range(3)]
