"""The whole grid's buses and links, as a node learns them at the start of a run. No node has them on file."""

from dataclasses import dataclass

import numpy as np

from tieline.distributed.tree import Array, Message, Tree, shaped, total
from tieline.network.layout import Layout
from tieline.numerics.arrays import Flags, Floats, Indices, Integers
from tieline.numerics.pattern import Pattern, Slots

# Every exchange carries the whole gain matrix, and on a ring their number grows with the cube of the areas'.
MOST_BUSES, MOST_AREAS = 500, 20


class Listing(Message, frozen=True):
    """One node's peers, the buses that it holds by area and id, and the pairs of those that its meters couple."""

    peers: list[str]
    buses: list[tuple[str, str]]
    pairs: Array

    def well_formed(self) -> bool:
        pairs = self.pairs
        return shaped(pairs, np.uint32, 2, pairs.size // 2) and bool((pairs < len(self.buses)).all())


class Census(Message, frozen=True):
    nodes: dict[str, Listing]

    def well_formed(self) -> bool:
        return all(listing.well_formed() for listing in self.nodes.values())


@dataclass(frozen=True, eq=False)
class Mirror:
    """One numbering of all buses, the same at every node. `rows` are this area's buses and far ends in it.

    `slots` locate this area's terms in the whole gain's `pattern`, and `filled` are the blocks that any area fills.
    """

    peers: dict[str, list[str]]
    rows: Integers
    pattern: Pattern
    slots: Slots
    filled: Indices

    @classmethod
    async def build(cls, tree: Tree, layout: Layout) -> "Mirror":
        buses = layout.network.area.grid.buses
        names = list(zip(buses.area.tolist(), buses.id.tolist(), strict=True))
        own = Listing(list(tree.peers), names, np.stack(layout.meters.support.pairs()))
        below = await tree.from_children("census", Census, lambda _, part: part.well_formed())
        part = Census({name: listing for part in below for name, listing in part.nodes.items()} | {tree.name: own})
        census = await tree.ask_parent(
            part, Census, lambda whole: whole.well_formed() and whole.nodes.keys() == {*tree.members}, lambda: part
        )
        await tree.to_children([census] * len(tree.children))

        nodes = dict(sorted((census.nodes | {tree.name: own}).items()))
        number: dict[tuple[str, str], int] = {}
        rows = {
            name: np.array([number.setdefault(bus, len(number)) for bus in listing.buses], np.int64)
            for name, listing in nodes.items()
        }
        first, second = np.hstack([rows[name][listing.pairs] for name, listing in nodes.items()])
        pattern = Pattern.of(first, second, np.zeros(len(number), bool))
        return cls(
            peers={
                name: [peer for peer in nodes if peer != name and peer in listing.peers and name in nodes[peer].peers]
                for name, listing in nodes.items()
            },
            rows=rows[tree.name],
            pattern=pattern,
            slots=pattern.locate(*rows[tree.name][own.pairs]),
            filled=np.unique(pattern.locate(first, second).slot),
        )

    def widened(self, values: Floats | Flags, fill: float = 0.0) -> Floats:
        """This area's values by bus, as rows among all buses."""
        whole = np.full((self.pattern.size, values.shape[1]), fill)
        whole[self.rows] = values
        return whole

    async def gather(self, tree: Tree, values: Floats | Flags) -> Floats:
        """For every bus, the largest of its holders' values."""
        whole = self.widened(values, -np.inf)
        return np.reshape((await total(tree, "start", peaks=whole.ravel().tolist())).peaks, whole.shape)


async def disagreement(tree: Tree, state: Floats) -> float:
    """The most by which two nodes' mirrors differ in any unknown."""
    highest, negated = np.reshape((await total(tree, "check", peaks=np.append(state, -state).tolist())).peaks, (2, -1))
    return float((highest + negated).max(initial=0))
