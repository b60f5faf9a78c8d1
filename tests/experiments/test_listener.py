"""The listener, on real recorded messages."""

from itertools import islice

import numpy as np
import pytest

import tieline
from benchmarks.resolution import doubts
from tests.reference import jacobian, plan_of, small_grid
from tieline.experiments.reconstruction import ListenersModel, overhear
from tieline.model.area import split_grid
from tieline.model.options import Options
from tieline.simulation.meters import drifting_scans, simulate, true_values

GRID = tieline.read_grid("ieee118")
AREAS = split_grid(GRID)


def heard(name, options, scans=None):
    overheard = overhear(GRID, scans or [simulate(GRID)], [name], options, 60)
    return ListenersModel(GRID, AREAS[name], overheard).reconstruction(recover=True)


def test_one_unblurred_matrix_gives_away_every_interior_injection():
    found, central = heard("1", Options()), tieline.estimate(GRID, simulate(GRID), method="central")
    injections = central.buses.p_mw[[GRID.bus_row[bus] for bus in found.bus]]
    assert len(found.bus) == 31
    assert found.recovered_mw == pytest.approx(injections, abs=0.01)
    assert found.doubt_left.max() < 0.01


@pytest.mark.parametrize("name", ["ieee118", pytest.param("activsg2000", marks=pytest.mark.slow)])
def test_at_the_default_one_scan_adds_little_to_the_answer(name):
    for found in doubts(tieline.read_grid(name), Options.of_nodes("exact"), 1):
        assert min(np.median(found.doubt_left), found.medians()[0]) >= 0.9
        assert not ((found.doubt_left < 0.1) & (found.doubt_left_by_answer >= 0.1)).any()
        assert (found.doubt_left <= found.doubt_left_by_answer + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [1e-4, 0.03])
def test_the_listeners_errors_are_as_large_as_its_doubt_says(resolution):
    found = [heard(name, Options(resolution=resolution)) for name in AREAS]
    errors = np.concatenate(
        [((one.recovered_mw - one.p_mw) / (0.2 * one.p_mw * one.doubt_left))[np.abs(one.p_mw) > 10] for one in found]
    )
    assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.5
    assert (min(one.doubt_left.min() / one.doubt_left_by_answer.min() for one in found) < 0.1) == (resolution < 0.01)


@pytest.mark.slow
def test_the_doubt_left_by_the_answer_matches_a_dense_calculation():
    area, scan = AREAS["2"], simulate(GRID)
    central = tieline.estimate(GRID, scan, method="central")
    own, found = area.position, heard("2", Options.of_nodes("exact"))
    plan = plan_of(*(f"{kind} {bus}" for kind in "pq" for bus in GRID.buses.id[own]))
    voltage = central.buses.vm_pu * np.exp(1j * np.radians(central.buses.va_deg))
    loads = np.r_[GRID.buses.load_mw[own], GRID.buses.load_mvar[own]]
    sigma = 0.2 * np.max([np.abs(true_values(GRID, plan, voltage)), np.abs(loads), np.ones(len(plan))], axis=0)
    interior = np.array([GRID.bus_row[bus] for bus in found.bus])
    rows = (1 / sigma[:, None] * jacobian(GRID, plan, np.r_[np.angle(voltage), np.abs(voltage)]))[
        :, np.r_[interior, len(voltage) + interior]
    ]
    expected = np.sqrt(np.diag(rows @ np.linalg.pinv(rows)))[: len(own)][np.isin(own, interior)]
    assert found.doubt_left_by_answer == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_more_scans_leave_less_doubt():
    one, many = (heard("1", Options.of_nodes("exact"), list(islice(drifting_scans(GRID), n))) for n in (1, 20))
    shares = [(found.doubt_left / found.doubt_left_by_answer).mean() for found in (one, many)]
    assert 0.8 < shares[1] < shares[0] - 0.005


@pytest.mark.slow
def test_stiff_meters_at_the_border_cost_privacy():
    scan = simulate(GRID)
    stiff = scan.replace(
        sigma=np.where(np.isin(scan.kind, ["p", "q"]) & (np.arange(len(scan)) % 3 == 0), 1e-4, 1) * scan.sigma
    )
    ordinary, strained = (heard("1", Options.of_nodes("exact"), [simulate(GRID, plan)]) for plan in (scan, stiff))
    assert strained.doubt_left.mean() < ordinary.doubt_left.mean() - 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "left"), [("independent", 1), ("gossip", 0), ("diffusion", 0), ("admm", 0), ("falcao-diagonal", 0)]
)
def test_the_other_methods(method, left):
    found = heard("1", Options(method=method))
    assert found.medians()[0] == pytest.approx(left, abs=0.01)
    assert found.worst_case == (method != "independent")


def test_an_area_with_no_tie_line_gives_nothing_away():
    grid = small_grid([(1, 2), (3, 4)], areas="AABB")
    scan = simulate(small_grid([(1, 2), (2, 3), (3, 4)], areas="AABB"), plan_of("vm 1", "pq 1 1", "vm 3", "vm 4"))
    overheard = overhear(grid, [scan], ["A"], Options.of_nodes("exact"), 60)
    assert ListenersModel(grid, split_grid(grid)["A"], overheard).reconstruction().doubt_left.tolist() == [1, 1]


@pytest.mark.slow
def test_the_finer_first_correction_of_precise_meters_is_counted():
    scan = simulate(GRID)
    precise = simulate(GRID, scan.replace(sigma=scan.sigma / 100))
    ordinary, found = (heard("2", Options.of_nodes("exact"), [one]) for one in (scan, precise))
    assert found.doubt_left.min() < ordinary.doubt_left.min() / 3
