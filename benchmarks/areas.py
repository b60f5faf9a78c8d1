"""What dividing a grid costs in time and latency, in one process: python -m benchmarks.areas"""

from itertools import cycle

import numpy as np

import tieline
from benchmarks.cases import PLAIN, phasors, workload
from benchmarks.race import heading, race, ratio, require_agreement, row
from tieline.api import with_areas
from tieline.mesh.faults import Fault, FaultyLinks

OPTIONS = {"Plain": PLAIN, "Default": {}}
DELAYS_MS = 10, 50


class Distant(tieline.Estimator):
    """Every message is late, by a clock on which computing takes no time."""

    def __init__(self, grid, **options):
        self._links = []
        super().__init__(grid, **options)

    def seconds(self, scan, delay_ms):
        for links in self._links:
            links.faults = dict.fromkeys(self._nodes, Fault(delay_ms=delay_ms))
        started = self._loop.time()
        result = self.run(scan)
        return self._loop.time() - started, result

    def _wiring(self, name):
        self._links.append(FaultyLinks(super()._wiring(name)["links"]))
        return {"links": self._links[-1]}


def against_central(grid, scans, options, coordinator):
    """`exact`'s milliseconds and its time over `central`'s: cold, on the next scan, and for a first estimate."""
    ways = {"method": "exact", "coordinator": coordinator, **options}, {"method": "central", **options}
    estimators = [tieline.Estimator(grid, **way) for way in ways]
    require_agreement("exact and central", *(phasors(estimator.run(scans[0])) for estimator in estimators))
    contests = [
        [lambda one=one: one.run(scans[0], cold=True) for one in estimators],
        [lambda one=one, later=cycle(scans): one.run(next(later)) for one in estimators],  # noqa: B008
        [lambda way=way: tieline.estimate(grid, scans[0], **way) for way in ways],
    ]
    for contest in contests:
        exact, central = race(contest)
        yield from (np.median(exact), ratio(exact, central))


def time_table():
    columns = "Cold", "Ratio", "Next scan", "Ratio", "First", "Ratio"
    heading("ACTIVSg10k in 16 areas: `exact`'s milliseconds, and its time over `central`'s", "", "Tree", *columns)
    for label, options in OPTIONS.items():
        for coordinator in False, True:
            row(label, _tree(coordinator), *against_central(*workload("case_ACTIVSg10k"), options, coordinator))


def latency_table():
    whole, scans = workload("case_ACTIVSg10k")
    central = phasors(tieline.estimate(whole, scans[3], method="central", **PLAIN))
    columns = [f"{_tree(coordinator)}, {delay} ms" for coordinator in (False, True) for delay in DELAYS_MS]
    heading("ACTIVSg10k: the seconds that a steady scan waits for its links", "Areas", "Rounds", *columns)
    for count in 4, 16, 64, 150, 300:
        grid, cells = with_areas(whole, count), []
        for coordinator in False, True:
            estimator = Distant(grid, coordinator=coordinator, **PLAIN)
            for scan in scans[:2]:
                estimator.run(scan)
            for scan, delay in zip(scans[2:], DELAYS_MS, strict=True):
                seconds, result = estimator.seconds(scan, delay)
                cells.append(seconds)
            require_agreement(f"{count} areas", phasors(result), central)
        row(count, result.rounds, *cells)


def _tree(coordinator):
    return "Coordinator" if coordinator else "Neighbours"


def main():
    time_table()
    latency_table()


if __name__ == "__main__":
    main()
