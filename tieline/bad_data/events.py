"""Events: one thing goes wrong, and many readings follow. Here are their kinds, and what passes between estimates."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tieline.numerics.arrays import Codes, Flags, Floats, Integers
from tieline.numerics.phasors import ANGLE
from tieline.observability.coverage import Coverage
from tieline.wls.problem import Problem

# The estimates that the search may add to one scan's first. A timed scan must be on time, and has a next one.
MOST_PASSES, TIMED_PASSES = 24, 6


class Kind(IntEnum):
    """Up to `OUT_OF_STEP` an event blames meters, and from `DEAD` on a whole source. The rest are the model's.

    A `WAITING` meter is not blamed, but is left out until the others agree. `NOISE` is no event, and is always there.
    """

    NONE = 0
    WAITING = 1
    METER = 2
    PAIR = 3
    DEAD = 4
    FROZEN = 5
    LATE = 6
    FAILED = 7
    ROTATED = 8
    OUT_OF_STEP = 9
    STATUS = 10
    TAP = 11
    SHIFT = 12
    REACTANCE = 13
    IMPEDANCE = 14
    CHARGING = 15
    SHUNT = 16
    NOISE = 17


# The parameters that each kind of event frees.
FREED: dict[int, tuple[str, ...]] = {
    Kind.TAP: ("tap",),
    Kind.SHIFT: ("shift_deg",),
    Kind.REACTANCE: ("x_pu",),
    Kind.IMPEDANCE: ("r_pu", "x_pu"),
    Kind.CHARGING: ("b_pu",),
    Kind.SHUNT: ("shunt_mvar",),
}


class Change(NamedTuple):
    """An event of the model. `element` is the row of a branch or, for a shunt, of a bus.

    A source that is left out though a change would fit as well is listed as one too, by a meter's row.
    """

    kind: int
    element: int


# Changes that would fit about as well as what was chosen, likeliest first, each with its size and sigma.
Rivals = dict[Change, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Events:
    """What a search starts from. The first four are for a scan's meters, and may be empty.

    Each meter has a `Kind` of `blame`, which is `clear` if it can have no rival. `returns` counts how often this
    scan's search has taken it back, and one that is `still` has stopped moving.
    """

    blame: Codes = field(default_factory=lambda: np.zeros(0, np.int8))
    clear: Flags = field(default_factory=lambda: np.zeros(0, bool))
    returns: Codes = field(default_factory=lambda: np.zeros(0, np.int8))
    still: Flags = field(default_factory=lambda: np.zeros(0, bool))
    # The branches whose status is telemetered.
    read: Flags = field(default_factory=lambda: np.zeros(0, bool))
    # Alike in all areas: whether the model may change, whether events that still fit must be examined again, the
    # estimates that are left, and whether none has been spent on this scan yet.
    changing: bool = False
    review: bool = False
    passes: int = MOST_PASSES
    first: bool = True
    # Changes that are in the model already, those of them that had rivals, and those that were tried in vain.
    adopted: frozenset[Change] = frozenset()
    unsure: frozenset[Change] = frozenset()
    barred: frozenset[Change] = frozenset()


def padded(values: Codes | Flags, size: int) -> Codes:
    """From a scan's meters to a model's, which has more."""
    longer = np.zeros(size, np.int8)
    longer[: len(values)] = values[:size]
    return longer


class Doubt(NamedTuple):
    """What one area knows of explanations that fit as well as the one adopted.

    `meters` cannot be told apart, and the `tied` ones should all be used.
    Each of `errors` is what one rival takes the weighted readings of `rows` to be out by.
    """

    meters: Integers
    tied: Integers
    changes: Rivals
    rows: Integers
    errors: Floats


class Evidence(NamedTuple):
    """What a search leaves for whoever may change the model. The first six are the whole tree's.

    `cost` is the objective less its degrees of freedom, plus `threshold` squared for each meter that is removed, or
    infinity without an estimate. The others are as in `EventSearch`. `troubled` meters are blamed, or fail the test.
    """

    cost: float
    threshold: float
    finished: bool
    remodelling: bool
    eventful: bool
    passes: int
    blame: Codes
    clear: Flags
    returns: Codes
    changes: dict[Change, Rivals]
    doubts: list[Doubt]
    troubled: Flags
    problem: Problem
    coverage: Coverage
    removed: Flags
    # Those of the problem's constraints.
    multipliers: Floats

    def multiplier(self, rows: Integers) -> Floats:
        """How hard each of these meters holds its quantity up, if it is exact."""
        multiplier = np.zeros(len(self.blame))
        multiplier[self.problem.constraints] = self.multipliers
        return np.asarray(multiplier[rows])

    def unexplained(self) -> float:
        """The cost of the meters that took no part because the model says that they read nothing."""
        meters, target, sigma = self.problem.layout.meters, self.problem.target, self.problem.sigma
        silent = (meters.on_open_branch | self.coverage.dead[meters.bus]) & (sigma < np.inf)
        rows = np.flatnonzero(silent & (meters.part != ANGLE))
        weighted = target[rows] / np.maximum(sigma[rows], 1e-6)
        return float((np.minimum(weighted**2, self.threshold**2) - (sigma[rows] > 0)).sum())
