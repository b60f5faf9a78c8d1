"""A node's part in a blurred solve where it has children. It works only from what its links hold.

The node's own area is one more leaf below it, on a link in memory. So all that the node sends follows from that
area's blurred equivalent and rounded vectors, and no choice of tree gives a second look at the true ones.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline.distributed.boundary import Boundary, PartPattern
from tieline.distributed.held_equivalents import ROUNDING, Gradient, HeldLink, Move, unpacked_totals
from tieline.distributed.tree import Totals, Tree
from tieline.numerics import fixed_point
from tieline.numerics.arrays import Floats, Indices, Integers, indices
from tieline.numerics.factor import Factor, add_blocks, diagonal_of, take_blocks
from tieline.numerics.gain import unheld
from tieline.numerics.givens import SparseRows, rotate
from tieline.numerics.inverse import sparse_inverse
from tieline.numerics.pattern import Pattern
from tieline.numerics.roots import from_blocks, inverse, kept_root, remainder, to_blocks, triangle

# Shares of the resolution: the slack of the roots that are passed on, and the error of the vectors. Errors add up
# along a path, and hide nothing more.
_SLACK, _ERROR = 0.25, 0.125


class Errand(NamedTuple):
    """What kind of round this is."""

    resolution: float
    new_gain: bool
    orthogonal: bool


@dataclass(frozen=True, eq=False)
class Merger:
    """`below` are the links to the area and the children. `order` puts the kept unknowns as the link `above` has them.
    `cliques` are the buses of the links below, each in its link's order, and the dense lower triangle over them.

    `factor` is of the sum of the equivalents below, and is `orthogonal` if rotations made it. `root` is that of the
    subtree's equivalent. A correction changes its link's metrics, so it leaves the merger `unsettled` until the
    matrices have been compared again.
    """

    pattern: Pattern
    cliques: list[PartPattern]
    order: Integers
    below: list[HeldLink]
    above: HeldLink
    factor: Factor
    root: Floats
    orthogonal: bool = False
    unsettled: bool = False

    @classmethod
    def at(cls, boundary: Boundary) -> "Merger":
        groups = [part.variables[boundary.by_name(part.variables)] for part in boundary.parts]
        groups.append(boundary.outer.kept)
        triangles = [np.triu_indices(len(variables)) for variables in groups]
        entries = [
            (variables[row], variables[column]) for variables, (column, row) in zip(groups, triangles, strict=True)
        ]
        passed_on = np.isin(np.arange(boundary.outer.size), boundary.outer.kept)
        rows, columns = (np.concatenate(side) for side in zip(*entries, strict=True))
        pattern = Pattern.of(rows, columns, passed_on)
        cliques = [
            PartPattern(
                v, indices(np.searchsorted(column, np.arange(len(v) + 1))), indices(row), pattern.locate(*entry)
            )
            for v, (column, row), entry in zip(groups[:-1], triangles, entries, strict=False)
        ]
        below, order = [HeldLink.over(2 * len(v)) for v in groups[:-1]], unknowns_of(boundary.by_name(pattern.kept))
        return cls(pattern, cliques, order, below, HeldLink.over(len(order)), Factor.empty(), np.empty(0))

    async def solve(
        self, tree: Tree, errand: Errand, own: HeldLink, messages: list[Gradient], like: Totals
    ) -> tuple["Merger", list[Move]]:
        """From the messages of the area, whose link is now `own`, and of the children, to the answer for each."""
        below = [own, *(link.reported(message) for link, message in zip(self.below[1:], messages[1:], strict=True))]
        changed = any(message.matrix for message in messages) or errand.orthogonal != self.orthogonal
        merger = replace(self, below=below, orthogonal=errand.orthogonal)
        if changed:
            factor = merger._factored()
            merger = replace(merger, factor=factor, root=kept_root(factor, errand.orthogonal)[:, self.order])
        factor, passed = merger.factor, unknowns_of(self.pattern.kept)[self.order]

        shared = np.zeros((len(own.vectors), self.pattern.size, 2))
        flat = shared.reshape(len(shared), 2 * self.pattern.size)
        for clique, link in zip(self.cliques, below, strict=True):
            flat[:, unknowns_of(clique.variables)] += link.vectors
        first, *others = (unpacked_totals(message.totals, like) for message in messages)
        totals = first.joined(others)
        # The first sum is the decrement, and the first peak the cancellation.
        totals.sums[0] += factor.forward(shared)
        totals.peaks[0] = max(totals.peaks[0], factor.cancellation() * errand.new_gain)

        changed |= self.unsettled and errand.new_gain
        matrix = self.above.subtree.update(merger.root, _SLACK * errand.resolution) if changed else None
        above, message = self.above.report(matrix, flat[:, passed], _ERROR * errand.resolution)
        move = await ask(tree, above, message.carrying(totals), like)
        merger = replace(merger, above=above.answered(move))
        flat[:, passed] = above.unpacked(move.vectors)
        factor.backward(shared)
        merger, moves = merger._answer(errand, flat, move, changed or bool(move.matrix))
        corrected = any([matrix, move.matrix, *(one.matrix for one in moves)])
        return replace(merger, unsettled=corrected or (self.unsettled and not changed)), moves

    def _answer(self, errand: Errand, solutions: Floats, move: Move, changed: bool) -> tuple["Merger", list[Move]]:
        quanta = [self._quantum(solution, _ERROR * errand.resolution) for solution in solutions]
        # The buses that are passed on have been rounded above, and every holder must take the same step.
        if self.above.subtree.size:
            quanta = list(map(min, quanta, map(fixed_point.quantum_of, move.vectors)))
        outsides, moves = self._outsides() if changed else [None] * len(self.below), []
        for clique, link, outside in zip(self.cliques, self.below, outsides, strict=True):
            vectors = list(map(fixed_point.pack, solutions[:, unknowns_of(clique.variables)], quanta))
            matrix = None if outside is None else link.outside.update(outside, _SLACK * errand.resolution)
            moves.append(Move(vectors, move.totals, matrix))
        below = [link.answered(move) for link, move in zip(self.below, moves, strict=True)]
        return replace(self, below=below), moves

    def _quantum(self, solution: Floats, error: float) -> float:
        """The power of two to which a solution can be rounded, for this relative error in the gain's own norm."""
        pairs = zip(self.cliques, self.below, strict=True)
        energy = sum(
            ((link.subtree.root @ solution[unknowns_of(clique.variables)]) ** 2).sum() for clique, link in pairs
        )
        quantum = error / ROUNDING * math.sqrt(energy / (unheld(self.factor.diagonal).sum() or 1))
        return math.ldexp(0.5, math.frexp(quantum * math.sqrt(2))[1]) if quantum else 0.0

    def _factored(self) -> Factor:
        pairs = [(clique, link.subtree.root) for clique, link in zip(self.cliques, self.below, strict=True)]
        if self.orthogonal:
            groups = [SparseRows.dense(clique.variables, root) for clique, root in pairs]
            return rotate(self.pattern, np.zeros((self.pattern.size, 2)), groups)
        blocks = np.zeros((len(self.pattern.row), 4))
        for clique, root in pairs:
            add_blocks(blocks, clique.slots, to_blocks(clique.start, clique.row, root.T @ root))
        return Factor.cholesky(self.pattern, blocks, diagonal_of(self.pattern, blocks))

    def _outsides(self) -> list[Floats]:
        """For each link below, a root of all that the rest knows of its buses."""
        covariance = whole_covariance(self.factor, self.root, self.above, self.order)
        return [
            remainder(from_blocks(clique.start, clique.row, take_blocks(covariance, clique.slots)), link.subtree.root)
            for clique, link in zip(self.cliques, self.below, strict=True)
        ]


async def ask(tree: Tree, link: HeldLink, up: Gradient, like: Totals) -> Move:
    own = unpacked_totals(up.totals, like)

    def fits(move: Move) -> bool:
        return link.fits(move, len(up.vectors), like) and own.within(unpacked_totals(move.totals, like))

    return await tree.ask_parent(up, Move, fits, lambda: Move(up.vectors, up.totals, None))


def whole_covariance(factor: Factor, root: Floats, link: HeldLink, order: Integers) -> Floats:
    """On a factor's pattern, given the `root` of its Schur complement and the outside that its link holds."""
    return sparse_inverse(factor, to_blocks(*factor.pattern.kept_structure(), kept_covariance(root, link, order)))


def kept_covariance(root: Floats, link: HeldLink, order: Integers) -> Floats:
    back = np.argsort(order)
    return np.asarray(inverse(triangle(root, link.outside.root))[np.ix_(back, back)])


def unknowns_of(variables: Indices | Integers) -> Integers:
    return (2 * variables.astype(np.int64)[:, None] + np.arange(2)).ravel()
