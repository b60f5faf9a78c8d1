"""A partial L D L^T factor of a symmetric block matrix, and its two triangular solves.

L has a unit diagonal. A factored column's diagonal block holds (d0, 0, l, d1): its two pivots, and the entry of
L between them. The kept columns hold the Schur complement. An unknown whose pivot is zero is free: the solves
leave it at 0, or at a value that the caller gives.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tieline.numerics.arithmetic import add, choose, load_block, load_pair, multiply, store, subtract, times
from tieline.numerics.arrays import Bits, Field, Flags, Floats, Indices
from tieline.numerics.blocks import Block, pair_times, reciprocal, times_pair, transposed
from tieline.numerics.compile import inlined, kernel
from tieline.numerics.pattern import Pattern, Slots

# A pivot this far below its diagonal entry is rounding error.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Factor:
    """`diagonal` and `reciprocals` go by variable: G's diagonal before any elimination, and 1 / pivot."""

    pattern: Pattern
    blocks: Field
    diagonal: Field
    reciprocals: Field

    @classmethod
    def cholesky(cls, pattern: Pattern, blocks: Field, diagonal: Field) -> "Factor":
        """Factor `blocks` in place."""
        reciprocals = np.zeros((pattern.size, 2), blocks.dtype)
        left = pattern.left_start, pattern.left_slot, pattern.left_column, pattern.twins
        _factor(pattern.eliminated, pattern.start, pattern.row, *left, blocks, diagonal, reciprocals)
        return cls(pattern, blocks, diagonal, reciprocals)

    @classmethod
    @cache
    def empty(cls) -> "Factor":
        nothing = np.zeros(0, np.uint32)
        return cls.cholesky(Pattern.of(nothing, nothing, np.zeros(0, bool)), np.zeros((0, 4)), np.zeros((0, 2)))

    def forward(self, vectors: Field) -> float:
        """Eliminate from right-hand sides, in place. Returns the eliminated part of their b^T A^-1 b."""
        pattern = self.pattern
        return _forward(pattern.eliminated, pattern.start, pattern.row, self.blocks, self.reciprocals, vectors)

    def backward(self, vectors: Field) -> None:
        """Finish what `forward` began, once the kept variables hold their solution."""
        _backward(self.pattern.eliminated, self.pattern.start, self.pattern.row, self.blocks, vectors)

    @property
    def schur_complement(self) -> Field:
        """What is left of the kept variables' blocks."""
        return self.blocks[self.pattern.kept_blocks]

    def free(self) -> Flags:
        """Flags for the eliminated unknowns whose pivot is zero."""
        free = self.reciprocals == 0
        free[self.pattern.kept] = False
        return np.asarray(free)

    def cancellation(self) -> float:
        """The largest ratio of a diagonal entry to its pivot, which bounds the condition number from below."""
        return _cancellation(self.pattern.order[: self.pattern.eliminated], self.diagonal, self.reciprocals)


def diagonal_of(pattern: Pattern, blocks: Field, more: Field | None = None) -> Field:
    """A matrix's diagonal, by variable, after adding `more` to it in place."""
    values = np.zeros((pattern.size, 2), blocks.dtype) if more is None else more.copy()
    _exchange_diagonal(pattern.start, pattern.order, blocks, values)
    return values


def add_blocks(blocks: Field, slots: Slots, more: Field) -> None:
    _add_blocks(blocks, slots.slot, slots.flipped, more)


def take_blocks(blocks: Floats, slots: Slots) -> Floats:
    taken = blocks.take(slots.slot, axis=0)
    turned = np.flatnonzero(slots.flipped)
    taken[turned, 1], taken[turned, 2] = taken[turned, 2], taken[turned, 1]
    return taken


@kernel
def add_vectors(total: Field, variables: Indices, more: Field) -> None:
    """Add one stack of vectors into some variables of another."""
    for i in range(len(total)):
        for k in range(len(variables)):
            store(total[i], variables[k], add(load_pair(total[i], variables[k]), load_pair(more[i], k)))


@kernel
def _cancellation(variables: Indices, diagonal: Field, reciprocals: Field) -> float:
    """As a kernel, it saves 5% of a small grid's cold estimate."""
    worst = 1.0
    for v in variables:
        for half in range(2):
            worst = max(worst, float(diagonal[v, half]) * reciprocals[v, half] if reciprocals[v, half] else np.inf)
    return worst


@kernel
def _exchange_diagonal(start: Indices, order: Indices, blocks: Field, values: Field) -> None:
    for k in range(len(order)):
        b = load_block(blocks, start[k])
        d = add((b[0], b[3]), load_pair(values, order[k]))
        store(blocks, start[k], (d[0], b[1], b[2], d[1]))
        store(values, order[k], d)


@kernel
def _add_blocks(blocks: Field, slot: Indices, flipped: Bits, more: Field) -> None:
    for e in range(len(slot)):
        b = load_block(more, e)
        store(blocks, slot[e], add(load_block(blocks, slot[e]), choose(flipped[e], transposed(b), b)))


@inlined
def _scaled(block: Block, pivots: Block) -> Block:
    """D block^T."""
    scaled: Block = multiply(transposed(block), (pivots[0], pivots[0], pivots[3], pivots[3]))
    return scaled


@kernel
def _factor(
    eliminated: int,
    start: Indices,
    row: Indices,
    left_start: Indices,
    left_slot: Indices,
    left_column: Indices,
    twins: Indices,
    a: Field,
    diagonal: Field,
    reciprocals: Field,
) -> None:
    """Left-looking: column k receives -L[:, j] D[j] L[k, j]^T from each eliminated column j of its row."""
    place = np.empty(len(start), np.uint32)
    for k in range(len(start) - 1):
        for p in range(start[k], start[k + 1]):
            place[row[p]] = p
        e, end = np.int64(left_start[k]), np.int64(left_start[k + 1])
        while e < end and left_column[e] < eliminated:
            j, first = left_column[e], np.int64(left_slot[e])
            right = _scaled(load_block(a, first), load_block(a, start[j]))
            # Four columns with the same rows share one pass.
            if twins[j] >= 3 and e + 3 < end:
                s1, s2, s3 = left_slot[e + 1] - first, left_slot[e + 2] - first, left_slot[e + 3] - first
                rights = (
                    right
                    + _scaled(load_block(a, first + s1), load_block(a, start[j + 1]))
                    + _scaled(load_block(a, first + s2), load_block(a, start[j + 2]))
                    + _scaled(load_block(a, first + s3), load_block(a, start[j + 3]))
                )
                for p in range(left_slot[e], start[j + 1]):
                    q = place[row[p]]
                    lefts = load_block(a, p) + load_block(a, p + s1) + load_block(a, p + s2) + load_block(a, p + s3)
                    store(a, q, subtract(load_block(a, q), times(lefts, rights)))
                e += 4
                continue
            for p in range(left_slot[e], start[j + 1]):
                q = place[row[p]]
                store(a, q, subtract(load_block(a, q), times(load_block(a, p), right)))
            e += 1
        if k >= eliminated:
            continue
        v, d = row[start[k]], load_block(a, start[k])
        zero = subtract(d[0], d[0])
        r0 = reciprocal(d[0], _ROUNDING * diagonal[v, 0])
        between = multiply(d[2], r0)
        d1 = subtract(d[3], multiply(between, d[2]))
        r1 = reciprocal(d1, _ROUNDING * diagonal[v, 1])
        store(a, start[k], (d[0], zero, between, d1))
        store(reciprocals, v, (r0, r1))
        for p in range(start[k] + 1, start[k + 1]):
            b = load_block(a, p)
            last = subtract((b[1], b[3]), multiply((b[0], b[2]), (between, between)))
            store(a, p, multiply((b[0], last[0], b[2], last[1]), (r0, r1, r0, r1)))


@kernel
def _forward(eliminated: int, start: Indices, row: Indices, a: Field, reciprocals: Field, vectors: Field) -> float:
    """x := D^-1 L^-1 x."""
    energy = 0.0
    for i in range(len(vectors)):
        x = vectors[i]
        for k in range(eliminated):
            v = row[start[k]]
            y = load_pair(x, v)
            if y[0] == 0 and y[1] == 0:  # most of a single meter's right-hand side
                continue
            y = (y[0], subtract(y[1], multiply(load_block(a, start[k])[2], y[0])))
            for p in range(start[k] + 1, start[k + 1]):
                store(x, row[p], subtract(load_pair(x, row[p]), times_pair(load_block(a, p), y)))
            scaled = multiply(y, load_pair(reciprocals, v))
            store(x, v, scaled)
            energy += float(y[0]) * scaled[0] + float(y[1]) * scaled[1]
    return energy


@kernel
def _backward(eliminated: int, start: Indices, row: Indices, a: Field, vectors: Field) -> None:
    """x := L^-T x."""
    for i in range(len(vectors)):
        x = vectors[i]
        for k in range(eliminated - 1, -1, -1):
            head, p = np.int64(start[k]), np.int64(start[k + 1]) - 1
            v = row[head]
            y = load_pair(x, v)
            # Downwards through memory, for the prefetcher, and two blocks at a time, to halve the chain of sums.
            while p > head + 1:
                one = pair_times(load_pair(x, row[np.uint64(p)]), load_block(a, p))
                y = subtract(y, add(one, pair_times(load_pair(x, row[np.uint64(p - 1)]), load_block(a, p - 1))))
                p -= 2
            if p > head:
                y = subtract(y, pair_times(load_pair(x, row[np.uint64(p)]), load_block(a, p)))
            store(x, v, (subtract(y[0], multiply(load_block(a, start[k])[2], y[1])), y[1]))
