"""A dataset's components. A row is an object, or a list in the order that `attributes` gives."""

from collections.abc import Mapping
from typing import Any

from tieline.formats.names import shown, unknown
from tieline.formats.tools.elements import Element
from tieline.model.errors import InputError

BRANCHES = "line", "link", "generic_branch", "transformer"
GENERATORS, LOADS = ("sym_gen", "asym_gen"), ("sym_load", "asym_load")
INJECTORS = "source", *GENERATORS, *LOADS
SENSORS = "sym_voltage_sensor", "sym_power_sensor", "sym_current_sensor"
CONTROLS = "transformer_tap_regulator", "voltage_regulator", "fault"
_COMPONENTS = "node", *BRANCHES, "three_winding_transformer", "shunt", *INJECTORS, *SENSORS, *CONTROLS

Dataset = dict[str, dict[int, Element]]


def is_dataset(document: object) -> bool:
    return isinstance(document, Mapping) and "format" not in document and {"type", "data"} <= document.keys()


def components(document: Mapping[str, Any], source: str) -> Dataset:
    """Every component's elements by id, with an empty table for those that are absent."""
    data, attributes = document["data"], document.get("attributes", {})
    if document["type"] != "input":
        raise InputError(f"{source}: this dataset's type is {shown(document['type'])}; give the 'input' dataset")
    if document.get("version") != "1.0":
        raise InputError(f"{source}: the dataset's version must be '1.0', not {shown(document.get('version'))}")
    if isinstance(data, list) and len(data) == 1:
        [data] = data
    if not isinstance(data, dict) or not isinstance(attributes, dict):
        raise InputError(f"{source}: data and attributes must be objects, for one scenario")
    dataset: Dataset = {name: {} for name in _COMPONENTS}
    owners: dict[int, str] = {}
    problems = []
    for name, rows in data.items():
        if not isinstance(rows, list):
            problems.append(f"{name} must be a list")
        elif name in dataset:
            for number, row in enumerate(rows, 1):
                try:
                    element = _element(name, row, attributes.get(name))
                    if element.index in owners:
                        raise InputError(f"id {element.index} is already that of a {owners[element.index]}")
                    dataset[name][element.index], owners[element.index] = element, name
                except (InputError, OverflowError) as error:
                    problems.append(f"{name}, entry {number}: {error}")
        elif rows and name.startswith("asym_"):
            problems.append(f"{name} is asymmetric, and Tieline estimates balanced networks only")
        elif rows:
            problems.append(unknown("component", name, _COMPONENTS))
    if problems:
        raise InputError.listing(source, problems)
    return dataset


def _element(name: str, row: object, keys: object) -> Element:
    if isinstance(row, list) and isinstance(keys, list) and len(row) == len(keys):
        row = dict(zip(map(str, keys), row, strict=True))
    if not isinstance(row, dict):
        raise InputError("expected an object, or a list with a value for each of the component's attributes")
    return Element(name, Element(name, 0, row).whole("id"), row)
