"""Observability when only voltages may leave an area.

The same iteration, on the rank model with all readings zero, takes a random start to a null vector: zero where
the meters fix an unknown, and with equal angles within an observable island. What decays too slowly to tell
counts as unobservable.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Tree, anywhere, summed, total
from tieline.methods.admm.buses import align, share, touched
from tieline.methods.admm.consensus import Consensus
from tieline.methods.admm.local import LeastSquares
from tieline.model.area import digest
from tieline.network.layout import Layout
from tieline.numerics.arithmetic import PRIME
from tieline.numerics.arrays import Codes, Flags, Floats, Integers
from tieline.numerics.givens import SparseRows
from tieline.observability.analysis import find_dead
from tieline.observability.coverage import Coverage
from tieline.observability.islands import label_islands
from tieline.observability.rank_model import RankModel

# Beside rows of length 1, these make each local step nearly a projection onto the area's own null space.
_PENALTY, _INERTIA = 1e-6, 1e-13
# The start is between 1 and 2. The iteration stops at the first, and differences below the second are none.
_TOLERANCE, _SAME = 2e-8, 1e-6


class _Homogeneous(LeastSquares):
    """Each step starts from the last, so what nothing fixes keeps its random value, and rounding is corrected."""

    def solve(self, targets: Floats) -> Floats:
        for _ in range(2):
            self.origin = super().solve(targets)
            self.readings = -(self.matrix @ self.origin)
        return self.origin


async def probe(
    tree: Tree, boundary: Boundary, layout: Layout, reporting: Flags, life: Codes, max_rounds: int
) -> tuple[Coverage, int]:
    """What the `reporting` meters cover, and the rounds spent on iterating."""
    meters, network, model = layout.meters, layout.network, RankModel(layout)
    dead = await find_dead(tree, boundary, layout, life)
    used, spent, dropped = reporting & meters.alive(dead), 0, 1.0
    while dropped:
        counted = model.counted(used)
        held = touched(meters, counted)
        vector, rounds = await _null_vector(tree, layout, _unit_rows(model, counted), held, max_rounds - spent)
        if vector is None:
            null, used, determined, count = np.ones((network.size, 2), np.int64), used & False, used & False, 0.0
            break
        null, spent = _labels(await align(tree, boundary, network, held, vector.reshape(-1, 2))), spent + rounds
        determined = model.determined(null)
        used = used & determined
        dropped, count = (await total(tree, "observability", [(counted & ~determined).sum(), used.sum()])).sums

    # The references are chosen by the rule of method `exact`. Each unknown that is not held adds one to the rank.
    coverage = await label_islands(tree, boundary, layout, null, used, determined, dead)
    rank = int(np.count_nonzero(~coverage.held[network.area.own]))
    freedom = int(count - await summed(tree, "observability", rank))
    return replace(coverage, rank=rank, all_meters=int(count), all_freedom=freedom, decided=not dropped), spent


async def _null_vector(
    tree: Tree, layout: Layout, matrix: sparse.csr_array, held: Flags, max_rounds: int
) -> tuple[Floats | None, int]:
    """Areas that each fix their shared buses alone, as with many phasors, have nothing to iterate on."""
    sharing, start = await share(tree, layout.network, held), _start(layout)

    def area(consensus: Consensus) -> _Homogeneous:
        return _Homogeneous(consensus, matrix, -(matrix @ start), start, np.full(len(start), _INERTIA))

    alone = area(Consensus(sharing, start, 0.0)).solve(start[sharing.slots])
    fixed = (np.abs(alone[sharing.slots]) < _TOLERANCE).all()
    if not await anywhere(tree, "observability", not fixed):
        return alone, 0
    consensus = Consensus(sharing, start, _PENALTY, True, stage="observability")
    converged = await consensus.converge(tree, area(consensus), _TOLERANCE, max_rounds)
    return consensus.state if converged else None, consensus.rounds


def _start(layout: Layout) -> Floats:
    """Every holder of a bus derives the same two numbers from its name."""
    digests = b"".join(digest(name, 8) for name in layout.network.area.grid.buses.id)
    return 1 + np.frombuffer(digests, "<u4") / 2**32


def _unit_rows(model: RankModel, counted: Flags) -> sparse.csr_array:
    blocks, direction = (
        (v - PRIME * (v > PRIME // 2)).astype(float) for v in (model.jacobian.blocks, model.jacobian.direction)
    )
    jacobian = replace(model.jacobian, blocks=blocks, direction=direction)
    matrix = SparseRows.of(jacobian, counted.astype(float)).matrix(jacobian.support.size)
    row = np.repeat(np.arange(len(counted)), np.diff(matrix.indptr))
    matrix.data /= np.sqrt(np.maximum(np.bincount(row, matrix.data**2), 1))[row]
    return matrix


def _labels(null: Floats) -> Integers:
    """Whole numbers in place of a null vector: 0 for zero, and the same one for equal angles."""
    angles = np.append(null[:, 0], 0)
    order, label = np.argsort(angles), np.zeros(len(angles), np.int64)
    label[order[1:]] = np.cumsum(np.diff(angles[order]) > _SAME)
    return np.stack([label[:-1] - label[-1], np.abs(null[:, 1]) > _SAME], axis=1)
