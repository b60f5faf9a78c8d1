"""Averaging by uncoordinated random exchange: a node wakes, picks a peer, and both keep the mean (equation 11).

Every node draws the same pairs from the run's seed, so no message is spent on arranging them.
"""

import random
from collections.abc import Mapping, Sequence

import numpy as np

from tieline.distributed.tree import Array, Message, Tree, shaped, total
from tieline.numerics.arrays import Floats

# A link that has failed comes to light only in a round of the tree.
_ROUNDS_UNCHECKED = 40
# Repeated halving cannot bring the weights closer than rounding allows.
_FINEST = 1e-13


class Holding(Message, frozen=True):
    """What a node holds of the average so far."""

    values: Array


class GossipSchedule:
    """`peers` is the whole link graph, which must be connected."""

    def __init__(self, peers: Mapping[str, Sequence[str]], seed: int) -> None:
        self._peers, self._names = peers, list(peers)
        # Python promises the same stream from `random()` in every version. NumPy does not, and nodes may differ.
        self._random = random.Random(seed).random
        self.links = sum(map(len, peers.values())) // 2

    def draw(self, count: int) -> list[tuple[str, str]]:
        pairs = []
        for _ in range(count if self.links else 0):
            first = self._names[int(self._random() * len(self._names))]
            pairs.append((first, self._peers[first][int(self._random() * len(self._peers[first]))]))
        return pairs

    def draw_until_mixed(self, error: float) -> list[tuple[str, str]]:
        """Pairs that leave every node with every other's part to within this relative error."""
        size, pairs = len(self._names), []
        weights = dict(zip(self._names, size * np.eye(size), strict=True))
        while np.abs(np.array([*weights.values()]) - 1).max() > max(error, _FINEST):
            for first, second in self.draw(size - 1):
                # A pair that has just met has nothing new to say.
                if weights[first] is not weights[second]:
                    weights[first] = weights[second] = (weights[first] + weights[second]) / 2
                    pairs.append((first, second))
        return pairs


def in_rounds(pairs: Sequence[tuple[str, str]]) -> list[dict[str, str]]:
    """Each node's partner in each round. Pairs that do not wait on each other share a round, to the same effect."""
    rounds: list[dict[str, str]] = []
    free: dict[str, int] = {}
    for first, second in pairs:
        turn = max(free.get(first, 0), free.get(second, 0))
        if turn == len(rounds):
            rounds.append({})
        rounds[turn] |= {first: second, second: first}
        free[first] = free[second] = turn + 1
    return rounds


async def average(tree: Tree, pairs: Sequence[tuple[str, str]], values: Floats) -> Floats:
    """What this node holds after the exchanges."""
    shape = values.shape
    for turn, partners in enumerate(in_rounds(pairs), 1):
        offer = {partners[tree.name]: Holding(values)} if tree.name in partners else {}
        received = await tree.exchange("gossip", offer, Holding, lambda _, other: shaped(other.values, float, *shape))
        for theirs in received.values():
            values = (values + theirs.values) / 2
        if turn % _ROUNDS_UNCHECKED == 0:
            await total(tree, "check")
    return values
