"""Which states each pair of areas shares, and how their values of them reach each other.

Linked partners swap directly. What passes between the others is relayed by the tree, so by the coordinator if
there is one.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.numerics.arrays import Floats, Integers


class Holdings(Message, frozen=True):
    """For each area of a subtree: its name, the states that it offers to share, and its peers."""

    areas: list[tuple[str, list[str], list[str]]]


class Partners(Message, frozen=True):
    """(area, partner, their common states) for the areas of a subtree, and which means any pair needs."""

    pairs: list[tuple[str, str, list[str]]]
    linked: bool
    relayed: bool


class States(Message, frozen=True):
    values: Array


class Parcels(Message, frozen=True):
    """(sender, receiver, values) between partners that have no link."""

    parcels: list[tuple[str, str, Array]]


@dataclass(frozen=True, eq=False)
class Sharing:
    """`slots` lists the shared entries of the area's state, partner after partner: the paper's x_k[l].

    `spans` gives each partner's part of the slots, and `below` each child's subtree.
    """

    slots: Integers
    spans: dict[str, slice]
    below: list[set[str]]
    linked: bool
    relayed: bool

    @classmethod
    async def agree(cls, tree: Tree, names: Mapping[str, int], width: int = 1, every_pair: bool = True) -> "Sharing":
        """One round. `names` gives the row of each state that another area may hold; a row has `width` entries.

        Without `every_pair`, a state's holders are paired only along links, wherever those join them all.
        """
        parts = await tree.from_children("structure", Holdings, lambda *_: True)
        below = [{area for area, _, _ in part.areas} for part in parts]
        held = Holdings([(tree.name, list(names), list(tree.peers)), *(area for part in parts for area in part.areas)])

        def known(answer: Partners) -> bool:
            return all(names.keys() >= set(states) for area, _, states in answer.pairs if area == tree.name)

        answer = await tree.ask_parent(held, Partners, known, lambda: _pair_up(held, every_pair))
        await tree.to_children(
            [Partners([p for p in answer.pairs if p[0] in areas], answer.linked, answer.relayed) for areas in below]
        )
        rows: list[int] = []
        spans = {}
        for area, partner, states in answer.pairs:
            if area == tree.name:
                spans[partner] = slice(width * len(rows), width * (len(rows) + len(states)))
                rows += [names[state] for state in states]
        slots = (width * np.array(rows, np.int64)[:, None] + np.arange(width)).ravel()
        return cls(slots, spans, below, answer.linked, answer.relayed)

    @property
    def rounds(self) -> int:
        """What one swap takes."""
        return self.linked + self.relayed

    async def swap(self, tree: Tree, stage: str, own: Floats) -> Floats:
        """The partners' values, slot by slot. If a link fails its slots keep `own`, and the run soon starts again."""
        theirs = own.copy()

        def fits(partner: str, values: Floats) -> bool:
            return partner in self.spans and shaped(values, np.float64, len(own[self.spans[partner]]))

        if self.linked:
            direct = {partner: States(own[span]) for partner, span in self.spans.items() if partner in tree.peers}
            received = await tree.exchange(stage, direct, States, lambda partner, sent: fits(partner, sent.values))
            for partner, message in received.items():
                theirs[self.spans[partner]] = message.values
        if self.relayed:

            def deliverable(message: Parcels) -> bool:
                return all(fits(sender, values) for sender, to, values in message.parcels if to == tree.name)

            parts = await tree.from_children(stage, Parcels, lambda _, message: deliverable(message))
            parcels = [(tree.name, to, own[span]) for to, span in self.spans.items() if to not in tree.peers]
            parcels += [parcel for part in parts for parcel in part.parcels]
            inside = {tree.name}.union(*self.below)
            leaving = Parcels([parcel for parcel in parcels if parcel[1] not in inside])
            parcels += (await tree.ask_parent(leaving, Parcels, deliverable, lambda: Parcels([]))).parcels
            await tree.to_children([Parcels([p for p in parcels if p[1] in areas]) for areas in self.below])
            for sender, to, values in parcels:
                if to == tree.name:
                    theirs[self.spans[sender]] = values
        return theirs


def _pair_up(held: Holdings, every_pair: bool) -> Partners:
    peers = {area: set(linked) for area, _, linked in held.areas}
    holders, common = defaultdict(list), defaultdict(list)
    for area, states, _ in held.areas:
        for state in states:
            holders[state].append(area)
    for state, areas in sorted(holders.items()):
        links_suffice = not every_pair and _joined(areas, peers)
        for area, partner in permutations(areas, 2):
            if not links_suffice or partner in peers[area]:
                common[area, partner].append(state)
    linked = [partner in peers[area] for area, partner in common]
    return Partners([(*pair, states) for pair, states in sorted(common.items())], any(linked), not all(linked))


def _joined(areas: Sequence[str], peers: Mapping[str, set[str]]) -> bool:
    reached = [areas[0]]
    for area in reached:
        reached += [other for other in areas if other in peers[area] and other not in reached]
    return len(reached) == len(areas)
