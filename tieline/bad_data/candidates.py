"""A few meters of any areas, compared with each other while their names and readings stay at home.

What travels for a candidate is its residual in sigmas, and its covariance with the others.
"""

from dataclasses import dataclass

import numpy as np

from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree, gather_largest
from tieline.numerics.arrays import Flags, Floats, Integers, Positions
from tieline.numerics.givens import SparseRows
from tieline.wls.residuals import Residuals

LONGEST = 96


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every node knows each entry's `score` and `facts`. This area's `meters` are the entries at `places`."""

    score: Floats
    facts: Floats
    meters: Integers
    places: Integers

    @classmethod
    async def of(cls, tree: Tree, score: Floats, facts: list[Floats], most: int = LONGEST) -> "Candidates":
        """The meters of all areas whose scores are highest, and above 0."""
        meters = np.flatnonzero(score > 0)
        meters = meters[np.argsort(-score[meters], kind="stable")[:most]]
        owner = tree.members.index(tree.name)
        columns = [score[meters], np.full(len(meters), owner), *(values[meters] for values in facts)]
        table = await gather_largest(tree, "bad data", np.stack(columns, axis=1).astype(float), most)
        places = np.flatnonzero(table[:, 1] == owner)[: len(meters)]
        return cls(table[:, 0], table[:, 2:].T, meters[: len(places)], places)

    def __len__(self) -> int:
        return len(self.score)

    def own(self, chosen: Flags) -> Integers:
        """This area's meters among the flagged entries."""
        return np.asarray(self.meters[chosen[self.places]])

    def part(self, first: int, count: int) -> "Candidates":
        inside, entries = (self.places >= first) & (self.places < first + count), slice(first, first + count)
        return Candidates(self.score[entries], self.facts[:, entries], self.meters[inside], self.places[inside] - first)

    async def moves(
        self, tree: Tree, elimination: Elimination, residuals: Residuals, error: float | None = None
    ) -> Floats:
        """For each entry, G^-1 h^T at this area's buses: how they move when it reads one sigma more."""
        owner, variable, entries = self._rows(residuals)
        right = np.zeros((len(self), residuals.jacobian.support.size, 2))
        right[self.places[owner], variable] = entries
        return await elimination.responses(tree, "bad data", right, error)

    async def hat_matrix(
        self, tree: Tree, elimination: Elimination, residuals: Residuals, error: float | None = None
    ) -> Floats:
        """The entries' part of H G^-1 H^T, weighted, at every node. `error` is as for `Elimination.responses`."""
        moves = await self.moves(tree, elimination, residuals, error)
        owner, variable, entries = self._rows(residuals)
        own = np.zeros((len(self.meters), len(self)))
        np.add.at(own, owner, (moves[:, variable] * entries).sum(axis=2).T)
        return (await gather_largest(tree, "bad data", np.column_stack([-self.places, own]), len(self)))[:, 1:]

    def _rows(self, residuals: Residuals) -> tuple[Integers, Positions, Floats]:
        """The weighted Jacobian of this area's entries: for each term, its row, its bus and its pair."""
        rows = SparseRows.of(residuals.jacobian.take(self.meters), np.ones(len(self.meters)))
        owner = np.repeat(np.arange(len(self.meters), dtype=np.int64), np.diff(rows.start))
        return owner, rows.variable, rows.entries * residuals.scale[self.meters][owner, None]
