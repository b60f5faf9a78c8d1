"""Whose angles are measured from where.

A *frame* is a group of buses whose relative angles one area determines alone. It has a reference angle of its
own, unless an angle meter *anchors* it. An area in one piece usually has one frame. Frames that hold copies of
one bus join into an observable island, whose reference is chosen as the other methods choose it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.distributed.tree import Array, shaped
from tieline.methods.falcao.hub import Letter
from tieline.network.admittances import Network
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.graphs import components
from tieline.observability.coverage import Coverage


class Frames:
    """An area's. `of_bus` is -1 where its meters see nothing. A *piece* is what its closed branches join."""

    def __init__(self, network: Network, coverage: Coverage) -> None:
        self._area, self._coverage = network.area, coverage
        self.shared, self.seen = np.flatnonzero(network.area.shared), np.flatnonzero(coverage.magnitude_known)
        island, first, frame = np.unique(coverage.island[self.seen], return_index=True, return_inverse=True)
        self.count, self.of_bus, first = len(island), np.full(network.size, -1), self.seen[first]
        self.of_bus[self.seen] = frame
        self._piece = components(network.size, *np.hstack([network.ends[:, network.closed], [self.seen, first[frame]]]))
        own = network.area.own[self.seen]
        size = np.bincount(frame[own], minlength=self.count)
        flagged = np.bincount(frame[own & network.area.grid.buses.reference[self.seen]], minlength=self.count) > 0
        self._table = np.stack([self._piece[first], island, size, flagged, coverage.frame[first] == 0], axis=1)

    def outline(self, inverse: Floats) -> Letter:
        """The area's first letter to the hub."""
        buses, shared = self._area.grid.buses, self.shared
        names = list(zip(buses.area[shared].tolist(), buses.id[shared].tolist(), strict=True))
        return Letter(self._area.name, [self.of_bus[shared], self._piece[shared], self._table, inverse], names)

    def fits(self, answer: list[Array]) -> bool:
        sizes = self.count, len(self.shared)
        return len(answer) == 2 and all(shaped(a, np.int64, size, 3) for a, size in zip(answer, sizes, strict=True))

    def joined(self, by_frame: Array, by_shared_bus: Array) -> Coverage:
        """What all areas see together, from the hub's answer to the outline."""
        rows = np.zeros((len(self.of_bus), 3), np.int64)
        rows[self.shared] = by_shared_bus
        rows[self.seen] = by_frame[self.of_bus[self.seen]]
        island, known, leads = rows.T
        reference = (self.of_bus >= 0) & self._coverage.held[:, 0] & (known > 0) & (leads > 0)
        return replace(
            self._coverage,
            magnitude_known=island > 0,
            angle_known=known > 0,
            frame=island,
            island=island,
            reference=reference,
        )

    def turn(self, angle: Floats, turns: Floats) -> None:
        """Move each frame's reference, in place."""
        angle[self.seen] += turns[self.of_bus[self.seen]]


def is_outline(letter: Letter) -> bool:
    if len(letter.arrays) != 4 or letter.arrays[2].ndim != 2:
        return False
    (frame, piece, table, inverse), size = letter.arrays, len(letter.buses)
    return (
        shaped(frame, np.int64, size)
        and shaped(piece, np.int64, size)
        and shaped(table, np.int64, len(table), 5)
        and (shaped(inverse, float, 2, size) or shaped(inverse, float, 2, size, size))
        and bool(((frame >= -1) & (frame < len(table))).all() and np.isfinite(inverse).all())
    )


class Islands(NamedTuple):
    """The hub's view. A *copy* is one area's unknown for one shared bus; copies and frames run through all areas.

    `source` is for each copy the first copy of its bus that is seen, or -1. `fixed` flags the frames that keep
    their reference. `rows` gives each frame's island, whether its angles are known, and whether it leads.
    """

    frame: Integers
    source: Integers
    fixed: Flags
    rows: Integers

    @classmethod
    def of(cls, outlines: list[Letter]) -> "Islands":
        number: dict[tuple[str, str], int] = {}
        bus = np.array([number.setdefault(name, len(number)) for o in outlines for name in o.buses], np.int64)
        frames, pieces, tables, count, piece_count = [], [], [], 0, 0
        for own_frame, own_piece, table, _ in (outline.arrays for outline in outlines):
            labels, piece = np.unique(np.concatenate([own_piece, table[:, 0]]), return_inverse=True)
            frames.append(np.where(own_frame < 0, -1, own_frame + count))
            pieces.append(piece[: len(own_piece)] + piece_count)
            tables.append(np.column_stack([piece[len(own_piece) :] + piece_count, table[:, 1:]]))
            count, piece_count = count + len(table), piece_count + len(labels)
        frame, (piece, name, size, flagged, anchored) = np.concatenate(frames), np.concatenate(tables).T

        seen, first = np.flatnonzero(frame >= 0), np.full(len(number), -1)
        held, where = np.unique(bus[seen], return_index=True)
        first[held] = seen[where]
        electrical = components(piece_count + len(number), np.concatenate(pieces), piece_count + bus)[piece]
        # Anchored frames have a known angle between them even if they share no bus.
        anchors = np.flatnonzero(anchored)
        edges = np.hstack([[frame[seen], frame[first[bus[seen]]]], [anchors, count + electrical[anchors]]])
        island = components(count + piece_count + len(number), *edges)[:count]

        leader = _best(island, anchored, flagged, -name)
        total = np.bincount(island, size)[island]
        merit = anchored[leader], flagged[leader] * (total > 1), total, flagged[leader], -name[leader]
        leads = leader == np.arange(count)
        rows = np.stack([name[leader], island[_best(electrical, *merit)] == island, leads], axis=1)
        return cls(frame, first[bus], leads | (anchored > 0), rows.astype(np.int64))

    def by_copy(self) -> Integers:
        """`rows` for each copy's bus, and zeros if no area sees it."""
        rows, seen = np.zeros((len(self.source), 3), np.int64), self.source >= 0
        rows[seen] = self.rows[self.frame[self.source[seen]]]
        return rows


def _best(group: Integers, *merits: Integers) -> Integers:
    """For each member, the best of its group. Later merits break ties."""
    order = np.lexsort(merits[::-1])[::-1]
    _, first, place = np.unique(group[order], return_index=True, return_inverse=True)
    best = np.empty_like(order)
    best[order] = order[first][place]
    return best
