from dataclasses import replace

import numpy as np
import pytest

from tieline.cli.report import report
from tieline.model.measurements import Measurements
from tieline.model.result import BranchEstimates, BusEstimates, Finding, MeterEstimates, Noise, Result, Traffic

SCAN = Measurements.of(id=["near", "fine", "far"], kind=["vm", "q", "p"], bus="2", branch=["", "", "7"], sigma=1)
RESULT = Result(
    run="1",
    time="2026-01-01T00:00:00Z",
    method="exact",
    estimator="wls",
    converged=True,
    observable=False,
    areas=["1", "2"],
    missing_areas=[],
    reference_buses=["2"],
    iterations=4,
    rounds=6,
    seconds=0.01,
    traffic=Traffic(12, 9000),
    objective=44.8,
    degrees_of_freedom=55,
    bad_data_detected=True,
    buses=BusEstimates.of(
        id=[str(n) for n in range(1, 26)], area="1", observable=np.arange(25) > 0, vm_pu=[np.nan] + [1.0] * 24
    ),
    branches=BranchEstimates.of(id=["7"], from_bus="2", to_bus="3", p_from_mw=12.5),
    measurements=MeterEstimates.of(
        id=["far", "fine", "near"],
        value=[50, 3, 1.1],
        estimate=[12.5, 3, 1.0],
        normalized_residual=[-37.5, 0, 6],
        verdict=["bad", "good", "suspect"],
    ).take(np.array([2, 0, 1])),
    findings=[Finding("unobservable", "1", "Nothing measures bus [b]1[/b]. " * 5)],
)


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def rows(text):
    return [line.split() for line in text.splitlines()]


def test_trouble_comes_before_the_numbers_and_the_worst_meter_first():
    text = report("grid", SCAN, RESULT)
    order = ["no values for 1 bus", "BAD DATA", "bus [b]1[/b]", "\nfar ", "\nnear ", "\nBuses", "\nBranches"]
    assert sorted(order, key=text.index) == order
    assert ["far", "p", "2", "7", "50.00", "12.50", "MW", "-37.5", "bad"] in rows(text)
    assert ["1", "1", "-", "-", "-", "-", "-", "-"] in rows(text)
    assert max(map(len, text.splitlines())) <= 80


def test_long_tables_are_cut_unless_every_row_is_asked_for():
    short, whole = report("grid", SCAN, RESULT), report("grid", SCAN, RESULT, every_row=True)
    assert "... and 5 more; --all shows them" in short
    assert "--all" not in whole
    for row in "\n21 ", "\n25 ", "\nfine ":
        assert row in whole
        assert row not in short


def test_a_failed_run_shows_its_findings_and_no_numbers():
    text = report("grid", SCAN, replace(RESULT, converged=False))
    assert "NO ESTIMATE" in text
    assert "Nothing measures" in text
    assert "1.0000" not in text


def test_the_noise_has_a_line_only_if_it_is_not_as_stated():
    assert "Noise" not in report("grid", SCAN, RESULT)
    text = report("grid", SCAN, replace(RESULT, noise=Noise(1.3, 0.017, 0.004)))
    assert "Noise       meters 1.3 times their stated sigmas, admittances 1.7%, timing 0.4%" in text.splitlines()


@pytest.mark.parametrize("kind", ["failed_source", "rotated_phasors", "area_out_of_step", "search_cut_short"])
def test_a_finding_about_many_meters_is_not_cut_off_behind_theirs(kind):
    findings = [Finding("bad_meter", "far", "one meter")] * 30 + [Finding(kind, None, "many meters")]
    text = report("grid", SCAN, replace(RESULT, findings=findings))
    assert text.index("many meters") < text.index("one meter")
