import numpy as np

import tieline
from tests.reference import phasors
from tieline.experiments.tracing import trace
from tieline.simulation.meters import simulate

GRID = tieline.read_grid("ieee14")
SCAN = simulate(GRID)


def test_snapshots_lead_to_the_result_and_the_tap_hears_all_traffic():
    heard = []
    traced = trace(GRID, SCAN, tap=lambda sender, receiver, payload: heard.append(len(payload)))
    result, first, last = traced.result, traced.snapshots[0], traced.snapshots[-1]
    assert (len(heard), sum(heard)) == (result.traffic.messages, result.traffic.bytes)
    assert result.traffic == tieline.estimate(GRID, SCAN).traffic
    assert 0 < first.rounds < last.rounds < result.rounds
    assert 0 < first.bytes < last.bytes < result.traffic.bytes
    assert np.abs(np.abs(first.voltage) - np.abs(phasors(result))).max() > 1e-4
    assert np.abs(last.voltage / last.voltage[0] - phasors(result) / phasors(result)[0]).max() < 1e-12


def test_a_run_that_is_out_of_time_has_no_result():
    assert trace(GRID, SCAN, most_seconds=0).result is None
    assert trace(GRID, SCAN, most_seconds=0, method="central").result is None
