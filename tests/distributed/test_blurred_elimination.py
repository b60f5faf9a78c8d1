"""Runs at the nodes' resolution, against dense calculations and the central estimate."""

from itertools import islice

import numpy as np
import pytest

import tieline
from benchmarks.resolution import LOADS, day_with_a_trip, differences
from tests.reference import Dense, phasors, plan_of, random_grid, random_plan, terminals
from tieline.distributed import held_equivalents
from tieline.distributed.blurred_elimination import noise
from tieline.distributed.held_equivalents import Correction, Gradient, HeldLink, Root
from tieline.distributed.schur_complement import Purpose
from tieline.distributed.tree import Blur, Totals
from tieline.experiments.tracing import Tracer, trace
from tieline.mesh.wire import decode, read_kind
from tieline.model.options import COARSEST_RESOLUTION, NODE_RESOLUTION
from tieline.simulation.load_curve import scaled
from tieline.simulation.meters import corrupt, drifting_scans, simulate
from tieline.simulation.power_flow import power_flow

GRID = tieline.read_grid("ieee118")
AS_NODES = {"resolution": NODE_RESOLUTION}
slow = pytest.mark.slow


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[slow] * (seed >= 6)) for seed in range(24)])
def test_any_tree_gives_the_dense_answer_and_nearly_its_error_bars(seed):
    grid = random_grid(seed, 10, areas=2 + seed % 4)
    scan = simulate(grid, random_plan(grid, seed, 0.8, injections=1), seed=seed)
    tree = [{"coordinator": True}, {"links": "tree"}, {"links": "ring"}][seed % 3]
    solver = ["normal", "orthogonal"][seed // 3 % 2]
    result = tieline.estimate(grid, scan, bad_data="report", noise="stated", solver=solver, **tree, **AS_NODES)
    dense = Dense(grid, scan, power_flow(grid))
    assert phasors(result) == pytest.approx(dense.voltage, abs=1e-8)
    assert result.buses.vm_sigma_pu == pytest.approx(np.sqrt(np.diag(dense.covariance)[10:]), rel=0.03)
    seen = dense.redundancy > 0.05
    assert result.measurements.normalized_residual[seen] == pytest.approx(dense.normalized[seen], rel=0.03, abs=1e-4)


@pytest.mark.parametrize("coordinator", [False, True])
@pytest.mark.parametrize(("name", "share"), [("ieee118", 0.6), pytest.param("activsg2000", 0.25, marks=slow)])
def test_a_steady_scan_is_lighter_than_its_readings_and_a_first_lighter_than_unblurred(name, share, coordinator):
    grid = tieline.read_grid(name)
    scans = list(islice(drifting_scans(grid), 6))
    first, *steady = map(tieline.Estimator(grid, coordinator=coordinator, **AS_NODES).run, scans)
    assert first.traffic.bytes < tieline.estimate(grid, scans[0], coordinator=coordinator).traffic.bytes
    assert max(result.traffic.bytes for result in steady) <= share * 8 * len(scans[0])
    assert max(result.rounds for result in steady) <= 8
    assert phasors(steady[-1]) == pytest.approx(phasors(tieline.estimate(grid, scans[-1], method="central")), abs=1e-8)


@slow
def test_a_first_scan_of_thin_metering_is_lighter_than_unblurred():
    grid = tieline.read_grid("activsg2000")
    blurred, plain = (tieline.estimate(grid, simulate(grid, "thin"), **way).traffic.bytes for way in (AS_NODES, {}))
    assert blurred < plain


@slow
def test_loads_that_rise_together_need_few_bytes_of_corrections():
    grid = tieline.read_grid("activsg2000")
    scans = list(islice(LOADS["Rising"](grid), 9))
    _, *steady = map(tieline.Estimator(grid, **AS_NODES).run, scans)
    assert np.mean([result.traffic.bytes for result in steady]) <= 0.25 * 8 * len(scans[0])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
def test_machines_that_round_differently_reach_the_same_answer_with_stiff_meters(monkeypatch, seed):
    random, plan = np.random.default_rng(seed), simulate(GRID)
    sigma = plan.sigma * np.where(random.random(len(plan)) < 0.1, 1e-6, 1)
    scan = simulate(GRID, plan.replace(sigma=sigma), seed=seed)

    def with_other_last_bits(function):
        return lambda *matrices: function(*(one * (1 + 4e-16 * random.normal(size=one.shape)) for one in matrices))

    for name in "triangle", "symmetric_root":
        monkeypatch.setattr(held_equivalents, name, with_other_last_bits(getattr(held_equivalents, name)))
    result = tieline.estimate(GRID, scan, bad_data="off", coordinator=seed == 1, **AS_NODES)
    central = tieline.estimate(GRID, scan, method="central", tolerance=1e-11)
    assert phasors(result) == pytest.approx(phasors(central), abs=1e-8)
    assert result.buses.vm_sigma_pu == pytest.approx(central.buses.vm_sigma_pu, rel=0.03)


@pytest.mark.parametrize("coordinator", [False, True])
def test_error_bars_and_residuals_follow_a_days_load_and_a_trip(coordinator):
    estimator = tieline.Estimator(GRID, coordinator=coordinator, **AS_NODES)
    for scan in day_with_a_trip(GRID, every=10):
        result = estimator.run(scan)
        voltages, bars, residuals = differences(result, tieline.estimate(GRID, scan, method="central", tolerance=1e-11))
        assert (voltages < 1e-8, bars < 0.03, residuals < 0.03) == (True, True, True)
    assert not result.branches.closed.all()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 5))])
@pytest.mark.parametrize("estimator", ["wls", "huber", "lav", "shgm"])
def test_bad_meters_get_the_central_verdicts(estimator, seed):
    grid = random_grid(seed, 14, areas=2 + seed % 4)
    plan = ["full", "pmu", "thin", random_plan(grid, seed, 0.2), "full"][seed]
    scan = corrupt(simulate(grid, plan, seed=seed), 2, seed=seed)[0]
    central = tieline.estimate(grid, scan, estimator=estimator, method="central")
    result = tieline.estimate(grid, scan, estimator=estimator, coordinator=seed == 1, **AS_NODES)
    assert phasors(result) == pytest.approx(phasors(central), abs=1e-8, nan_ok=True)
    # Blur can lend a critical meter a trace of redundancy, and with it a suspicion.
    checked = central.measurements.verdict != "critical"
    assert list(result.measurements.verdict[checked]) == list(central.measurements.verdict[checked])
    assert "bad" not in result.measurements.verdict[~checked]


@slow
def test_blur_seldom_changes_what_becomes_of_meters_that_check_only_each_other():
    """Which of them is removed first is a toss-up, and the review that follows does not always undo it."""
    tied = moved = 0
    for seed in range(80):
        grid = random_grid(seed, 14, areas=2 + seed % 4)
        scan = corrupt(simulate(grid, "thin", seed=seed), 2, seed=seed)[0]
        central, result = tieline.estimate(grid, scan, method="central"), tieline.estimate(grid, scan, **AS_NODES)
        tied += "suspect" in central.measurements.verdict
        moved += phasors(result) != pytest.approx(phasors(central), abs=1e-7, nan_ok=True)
    assert (tied > 30, moved <= 2) == (True, True)


def test_the_coarsest_resolution_still_gives_the_central_answer():
    scan = simulate(GRID)
    result = tieline.estimate(GRID, scan, resolution=COARSEST_RESOLUTION)
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(GRID, scan, method="central")), abs=1e-8)


@pytest.mark.parametrize("resolution", [-0.1, 0.26, np.nan, "0.1", True])
def test_a_resolution_out_of_range_is_refused(resolution):
    with pytest.raises(tieline.InputError, match=r"resolution must be a number from 0 to 0\.25"):
        tieline.Estimator(GRID, resolution=resolution)


def matrices_sent(scan):
    sent = []

    def tap(sender, _, payload):
        if sender == "1" and read_kind(payload) == "Gradient":
            sent.append(decode(payload, Gradient).matrix)

    trace(GRID, scan, tap=tap, coordinator=True, **AS_NODES)
    return [matrix for matrix in sent if matrix]


@pytest.mark.parametrize("kinds", [(), pytest.param(("im",), marks=slow), pytest.param(("im", "ia"), marks=slow)])
def test_the_only_unblurred_matrix_depends_on_no_reading(kinds):
    plan = simulate(GRID)
    if kinds:
        currents = (f"{kind} {place}" for place in terminals(GRID)[::3] for kind in kinds)
        plan = plan.concatenate([plan, plan_of("va 1", *currents)])
    (one, *ones), (other, *others) = (
        matrices_sent(scan) for scan in (simulate(GRID, plan), simulate(scaled(GRID, 0.8), plan, seed=1))
    )
    assert isinstance(one, Root)
    assert (one.entries.tolist(), one.lengths.tolist()) == (other.entries.tolist(), other.lengths.tolist())
    assert {type(matrix) for matrix in ones + others} == ({Correction, Root} if kinds else {Correction})
    assert [bytes(matrix.entries) for matrix in ones] != [bytes(matrix.entries) for matrix in others]


def test_a_large_change_is_spelt_out_but_no_less_blurred():
    root, blur = np.random.default_rng(0).normal(size=(40, 20)), noise(Blur(0.03, 0.03, b"one"), 20)
    start = HeldLink.over(20).corrected(Root.of(root, np.float32))
    root[0] *= 20
    update = start.subtree.update(root, 0.015, blur)
    ratios = np.linalg.svd(start.corrected(update).subtree.root @ np.linalg.pinv(root), compute_uv=False)
    assert (isinstance(update, Root), start.subtree.fits(update)) == (True, True)
    assert 0.02 < np.abs(ratios - 1).max() < 0.06


def test_noise_is_the_areas_own_and_asking_for_more_does_not_cancel_it():
    own = noise(Blur(0.03, 0.03, b"one"), 100)
    assert own.tolist() == noise(Blur(0.03, 0.03, b"one"), 100).tolist()
    assert np.abs(np.linalg.eigvalsh(own)).max() == pytest.approx(0.045, rel=0.1)
    for other in noise(Blur(0.03, 0.03, b"two"), 100), noise(Blur(0.06, 0.03, b"one"), 100) - own:
        assert abs(np.corrcoef(own.ravel(), other.ravel())[0, 1]) < 0.05


def test_a_changed_flat_model_does_not_show_the_estimates_noise():
    """Anyone can work out the flat model's equivalent, so its correction is all noise."""
    sent, scan = [], simulate(GRID)

    def tap(sender, _, payload):
        if sender == "1" and read_kind(payload) == "Gradient":
            sent.append(decode(payload, Gradient).matrix)

    tracer = Tracer(GRID, tap=tap, coordinator=True, **AS_NODES)
    tracer.run(scan)
    sent.clear()
    tracer.run(scan.replace(sigma=scan.sigma * 1.001), cold=True)
    shown, blur = sent[0].matrix(16).ravel(), Blur(NODE_RESOLUTION, 0, b"1")
    flat, estimate = (
        np.corrcoef(shown, noise(blur, 16, one).ravel())[0, 1] for one in (Purpose.FLAT, Purpose.ESTIMATE)
    )
    assert (flat > 0.8, abs(estimate) < 0.3) == (True, True)


def test_a_change_in_one_direction_is_corrected_alone_and_a_missed_correction_shows():
    random, totals = np.random.default_rng(0), Totals([], [])
    root, nothing = random.normal(size=(40, 20)), np.empty((0, 20))
    start = HeldLink.over(20).corrected(HeldLink.over(20).subtree.update(root, 0.015))
    assert start.subtree.update(root * 1.01, 0.015) is None

    correction = start.subtree.update(root[1:], 0.015)
    assert (correction.falling, correction.rising) == (1, 0)
    sender, message = start.report(correction, nothing, 0.03)
    receiver = start.reported(message)
    assert receiver.subtree.root.tolist() == sender.subtree.root.tolist()
    ratios = np.linalg.svd(receiver.subtree.root @ np.linalg.pinv(root[1:]), compute_uv=False)
    assert ratios == pytest.approx(1, abs=0.03)

    following = sender.report(None, nothing, 0.03)[1]
    assert [link.fits(following, 0, totals) for link in (receiver, start)] == [True, False]
    assert not receiver.fits(message, 0, totals)
