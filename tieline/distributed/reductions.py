"""Sums and maxima over all nodes. Each takes one round, after which every node knows the answer."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import SupportsFloat, TypeVar

import numpy as np

from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.numerics.arrays import Floats

Named = TypeVar("Named", bound=tuple[float, ...])


class Totals(Message, frozen=True):
    """Scalars that are added, and scalars of which the largest is taken, over all nodes."""

    sums: list[float]
    peaks: list[float]

    @classmethod
    def of(cls, sums: Sequence[SupportsFloat] = (), peaks: Sequence[SupportsFloat] = ()) -> "Totals":
        return cls([float(value) for value in sums], [float(value) for value in peaks])

    def like(self, other: "Totals") -> bool:
        return len(other.sums) == len(self.sums) and len(other.peaks) == len(self.peaks)

    def within(self, whole: "Totals") -> bool:
        """Whether these can be a part of the whole: it is of their size, and none of its peaks is lower."""
        return self.like(whole) and not any(map(operator.gt, self.peaks, whole.peaks))

    def joined(self, others: Sequence["Totals"]) -> "Totals":
        if not others:
            return self
        parts = [self, *others]
        return Totals(
            [sum(values) for values in zip(*(part.sums for part in parts), strict=True)],
            [_peak(values) for values in zip(*(part.peaks for part in parts), strict=True)],
        )


def _peak(values: Sequence[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)


async def total(
    tree: Tree, stage: str, sums: Sequence[SupportsFloat] = (), peaks: Sequence[SupportsFloat] = ()
) -> Totals:
    """One round, after which every node knows the totals."""
    own = Totals.of(sums, peaks)
    below = own.joined(await tree.from_children(stage, Totals, lambda _, part: own.like(part)))
    totals = await tree.ask_parent(below, Totals, below.within, lambda: below)
    await tree.to_children([totals] * len(tree.children))
    return totals


async def summed(tree: Tree, stage: str, value: SupportsFloat) -> float:
    return (await total(tree, stage, [value])).sums[0]


async def highest(tree: Tree, stage: str, value: SupportsFloat) -> float:
    return (await total(tree, stage, peaks=[value])).peaks[0]


async def anywhere(tree: Tree, stage: str, flag: object) -> bool:
    return bool(await highest(tree, stage, bool(flag)))


async def highest_of_each(tree: Tree, stage: str, own: Named) -> Named:
    """Of the fields of a named tuple. A flag so says whether it is set anywhere."""
    named: Callable[..., Named] = type(own)
    return named(*(await total(tree, stage, peaks=own)).peaks)


class Pool(Message, frozen=True):
    rows: Array


async def gather_largest(tree: Tree, stage: str, rows: Floats, most: int) -> Floats:
    """The `most` rows of all nodes that have the highest first column, in that order."""

    def fits(message: Pool) -> bool:
        count = message.rows.size // rows.shape[1]
        return count <= most and shaped(message.rows, float, count, rows.shape[1])

    below = await tree.from_children(stage, Pool, lambda _, message: fits(message))
    rows = np.concatenate([rows, *(message.rows for message in below)])
    best = Pool(rows[np.argsort(-rows[:, 0], kind="stable")[:most]])
    best = await tree.ask_parent(best, Pool, fits, lambda: best)
    await tree.to_children([best] * len(tree.children))
    return best.rows
