"""The robust losses, and what each meter carries through the interior-point iteration.

For a residual u in sigmas, each loss is `slope` times the largest value of y u - corner y^2 / 2 over |y| <= 1:
a parabola out to the corner, and a straight line beyond. At the minimum

    u = corner y + above - below,    above (1 - y) = below (1 + y) = 0,    H^T (slope y / sigma) = 0.

The iteration relaxes the two products to a `gap`, and shrinks that.
"""

from typing import NamedTuple

import numpy as np

from tieline.numerics.arrays import Floats

# In sigmas. The estimate is then 95% as efficient as least squares under Gaussian noise.
CORNER = 1.34
# The absolute value's tip is rounded over this many sigmas, or this much in per unit, which rounding would blur.
_TIP, _FINEST_TIP = 1e-6, 1e-12


class Loss(NamedTuple):
    slope: Floats
    corner: Floats

    @classmethod
    def huber(cls, weight: Floats) -> "Loss":
        """Schweppe's w^2 rho(u / w) is Huber's loss with its corner at w times the usual place."""
        return cls(CORNER * weight, np.maximum(CORNER * weight, _TIP))

    @classmethod
    def absolute(cls, sigma: Floats) -> "Loss":
        return cls(np.ones(len(sigma)), np.maximum(_TIP, _FINEST_TIP / sigma))


class Interior(NamedTuple):
    """Positive numbers of shape (2, meters): `excess` is (above, below), and `room` is (1 - y, 1 + y)."""

    excess: Floats
    room: Floats

    @classmethod
    def around(cls, weighted: Floats, gap: Floats) -> "Interior":
        """With every product equal to `gap`, and above - below = u."""
        larger = np.hypot(weighted, gap) + np.abs(weighted)
        far, near = gap + larger, gap + gap * gap / larger
        excess = np.where(weighted > 0, [far, near], [near, far]) / 2
        return cls(excess, gap / excess)

    @property
    def dual(self) -> Floats:
        """y."""
        return np.asarray(self.room[1] - self.room[0]) / 2

    def linearised(self, loss: Loss, weighted: Floats, gap: Floats) -> tuple[Floats, Floats]:
        """Newton's equations make the change of y `stiffness` times (`miss` + the change of u)."""
        stiffness = 1 / (loss.corner + (self.excess / self.room).sum(axis=0))
        return stiffness, weighted - loss.corner * self.dual - gap / self.room[0] + gap / self.room[1]

    def change(self, dual: Floats, gap: Floats) -> "Interior":
        """The rest of Newton's step, given the change of y."""
        room = np.stack([-dual, dual])
        return Interior((gap - self.excess * room) / self.room - self.excess, room)

    def overshoot(self, change: "Interior") -> list[float]:
        """For `excess` and for `room`, the largest share of any entry that the full step would take away."""
        return [float((-step / now).max(initial=0)) for now, step in zip(self, change, strict=True)]
