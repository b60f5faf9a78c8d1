"""The structure that an area prepares once for its network and meter plan."""

from functools import cached_property

import numpy as np

from tieline.model.measurements import LARGEST_VALUE, Measurements, place
from tieline.network.admittances import Network
from tieline.network.flat_model import FlatModel
from tieline.network.meters import Meters
from tieline.numerics.arrays import Floats
from tieline.numerics.pattern import Pattern, Slots
from tieline.numerics.vectors import to_per_unit


class Layout:
    """The meters' functions, and a pattern that eliminates the area's interior before its shared buses."""

    def __init__(self, network: Network, scan: Measurements, zero_injection: bool) -> None:
        self.key = scan.plan, zero_injection
        self.network = network
        passive = network.passive() if zero_injection else np.empty(0, np.int64)
        self.meters = Meters.placed(network, place(scan, network.area.grid), passive)
        first, second = self.meters.support.pairs()
        # Every branch is in the pattern, metered or not, for the sake of its flow's variance.
        edges = np.concatenate([first, network.ends[0]]), np.concatenate([second, network.ends[1]])
        if network.extras:
            edges = tuple(np.hstack([edges, Meters.of_flows(network).support.pairs()]))
        self.pattern = Pattern.of(*edges, network.area.shared)
        self.slots = self.pattern.locate(first, second)
        self.flat = FlatModel(self.meters)

    @cached_property
    def flows(self) -> tuple[Meters, Slots]:
        flows = Meters.of_flows(self.network)
        return flows, self.pattern.locate(*flows.support.pairs())

    def per_unit(self, scan: Measurements) -> tuple[Floats, Floats]:
        """Each row's target and sigma. A meter that did not report has target 0 and an infinite sigma."""
        target, sigma = np.zeros((2, len(self.meters)))
        if not to_per_unit(scan.value, scan.sigma, self.meters.unit, LARGEST_VALUE, target, sigma):
            place(scan, self.network.area.grid)  # raises, and names every row at fault
        return target, sigma
