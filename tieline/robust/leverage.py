"""How far each meter can be trusted not to drag the estimate to itself.

These are projection statistics after Mili, Cheniae, Vichare and Rousseeuw (1996), with one change. They project
each row of the Jacobian on every other, which would need a neighbour's rows. Here the rows are projected on the
buses, so only counts at shared buses travel, and the answer is the same for any partition.
"""

import numpy as np
from scipy.special import chdtri

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import total_by_group
from tieline.distributed.tree import Tree
from tieline.network.meters import Meters
from tieline.numerics.arrays import Flags, Floats, Indices, Integers, runs

# Medians are found by bisection over 2^_BITS levels, with so many to an octave.
_BITS, _PER_OCTAVE = 10, 8
# Makes the median of absolute values a Gaussian's standard deviation.
_CONSISTENT = 1.4826


async def leverage_weights(tree: Tree, boundary: Boundary, meters: Meters, rows: Integers, sigma: Floats) -> Floats:
    """Schweppe's weight, from 0 to 1, for each of these rows, which have these sigmas."""
    owner, bus, projection = _projections(meters, rows, sigma)
    spread = _CONSISTENT * await _low_medians(tree, boundary, meters.network.size, bus, projection)
    statistic = np.zeros(len(rows))
    np.maximum.at(statistic, owner, projection / spread[bus])
    buses = np.maximum(np.bincount(owner, minlength=len(rows)), 1)
    cutoff = chdtri(np.arange(1, buses.max(initial=0) + 1), 0.025)[buses - 1]
    statistic = np.maximum(statistic, np.sqrt(cutoff))
    # The floor leaves a typical meter's pull. With less, one bad ordinary meter could overrule several good ones.
    return np.asarray(np.clip(cutoff / statistic**2, 1 / statistic, 1))


def _projections(meters: Meters, rows: Integers, sigma: Floats) -> tuple[Integers, Indices, Floats]:
    """For each bus of each row: the row's place, the bus, and the sensitivity in sigmas of an unloaded grid."""
    network, support, site = meters.network, meters.support, meters.site[rows]
    both = np.stack([network.series, network.series])
    strength = np.abs(meters.coefficients(both, -both, np.zeros(network.size, complex)))
    length = support.terms[site]
    owner, (_, term) = np.repeat(np.arange(len(rows)), length), runs(support.start[site], length)
    owner, term = owner[strength[term] > 0], term[strength[term] > 0]
    return owner, support.variable[term], strength[term] / sigma[owner]


async def _low_medians(tree: Tree, boundary: Boundary, size: int, bus: Indices, values: Floats) -> Floats:
    """Of each bus's values in all areas, to the nearest level."""

    async def count(flags: Flags) -> Integers:
        return (await total_by_group(tree, boundary, np.arange(size), np.bincount(bus[flags], minlength=size), []))[0]

    level = np.rint(_PER_OCTAVE * np.log2(values))
    everything, median = await count(np.ones(len(bus), bool)), np.full(size, -(2 ** (_BITS - 1)))
    for bit in reversed(range(_BITS)):
        higher = median + 2**bit
        median = np.where(2 * await count(level < higher[bus]) < everything, higher, median)
    return np.asarray(2.0 ** (median / _PER_OCTAVE))
