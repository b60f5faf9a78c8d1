"""Which boundary lines meet each other.

A tie line has two halves. Where more lines end at one boundary point, pypowsybl ties the first two that it comes
upon, and those differ from one load of a merged model to the next. Here they all meet, as they do in the source.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from tieline.formats.powsybl.amendments import Amendments
from tieline.formats.powsybl.loading import Network, Row, rows
from tieline.formats.powsybl.sections import Sections


class BoundaryPoint(NamedTuple):
    """`key` is its name in the source, if any. It is a `junction` unless the grid beyond it is missing."""

    id: str
    key: str
    lines: list[Row]
    junction: bool


def boundary_points(network: Network, sections: Sections, amendments: Amendments) -> list[BoundaryPoint]:
    # Nodes may share a name, as all do whose boundary set is missing, and pypowsybl then ties the wrong lines.
    nodes = amendments.boundary_nodes
    lines = rows(network.get_boundary_lines(all_attributes=True))
    at_node, named = defaultdict(list), defaultdict(set)
    for line in lines:
        line["key"] = line["pairing_key"].strip()
        line["far"] = nodes.get(line["id"], line["key"])
        at_node[line["far"]].append(line)
        named[line["key"]].add(line["far"])
    halves = Counter((line["tie_line_id"], line["far"]) for line in lines)
    for line in lines:
        if nodes and halves[line["tie_line_id"], line["far"]] == 1:
            line |= {"tie_line_id": "", "paired": False}

    def untied(ending: list[Row]) -> bool:
        return len(ending) > 2 or (len(ending) == 2 and bool(nodes) and not ending[0]["paired"])

    shared = {node for node, ending in at_node.items() if node and untied(ending) and _lies_within(ending, sections)}
    meeting = defaultdict(list)
    for line in lines:
        if line["far"] not in shared:
            meeting[line["tie_line_id"] or line["id"], line["paired"]].append(line)
        elif sections.terminal(line)[1] and line["id"] not in amendments.open_at_boundary:
            meeting[line["key"] if len(named[line["key"]]) == 1 else line["far"], True].append(line)
        else:
            meeting[line["id"], False].append(line)
    return [
        BoundaryPoint(name, max(line["key"] for line in ending), ending, junction)
        for (name, junction), ending in meeting.items()
    ]


def _lies_within(lines: list[Row], sections: Sections) -> bool:
    """Whether the grid holds both sides of the point at which these end."""
    areas = {sections.buses[sections.terminal(line)[0]]["area"] for line in lines}
    return len(areas) > 1 or any(line["paired"] for line in lines)
