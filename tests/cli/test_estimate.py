import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from tieline.model.options import Options


@pytest.fixture
def estimate(tieline):
    tieline("simulate", "ieee14", "--out", "scan.csv", "--noise", 0, "--truth", "truth.csv")
    return lambda *flags, status=0: tieline("estimate", "ieee14", "scan.csv", *flags, status=status)


@pytest.mark.parametrize("flags", [[], ["--coordinator"], ["--method", "central"], ["--areas", 2]])
def test_exact_readings_give_back_the_true_voltages(estimate, flags):
    result = json.loads(estimate("--json", *flags).stdout)
    truth = np.genfromtxt("truth.csv", delimiter=",", names=True)
    for column in "vm_pu", "va_deg":
        assert [bus[column] for bus in result["buses"]] == pytest.approx(truth[column], abs=1e-6)


def test_flags_reach_the_estimator_and_the_file_holds_what_is_printed(estimate):
    result = json.loads(estimate("--json", "--out", "out.json", "--areas", 3, "--no-uncertainty").stdout)
    assert result == json.loads(Path("out.json").read_text())
    assert result["areas"] == ["1", "2", "3"]
    assert {bus["vm_sigma_pu"] for bus in result["buses"]} == {None}


def test_the_flag_noise_chooses_between_fitted_and_stated(estimate):
    result = json.loads(estimate("--json", "--noise", "stated").stdout)
    assert result["noise"] == {"meter_scale": 1.0, "admittance_share": 0.0, "timing_share": 0.0}
    assert "'fitted', 'stated'" in estimate("--noise", 2, status=2).stderr


def test_every_option_is_a_flag(tieline):
    text = tieline("estimate", "--help").stdout
    assert [entry.name for entry in fields(Options) if f"--{entry.name.replace('_', '-')} " not in text] == []


def test_by_default_it_prints_tables(estimate):
    outcome = estimate()
    assert "converged in" in outcome.stdout
    assert ["1", "1", "2", "156.88", "-20.40", "-152.59", "27.68"] in map(str.split, outcome.stdout.splitlines())
    assert outcome.stderr == ""


def test_readings_that_allow_no_estimate_end_with_status_1(estimate):
    Path("scan.csv").write_text("kind,bus,branch,value,sigma\nvm,1,,,0.004\n")
    outcome = estimate("--json", status=1)
    assert json.loads(outcome.stdout)["converged"] is False
    assert "no estimate" in outcome.stderr


def test_a_wrong_row_is_named(estimate):
    Path("scan.csv").write_text("kind,bus,branch,value,sigma\nvm,1,,1,0.004\nvm,99,,1,0.004\n")
    outcome = estimate("--json", status=2)
    assert outcome.stdout == ""
    assert outcome.stderr.startswith("error: scan.csv: row 3")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "guess"], "'guess'"),
        (["--tolerance", 0], "tolerance must be a positive number"),
        (["--areas", "absent.csv"], "absent.csv"),
        (["--out", "scan.csv"], "already uses that file"),
    ],
)
def test_bad_flags_end_with_status_2(estimate, flags, message):
    assert message in estimate(*flags, status=2).stderr


@pytest.mark.parametrize("out", ["result.txt", "absent/result.json"])
def test_the_output_is_checked_before_anything_is_read(tieline, out):
    outcome = tieline("estimate", "absent.m", "absent.csv", "--out", out, status=2)
    assert outcome.stderr.startswith(f"error: {Path(out)}: ")


def test_a_wrong_status_reading_is_listed_among_the_bad_meters(estimate):
    with Path("scan.csv").open("a") as scan:
        scan.write("breaker,status,1,1,0,\n")
    rows = [line.split() for line in estimate().stdout.splitlines()]
    assert ["breaker", "status", "1", "1", "0", "1", "-", "-", "bad"] in rows
