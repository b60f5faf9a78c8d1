"""A Jacobian H whose rows are grouped in sites, and the products that least squares needs.

A site is one complex quantity. It has a 2x2 block of derivatives (real and imaginary part, by the two unknowns)
for each of its terms. A row is a direction in one site's complex plane, so the P and Q meters of a site share
their blocks, and their work.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tieline.numerics.arithmetic import add, choose, dot, load_block, load_pair, multiply, store, times
from tieline.numerics.arrays import Bits, Field, Flags, Floats, Indices, InField, Integers
from tieline.numerics.blocks import pair_times, times_pair, transposed
from tieline.numerics.compile import kernel
from tieline.numerics.pattern import Slots


@dataclass(frozen=True, eq=False)
class Support:
    """Site s has the terms `start[s]` to `start[s + 1]`, on distinct `variable`s out of `size`."""

    size: int
    start: Indices
    variable: Indices

    def pairs(self) -> tuple[Indices, Indices]:
        """The entries of H^T H that each site touches, in the order that the kernels expect of `Slots`."""
        return _pairs(self.start, self.variable)

    def everywhere(self, flags: Flags) -> Flags:
        """For each site, whether a flag holds at all of its terms."""
        holds = np.ones(len(self.terms), bool)
        holds[np.searchsorted(self.start, np.flatnonzero(~flags), "right") - 1] = False
        return holds

    @cached_property
    def terms(self) -> Integers:
        """How many each site has."""
        return np.diff(self.start).astype(np.int64)

    @cached_property
    def first(self) -> Indices:
        """For each term, the variable of its site's first term."""
        return np.repeat(self.variable[self.start[:-1]], self.terms)


@dataclass(frozen=True, eq=False)
class Jacobian:
    support: Support
    blocks: Field
    site: Indices
    direction: Field

    def take(self, rows: Integers) -> "Jacobian":
        return replace(self, site=self.site[rows], direction=self.direction[rows])

    def across(self) -> "Jacobian":
        """The rows at right angles to these."""
        return replace(self, direction=self.direction[:, ::-1] * np.array([-1.0, 1.0]))

    def times(self, vector: InField) -> InField:
        """H x."""
        return _times(self.support.start, self.support.variable, self.blocks, self.site, self.direction, vector)

    def transposed_times(self, values: InField) -> InField:
        """H^T y."""
        return self.spread(_site_gradient(len(self.support.start) - 1, self.site, self.direction, values))

    def spread(self, site_gradient: InField) -> InField:
        """H^T y, from each site's sum of y times direction."""
        result = np.zeros((self.support.size, 2), site_gradient.dtype)
        _spread(self.support.start, self.support.variable, self.blocks, site_gradient, result)
        return result

    def add_gain(self, weight: Field, slots: Slots, gain: Field) -> None:
        """gain += H^T W H."""
        _add_gain(self.support.start, self.blocks, self.site, self.direction, weight, *slots, gain)

    def variances(self, covariance: Floats, slots: Slots) -> tuple[Floats, Floats]:
        """The diagonal of H Z H^T, and the size of the terms that cancelled in each entry."""
        return _variances(self.support.start, self.blocks, self.site, self.direction, *slots, covariance)


@kernel
def residue_product(a: Integers, b: Integers) -> Integers:
    product = np.empty(len(a), np.int64)
    for i in range(len(a)):
        product[i] = multiply(a[i], b[i])
    return product


@kernel
def _pairs(start: Indices, variable: Indices) -> tuple[Indices, Indices]:
    count = 0
    for s in range(len(start) - 1):
        terms = int(np.int64(start[s + 1]) - np.int64(start[s]))
        count += terms * (terms + 1) // 2
    first, second = np.empty(count, np.uint32), np.empty(count, np.uint32)
    e = 0
    for s in range(len(start) - 1):
        for t in range(start[s], start[s + 1]):
            for u in range(t, start[s + 1]):
                first[e], second[e] = variable[t], variable[u]
                e += 1
    return first, second


@kernel
def _times(start: Indices, variable: Indices, j: Field, site: Indices, c: Field, x: InField) -> InField:
    moved, result = np.zeros((len(start), 2), j.dtype), np.empty(len(site), x.dtype)
    for s in range(len(start) - 1):
        total = load_pair(moved, s)
        for t in range(start[s], start[s + 1]):
            total = add(total, times_pair(load_block(j, t), load_pair(x, variable[t])))
        store(moved, s, total)
    for i in range(len(site)):
        f, d = load_pair(moved, site[i]), load_pair(c, i)
        result[i] = dot(f[0], d[0], f[1], d[1])
    return result


@kernel
def _site_gradient(sites: int, site: Indices, c: Field, y: InField) -> InField:
    site_gradient = np.zeros((sites, 2), y.dtype)
    for i in range(len(site)):
        store(site_gradient, site[i], add(load_pair(site_gradient, site[i]), multiply(load_pair(c, i), (y[i], y[i]))))
    return site_gradient


@kernel
def _spread(start: Indices, variable: Indices, j: Field, site_gradient: Field, result: Field) -> None:
    for s in range(len(start) - 1):
        f = load_pair(site_gradient, s)
        for t in range(start[s], start[s + 1]):
            store(result, variable[t], add(load_pair(result, variable[t]), pair_times(f, load_block(j, t))))


@kernel
def _add_gain(
    start: Indices, j: Field, site: Indices, c: Field, w: Field, slot: Indices, flipped: Bits, g: Field
) -> None:
    weight = np.zeros((len(start), 4), j.dtype)
    for i in range(len(site)):
        d = load_pair(c, i)
        f = multiply(d, (w[i], w[i]))
        outer = multiply((f[0], f[0], f[1], f[1]), (d[0], d[1], d[0], d[1]))
        store(weight, site[i], add(load_block(weight, site[i]), outer))
    e = np.uint64(0)
    for s in range(len(start) - 1):
        for t in range(start[s], start[s + 1]):
            left = times(transposed(load_block(j, t)), load_block(weight, s))
            for u in range(t, start[s + 1]):
                b = times(left, load_block(j, u))
                # A branch here would be mispredicted half of the time.
                store(g, slot[e], add(load_block(g, slot[e]), choose(flipped[e], transposed(b), b)))
                e += np.uint64(1)


@kernel
def _variances(
    start: Indices, j: Field, site: Indices, c: Field, slot: Indices, flipped: Bits, z: Floats
) -> tuple[Floats, Floats]:
    spread, size = np.empty((len(start), 4)), np.zeros(len(start))
    e = 0
    for s in range(len(start) - 1):
        # Only c^T spread c is wanted, so a term stands for its transpose as well.
        total = (0.0, 0.0, 0.0, 0.0)
        for t in range(start[s], start[s + 1]):
            for u in range(t, start[s + 1]):
                b = load_block(z, slot[e])
                b = choose(flipped[e], transposed(b), b)
                b = times(times(load_block(j, t), b), transposed(load_block(j, u)))
                if u == t:
                    size[s] += b[0] + b[3]
                total = add(total, b if u == t else add(b, b))
                e += 1
        store(spread, s, total)
    variance, cancelled = np.empty(len(site)), np.empty(len(site))
    for i in range(len(site)):
        d = load_pair(c, i)
        f = times_pair(load_block(spread, site[i]), d)
        variance[i], cancelled[i] = d[0] * f[0] + d[1] * f[1], size[site[i]] * (d[0] * d[0] + d[1] * d[1])
    return variance, cancelled
