import json
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from tests.reference import phasors
from tieline import Estimator, estimate, read_grid
from tieline.console.comparison_report import comparison_report
from tieline.experiments import comparison
from tieline.experiments.raw_readings import LEAST_BYTES_A_LINK
from tieline.experiments.tracing import Tracer
from tieline.methods.catalogue import IMPLEMENTATIONS
from tieline.model.errors import InputError
from tieline.model.methods import METHODS
from tieline.simulation.meters import drifting_scans, simulate
from tieline.simulation.power_flow import power_flow

GRID = read_grid("ieee14")
HOSTILE = '</title></script><img src=x onerror="alert(1)">&amp;'


def rows(outcome):
    return {entry["method"]: entry for entry in json.loads(outcome.stdout)["methods"]}


def compared(methods, most_seconds=600):
    options = {"coordinator": False, "links": "ties", "most_seconds": most_seconds}
    return comparison.compare(GRID, simulate(GRID), power_flow(GRID), methods, **options)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_figures_are_those_of_separate_estimates(tieline):
    flags = "--methods", "exact, independent", "--seed", 3, "--coordinator", "--resolution", 0, "--json"
    outcome = tieline("compare", "ieee14", *flags)
    scan = simulate(GRID, seed=3)
    result, exact = estimate(GRID, scan, coordinator=True), rows(outcome)["exact"]
    assert json.loads(outcome.stdout)["raw_bytes"] == 8 * len(scan)
    assert (exact["rounds"], exact["bytes"]) == (result.rounds, result.traffic.bytes)
    assert exact["error_to_central"] < 1e-9 < 1e-4 < exact["course"][0]["error"]
    voltage, truth = phasors(result), power_flow(GRID)
    turns = np.exp(1j * np.linspace(-0.01, 0.01, 20001))[:, None]
    misses = np.abs(voltage * turns - truth)
    assert exact["error_to_truth"] == pytest.approx(misses[(misses**2).sum(axis=1).argmin()].max(), abs=2e-6)
    assert 1e-4 < rows(outcome)["independent"]["error_to_central"] < 0.02
    assert "own angle references" in rows(outcome)["independent"]["note"]


def test_at_resolution_0_the_listener_learns_all(tieline):
    exact = rows(tieline("compare", "ieee14", "--methods", "exact", "--resolution", 0, "--area", 3, "--json"))["exact"]
    assert exact["listener"]["doubt_left"] < 0.01 < 0.9 < exact["listener"]["doubt_left_by_answer"]


@pytest.mark.parametrize("route", [[], ["--coordinator"]])
def test_the_next_scan_is_a_steady_one_and_the_listener_is_that_of_disclosure(tieline, route):
    flags = "--methods", "exact,central", "--area", 3, "--json"
    exact, central = rows(tieline("compare", "ieee14", *flags, *route)).values()
    estimator = Estimator(GRID, resolution=0.03, coordinator=bool(route))
    first, steady = map(estimator.run, islice(drifting_scans(GRID), 2))
    assert exact["bytes"] == first.traffic.bytes
    assert exact["error_to_central"] < 1e-8
    assert list(exact["next_scan"].values()) == [steady.rounds, steady.traffic.messages, steady.traffic.bytes]
    assert LEAST_BYTES_A_LINK * (3 + len(route)) <= steady.traffic.bytes < exact["bytes"]
    [bus] = json.loads(tieline("disclosure", "ieee14", "--area", 3, "--json").stdout)["reconstruction"]
    for key in "doubt_left", "doubt_left_by_answer":
        assert exact["listener"][key] == pytest.approx(bus[key])
    assert central["listener"] == exact["listener"] | {"doubt_left": 0}


def test_a_slow_method_is_run_once_and_its_doubt_is_marked_as_a_bound(tieline, monkeypatch):
    runs, trace = [], Tracer.trace
    monkeypatch.setattr(Tracer, "trace", lambda *given: runs.append(trace(*given)) or runs[-1])
    tieline("simulate", "ieee14", "--out", "scan.csv")
    text = " ".join(tieline("compare", "ieee14", "scan.csv", "--methods", "falcao", "--area", 3).stdout.split())
    assert [run.result.method for run in runs] == ["central", "falcao"]
    assert f"falcao {runs[1].result.traffic.bytes / 656:.2f} - - - >= 0.00 0.93" in text
    assert "Only the first is shown" in text


def test_a_small_grid_says_why_it_saves_no_bytes_and_a_larger_one_saves_them(tieline):
    text = tieline("compare", "ieee14", "--methods", "exact", "--out", "report.html").stdout
    assert max(map(len, text.splitlines())) <= 120
    for words in "too small to save bytes", "82 readings take 656 bytes", "11 of the 14 buses":
        assert words in " ".join(text.split())
        assert words in Path("report.html").read_text(encoding="utf-8")
    found = json.loads(tieline("compare", "ieee118", "--methods", "exact", "--json").stdout)
    assert found["too_small"] == ""
    assert found["methods"][0]["next_scan"]["bytes"] < 0.6 * found["raw_bytes"]


@pytest.mark.parametrize(("flags", "words"), [(["--area", 4], "no interior"), (["--areas", 1], "nobody listens")])
def test_where_there_is_nothing_to_listen_to_it_says_so(tieline, flags, words):
    assert words in " ".join(tieline("compare", "ieee14", "--methods", "exact,central", *flags).stdout.split())


def test_only_angles_that_hang_on_a_reference_are_turned():
    truth, frame = power_flow(GRID), np.arange(14) % 3
    assert comparison.distance(truth * np.exp(1j * frame), truth, frame) < 1e-14
    assert comparison.distance(truth * np.exp(0.1j), truth, frame) > 0.1
    assert comparison.distance(truth * np.exp(1j * frame), truth, np.ones(14, int)) > 0.5


@pytest.mark.slow
def test_every_method_has_a_row(tieline):
    found = rows(tieline("compare", "ieee14", "--json"))
    assert found.keys() == METHODS.keys()
    for entry in found.values():
        assert entry["error_to_central"] < 0.05 if entry["status"] == "converged" else entry["note"]


def test_a_measured_scan_has_no_truth_and_an_empty_one_no_estimate(tieline, tmp_path):
    tieline("simulate", "ieee14", "--out", "scan.csv")
    exact = rows(tieline("compare", "ieee14", "scan.csv", "--methods", "exact", "--json"))["exact"]
    assert (exact["status"], exact["error_to_truth"]) == ("converged", None)
    (tmp_path / "silent.csv").write_text("id,kind,bus,branch,value,sigma\nm,vm,1,,,0.01\n")
    assert "not converged" in tieline("compare", "ieee14", "silent.csv", "--methods", "exact", "--out", "r.html").stdout


def test_a_method_that_refuses_or_is_out_of_time_has_a_row_that_says_so(monkeypatch):
    stopped = compared(["exact"], most_seconds=0).methods[0]
    assert (stopped.status, stopped.error_to_central, stopped.listener.doubt_left) == ("stopped", None, None)

    def refuse(network):
        raise InputError("too large")

    monkeypatch.setitem(IMPLEMENTATIONS, "exact", refuse)
    refused, other = compared(["exact", "independent"]).methods
    assert (refused.status, refused.note, other.status) == ("refused", "too large", "converged")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--methods", "exact,magic"], "not 'magic'"),
        (["--methods", ""], "must be one of"),
        (["scan.csv", "--seed", 0], "do not go with"),
        (["--out", "report.pdf"], ".html"),
        (["--area", "9"], "has no area '9'"),
        (["--methods", "admm", "--resolution", 2], "resolution must be"),
        (["--plan", "nothing"], "no such file or plan"),
    ],
)
def test_bad_input(tieline, flags, words):
    assert words in tieline("compare", "ieee14", *flags, status=2).stderr


def test_the_report_loads_nothing_and_keeps_text_as_text():
    found = compared(["exact"])
    page = Page(comparison_report(replace(found, grid=HOSTILE, area=HOSTILE), HOSTILE))
    assert sum(HOSTILE in text for text in page.texts) == 4
    assert [a.get("src") or a["href"] for _, a in page.tags if {"src", "href"} & a.keys()] == ["data:,"]
    by_round, by_byte = (json.loads(a["data-figure"])["data"][0] for _, a in page.tags if "data-figure" in a)
    assert (by_round["x"][-1], by_byte["x"][-1]) == (found.methods[0].rounds, found.methods[0].bytes)


@pytest.mark.slow
def test_a_browser_draws_both_charts(tieline, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium")
    tieline("compare", "ieee14", "--methods", "exact", "--out", "report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    page = Page(subprocess.check_output([*command, (tmp_path / "report.html").as_uri()], text=True, timeout=600))
    assert sum(attributes.get("class", "").startswith("trace scatter") for _, attributes in page.tags) == 2
