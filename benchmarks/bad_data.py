"""How well bad meters are found, across areas: python -m benchmarks.bad_data [SCANS]

ACTIVSg2000 in its eight areas, fully metered, at the nodes' resolution.
1% of the meters are off by 20 to 100 sigma. The oracle is the same estimator, told which they are.
"""

import sys

import numpy as np

import tieline
from benchmarks.cases import phasors
from tieline.model.options import NODE_RESOLUTION
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.power_flow import power_flow


def trial(grid, truth, seed, resolution=0.0):
    """The share of bad meters set aside, the good ones set aside, the suspects, and RMS error over the oracle's."""
    scan, wrong = corrupt(simulate(grid, seed=seed, voltage=truth), 0.01, seed=seed)
    wrong = np.isin(scan.id, wrong)
    result = tieline.estimate(grid, scan, resolution=resolution)
    oracle = tieline.estimate(grid, scan.take(~wrong), bad_data="off", uncertainty=False)
    aside = result.measurements.verdict == "bad"
    error, least = (np.linalg.norm(phasors(one) - truth) for one in (result, oracle))
    return aside[wrong].mean(), aside[~wrong].sum(), (result.measurements.verdict == "suspect").sum(), error / least


def false_alarms(grid, truth, scans=100):
    estimator = tieline.Estimator(grid, uncertainty=False, resolution=NODE_RESOLUTION)
    return sum(estimator.run(simulate(grid, seed=seed, voltage=truth)).bad_data_detected for seed in range(scans))


if __name__ == "__main__":
    grid = tieline.read_grid("activsg2000")
    truth = power_flow(grid)
    print("| Seed | Found | Good ones set aside | Suspect | Error over the oracle's |\n|---|---|---|---|---|")
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 10):
        print("| {} | {:.1%} | {} | {} | {:.3f} |".format(seed, *trial(grid, truth, seed, NODE_RESOLUTION)), flush=True)
    print(f"\n{false_alarms(grid, truth)} of 100 clean scans raised a flag.")
