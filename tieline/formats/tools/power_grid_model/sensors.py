"""A dataset's sensors as meters, whose ids are the sensor's and the kind: `12-p`."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from tieline.formats.tools.elements import Element, read_each
from tieline.formats.tools.power_grid_model.dataset import BRANCHES, GENERATORS, INJECTORS, LOADS, Dataset, components
from tieline.formats.tools.readings import Reading, Readings
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements

_UNMEASURED_VOLTAGE = 1.0, 0.1  # per unit, and its sigma
_WINDINGS = ("three_winding_transformer",)
# What each measured_terminal_type may be on.
_TERMINALS = BRANCHES, BRANCHES, ("source",), ("shunt",), LOADS, GENERATORS, *[_WINDINGS] * 3, ("node",)


def scan_of(document: Mapping[str, Any], grid: Grid, source: str) -> Measurements:
    dataset, readings = components(document, source), Readings(grid)
    appliances: dict[str, list[str]] = defaultdict(list)
    voltages: dict[str, Reading] = {}

    def locate(element: Element) -> None:
        if element.flag("status"):
            appliances[str(element.whole("node"))].append(element.name)

    read_each(
        source,
        *((dataset[name].values(), locate) for name in INJECTORS),
        (dataset["sym_voltage_sensor"].values(), partial(_add_voltage, dataset, readings, voltages)),
        (dataset["sym_power_sensor"].values(), partial(_add_power, dataset, readings)),
        (dataset["sym_current_sensor"].values(), partial(_add_current, dataset, readings, voltages)),
    )
    readings.sum_parts(appliances)
    return readings.scan(source)


def _add_voltage(dataset: Dataset, readings: Readings, voltages: dict[str, Reading], sensor: Element) -> None:
    """`u_sigma` is the phasor's, in every direction. `voltages` keeps each bus's best magnitude."""
    bus = str(sensor.refers("measured_object", "node", dataset["node"]).index)
    value, sigma = (sensor.number(key, math.nan) / (1e3 * readings.kv(bus)) for key in ("u_measured", "u_sigma"))
    readings.rows.append(reading := Reading(f"{sensor.index}-vm", "vm", bus, "", value, sigma))
    if reading.counts and sigma <= voltages.get(bus, reading).sigma:
        voltages[bus] = reading
    if sensor.has("u_angle_measured"):
        angle = math.degrees(sensor.number("u_angle_measured"))
        readings.rows.append(Reading(f"{sensor.index}-va", "va", bus, "", angle, math.degrees(sigma)))


def _add_power(dataset: Dataset, readings: Readings, sensor: Element) -> None:
    element, bus, branch = _terminal(dataset, readings, sensor)
    if sensor.has("p_sigma") != sensor.has("q_sigma"):
        raise InputError("give both p_sigma and q_sigma, or neither")
    for kind in "pq":
        # power_sigma is that of the complex power, whose variance its two parts share.
        sigma = sensor.number(f"{kind}_sigma", sensor.number("power_sigma", math.nan) / math.sqrt(2)) / 1e6
        value = sensor.number(f"{kind}_measured", math.nan) / (-1e6 if element.table in LOADS else 1e6)
        reading = Reading(f"{sensor.index}-{kind}", kind, bus, branch, value, sigma)
        if element.table in INJECTORS:
            readings.add_part(element.name, reading)
        else:
            readings.rows.append(reading)


def _add_current(dataset: Dataset, readings: Readings, voltages: dict[str, Reading], sensor: Element) -> None:
    element, bus, branch = _terminal(dataset, readings, sensor)
    if element.table not in (*BRANCHES, *_WINDINGS):
        raise InputError(f"a current is measured on a branch, not on a {element.table}")
    size, along = (sensor.number(key, math.nan) / (1e3 * readings.ka(bus)) for key in ("i_measured", "i_sigma"))
    angle, turn = sensor.number("i_angle_measured", math.nan), sensor.number("i_angle_sigma", math.nan)
    # The second term keeps a current of zero from being exact across its direction.
    across = math.hypot(size * turn, along * turn)
    kinds, scale = ("i_re", "i_im"), 1.0
    if math.isnan(angle):
        readings.rows.append(Reading(f"{sensor.index}-im", "im", bus, branch, size, along))
        return
    if not sensor.flag("angle_measurement_type"):
        # A local angle is the power's, and |S| = |V| |I|.
        voltage, doubt = (voltages[bus].value, voltages[bus].sigma) if bus in voltages else _UNMEASURED_VOLTAGE
        kinds, scale = ("p", "q"), voltage * readings.grid.base_mva
        along = math.hypot(along, size * doubt / voltage)
    unit = cmath.rect(scale, angle)
    for kind, own, other in zip(kinds, (unit.real, unit.imag), (unit.imag, unit.real), strict=True):
        sigma = math.hypot(along * own, across * other)
        readings.rows.append(Reading(f"{sensor.index}-{kind}", kind, bus, branch, size * own, sigma))


def _terminal(dataset: Dataset, readings: Readings, sensor: Element) -> tuple[Element, str, str]:
    """The measured element, the meter's bus, and its branch if it reads a flow."""
    terminal = int(sensor.choice("measured_terminal_type", [str(k) for k in range(len(_TERMINALS))]))
    index, tables = sensor.whole("measured_object"), _TERMINALS[terminal]
    element = next((dataset[table][index] for table in tables if index in dataset[table]), None)
    if element is None:
        raise InputError(f"measured_terminal_type {terminal} needs a {' or '.join(tables)}, and {index} is none")
    if element.table == "node":
        return element, str(index), ""
    if element.table in INJECTORS:
        return element, str(element.whole("node")), ""
    branch = f"{index}-{terminal - 5}" if tables is _WINDINGS else str(index)
    return element, readings.end_of(branch, int(terminal == 1)), branch
