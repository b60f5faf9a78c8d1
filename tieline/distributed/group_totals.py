"""Totals over groups of buses that run across areas, such as islands."""

from collections.abc import Sequence

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.numerics.arrays import Codes, Flags, Integers
from tieline.numerics.graphs import components

Whole = Integers | Codes | Flags


class Groups(Message, frozen=True):
    """Which of a subtree's boundary buses it joins, and each such group's totals so far."""

    label: Array
    totals: Array


class GroupTotals(Message, frozen=True):
    totals: Array


async def total_by_group(
    tree: Tree, boundary: Boundary, label: Integers, count: Whole, peaks: Sequence[Whole]
) -> tuple[Integers, list[Integers]]:
    """For each bus, the sum of `count` and the largest of each of `peaks` over its whole group.

    Buses of this area with the same `label` are in one group, and groups join at shared buses. Values are
    integers from 0 up. A group that touches no shared bus is never mentioned.
    """
    local = _reduce(label, np.array([count, *peaks], np.int64).T)
    width = local.shape[1]
    if len(tree.members) == 1:  # this saves 8% of a small grid's first estimate
        await tree.from_children("islands", Groups, lambda *_: True)
        return _by_bus(local, label)

    def fits(child: int, message: Groups) -> bool:
        groups = len(np.unique(message.label))
        return (
            shaped(message.label, np.int64, len(boundary.parts[child + 1].variables))
            and shaped(message.totals, np.int64, groups, width)
            and bool(((message.label >= 0) & (message.label < groups)).all())
        )

    touching, own_label = np.unique(label[boundary.inner.kept], return_inverse=True)
    parts = [Groups(own_label, local[touching]), *await tree.from_children("islands", Groups, fits)]

    # The boundary's buses come first in this graph, then each part's groups.
    size = boundary.outer.size
    offsets = size + np.cumsum([0, *(len(part.totals) for part in parts)])
    joined = components(
        int(offsets[-1]),
        np.concatenate([part.variables for part in boundary.parts]),
        np.concatenate([part.label + offset for part, offset in zip(parts, offsets, strict=False)]),
    )
    totals = _reduce(joined[size:], np.concatenate([part.totals for part in parts]))

    passed, passed_label = np.unique(joined[boundary.outer.kept], return_inverse=True)
    above = await tree.ask_parent(
        Groups(passed_label, totals[passed]),
        GroupTotals,
        lambda message: shaped(message.totals, np.int64, len(passed), width),
        lambda: GroupTotals(totals[passed]),
    )
    totals[passed] = above.totals
    own, *children = np.split(totals[joined[size:]], offsets[1:-1] - size)
    await tree.to_children([GroupTotals(values) for values in children])
    local[touching] = own
    return _by_bus(local, label)


async def highest_by_group(tree: Tree, boundary: Boundary, label: Integers, *peaks: Whole) -> list[Integers]:
    """For each bus, the largest of each of `peaks` over its whole group."""
    return (await total_by_group(tree, boundary, label, np.zeros_like(label), peaks))[1]


def _by_bus(totals: Integers, label: Integers) -> tuple[Integers, list[Integers]]:
    summed, *highest = totals.T.take(label, axis=1)
    return summed, highest


def _reduce(label: Integers, values: Integers) -> Integers:
    totals = np.zeros((values.shape[1], int(label.max(initial=-1)) + 1), np.int64)
    for column, total in enumerate(totals):
        (np.maximum if column else np.add).at(total, label, values[:, column])
    return totals.T.copy()
