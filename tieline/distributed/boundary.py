"""Where an area's shared buses meet those of the subtrees below it.

A node's *parts* are its own area's equivalent and its children's. It adds them, eliminates each bus that all of
its holders have now contributed to, and passes on the rest: its subtree's boundary. The root eliminates all.
"""

from dataclasses import dataclass

import numpy as np

from tieline.distributed.tree import Array, Blur, Message, Proceed, Tree, shaped
from tieline.model.area import Area
from tieline.numerics.arrays import Indices, InField, Integers, indices
from tieline.numerics.factor import add_vectors
from tieline.numerics.pattern import Pattern, Slots


class Outline(Message, frozen=True):
    """A subtree's boundary buses, each named by its area and id, and the pattern of its equivalent by columns.

    `seen` counts a bus's holders inside the subtree. `holders` counts all of them, or is 0 while the bus's owner
    lies outside.
    """

    buses: list[tuple[str, str]]
    seen: list[int]
    holders: list[int]
    start: Array
    row: Array

    def well_formed(self) -> bool:
        size, start, row = len(self.buses), self.start, self.row
        return (
            len(set(self.buses)) == len(self.seen) == len(self.holders) == size
            and all(0 <= count < 2**20 for count in self.seen + self.holders)
            and shaped(start, np.uint32, size + 1)
            and shaped(row, np.uint32, int(start[-1]))
            and start[0] == 0
            and bool((start[1:] > start[:-1]).all() and (row < size).all())
            and bool((row[start[:-1]] == np.arange(size)).all())
        )


@dataclass(frozen=True, eq=False)
class PartPattern:
    """One equivalent's buses and blocks, in the boundary's numbering."""

    variables: Indices
    start: Indices
    row: Indices
    slots: Slots


@dataclass(frozen=True, eq=False)
class Boundary:
    """`inner` eliminates the area's interior, and `outer` the shared buses that end here. The area is part 0.

    `names` are those of `outer`'s buses. `blur` is the run's, unless the node is alone in it.
    """

    inner: Pattern
    outer: Pattern
    parts: list[PartPattern]
    names: list[tuple[str, str]]
    blur: Blur

    @classmethod
    async def build(cls, tree: Tree, area: Area, pattern: Pattern) -> "Boundary":
        """One round. `pattern` keeps the area's shared buses to the last."""
        kept = pattern.kept
        names = list(zip(area.grid.buses.area[kept].tolist(), area.grid.buses.id[kept].tolist(), strict=True))
        outlines = [Outline(names, [1] * len(kept), area.holders[kept].tolist(), *pattern.kept_structure())]
        outlines += await tree.from_children("structure", Outline, lambda _, outline: outline.well_formed())

        number: dict[tuple[str, str], int] = {}
        variables = [indices(np.array([number.setdefault(b, len(number)) for b in o.buses])) for o in outlines]
        seen, holders = np.zeros((2, len(number)), np.int64)
        for outline, buses in zip(outlines, variables, strict=True):
            seen[buses] += np.array(outline.seen, np.int64)
            holders[buses] += np.array(outline.holders, np.int64)
        passed_on = ((holders == 0) | (seen < holders)) & (tree.parent is not None)

        entries = [(v[o.row], np.repeat(v, np.diff(o.start))) for o, v in zip(outlines, variables, strict=True)]
        rows, columns = (np.concatenate(side) for side in zip(*entries, strict=True))
        outer = Pattern.of(rows, columns, passed_on)
        parts = [
            PartPattern(buses, outline.start, entry[0], outer.locate(*entry))
            for outline, buses, entry in zip(outlines, variables, entries, strict=True)
        ]

        names = list(number)
        passed = [names[bus] for bus in outer.kept]
        up = Outline(passed, seen[outer.kept].tolist(), holders[outer.kept].tolist(), *outer.kept_structure())
        await tree.ask_parent(up, Proceed, lambda _: True, Proceed)
        await tree.to_children([Proceed()] * len(tree.children))
        return cls(pattern, outer, parts, names, tree.blur if len(tree.members) > 1 else Blur())

    def by_name(self, variables: Indices) -> Integers:
        """The order that sorts some of `outer`'s buses, which every node finds alike."""
        return np.array(sorted(range(len(variables)), key=lambda k: self.names[variables[k]]), np.int64)

    def add(self, vectors: list[InField]) -> InField:
        """The sum of the parts' stacks of vectors."""
        total = np.zeros((len(vectors[0]), self.outer.size, 2), vectors[0].dtype)
        for part, stack in zip(self.parts, vectors, strict=True):
            add_vectors(total, part.variables, stack)
        return total
