"""Buses, the nodes that substations divide them into, and the node at which each piece of equipment ends."""

from collections import Counter, defaultdict
from math import nan

from tieline.formats.psse.records import Record, Tables
from tieline.formats.tools.assembly import Assembly
from tieline.formats.tools.elements import read_each
from tieline.model.errors import InputError

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = 1, 2, 3, 4
_MOST_MISSING_NAMED = 5
_MOST_IN_LEVEL_NAME = 50  # lest ids grow with the square of a substation's size

# A terminal: its bus, the letter for its kind of equipment, the equipment's other buses, and its id.
_Terminal = tuple[int, str, tuple[int, ...], str]


class Network(Assembly):
    """`rows` finds a bus from its number. Where a bus has nodes, the lowest stands for it."""

    def __init__(self, base_mva: float) -> None:
        super().__init__(base_mva)
        self.records: dict[int, Record] = {}
        self.terminals: dict[_Terminal, int] = {}
        self.claimed: set[_Terminal] = set()
        self.swing_rows: dict[int, int] = {}  # the node of each swing bus that has its generator
        self._missing: set[int] = set()
        self._ids: Counter[tuple[str, str]] = Counter()

    def kind(self, bus: int) -> int:
        return abs(self.records[bus].whole("ide", LOAD_BUS))

    def has_buses(self, record: Record, *buses: int) -> bool:
        """As in PSS/E, a record that names a bus that the case lacks is left out."""
        if missing := [bus for bus in buses if bus not in self.records]:
            self._missing.add(missing[0])
            which = f"bus {missing[0]}" if len(self._missing) <= _MOST_MISSING_NAMED else "such bus"
            self.note(record, f"left out, since the case has no {which}")
        return not missing

    def terminal(self, bus: int, letter: str, label: str, *others: int) -> int:
        self.claimed.add(key := (bus, letter, tuple(sorted(others)), label.strip()))
        return self.terminals.get(key, self.rows[bus])

    def injecting(self, bus: int, letter: str, label: str) -> int:
        """The terminal of a load, a machine or a converter, which is no junction."""
        row = self.terminal(bus, letter, label)
        self.buses[row]["junction"] = False
        return row

    def unique(self, record: Record, kind: str, name: str) -> str:
        """Programs that convert to RAW often give parallel elements one id."""
        self._ids[kind, name] += 1
        if (count := self._ids[kind, name]) == 1:
            return name
        self.note(record, f"has the id of an earlier {kind}; both are kept, and the later id gains a number, as in #2")
        return f"{name}#{count}"


class BusReader:
    """Reads the buses and nodes at once. The switches come later, to follow the other branches."""

    def __init__(self, network: Network, tables: Tables, source: str) -> None:
        self._network = network
        self._nodes: dict[tuple[int, int], Record] = {}  # by substation and node
        self._node_rows: dict[tuple[int, int], int] = {}
        self._ending: dict[tuple[int, int], list[tuple[str, _Terminal, Record]]] = defaultdict(list)
        self._levels: dict[tuple[int, float], list[int]] = defaultdict(list)
        self._links: list[tuple[str, int, int]] = []
        self._columns: dict[int, dict[str, object]] = {}
        read_each(source, (tables["bus"], self._bus))
        read_each(source, (tables["subnode"], self._node), (tables["subterm"], self._terminal))
        switches = ((device.values.get("isub"), device.values) for device in tables["subswd"])
        self._add_rows({(substation, ends.get(key)) for substation, ends in switches for key in ("inode", "jnode")})

    def add_switch(self, device: Record) -> None:
        substation, first, second = device.whole("isub"), device.whole("inode"), device.whole("jnode")
        if (substation, first) not in self._nodes or (substation, second) not in self._nodes:
            return self._network.note(device, "left out, since its substation has no such node")
        name = f"{self._level(substation, first)}-Sw-{first}-{second}-{device.label('swdid')}"
        ends = self._node_rows[substation, first], self._node_rows[substation, second]
        return self._network.add_branch(
            self._network.unique(device, "branch", name), ends, in_service=device.in_service()
        )

    def finish(self) -> None:
        """Call it once all equipment has found its terminals."""
        for name, first, second in self._links:
            self._network.add_branch(name, (first, second))
        for key in self._node_rows:
            for _, terminal, end in self._ending[key]:
                if terminal not in self._network.claimed:
                    self._network.note(end, "names equipment that the case does not have at that bus")

    def _bus(self, record: Record) -> None:
        network, number, base_kv = self._network, record.bus(), record.number("baskv", 0.0)
        if number in network.records:
            network.note(record, "replaces an earlier record of the same bus")
        network.records[number] = record
        if network.kind(number) not in (LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS):
            raise InputError(f"a bus's type must be 1, 2, 3 or 4, not {network.kind(number)}")
        self._columns[number] = {
            "name": record.text("name").strip(),
            "area": str(record.whole("area", 1)),
            "base_kv": base_kv if base_kv > 0 else nan,
            "in_service": network.kind(number) != ISOLATED_BUS,
            "vm_pu": record.number("vm", 1.0),
            "va_deg": record.number("va", 0.0),
        }

    def _node(self, node: Record) -> None:
        if (key := (node.whole("isub"), node.whole("inode"))) in self._nodes:
            raise InputError(f"substation {key[0]} has a node {key[1]} already")
        node.in_service()
        if self._network.has_buses(node, node.bus()):
            self._nodes[key] = node

    def _terminal(self, end: Record) -> None:
        key, letter = (end.whole("isub"), end.whole("inode")), end.text("type").strip().upper()
        if key not in self._nodes:
            return self._network.note(end, "left out, since its substation has no such node")
        others = tuple(sorted(filter(None, (end.bus("jbus", 0), end.bus("kbus", 0)))))
        terminal = end.bus(), "B" if letter == "2" else letter, others, end.label("eqid").strip()
        return self._ending[key].append((letter, terminal, end))

    def _add_rows(self, switched: set[tuple[object, object]]) -> None:
        network, last = self._network, {}
        # Some programs give every bus a node, only to say which substation it lies in.
        divided = {node.bus() for key, node in self._nodes.items() if key in switched or not node.in_service()}
        self._nodes = {key: node for key, node in self._nodes.items() if node.bus() in divided}
        nodes = defaultdict(list)
        for (substation, number), node in sorted(self._nodes.items()):
            nodes[node.bus()].append((substation, number))
            last[substation] = number
        for bus in sorted(network.records.keys() - nodes.keys()):
            network.rows[bus] = self._add_row(str(bus), bus, junction=False)
        for bus in sorted(nodes):
            self._levels[nodes[bus][0][0], network.records[bus].number("baskv", 0.0)].append(bus)
            for key in nodes[bus]:
                self._node_rows[key] = row = self._add_row(f"{bus}/{key[1]}" if bus in network.rows else str(bus), bus)
                network.buses[row]["in_service"] &= self._nodes[key].in_service()
                network.rows.setdefault(bus, row)

        # Each further terminal at a node has a node of its own, and so its own injection.
        spare: dict[str, int] = {}
        for key, row in sorted(self._node_rows.items()):
            for at, (_, terminal, _) in enumerate(sorted(self._ending[key], key=lambda end: end[:2])):
                if at:
                    level = self._level(*key)
                    spare[level] = number = spare.get(level, last[key[0]]) + 1
                    row = self._add_row(f"{level[2:].partition('-')[0]}/{number}", self._nodes[key].bus())
                    network.buses[row]["in_service"] &= self._nodes[key].in_service()
                    self._links.append((f"{level}/{key[1]}-{number}", self._node_rows[key], row))
                network.terminals[terminal] = row

    def _add_row(self, name: str, bus: int, junction: bool = True) -> int:
        self._network.buses.append(self._columns[bus] | {"id": name, "junction": junction})
        return len(self._network.buses) - 1

    def _level(self, substation: int, node: int) -> str:
        """A voltage level is named after a substation's buses of one base voltage, as in VL4-7-9."""
        bus = self._nodes[substation, node].bus()
        buses = self._levels.get((substation, self._network.records[bus].number("baskv", 0.0)), [bus])
        return "VL" + "-".join(map(str, buses[:_MOST_IN_LEVEL_NAME]))
