"""A network's buses and nodes, and where each terminal stands among them."""

from math import isfinite, nan

from tieline.formats.powsybl.amendments import Amendments, Side
from tieline.formats.powsybl.loading import Network, Row, rows

# A node with nothing but these is a junction.
_PASSIVE = ("", "BUSBAR_SECTION", "SHUNT_COMPENSATOR", "GROUND")
_BRANCHES = ("LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BOUNDARY_LINE")


class Sections:
    """The rows of the bus table, as they are gathered.

    `links` are the internal connections: an id and two rows. `sides` has the row of each terminal that was asked for.
    """

    def __init__(self, network: Network, areas: dict[str, str], amendments: Amendments) -> None:
        self._amendments = amendments
        self.buses: list[Row] = []
        self.links: list[tuple[str, int, int]] = []
        self.sides: dict[Side, int] = {}
        self._nodes: dict[tuple[str, int], int] = {}
        self.levels = {level["id"]: level for level in rows(network.get_voltage_levels(all_attributes=True))}
        self._stored = {bus["id"]: bus for bus in rows(network.get_bus_breaker_view_buses(all_attributes=True))}
        self._configured: dict[str, int] = {}
        for name, bus in self._stored.items():
            if not self._has_nodes(level := bus["voltage_level_id"]):
                label = bus["name"].strip() or bus.get("geographicalName", "")
                row = self._configured[name] = self.add(name, label, self.levels[level]["nominal_v"], areas[level])
                self._adopt(row, name)
        for level in filter(self._has_nodes, self.levels):
            self._add_nodes(network, level, areas[level])

    def add(self, name: str, label: str, base_kv: float, area: str, junction: bool = False) -> int:
        bus = {"id": name.strip(), "name": label.strip(), "base_kv": base_kv, "area": area, "junction": junction}
        self.buses.append(bus | {"vm_pu": nan, "va_deg": nan, "load": 0j, "shunt": 0j, "solved_as": ""})
        return len(self.buses) - 1

    def store_voltage(self, row: int, kv: float, degrees: float) -> None:
        if kv > 0 and isfinite(degrees):
            self.buses[row] |= {"vm_pu": kv / self.buses[row]["base_kv"], "va_deg": degrees}

    def base_kv(self, row: int) -> float:
        return float(self.buses[row]["base_kv"])

    def terminal(self, element: Row, side: str = "") -> tuple[int, bool]:
        """Its row, and whether it is attached. An open switch is a branch of its own, and does not count."""
        level = element.get(f"voltage_level{side}_id") or element["voltage_level_id"]
        bus, at = element[f"bus_breaker_bus{side}_id"], (element["id"], side)
        has_nodes = self._has_nodes(level)
        row = self.sides[at] = self._nodes[level, element[f"node{side}"]] if has_nodes else self._configured[bus]
        if self._amendments.voltages is not None:
            self.store_voltage(row, *self._amendments.voltages.get(at, (nan, nan)))
        if has_nodes and bus in self._stored:
            self._adopt(row, bus)
        return row, has_nodes or element.get(f"connected{side}", True)

    def injection(self, element: Row) -> tuple[int, bool]:
        """The row of an element with one terminal, and whether it is attached and in service."""
        row, attached = self.terminal(element)
        return row, attached and element["id"] not in self._amendments.out_of_service

    def _has_nodes(self, level: str) -> bool:
        return bool(self.levels[level]["topology_kind"] == "NODE_BREAKER")

    def _adopt(self, row: int, name: str) -> None:
        bus = self._stored[name]
        if self._amendments.voltages is None:
            self.store_voltage(row, bus["v_mag"], bus["v_angle"])
        self.buses[row]["solved_as"] = bus["bus_id"]

    def _add_nodes(self, network: Network, level: str, area: str) -> None:
        topology, about = network.get_node_breaker_topology(level), self.levels[level]
        nodes = topology.nodes
        for node, element, kind in zip(nodes.index, nodes["connectable_id"], nodes["connectable_type"], strict=True):
            name = element if element and kind not in _BRANCHES else f"{level}/{node}"
            junction = kind in _PASSIVE or kind in _BRANCHES
            self._nodes[level, node] = self.add(name, about["name"], about["nominal_v"], area, junction)
        for first, second in sorted(set(map(tuple, topology.internal_connections.to_numpy().tolist()))):
            self.links.append((f"{level}/{first}-{second}", self._nodes[level, first], self._nodes[level, second]))
