"""The structure that an area prepares once for its network and meter plan."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tieline.model.measurements import LARGEST_VALUE, Measurements, place
from tieline.network.admittances import Network
from tieline.network.flat_model import FlatModel
from tieline.network.identities import Identities
from tieline.network.meters import POWER, Meters
from tieline.numerics.arrays import Floats, Integers, Positions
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
        self.flat, self.identities = FlatModel(self.meters), Identities(self.meters, scan)

    @cached_property
    def terminals(self) -> sparse.csr_array:
        """For each meter, the terminals whose currents it takes in, or would if they were closed."""
        meters, ends = self.meters, self.network.ends.ravel()

        def ones(rows: Positions, columns: Positions, *shape: int) -> sparse.csr_array:
            return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

        sites, injections = len(meters.site_bus), np.flatnonzero(meters.is_injection)
        at_bus = ones(injections, meters.site_bus[injections], sites, self.network.size)
        flows = ones(meters.flow_site, meters.flow_terminal, sites, len(ends))
        return (flows + at_bus @ ones(ends, np.arange(len(ends)), self.network.size, len(ends)))[meters.site]

    @cached_property
    def flow_meters(self) -> tuple[Integers, Integers]:
        """The P and Q meters that are on one branch alone, and those branches."""
        meters, sites = self.meters, len(self.meters.site_bus)
        alone = (np.bincount(meters.flow_site, minlength=sites) == 1) & (meters.site_quantity == POWER)
        rows, terminal = np.flatnonzero(alone[meters.site]), np.zeros(sites, np.int64)
        terminal[meters.flow_site] = meters.flow_terminal
        return rows, terminal[meters.site[rows]] % max(len(self.network.closed), 1)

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
