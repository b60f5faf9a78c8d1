"""The tree that a run takes through the links that work."""

import heapq
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

from tieline.model.area import COORDINATOR, Area
from tieline.model.errors import InputError
from tieline.model.grid import natural_order
from tieline.model.options import LinkGraph


@dataclass(frozen=True)
class Plan:
    """Each node's parent. A parent is listed before its children."""

    root: str
    parents: dict[str, str]

    @cached_property
    def members(self) -> list[str]:
        return sorted(self.names, key=natural_order)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset([self.root, *self.parents])

    def children(self, name: str) -> list[str]:
        return [node for node, parent in self.parents.items() if parent == name]

    def is_tree(self) -> bool:
        seen = {self.root}
        for node, parent in self.parents.items():
            if parent not in seen or node in seen:
                return False
            seen.add(node)
        return True


def shortest_paths(root: str, peers: Mapping[str, Sequence[str]], failed: Collection[tuple[str, str]]) -> Plan:
    """The same links always give the same tree, so that nodes can keep their work from run to run.

    Two hops through the coordinator cost less than one between areas, which makes the tree a star around it.
    """
    parents: dict[str, str] = {}
    frontier = [(0, natural_order(root), natural_order(root), root, root)]
    while frontier:
        distance, _, _, node, parent = heapq.heappop(frontier)
        if node in parents:
            continue
        parents[node] = parent
        for peer in peers.get(node, ()):
            if peer not in parents and (node, peer) not in failed:
                cost = 1 if COORDINATOR in (node, peer) else 3
                heapq.heappush(frontier, (distance + cost, natural_order(peer), natural_order(node), peer, node))
    del parents[root]
    return Plan(root, parents)


def link_graph(areas: Mapping[str, Area], coordinator: bool, links: LinkGraph = "ties") -> dict[str, list[str]]:
    """Each node's peers: the areas that `links` gives it, and the coordinator."""
    if links not in get_args(LinkGraph):
        raise InputError(f"links must be one of {', '.join(get_args(LinkGraph))}, not {links!r}")
    peers = {"ties": _ties, "ring": _ring, "tree": _tree, "full": _full}[links](areas)
    if coordinator:
        return {name: [*linked, COORDINATOR] for name, linked in peers.items()} | {COORDINATOR: list(areas)}
    return peers


def joined_up(peers: dict[str, list[str]]) -> dict[str, list[str]]:
    """Link any groups of nodes that nothing else joins, so that one run reaches them all."""
    first = next(iter(peers))
    while apart := peers.keys() - shortest_paths(first, peers, ()).names:
        other = min(apart, key=natural_order)
        peers[first].append(other)
        peers[other].append(first)
    return peers


def _ties(areas: Mapping[str, Area]) -> dict[str, list[str]]:
    return joined_up({name: list(area.neighbours) for name, area in areas.items()})


def _ring(areas: Mapping[str, Area]) -> dict[str, list[str]]:
    names = list(areas)
    return {
        name: sorted({names[k - 1], names[(k + 1) % len(names)]} - {name}, key=natural_order)
        for k, name in enumerate(names)
    }


def _tree(areas: Mapping[str, Area]) -> dict[str, list[str]]:
    ties = _ties(areas)
    parents = shortest_paths(centre(ties), ties, ()).parents
    return {
        name: [peer for peer in peers if parents.get(peer) == name or parents.get(name) == peer]
        for name, peers in ties.items()
    }


def _full(areas: Mapping[str, Area]) -> dict[str, list[str]]:
    return {name: [peer for peer in areas if peer != name] for name in areas}


def centre(peers: Mapping[str, Sequence[str]]) -> str:
    """A root whose tree is shallow: the middle of a longest path."""
    end = [*(first := shortest_paths(next(iter(peers)), peers, ())).parents] or [first.root]
    plan = shortest_paths(end[-1], peers, ())
    path = [[plan.root, *plan.parents][-1]]
    while path[-1] != plan.root:
        path.append(plan.parents[path[-1]])
    return path[len(path) // 2]
