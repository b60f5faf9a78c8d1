"""The round in which the areas agree on how far they are from the limit. The root decides for all.

A small step alone proves nothing: a stiff penalty takes small steps a long way from the answer. So the distance
still to go is extrapolated from the rate at which the steps shrink, and is infinite if they do not.
"""

import math

import msgspec
import numpy as np

from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.methods.admm.acceleration import Anderson

# A step is not known more finely than the first, and below the second it is rounding, which does not shrink.
_RESOLUTION, _ROUNDING = 1e-16, 1e-12
# The plain iteration never raises its residual's energy. An extrapolation that does so by this factor is undone.
_SETBACK = 2.0


class Standing(Message, frozen=True):
    """A subtree's sums of inner products, and its peaks: the last step, the move in this cycle, and in all."""

    products: Array
    energy: float
    peaks: list[float]


class Decision(Message, frozen=True, tag="Verdict"):
    """The peaks over all areas, the estimated distance to the limit, and Anderson's mixture or none."""

    step: float = math.inf
    moved: float = math.inf
    come: float = math.inf
    remaining: float = math.inf
    mixture: Array = msgspec.field(default_factory=lambda: np.empty(0))

    @property
    def finite(self) -> bool:
        return math.isfinite(self.step + self.moved)

    def within(self, tolerance: float, share: float, least: float) -> bool:
        return self.remaining <= tolerance or (self.come > least and max(self.moved, self.step) < share * self.come)


class Progress:
    """What the root remembers from cycle to cycle."""

    def __init__(self, stiffness: float) -> None:
        self._stiffness = max(stiffness, 1.0)
        self._moves: list[float] = []
        self._energy = math.inf

    def restart(self) -> None:
        """The areas' problems have changed, so the residual may rise."""
        self._energy = math.inf

    def judge(self, whole: Standing, anderson: Anderson | None) -> Decision:
        step, moved, come = whole.peaks
        if not (math.isfinite(step + moved + whole.energy) and np.isfinite(whole.products).all()):
            return Decision()
        self._moves.append(moved)
        remaining = max(self._to_come(), (step + _RESOLUTION) * self._stiffness)
        if anderson is None or whole.energy > _SETBACK * self._energy:
            self.restart()
            return Decision(step, moved, come, remaining)
        self._energy = whole.energy
        return Decision(step, moved, come, remaining, anderson.mixture(whole.products))

    def _to_come(self) -> float:
        """The sum of a geometric series, from two windows that grow with the run, so that a pause is no end."""
        window = 1 + len(self._moves) // 16
        late, early = sum(self._moves[-window:]), sum(self._moves[-2 * window : -window])
        if self._moves[-1] < _ROUNDING:
            return 0.0
        return late * max(1.0, late / (early - late)) if late < early else math.inf


async def confer(tree: Tree, stage: str, own: Standing, progress: Progress, anderson: Anderson | None) -> Decision:
    shape = own.products.shape

    def fits(_: int, part: Standing) -> bool:
        return shaped(part.products, np.float64, own.products.size) and len(part.peaks) == len(own.peaks)

    parts = await tree.from_children(stage, Standing, fits)
    below = Standing(
        sum((part.products for part in parts), own.products.ravel()),
        own.energy + sum(part.energy for part in parts),
        np.max([own.peaks, *(part.peaks for part in parts)], axis=0).tolist(),
    )
    decision = await tree.ask_parent(
        below,
        Decision,
        lambda answer: any(shaped(answer.mixture, np.float64, size) for size in (0, shape[1])),
        lambda: progress.judge(Standing(below.products.reshape(shape), below.energy, below.peaks), anderson),
    )
    await tree.to_children([decision] * len(tree.children))
    return decision
