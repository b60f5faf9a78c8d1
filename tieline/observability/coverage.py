"""What a set of meters lets an area see."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tieline.network.admittances import Network
from tieline.numerics.arrays import Flags, Integers


class Suggestions(NamedTuple):
    """Meters to add, as a kind's name and rows of the area's grid. A magnitude's `branch` is -1."""

    kind: NDArray[np.str_] = np.empty(0, str)
    bus: Integers = np.empty(0, np.int64)
    branch: Integers = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Coverage:
    # By meter: it takes part; the rank would fall without it; its true reading can be estimated.
    used: Flags
    critical: Flags
    determined: Flags
    # By unknown: the meters leave it free, so the iteration must hold it.
    held: Flags
    # By bus. Two buses with known magnitudes and the same `frame` have a known angle between them.
    magnitude_known: Flags
    angle_known: Flags
    frame: Integers
    island: Integers
    reference: Flags
    dead: Flags
    # This node's share of the number of unknowns that the meters fix.
    rank: int = 0
    # Over all areas: the meters that take part, and the degrees of freedom.
    all_meters: int = 0
    all_freedom: int = 0
    # This area's part of a smallest set of meters that would make every live bus observable.
    suggestions: Suggestions = Suggestions()
    # By unknown, where there are extra states: it is a switch's flow that the meters do not determine.
    loose: Flags | None = None
    # False if a method ran out of rounds before it knew. Nothing is then known, and nothing called unobservable.
    decided: bool = True

    @cached_property
    def complete(self) -> bool:
        """Every voltage is known, at the far ends too."""
        return bool(self.angle_known.all())

    def unseen_branches(self, network: Network) -> Integers:
        """The closed branches whose flows cannot be determined."""
        a, b = network.ends
        seen = self.magnitude_known[a] & self.magnitude_known[b] & (self.frame[a] == self.frame[b])
        return np.flatnonzero(network.closed & ~seen)

    def unobservable_branches(self, network: Network) -> Integers:
        """The unseen branches that are live."""
        unseen = self.unseen_branches(network)
        return np.asarray(unseen[~self.dead[network.ends[0, unseen]] & (unseen < network.real_branches)])
