"""A smallest set of flow and magnitude meters that would make every live bus observable.

Candidates join the row space of the present meters one by one, and those that raise its rank are kept. Any such
basis is a smallest one. A candidate whose remainder lies on shared buses alone is *offered* up the tree, to the
node that eliminates them. An offer's row has earlier offers mixed in, so their order is kept all the way.
"""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.numerics.arithmetic import PRIME
from tieline.numerics.arrays import Flags, Indices, Integers
from tieline.numerics.echelon import Echelon, rows_led_by
from tieline.numerics.gain import Gain
from tieline.numerics.givens import SparseRows
from tieline.observability.coverage import Coverage, Suggestions
from tieline.observability.rank_model import RankModel


class Offers(Message, frozen=True):
    """An echelon form over a subtree's boundary buses, and the unknowns that lead its meters' rows and its offers."""

    matrix: Array
    metered: Array
    offered: Array


class Accepted(Message, frozen=True):
    flags: Array


async def restore(tree: Tree, boundary: Boundary, model: RankModel, coverage: Coverage, usable: Flags) -> Suggestions:
    """This area's part of the set. `usable` flags the meters that would take part once it is installed."""
    network, own = model.layout.network, model.layout.network.area.own
    weight = model.draw(len(usable)) * model.counted(usable)
    gain = Gain([(model.jacobian, weight)], np.zeros((network.size, 2), np.int64), model.layout.slots)
    # This factor does not stop at the shared buses.
    factor = gain.factor(replace(boundary.inner, eliminated=boundary.inner.size), orthogonal=False)
    echelon = Echelon(boundary.inner, np.asarray(factor.blocks, np.int64), factor.reciprocals != 0)
    metered = np.flatnonzero(echelon.taken)

    # P and Q are tried branch by branch, so they come in pairs wherever both are missing.
    branch = np.repeat(coverage.unobservable_branches(network), 2)
    ends = network.ends[:, branch]
    branch, ends = branch[ends[0] != ends[1]], ends[:, ends[0] != ends[1]]
    half, bare = np.arange(len(branch)) % 2, np.flatnonzero(own & ~coverage.dead & ~coverage.magnitude_known)
    landed = np.concatenate([echelon.insert(_differences(ends, half)), echelon.insert(_magnitudes(bare))])

    offers = _offers(echelon, metered, landed)
    kept = _needed(echelon, landed, await _judge(tree, boundary, offers))
    return Suggestions(
        kind=np.concatenate([np.where(half, "q", "p"), np.full(len(bare), "vm")])[kept],
        bus=np.concatenate([np.where(own[ends[0]], ends[0], ends[1]), bare])[kept],
        branch=np.concatenate([branch, np.full(len(bare), -1)])[kept],
    )


async def _judge(tree: Tree, boundary: Boundary, own: Offers) -> Integers:
    """Which of this area's offers are accepted."""

    def fits(child: int, message: Offers) -> bool:
        part = boundary.parts[child + 1]
        size = 2 * len(part.variables)
        return shaped(message.matrix, np.int64, len(part.row), 4) and all(
            shaped(leads, np.int64, leads.size) and leads.size <= size and bool(((leads >= 0) & (leads < size)).all())
            for leads in (message.metered, message.offered)
        )

    parts = list(zip(boundary.parts, [own, *await tree.from_children("restoration", Offers, fits)], strict=True))
    echelon = Echelon.empty(boundary.outer)
    for part, message in parts:
        echelon.insert(rows_led_by(message.metered, part.start, part.row, message.matrix))
    metered = np.flatnonzero(echelon.taken)
    by_part = [echelon.insert(rows_led_by(m.offered, part.start, part.row, m.matrix)) for part, m in parts]
    landed = np.concatenate(by_part)

    up = _offers(echelon, metered, landed)
    above = await tree.ask_parent(
        up, Accepted, lambda message: shaped(message.flags, np.int64, len(up.offered)), lambda: Accepted(up.offered)
    )
    flags = _needed(echelon, landed, above.flags).astype(np.int64)
    mine, *children = np.split(flags, np.cumsum([len(one) for one in by_part[:-1]], dtype=np.int64))
    await tree.to_children([Accepted(values) for values in children])
    return mine


def _offers(echelon: Echelon, metered: Integers, landed: Integers) -> Offers:
    metered, offered = echelon.among_kept(metered), echelon.among_kept(landed)
    return Offers(echelon.blocks[echelon.pattern.kept_blocks], metered[metered >= 0], offered[offered >= 0])


def _needed(echelon: Echelon, landed: Integers, accepted: Integers) -> Flags:
    """A row that leads an unknown which is eliminated here is needed, whatever the rest of the tree holds."""
    kept = landed >= 0
    kept[echelon.among_kept(landed) >= 0] = accepted != 0
    return np.asarray(kept)


def _differences(ends: Indices, half: Integers) -> SparseRows:
    entries = np.zeros((len(half), 2, 2), np.int64)
    entries[np.arange(len(half)), :, half] = 1, PRIME - 1
    return SparseRows(2 * np.arange(len(half) + 1), ends.T.ravel(), entries.reshape(-1, 2), np.ones(len(half)))


def _magnitudes(buses: Integers) -> SparseRows:
    return SparseRows(np.arange(len(buses) + 1), buses, np.tile([0, 1], (len(buses), 1)), np.ones(len(buses)))
