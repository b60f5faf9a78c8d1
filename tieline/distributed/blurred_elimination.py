"""The normal equations over a tree, where areas send nothing finer than the run's resolution.

The gradient alone decides where an iteration ends. The matrices set only how fast it gets there, and the error bars,
and a few percent will do for both. So a link's first equivalent is that of the flat model, which depends on no
reading, and after that it gets only blurred corrections (`held_equivalents.py`). Each area also holds the equivalent
of everything outside it, and works out its own covariance.

Nothing here changes until a round is complete.
"""

import copy
import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.held_equivalents import Gradient, HeldLink, unpacked_totals
from tieline.distributed.merger import Errand, Merger, ask, kept_covariance, unknowns_of, whole_covariance
from tieline.distributed.schur_complement import Draw, Elimination, Purpose, Solution
from tieline.distributed.tree import Blur, Totals, Tree
from tieline.numerics.arrays import Floats
from tieline.numerics.factor import Factor
from tieline.numerics.gain import Gain
from tieline.numerics.roots import kept_root, solved, triangle
from tieline.numerics.vectors import largest

# Multiples of the resolution: the largest eigenvalue of a root's noise, a root's slack, and a vector's error. A root
# changes by half the share that its matrix does. Noise in every direction at once costs far less than its size.
_NOISE, _SLACK, _ERROR = 1.5, 0.5, 1.0
# In radians or per unit, as a share of the resolution: how far the state may move before an equivalent notices.
_REACH = 1 / 30
# As a multiple of the resolution: the share of a step that its error may be. In radians or per unit: one that may stay.
_TOLERATED, _NEGLIGIBLE = 5, 1e-12
# A smaller matrix gets no more noise in each entry than one of this size, or single entries would move error bars.
_FEW = 16
_MOST_TRIES = 8


class _Area(NamedTuple):
    """The area's own factor, and the true root of its equivalent, in the link's order."""

    factor: Factor
    root: Floats

    def times(self, vectors: Floats) -> Floats:
        return (vectors @ self.root.T) @ self.root


class _Check(NamedTuple):
    """The largest over all areas. `error` is how far the rounding moves a shared bus, and `size` how far the step does.

    A correction is `too_coarse` if it was made in a metric that it has itself made much smaller.
    """

    cancellation: float = 0.0
    too_coarse: float = False
    error: float = 0.0
    error_energy: float = 0.0
    size: float = 0.0

    def outweighs(self, size: float, decrement: float, share: float) -> bool:
        """Whether the error is more than a share of a step, in the unknowns' own units or in the gain's norm."""
        return self.error > _NEGLIGIBLE and (self.error > share * size or self.error_energy > share**2 * decrement)


def elimination_for(boundary: Boundary) -> Elimination:
    return BlurredElimination(boundary) if boundary.blur.resolution else Elimination(boundary)


class BlurredElimination(Elimination):
    """`link` is the area's: to its parent or, if it has children, to its own `merger`."""

    def __init__(self, boundary: Boundary) -> None:
        super().__init__(boundary)
        self.reach = _REACH * boundary.blur.resolution
        self._order = unknowns_of(boundary.by_name(boundary.parts[0].variables))
        self._shared = unknowns_of(boundary.inner.kept)[self._order]
        self._area, self._noise = _Area(self.inner, np.empty(0)), noise(boundary.blur, len(self._order), Purpose.FLAT)
        self.link = HeldLink.over(len(self._order))
        self.merger = Merger.at(boundary) if len(boundary.parts) > 1 else None

    def successor(self, purpose: Purpose, orthogonal: bool = False) -> Elimination:
        following = copy.copy(self)
        following._noise = noise(self.boundary.blur, len(self._order), purpose)
        following.orthogonal, following.inner = orthogonal, Factor.empty()
        return following

    async def solve(  # type: ignore[override]
        self,
        tree: Tree,
        stage: str,
        right: Floats,
        gain: Gain | None,
        sums: Sequence[Any] = (),
        peaks: Sequence[Any] = (),
        free: Draw | None = None,
    ) -> Solution[Floats]:
        """A round errs by a few percent in the gain's own norm. Where that could outweigh the step, more refine it."""
        resolution = self.boundary.blur.resolution
        area = self._factored(gain) if gain else self._area
        own, errand = [area.factor.forward(right), *sums], Errand(resolution, bool(gain), self.orthogonal)
        vectors = self._at_shared(right)
        for _ in range(_MOST_TRIES):
            shared, first, totals = await self._round(tree, stage, errand, area, vectors, own, peaks)
            if not first.too_coarse:
                break
        errand, (decrement, *sums) = errand._replace(new_gain=False), totals.sums
        # A further round solves for what is left. It can measure only the step that the `earlier` round had reached.
        earlier = last = first
        for _ in range(_MOST_TRIES):
            if not earlier.outweighs(last.size, decrement, _TOLERATED * resolution):
                break
            rest, so_far = vectors - area.times(shared), [0, own[0] + np.square(shared @ area.root.T).sum()]
            more, check, measured = await self._round(tree, stage, errand, area, rest, so_far, [], largest(shared))
            shared, decrement = shared + more, measured.sums[1]
            earlier, last = last, check
        self._area, self.inner = area, area.factor
        self.stiffness = min(first.cancellation, 1e20) if first.cancellation > 0 else self.stiffness
        self._finish(right, shared)
        return Solution(right, decrement, first.cancellation, sums, totals.peaks, last.error)

    async def responses(self, tree: Tree, stage: str, right: Floats, error: float | None = None) -> Floats:
        """In the end each area takes its own blur and rounding out, so that its meters' residuals bear none of it."""
        resolution, area = self.boundary.blur.resolution, self._area
        area.factor.forward(right)
        vectors, errand = self._at_shared(right), Errand(resolution, False, self.orthogonal)
        shared, aside = np.zeros_like(vectors), copy.copy(self)  # our own links go on expecting the next gradient
        # A round leaves at most twice the resolution of the error.
        for _ in range(math.ceil(math.log(error / math.sqrt(self.stiffness), 2 * resolution)) if error else 1):
            rest = vectors - area.times(shared)
            shared = shared + (await aside._round(tree, stage, errand, area, rest, [0], []))[0]
        missed = vectors - area.times(shared) - aside.link.expected
        self._finish(right, shared + solved(triangle(area.root, self.link.outside.root), missed))
        return right

    async def covariances(self, tree: Tree, gains: Sequence[Gain], within_reach: bool = False) -> list[Floats]:
        if not within_reach:
            await self.solve_carefully(tree, "covariance", np.empty((0, *gains[-1].prior.shape)), gains[-1])
        found = []
        for gain in gains:
            self._area = self._factored(gain)
            self.inner = self._area.factor
            found.append(await self.covariance(tree))
        return found

    async def covariance(self, tree: Tree) -> Floats:
        return whole_covariance(*self._area, self.link, self._order)

    async def shared_covariance(self, tree: Tree) -> Floats:
        return kept_covariance(self._area.root, self.link, self._order)

    async def _round(
        self,
        tree: Tree,
        stage: str,
        errand: Errand,
        area: _Area,
        vectors: Floats,
        sums: list[Any],
        peaks: Sequence[Any],
        size: float | None = None,
    ) -> tuple[Floats, _Check, Totals]:
        """The solutions at the shared buses. `size` is that of the step so far, if this round refines one."""
        held, merger = self.link.subtree, self.merger
        matrix = held.update(area.root, _SLACK * errand.resolution, self._noise) if errand.new_gain else None
        link, message = self.link.report(matrix, vectors, _ERROR * errand.resolution)
        check = self._check(link, area if errand.new_gain else None, vectors, message.expected, size)
        like = Totals.of(sums, [*check, *peaks])
        if not (np.isfinite(vectors).all() and np.isfinite(area.root).all()):
            like.sums[0] = math.nan
        up = message.carrying(like)

        children = merger.below[1:] if merger else []
        below = await tree.from_children(stage, Gradient, lambda k, sent: children[k].fits(sent, len(vectors), like))
        if merger:
            merger, (move, *moves) = await merger.solve(tree, errand, link, [up, *below], like)
            await tree.to_children(moves)
            self.link, self.merger = merger.below[0], merger
        else:
            move = await ask(tree, link, up, like)
            self.link = link.answered(move)
        totals = unpacked_totals(move.totals, like)
        check, rest = _Check(*totals.peaks[: len(check)]), totals.peaks[len(check) :]
        return link.unpacked(move.vectors), check, Totals(totals.sums, rest)

    def _check(self, link: HeldLink, new: _Area | None, vectors: Floats, expected: bool, size: float | None) -> _Check:
        """This area's, with the `link` as its message leaves it. A link's first round has nothing to judge by."""
        if not len(link.outside.root):
            return _Check()
        whole, check = link.subtree.whole, _Check(too_coarse=link.subtree.shrank_from(self.link.subtree))
        if new:
            ratios = new.factor.diagonal.ravel()[self._shared] / whole.diagonal() ** 2
            # A power of two tells nothing of the state.
            check = check._replace(cancellation=2 ** np.ceil(np.log2(ratios.max(initial=new.factor.cancellation()))))
        if len(vectors) != 1:
            return check
        if size is None:
            size = largest(solved(whole, vectors - self.link.expected if expected else vectors))
        error = solved(whole, missed := vectors - link.vectors)
        return check._replace(error=largest(error), error_energy=(error * missed).sum(), size=size)

    def _factored(self, gain: Gain) -> _Area:
        inner = gain.factor(self.boundary.inner, self.orthogonal)
        return _Area(inner, kept_root(inner, self.orthogonal)[:, self._order])

    def _at_shared(self, vectors: Floats) -> Floats:
        return vectors.reshape(len(vectors), 2 * self.boundary.inner.size)[:, self._shared]

    def _finish(self, right: Floats, shared: Floats) -> None:
        right[:, self._shared // 2, self._shared % 2] = shared
        self.inner.backward(right)


def noise(blur: Blur, size: int, purpose: Purpose = Purpose.ESTIMATE) -> Floats:
    """An area's noise is always the same, so that no number of runs, restarts or trees averages it away.

    What a run asks for beyond the floor is drawn apart, or two resolutions together would cancel it all. So is each
    purpose's: anyone can work out the flat model's equivalent, and so the noise on it.
    """
    seed = int.from_bytes(hashlib.sha256(blur.secret).digest())
    own, more = np.random.default_rng([seed, size]).standard_normal((len(Purpose), 2, size, size))[purpose]
    entries = spread(blur.floor, size) * own + spread(math.sqrt(blur.resolution**2 - blur.floor**2), size) * more
    return np.asarray((entries + entries.T) / math.sqrt(2))


def spread(resolution: float, size: int) -> float:
    """The standard deviation of the noise's entries off the diagonal, which gives its eigenvalues their range."""
    return _NOISE * resolution / 2 / math.sqrt(max(size, _FEW))
