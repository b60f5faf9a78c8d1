"""A model's objects, each with what all the profiles say of it."""

from collections import defaultdict
from collections.abc import Iterable
from math import isfinite, nan

from tieline.formats.powsybl.cgmes.documents import RESOURCE, Document, identity, key, local_name

Object = dict[str, str]


class Model:
    """Objects go by their `key`, and properties by their last name. Each object also has a `class` and an `id`."""

    def __init__(self, documents: Iterable[Document]) -> None:
        self.objects: dict[str, Object] = {}
        for element in (element for document in documents for element in document.objects):
            name = key(identity(element))
            values = self.objects.setdefault(name, {"class": local_name(element.tag), "id": name})
            values |= {local_name(tag): text.strip() for tag, text in element.items() if "." in tag.rpartition("}")[2]}
            for entry in element:
                reference = entry.get(RESOURCE)
                values[local_name(entry.tag)] = key(reference) if reference else (entry.text or "").strip()
        self.terminals = self.grouped("Terminal", "ConductingEquipment")
        self._voltages = self.grouped("SvVoltage", "TopologicalNode")
        self._flows = self.grouped("SvPowerFlow", "Terminal")

    def __getitem__(self, name: str) -> Object:
        """Empty if there is no such object. Takes pypowsybl's ids too."""
        return self.objects.get(name) or self.objects.get(key(name), {})

    def grouped(self, kind: str, by: str) -> dict[str, list[Object]]:
        groups = defaultdict(list)
        for values in self.objects.values():
            if values["class"] == kind and by in values:
                groups[values[by]].append(values)
        return dict(groups)

    def node(self, terminal: Object) -> str:
        """Its connectivity node, or in a bus-branch model its topological node."""
        return terminal.get("ConnectivityNode") or terminal.get("TopologicalNode", "")

    def injects(self, name: str) -> bool:
        """Whether this equipment has one terminal, and a power of its own."""
        has_power = self[name].keys() & {"p", "activePower"} or self[name].get("class") == "EquivalentInjection"
        return len(self.terminals[name]) == 1 and bool(has_power)

    def is_connected(self, name: str) -> bool:
        return all(flag(terminal, "connected") is not False for terminal in self.terminals[name])

    def voltage(self, terminal: Object) -> tuple[float, float] | None:
        """In kV and degrees, if the terminal is connected to a node that the solved state has energised."""
        if flag(terminal, "connected") is False:
            return None
        node = terminal.get("TopologicalNode") or self[self.node(terminal)].get("TopologicalNode", "")
        solved = self._voltages.get(node, [{}])[-1]
        kv, degrees = number(solved, "v"), number(solved, "angle")
        return (kv, degrees) if kv > 0 and isfinite(degrees) else None

    def flow(self, terminal: Object) -> complex:
        """The solved power into the terminal, or NaN."""
        return power(self._flows.get(terminal["id"], [{}])[-1])


def flag(values: Object, name: str) -> bool | None:
    return {"true": True, "1": True, "false": False, "0": False}.get(values.get(name, "").lower())


def number(values: Object, name: str) -> float:
    try:
        return float(values[name])
    except (KeyError, ValueError):
        return nan


def power(values: Object) -> complex:
    real, reactive = ("activePower", "reactivePower") if "activePower" in values else ("p", "q")
    return complex(number(values, real), number(values, reactive))
