"""What the diagnosis calls an area's elements and meters, and where the meters' readings come from.

A *key* is a number below 2^32 that follows from names alone. So it is the same however the grid is divided, and both
neighbours give a tie line the same one.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.network.meters import SETTING, Meters
from tieline.numerics.arrays import Flags, Integers, Texts
from tieline.numerics.graphs import components


def keys_of(names: Texts) -> Integers:
    return np.array([zlib.crc32(name.encode(errors="replace")) for name in names.tolist()], np.int64)


def scrambled(keys: Integers, salt: int = 0) -> Integers:
    """64 bits for each key that look random: the SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    bits = (keys.astype(np.uint64) + np.uint64(salt % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits.view(np.int64)


def transformers(grid: Grid) -> Flags:
    branches, kilovolts = grid.branches, grid.buses.base_kv
    stepping = np.abs(kilovolts[branches.from_bus] - kilovolts[branches.to_bus]) > 0
    return np.asarray(((branches.tap != 1) | (branches.tap_step > 0) | stepping) & ~branches.is_switch)


@dataclass(frozen=True, eq=False)
class Identities:
    """For the `meters` of a `scan`, which the model's own follow. Nothing is worked out until it is needed."""

    meters: Meters
    scan: Measurements

    @cached_property
    def bus(self) -> Integers:
        return keys_of(self.meters.network.area.grid.buses.id)

    @cached_property
    def branch(self) -> Integers:
        """Parallel branches are counted off as in `Area.tie_names`."""
        network = self.meters.network
        ends, branches = np.sort(self.bus[network.ends], axis=0), network.area.grid.branches
        pair = scrambled(ends[0]) + ends[1]
        order = np.lexsort((branches.id.astype(str), branches.x_pu, pair))
        circuit = np.empty(len(pair), np.int64)
        circuit[order] = np.arange(len(pair)) - np.searchsorted(pair[order], pair[order])
        return scrambled(pair, 1 << 32) + circuit & 0xFFFFFFFF

    @cached_property
    def backwards(self) -> Flags:
        """The branches whose to-end has the lower key. Neighbours may describe a tie line from opposite ends."""
        first, second = self.bus[self.meters.network.ends]
        return np.asarray(second < first)

    @cached_property
    def meter(self) -> Integers:
        """A meter that the model adds has the same name in every area, and so goes by its bus too."""
        meters = self.meters
        keys = self.bus[meters.bus] + meters.kind
        keys[: len(self.scan)] += keys_of(self.scan.id)
        return scrambled(keys) & 0xFFFFFFFF

    @cached_property
    def source(self) -> Integers:
        """For each meter, the first meter of its source, or -1 for a row of the model's.

        Unless the scan names sources, a bus's phasors are one, and a substation's other meters are another.
        """
        meters, network = self.meters, self.meters.network
        area, (first, second) = network.area, network.ends
        inside = (transformers(area.grid) | area.grid.branches.is_switch) & ~network.crossing
        station = components(network.size, first[inside], second[inside])
        label = np.where(meters.has_at_site(meters.absolute), network.size + meters.bus, station[meters.bus])
        if len(named := np.flatnonzero(self.scan.source != "")):
            feed = np.unique(self.scan.source[named].astype(str), return_inverse=True)[1]
            label[named] = 2 * network.size + feed * network.size + area.district[meters.bus[named]]
        label[(np.arange(len(label)) >= len(self.scan)) | (meters.quantity == SETTING)] = -1
        _, leader, source = np.unique(label, return_index=True, return_inverse=True)
        return np.where(label < 0, -1, leader[source])

    def source_name(self, meter: int) -> tuple[str, str]:
        """An element for a finding, and words for it."""
        first = int(self.source[meter])
        if name := self.scan.source[first]:
            return name, f"source {name}"
        bus = self.scan.bus[first]
        return bus, f"the {'PMU' if self.meters.has_at_site(self.meters.absolute)[first] else 'RTU'} at bus {bus}"
