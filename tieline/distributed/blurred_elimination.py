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
from typing import Any

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.held_equivalents import OTHER_SHARE, Gradient, Link, unpacked_totals
from tieline.distributed.junction import Errand, Junction, ask, unknowns_of, whole_covariance
from tieline.distributed.schur_complement import Draw, Elimination, Solution
from tieline.distributed.tree import Blur, Totals, Tree
from tieline.numerics.arrays import Floats
from tieline.numerics.factor import Factor
from tieline.numerics.gain import Gain
from tieline.numerics.roots import inverse, kept_root, triangle

# Multiples of the resolution: the largest eigenvalue of a root's noise, a root's slack, and a vector's error. A root
# changes by half the share that its matrix does. Noise in every direction at once costs far less than its size.
_NOISE, _SLACK, _ERROR = 1.5, 0.5, 1.0
# In radians or per unit, as a share of the resolution: how far the state may move before an equivalent notices.
_REACH = 1 / 30
_MOST_TRIES = 8


def elimination_for(boundary: Boundary) -> Elimination:
    return BlurredElimination(boundary) if boundary.blur.resolution else Elimination(boundary)


class BlurredElimination(Elimination):
    """`link` is the area's: to its parent or, if it has children, to its own `junction`."""

    def __init__(self, boundary: Boundary) -> None:
        super().__init__(boundary)
        self.reach = _REACH * boundary.blur.resolution
        self._order = unknowns_of(boundary.by_name(boundary.parts[0].variables))
        self._shared = unknowns_of(boundary.inner.kept)[self._order]
        self._root = np.empty((0, len(self._order)))
        self.link = Link.over(len(self._order))
        self.junction = Junction.at(boundary) if len(boundary.parts) > 1 else None

    def successor(self, orthogonal: bool = False) -> Elimination:
        following = copy.copy(self)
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
        inner, root = self._factored(gain) if gain else (self.inner, self._root)
        decrement, errand = (
            inner.forward(right),
            Errand(self.boundary.blur.resolution, bool(gain), self.orthogonal, True),
        )
        for _ in range(_MOST_TRIES):
            shared, totals = await self._round(tree, stage, errand, inner, root, right, [decrement, *sums], peaks)
            (decrement_in_all, *all_sums), (cancellation, too_coarse, *all_peaks) = totals.sums, totals.peaks
            if not too_coarse:
                break
        self.inner, self._root = inner, root
        self._finish(right, shared)
        return Solution(right, decrement_in_all, cancellation, all_sums, all_peaks)

    async def responses(self, tree: Tree, stage: str, right: Floats) -> Floats:
        """Each area then takes its own blur and rounding out, so that its own meters' residuals bear none of it."""
        errand = Errand(self.boundary.blur.resolution, False, self.orthogonal, False)
        self.inner.forward(right)
        shared, _ = await self._round(tree, stage, errand, self.inner, self._root, right, [0], [])
        true, held = self._root, self.link.subtree.root
        missed = self._at_shared(right) - self.link.vectors - (shared @ true.T) @ true + (shared @ held.T) @ held
        self._finish(right, shared + missed @ inverse(triangle(true, self.link.outside.root)))
        return right

    async def covariances(self, tree: Tree, gains: Sequence[Gain], within_reach: bool = False) -> list[Floats]:
        if not within_reach:
            await self.solve_carefully(tree, "covariance", np.empty((0, *gains[-1].prior.shape)), gains[-1])
        found = []
        for gain in gains:
            self.inner, self._root = self._factored(gain)
            found.append(await self.covariance(tree))
        return found

    async def covariance(self, tree: Tree) -> Floats:
        return whole_covariance(self.inner, self._root, self.link, self._order)

    async def _round(
        self,
        tree: Tree,
        stage: str,
        errand: Errand,
        inner: Factor,
        root: Floats,
        right: Floats,
        sums: list[Any],
        peaks: Sequence[Any],
    ) -> tuple[Floats, Totals]:
        """The solutions at the shared buses. The first peaks are the cancellation, and whether to try again."""
        held, junction, vectors = self.link.subtree, self.junction, self._at_shared(right)
        matrix = held.update(root, _SLACK * errand.resolution, self._noise()) if errand.new_gain else None
        link, message = self.link.report(matrix, vectors, _ERROR * errand.resolution, errand.stepping)
        cancellation = self._cancellation(inner, link) if errand.new_gain else 0
        like = Totals.of(sums, [cancellation, link.subtree.shrank_from(held), *peaks])
        if not (np.isfinite(vectors).all() and np.isfinite(root).all()):
            like.sums[0] = math.nan
        up = message(like)

        children = junction.below[1:] if junction else []
        below = await tree.from_children(stage, Gradient, lambda k, sent: children[k].fits(sent, len(right), like))
        if junction:
            junction, (move, *moves) = await junction.solve(tree, errand, link, [up, *below], like)
            await tree.to_children(moves)
            self.link, self.junction = junction.below[0], junction
        else:
            move = await ask(tree, link, up, like)
            self.link = link.answered(move, errand.stepping)
        return link.unpacked(move.vectors), unpacked_totals(move.totals, like)

    def _factored(self, gain: Gain) -> tuple[Factor, Floats]:
        inner = gain.factor(self.boundary.inner, self.orthogonal)
        return inner, kept_root(inner, self.orthogonal)[:, self._order]

    def _at_shared(self, vectors: Floats) -> Floats:
        return vectors.reshape(len(vectors), 2 * self.boundary.inner.size)[:, self._shared]

    def _finish(self, right: Floats, shared: Floats) -> None:
        right[:, self._shared // 2, self._shared % 2] = shared
        self.inner.backward(right)

    def _cancellation(self, inner: Factor, link: Link) -> float:
        """As a power of two, which tells nothing of the state. The metric stands in for the shared buses' pivots."""
        worst = inner.cancellation()
        if len(link.outside.root):
            ratios = inner.diagonal.ravel()[self._shared] / np.diag(link.subtree.metric) ** 2
            worst = max(worst, OTHER_SHARE * ratios.max(initial=0))
        return float(2 ** np.ceil(np.log2(worst)))

    def _noise(self) -> Floats:
        return noise(self.boundary.blur, len(self._order))


def noise(blur: Blur, size: int) -> Floats:
    """An area's noise is always the same, so that no number of runs, restarts or trees averages it away.

    What a run asks for beyond the floor is drawn apart, or two resolutions together would cancel it all.
    """
    seed = int.from_bytes(hashlib.sha256(blur.secret).digest())
    own, more = np.random.default_rng([seed, size]).standard_normal((2, size, size))
    entries = spread(blur.floor, size) * own + spread(math.sqrt(blur.resolution**2 - blur.floor**2), size) * more
    return np.asarray((entries + entries.T) / math.sqrt(2))


def spread(resolution: float, size: int) -> float:
    """The standard deviation of the noise's entries off the diagonal, which gives its eigenvalues their range."""
    return _NOISE * resolution / 2 / math.sqrt(size or 1)
