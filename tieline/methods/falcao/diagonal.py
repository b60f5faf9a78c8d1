"""The coupling constraints of the distributed algorithm (section II.D): equations (23) to (25), between neighbours.

For a bus with two copies, (25) moves each to their mean, weighted by 1 / g_rr. A bus can have more copies, whose
holders need not be neighbours, so its owner takes that mean. No other bus moves.
"""

import numpy as np

from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.methods.falcao.hierarchical import Hierarchical
from tieline.methods.falcao.hub import Letter
from tieline.methods.falcao.local import ANGLE
from tieline.model.result import Finding
from tieline.network.flat_model import wrapped
from tieline.numerics.arrays import Floats, Integers

# A reference angle has no variance. This stands in for that, so that it has a weight.
_LEAST_VARIANCE = 1e-30


class Weights(Message, frozen=True):
    """For each half, 1 / g_rr of the sender's copies of the receiver's buses, or 0 where it does not see one."""

    buses: list[str]
    weight: Array


class Values(Message, frozen=True):
    """One half of the voltages of those buses: the copies on the way to the owner, and the means on the way back."""

    values: Array


class Diagonal(Hierarchical):
    """The hub only matches the angle references. By peer, `_near` lists the own buses that it holds copies of, and
    `_far` the copies of its buses."""

    async def introduce(self, tree: Tree) -> None:
        variance, shared, ids = self.local.variances(), self.local.shared, self.area.grid.buses.id
        await self._outline(tree, variance)
        self._weight = np.zeros((2, len(ids)))
        self._weight[:, shared] = (self.frames.of_bus[shared] >= 0) / np.maximum(variance, _LEAST_VARIANCE)
        ends = {peer: self._tie_ends(peer) for peer in self.area.neighbours if peer in tree.peers}
        self._near, self._far = ({peer: pair[side] for peer, pair in ends.items()} for side in range(2))

        def fits(peer: str, message: Weights) -> bool:
            near = self._near[peer]
            return message.buses == ids[near].tolist() and shaped(message.weight, float, 2, len(near))

        sent = {peer: Weights(ids[far].tolist(), self._weight.take(far, axis=1)) for peer, far in self._far.items()}
        self._theirs = await tree.exchange("structure", sent, Weights, fits)

    async def enforce(self, tree: Tree, half: int) -> None:
        """(23) or (24), with (25)."""
        values = self.local.state[:, half]
        if half == ANGLE:
            (turns,) = await self._ask(tree, "references", ANGLE, self._turns, (self.frames.count,))
            self.frames.turn(values, turns)

        def gap(other: Floats, buses: Integers) -> Floats:
            return wrapped(other - values[buses]) if half == ANGLE else np.asarray(other - values[buses])

        pull, weight = np.zeros(len(values)), self._weight[half].copy()
        for peer, copies in (await _swap(tree, values, self._far, self._near)).items():
            if peer in self._theirs:
                near, theirs = self._near[peer], self._theirs[peer].weight[half]
                # An owner that does not see its bus has no angle of its own for the others to be near.
                values[near] = np.where((weight[near] == 0) & (theirs > 0), copies, values[near])
                pull[near] += theirs * gap(copies, near)
                weight[near] += theirs
        values += np.divide(pull, weight, out=pull, where=weight > 0)
        for peer, means in (await _swap(tree, values, self._near, self._far)).items():
            far = self._far[peer]
            values[far] += gap(means, far) * (self._weight[half, far] > 0)

    def findings(self, tree: Tree) -> list[Finding]:
        silent = [name for name in self.area.neighbours if name in tree.members and name not in tree.peers]
        cause, effect = f"area {self.area.name} has no link to area", "their copies of shared buses were not averaged"
        return [Finding("silent_neighbour", name, f"{cause} {name}, so {effect}") for name in silent]

    def _turns(self, letters: dict[str, Letter]) -> dict[str, list[Array]]:
        return {area: answer[:1] for area, answer in self._hub.solve(ANGLE, letters).items()}

    def _tie_ends(self, peer: str) -> list[Integers]:
        """The near and the far ends of the tie lines to a neighbour, in an order that both know."""
        buses, branches = self.area.grid.buses, self.area.grid.branches
        ends = np.stack([branches.from_bus, branches.to_bus])
        ends = np.unique(ends[:, (buses.area[ends] == peer).any(axis=0)])
        ends = ends[np.argsort(buses.id[ends])]
        return [ends[self.area.own[ends]], ends[~self.area.own[ends]]]


async def _swap(
    tree: Tree, values: Floats, sent: dict[str, Integers], expected: dict[str, Integers]
) -> dict[str, Array]:
    received = await tree.exchange(
        "constraints",
        {peer: Values(values[buses]) for peer, buses in sent.items()},
        Values,
        lambda peer, message: shaped(message.values, float, len(expected[peer])),
    )
    return {peer: message.values for peer, message in received.items()}
