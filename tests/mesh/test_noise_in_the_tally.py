import math

import pytest

import tieline
from tests.mesh.harness import Mesh, fit_noise
from tieline.model.methods import METHODS
from tieline.model.options import Options
from tieline.model.result import Noise

NOISE = Noise(1.3, 0.017, 0.004)


@pytest.mark.parametrize("coordinator", [False, True])
def test_every_node_publishes_the_largest_of_each_part(monkeypatch, coordinator):
    own = {"1": Noise(1.3, 0.001, 0), "3": Noise(1.1, 0.017, 0), "4": Noise(1, 0, 0.004)}
    fit_noise(monkeypatch, lambda name, _: own.get(name, Noise()))
    mesh = Mesh(coordinator)
    mesh.run("2", method="independent")
    assert [result.noise for result in mesh.results.values()] == [NOISE] * (4 + coordinator)


def test_a_fitted_noise_adds_eleven_bytes_each_way_to_a_link_and_they_are_counted(monkeypatch):
    sizes = []
    for noise in Noise(), NOISE:
        fit_noise(monkeypatch, lambda *_, noise=noise: noise)
        mesh = Mesh()
        sizes.append(mesh.run("1").traffic.bytes)
        assert sizes[-1] == sum(len(payload) for *_, payload in mesh.seen)
        monkeypatch.undo()
    # The tally's own counts of bytes may grow by a digit.
    assert 0 <= sizes[1] - sizes[0] - 11 * 2 * 3 <= 2 * 3


@pytest.mark.parametrize("scale", [1e30, math.inf, math.nan])
def test_a_noise_beyond_all_measure_breaks_no_link(monkeypatch, scale):
    fit_noise(monkeypatch, lambda *_: Noise(scale))
    result = Mesh().run("1")
    assert (result.missing_areas, result.noise) == ([], Noise(1e12))


def test_one_computer_reports_its_noise_too(monkeypatch):
    fit_noise(monkeypatch, lambda *_: NOISE)
    mesh = Mesh()
    summary = tieline.estimate(mesh.grid, mesh.scan, method="central").summary()
    assert summary["noise"] == {"meter_scale": 1.3, "admittance_share": 0.017, "timing_share": 0.004}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_noise_as_stated(method):
    assert Options(method=method, noise="stated").noise == "stated"
