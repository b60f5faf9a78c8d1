"""What must hold in every schedule."""

from bisect import bisect
from collections import Counter

import numpy as np

from tieline.model.area import COORDINATOR

TOLERANCE = 1e-6


class Judge:
    """`begun` gives each run's start and whether it is timed, and `published` each result with its time and node.

    `recovery` is the seconds from healing until each area had published a full answer of a scan begun since.
    """

    def __init__(self, schedule, clock):
        self.begun, self.published, self.violations = {}, [], []
        self.counts, self.worst, self.recovery = Counter(), 0.0, np.nan
        self._schedule, self._world, self._clock = schedule, schedule.world, clock
        self._shares, self._attempts, self._held = {}, {}, {}

    def object(self, kind, cause):
        self.violations.append((kind, cause))

    async def compute(self, work, session):
        """Keeps each area's share of each attempt, since an area may die before it publishes what the others used."""
        share = await work(session)
        self._shares.setdefault((session.run, session.attempt), {}).setdefault(session.name, share)
        self._attempts[share.buses] = session.run, session.attempt
        return share

    def compare_links(self, elimination, session):
        """After a blurred round: what this node holds of each link is what the other end held after that round."""
        merger = elimination.merger
        ends = [(session.name, merger.above if merger else elimination.link)] * (session.parent is not None)
        for child, link in ends + list(zip(session.children, merger.below[1:] if merger else [], strict=True)):
            key = session.run, session.attempt, len(session.rounds), child
            held = link.subtree.root.tobytes(), link.outside.root.tobytes(), link.expected.tobytes()
            self.counts["links compared"] += key in self._held
            if self._held.setdefault(key, held) != held:
                self.object("apart", f"the two ends of the link above {child} hold different equivalents")

    def awaits_recovery(self):
        """Until each area has published two scans begun since healing, or that has taken too long."""
        schedule = self._schedule
        if all(len(self._since_healing(area)) >= 2 for area in self._world.areas):
            return False
        if self._clock() > schedule.healed + 8 * schedule.timing.link_seconds + 6 * max(schedule.interval, 2):
            self.object("recovery", "the scans did not resume")
            return False
        return True

    def check_results(self):
        for at, name, result in self.published:
            self.counts["published"] += 1
            if result.converged and name != COORDINATOR:
                self._check_result(f"at {at:.3f}, {name}'s result of {result.run}", at, name, result)
        whole = []
        for area in self._world.areas:
            scans = self._since_healing(area)
            full = [r.converged and r.observable and r.areas == list(self._world.areas) for _, r in scans]
            self.counts["first scan partial"] += not all(full[:1])
            if not all(full[1:]):
                self.object("recovery", f"which of {area}'s scans since healing were full: {full}")
            whole.append(scans[full.index(True)][0] if any(full) else np.nan)
        self.recovery = np.max(whole) - self._schedule.healed

    def _since_healing(self, area):
        """When the area last published each timed scan that began after healing, and what, in order of beginning."""
        last = {result.run: (at, result) for at, name, result in self.published if name == area}
        scans = [run for run, (at, timed) in self.begun.items() if timed and at > self._schedule.healed]
        return [last[run] for run in scans if run in last]

    def _check_result(self, what, at, name, result):
        world, shares = self._world, self._shares[self._attempts[result.buses]] | {name: result}
        if sorted(result.areas + result.missing_areas) != list(world.areas) or not set(result.areas) <= shares.keys():
            return self.object("wrong", f"{what} names {result.areas}, and as missing {result.missing_areas}")
        epochs = tuple((area, world.epoch_of(area, shares[area].measurements)) for area in result.areas)
        for area, epoch in epochs:
            first, last = (bisect(sorted(self._schedule.changes[area]), t) for t in (self.begun[result.run][0], at))
            if epoch not in range(first, last + 1):
                return self.object("wrong", f"{what} used readings that {area} did not hold during the run")
        central, dense = world.central(epochs)
        error = _distance(world.grid, result, central)
        self.counts["against dense" if dense else "against central"] += 1
        self.counts["partial"] += bool(result.missing_areas)
        self.worst = max(self.worst, error)
        if not error <= TOLERANCE:
            self.object("wrong", f"{what}, by {result.method} from {epochs}, is off by {error:.2g}")
        return None


def _distance(grid, result, central):
    """In per unit and radians, over magnitudes, flows and angles. NaN if only one of the two has a value.

    A group cannot know that the reference bus lies in an absent area, or that absent areas join its islands. So its
    angles count from the bus that numbers their island, where both give them; the flows cover the other islands.
    """
    buses = central.buses.take(np.array([grid.bus_row[bus] for bus in result.buses.id]))
    branches = central.branches.take(np.array([grid.branch_row[branch] for branch in result.branches.id]))
    pairs = [(result.buses.vm_pu, buses.vm_pu)]
    for flow in "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar":
        pairs.append((getattr(result.branches, flow) / grid.base_mva, getattr(branches, flow) / grid.base_mva))
    found, expected = np.radians([result.buses.va_deg, buses.va_deg])
    if result.missing_areas:
        expected -= np.radians(central.buses.va_deg[result.buses.island - 1])
        found, expected = np.where(np.isnan(found + expected), np.nan, [found, expected])
    found, expected = np.hstack([*pairs, (found, expected)])
    return np.where(np.isnan(found) & np.isnan(expected), 0, np.abs(found - expected)).max()
