"""Where the time goes in a small grid's estimates, and in those of `exact`: python -m benchmarks.profiles

A timer interrupts the work every 0.2 ms, and charges the time to the innermost file of ours that was running.
"""

import signal
import time
from collections import Counter
from itertools import cycle

import tieline
from benchmarks.cases import PLAIN, workload
from benchmarks.race import heading, row

# The first that matches a file's path takes its time.
SHARES = {
    "Factors, solves and gain matrices": ("numerics/factor", "numerics/jacobian", "numerics/gain"),
    "Ordering and pattern": ("numerics/",),
    "Meter functions and their set-up": ("network/", "wls/problem"),
    "Encoding messages": ("mesh/wire",),
    "Result tables": ("pipeline/tables", "mesh/merge", "mesh/tally", "model/"),
    "Rounds, links and the event loop": ("mesh/",),
    "The method's own Python": ("",),
}
_PERIOD = 2e-4


def shares(work, seconds=3.0):
    """The fraction of the time that each of `SHARES` takes."""
    spent, last = Counter(), 0.0

    def sample(_, frame):
        nonlocal last
        elapsed = time.perf_counter() - last
        while frame and not frame.f_globals["__name__"].startswith("tieline."):
            frame = frame.f_back
        if frame:
            path = frame.f_globals["__name__"].removeprefix("tieline.").replace(".", "/")
            spent[next(name for name, starts in SHARES.items() if path.startswith(starts))] += elapsed
        last = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, _PERIOD)

    work()
    signal.signal(signal.SIGALRM, sample)
    sample(None, None)
    deadline = last + seconds
    while time.perf_counter() < deadline:
        work()
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    return [spent[name] / spent.total() for name in SHARES]


def main():
    (small, scans), (large, (scan, *_)) = workload("case1354pegase"), workload("case_ACTIVSg10k")
    central, later = tieline.Estimator(small, method="central", **PLAIN), cycle(scans)
    whole, divided = (tieline.Estimator(large, method=method, **PLAIN) for method in ("central", "exact"))
    works = {
        "PEGASE 1354, next scan": lambda: central.run(next(later)),
        "PEGASE 1354, first": lambda: tieline.estimate(small, scans[0], method="central", **PLAIN),
        "ACTIVSg10k, cold `central`": lambda: whole.run(scan, cold=True),
        "ACTIVSg10k, cold `exact`": lambda: divided.run(scan, cold=True),
    }
    heading("Shares of the time", "", *works)
    for name, *fractions in zip(SHARES, *map(shares, works.values()), strict=True):
        row(name, *(f"{fraction:.0%}" for fraction in fractions))


if __name__ == "__main__":
    main()
