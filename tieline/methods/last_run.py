"""What a method keeps from one run to the next.

A peer may have restarted, or missed a run. So work that nodes did together is reused only if all of them kept
theirs from the same run, which they tell from its token.
"""

from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tieline.distributed.tree import Tree
from tieline.model.measurements import Measurements
from tieline.network.admittances import Network
from tieline.network.layout import Layout
from tieline.numerics.arrays import Codes, Floats
from tieline.observability.analysis import signs_of_life

Work = TypeVar("Work")


class Stale(IntEnum):
    """How much of the last run's work must be done again. Each level includes those below it."""

    NOTHING = 0
    WEIGHTS = 1
    COVERAGE = 2
    STRUCTURE = 3


class Grounds(NamedTuple):
    """What work rests on: the node's `place` among the others, and the bytes of what decides the rest."""

    place: object
    coverage: bytes
    weights: bytes = b""


class LastRun(Generic[Work]):
    def __init__(self, network: Network) -> None:
        self._network = network
        self._layout: Layout | None = None
        self._kept: tuple[Work, Grounds, int] | None = None
        self._taken: tuple[Work, Grounds, int] | None = None

    def read(self, scan: Measurements, zero_injection: bool = False) -> tuple[Layout, Floats, Floats, Codes]:
        """The scan's layout, its targets and sigmas, and each bus's sign of life. No work outlasts the meter plan."""
        if self._layout is None or self._layout.key != (scan.plan, zero_injection):
            self._layout, self._kept = Layout(self._network, scan, zero_injection), None
        target, sigma = self._layout.per_unit(scan)
        return self._layout, target, sigma, signs_of_life(self._layout.meters, target, sigma < np.inf)

    def take(self, grounds: Grounds, up_to: Stale = Stale.WEIGHTS) -> tuple[Work | None, Stale, tuple[int, int]]:
        """The work, which is gone unless it is kept again; how stale it is here; and what `from_one_run` needs.

        Work that is staler than `up_to` has no token, so that no node reuses its own.
        """
        self._taken, self._kept = self._kept, None
        if self._taken is None:
            return None, Stale.STRUCTURE, (0, 0)
        work, before, token = self._taken
        if grounds.place != before.place:
            stale = Stale.STRUCTURE
        elif grounds.coverage != before.coverage:
            stale = Stale.COVERAGE
        else:
            stale = Stale.WEIGHTS if grounds.weights != before.weights else Stale.NOTHING
        return work, stale, (token, -token) if stale <= up_to else (0, 0)

    def keep(self, tree: Tree, grounds: Grounds, work: Work) -> None:
        self._kept, self._taken = (work, grounds, tree.token), None

    def put_back(self) -> None:
        """Undo `take`. This is safe only if all nodes stop in the same round, as they do at an objection."""
        self._kept, self._taken = self._taken, None


def from_one_run(token: float, negated_token: float) -> bool:
    """From the highest of each over the tree."""
    return token == -negated_token != 0


def place_in(tree: Tree) -> object:
    return tree.parent, tuple(tree.children), tree.blur.resolution
