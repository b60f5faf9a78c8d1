"""The normal equations G x = b over a tree of areas, with the answer that one computer would get.

Each node eliminates the buses i that only its subtree holds, and sends up an *equivalent* over the shared rest s:

    the Schur complement  G_ss - G_si G_ii^-1 G_is,   and the right-hand side  b_s - G_si G_ii^-1 b_i.

Both fall out of a factorisation that stops before s (`numerics/factor.py`). The parent adds them to its own. The
solution, or the covariance, of s comes back down. A matrix travels only when it is new.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Array, Message, Proceed, Totals, Tree, shaped
from tieline.numerics.arrays import Field, Floats, InField, Integers
from tieline.numerics.factor import Factor, add_blocks, take_blocks
from tieline.numerics.gain import Gain
from tieline.numerics.givens import SparseRows, rotate
from tieline.numerics.inverse import sparse_inverse

Draw = Callable[[tuple[int, ...]], Integers]

# The normal equations are given up when a pivot has lost more than this factor to cancellation.
_ILL_CONDITIONED = 1e12


class Equivalent(Message, frozen=True):
    """A subtree's right-hand sides over its boundary buses and, when it is new, their matrix.

    `scale` is that matrix's diagonal before elimination, against which a pivot is judged.
    """

    vectors: Array
    totals: Totals
    matrix: Array | None = None
    scale: Array | None = None


class Step(Message, frozen=True):
    """The solution at a subtree's boundary buses."""

    vectors: Array
    totals: Totals


class Covariance(Message, frozen=True):
    """The covariance of a subtree's boundary buses: on the pattern of its equivalent, or whole."""

    matrix: Array


class Solution(NamedTuple, Generic[InField]):
    """`vectors` cover the area's own unknowns, and the rest is for the whole tree.

    `decrement` is b^T G^-1 b, and `cancellation` is as in `Factor`, or 0 if the factor was not new. `error` is
    about how far the rounding of messages has moved any unknown.
    """

    vectors: InField
    decrement: float
    cancellation: float
    sums: list[float]
    peaks: list[float]
    error: float = 0.0


class Purpose(IntEnum):
    """The problems that one scan solves on the same buses."""

    ESTIMATE = 0
    FLAT = 1
    TURN = 2


class Elimination:
    """Keeps the last factor of the gain matrix. `orthogonal` builds the next by Givens rotations.

    `inner` eliminates the area's interior. `outer` eliminates the boundary buses that only this subtree holds.
    Once the state has moved further than `reach`, an iteration should make a new factor, however well it converges.
    """

    reach = math.inf
    # By how much the stiffest meters would magnify the errors of a blurred solution, squared.
    stiffness = 1.0

    def __init__(self, boundary: Boundary, orthogonal: bool = False) -> None:
        self.boundary, self.orthogonal = boundary, orthogonal
        self.inner = self.outer = Factor.empty()

    @property
    def factored(self) -> bool:
        return self.inner is not Factor.empty()

    def successor(self, purpose: Purpose, orthogonal: bool = False) -> "Elimination":
        """One for another problem on the same buses. It has no factor yet."""
        return Elimination(self.boundary, orthogonal)

    async def solve(
        self,
        tree: Tree,
        stage: str,
        right: InField,
        gain: Gain | None,
        sums: Sequence[Any] = (),
        peaks: Sequence[Any] = (),
        free: Draw | None = None,
    ) -> Solution[InField]:
        """Solve for a stack of right-hand sides, which is overwritten. Without a `gain`, the last one serves.

        `free` draws values for the first solution's free unknowns. Scalars can ride along, to be totalled.
        """
        boundary, kept, passed = self.boundary, self.boundary.inner.kept, self.boundary.outer.kept
        if len(tree.members) == 1 and not len(kept):
            await tree.from_children(stage, Equivalent, lambda *_: True)
            return Solution(right, *self._solve_alone(right, gain, free), list(sums), list(peaks))

        decrement = self._eliminate_interior(right, gain)  # leaves the area's own Schur complement
        sizes = Totals.of([0, *sums], [0, *peaks])

        def fits(child: int, message: Equivalent) -> bool:
            part = boundary.parts[child + 1]
            size, dtype = len(part.variables), right.dtype
            matrix = shaped(message.matrix, dtype, len(part.row), 4) and shaped(message.scale, dtype, size, 2)
            vectors = shaped(message.vectors, dtype, len(right), size, 2)
            return vectors and sizes.like(message.totals) and matrix == bool(gain)

        below: list[Equivalent] = await tree.from_children(stage, Equivalent, fits)
        cancellation, matrix, diagonal = 0.0, None, None
        if gain:
            self.outer = self._join(below)
            cancellation = max(self.inner.cancellation(), self.outer.cancellation())
            matrix, diagonal = self.outer.schur_complement, self.outer.diagonal[passed]
        shared: InField = boundary.add([right.take(kept, axis=1), *(message.vectors for message in below)])
        decrement += self.outer.forward(shared)
        totals = Totals.of([decrement, *sums], [cancellation, *peaks]).joined([m.totals for m in below])

        up = Equivalent(shared.take(passed, axis=1), totals, matrix, diagonal)
        step = await tree.ask_parent(
            up,
            Step,
            lambda step: shaped(step.vectors, right.dtype, *up.vectors.shape) and totals.within(step.totals),
            lambda: Step(up.vectors, totals),
        )
        shared[:, passed] = step.vectors
        _finish(self.outer, shared, free)
        await tree.to_children([Step(shared.take(part.variables, axis=1), step.totals) for part in boundary.parts[1:]])
        right[:, kept] = shared.take(boundary.parts[0].variables, axis=1)
        _finish(self.inner, right, free)
        whole: Totals = step.totals
        return Solution(right, whole.sums[0], whole.peaks[0], whole.sums[1:], whole.peaks[1:])

    async def responses(self, tree: Tree, stage: str, right: Floats, error: float | None = None) -> Floats:
        """Solutions with the last factor that are to be looked at, where those of `solve` are steps to be taken.

        Blurred ones are a few percent out, unless further rounds bring even the stiffest meter within `error`.
        """
        return (await self.solve(tree, stage, right, None)).vectors

    def falls_back(self, solution: Solution[Floats]) -> bool:
        """Turn to rotations if a solution shows that the normal equations lost it, and say so: it must be redone."""
        lost = solution.cancellation > _ILL_CONDITIONED and not self.orthogonal
        self.orthogonal |= lost
        return lost

    async def solve_carefully(self, tree: Tree, stage: str, right: Floats, gain: Gain) -> Solution[Floats]:
        """With a new factor, by rotations if need be. `right` is left as it is."""
        solution = await self.solve(tree, stage, right.copy(), gain)
        return await self.solve(tree, stage, right.copy(), gain) if self.falls_back(solution) else solution

    async def covariances(self, tree: Tree, gains: Sequence[Gain], within_reach: bool = False) -> list[Floats]:
        """The inverse of each, of which the last is left as the factor. It may be `within_reach` of the present one."""
        found = []
        for gain in gains:
            await self.solve_carefully(tree, "covariance", np.empty((0, *gain.prior.shape)), gain)
            found.append(await self.covariance(tree))
        return found

    async def covariance(self, tree: Tree) -> Floats:
        """The whole tree's inverse gain, on the pattern of this area's factor."""
        await tree.from_children("covariance", Proceed, lambda *_: True)
        blocks = len(self.outer.schur_complement)
        above = await tree.ask_parent(
            Proceed(), Covariance, lambda m: shaped(m.matrix, float, blocks, 4), lambda: Covariance(np.empty((0, 4)))
        )
        shared = sparse_inverse(self.outer, above.matrix)
        own, *children = (take_blocks(shared, part.slots) for part in self.boundary.parts)
        await tree.to_children([Covariance(matrix) for matrix in children])
        return sparse_inverse(self.inner, own)

    async def shared_covariance(self, tree: Tree) -> Floats:
        """The whole of the inverse gain over this area's shared unknowns. It stands for all outside the area."""
        outer, passed = self.outer, self.boundary.outer.kept
        await tree.from_children("covariance", Proceed, lambda *_: True)
        size = 2 * len(passed)
        above = await tree.ask_parent(
            Proceed(), Covariance, lambda m: shaped(m.matrix, float, size, size), lambda: Covariance(np.empty((0, 0)))
        )
        matrices = []
        for part in self.boundary.parts:
            count = 2 * len(part.variables)
            columns = np.zeros((count, self.boundary.outer.size, 2))
            columns[:, part.variables] = np.eye(count).reshape(count, count // 2, 2)
            outer.forward(columns)
            columns[:, passed] = (columns[:, passed].reshape(count, size) @ above.matrix).reshape(count, size // 2, 2)
            outer.backward(columns)
            matrices.append(columns[:, part.variables].reshape(count, count))
        await tree.to_children([Covariance(matrix) for matrix in matrices[1:]])
        return matrices[0]

    def products(self, rows: Floats, shared_covariance: Floats) -> Floats:
        """A G^-1 A^T for a stack of rows A that are all this area's, with no round. The rows are overwritten."""
        self.inner.forward(rows)
        shared = rows[:, self.boundary.inner.kept].reshape(len(rows), -1)
        rows, reciprocals = rows.reshape(len(rows), -1), self.inner.reciprocals.ravel()
        reached = np.flatnonzero(rows.any(axis=0) & (reciprocals != 0))
        inside = rows[:, reached]
        return np.asarray((inside / reciprocals[reached]) @ inside.T + shared @ shared_covariance @ shared.T)

    def rank(self) -> int:
        """This node's share of the rank."""
        return int(np.count_nonzero(self.inner.reciprocals) + np.count_nonzero(self.outer.reciprocals))

    def _eliminate_interior(self, right: Field, gain: Gain | None) -> float:
        if gain:
            self.inner = gain.factor(self.boundary.inner, self.orthogonal)
        return self.inner.forward(right)

    def _solve_alone(self, right: Field, gain: Gain | None, free: Draw | None) -> tuple[float, float]:
        """The decrement and the cancellation, where nothing is shared. This saves 15% of a small grid's scan."""
        decrement = self._eliminate_interior(right, gain)
        _finish(self.inner, right, free)
        return decrement, self.inner.cancellation() if gain else 0.0

    def _join(self, below: list[Equivalent]) -> Factor:
        """Add the parts' matrices and eliminate. After rotations they are triangular, and stack as rows."""
        inner, outer, parts = self.boundary.inner, self.boundary.outer, self.boundary.parts
        matrices = [self.inner.schur_complement, *(m.matrix for m in below if m.matrix is not None)]
        diagonals = [self.inner.diagonal[inner.kept], *(m.scale for m in below if m.scale is not None)]
        diagonal = self.boundary.add([values[None] for values in diagonals])[0]
        if self.orthogonal:
            groups = [SparseRows.of_factor(p.start, p.row, m) for p, m in zip(parts, matrices, strict=True)]
            return rotate(outer, np.zeros((outer.size, 2)), [rows for pair in groups for rows in pair], diagonal)
        blocks = np.zeros((len(outer.row), 4), diagonal.dtype)
        for part, matrix in zip(parts, matrices, strict=True):
            add_blocks(blocks, part.slots, matrix)
        return Factor.cholesky(outer, blocks, diagonal)


def _finish(factor: Factor, vectors: Field, free: Draw | None) -> None:
    if free:
        vectors[0] += factor.free() * free(vectors[0].shape)
    factor.backward(vectors)
