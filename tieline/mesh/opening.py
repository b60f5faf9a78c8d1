"""The first round of a run, in which the root learns who can take part."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated

import msgspec

from tieline.distributed.tree import Message, Totals
from tieline.mesh.routing import Plan, shortest_paths
from tieline.model.errors import InputError
from tieline.model.options import Options

Link = tuple[str, str]

_DEFAULTS = Options()


class Open(Message, frozen=True, tag="op", dict=True):
    """A run's tree, the links that it must not use, each from caller to peer, and the nodes that it lacks.

    `names` begins with the root, and `parents` gives the place there of each other node's parent. Members wait up to
    `patience` for a `sought` peer to answer. A `timed` run is one of the regular scans. `chosen` are the options that
    differ from their defaults. A steady run `follows` the run with that token, and has no survey unless a node objects.
    """

    names: list[str]
    parents: list[Annotated[int, msgspec.Meta(ge=0)]]
    down: list[Link]
    sought: list[str]
    patience: Annotated[float, msgspec.Meta(ge=0, le=1e9)]
    timed: bool
    chosen: dict[str, str | bool | int | float | None]
    cold: bool
    follows: Annotated[int, msgspec.Meta(ge=0)] = 0

    @classmethod
    def of(
        cls, plan: Plan, down: list[Link], sought: list[str], patience: float, timed: bool, options: Options, cold: bool
    ) -> "Open":
        place = {name: number for number, name in enumerate([plan.root, *plan.parents])}
        parents = [place[parent] for parent in plan.parents.values()]
        chosen = {name: value for name, value in vars(options).items() if value != getattr(_DEFAULTS, name)}
        return cls(list(place), parents, down, sought, patience if sought else 0, timed, chosen, cold)

    @cached_property
    def plan(self) -> Plan:
        root, *others = self.names
        return Plan(root, {name: self.names[parent] for name, parent in zip(others, self.parents, strict=True)})

    @cached_property
    def options(self) -> Options:
        return Options.of(**self.chosen) if self.chosen else _DEFAULTS

    def well_formed(self) -> bool:
        try:
            return bool(self.options) and self.plan.is_tree() and len(self.plan.names) == len(self.names)
        except (InputError, IndexError, ValueError):
            return False


class Survey(Message, frozen=True):
    """The peers of each node in a subtree, their links that are down, and why any of them refuses the run.

    `crowded` names those that have too many runs. `totals` are the work's own, and come down again as the go-ahead.
    """

    peers: dict[str, list[str]]
    down: list[Link]
    refusals: list[str]
    crowded: list[str]
    totals: Totals

    def joined(self, below: Sequence["Survey"]) -> "Survey":
        if not below:
            return self
        parts = [*below, self]
        return Survey(
            {name: peers for part in parts for name, peers in part.peers.items()},
            [link for part in parts for link in part.down],
            [reason for part in parts for reason in part.refusals],
            [name for part in parts for name in part.crowded],
            self.totals.joined([part.totals for part in below]),
        )


class Chart:
    """All that one node has learnt of the links. The latest word on a node's own links is that node's."""

    def __init__(self, name: str, peers: Sequence[str]) -> None:
        self.peers: dict[str, list[str]] = {name: list(peers)}
        self.names = {name, *peers}
        self.down: set[Link] = set()
        self._name = name
        self._last: tuple[frozenset[Link], Plan] | None = None

    def learn(self, peers: Mapping[str, list[str]], down: Sequence[Link]) -> None:
        self.down = {link for link in self.down if link[0] not in peers} | set(down)
        if any(self.peers.get(name) != linked for name, linked in peers.items()):
            self.peers |= peers
            self.names, self._last = {self._name, *(name for linked in self.peers.values() for name in linked)}, None

    def links_to(self, names: set[str]) -> set[Link]:
        return {(name, peer) for name, peers in self.peers.items() for peer in peers if peer in names}

    def plan(self, failed: set[Link]) -> Plan:
        """The tree from this node over the links that are neither down nor `failed`."""
        unusable = frozenset(self.down | failed)
        if self._last is None or self._last[0] != unusable:
            self._last = unusable, shortest_paths(self._name, self.peers, unusable)
        return self._last[1]
