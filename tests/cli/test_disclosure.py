import json

import pytest

from tieline import estimate, read_grid
from tieline.model.methods import METHODS
from tieline.simulation.meters import simulate


def answer(tieline, *arguments):
    return json.loads(tieline("disclosure", *arguments, "--json").stdout)


def test_what_the_areas_send_adds_up_to_the_runs_traffic(tieline):
    grid = read_grid("ieee14")
    answers = [answer(tieline, "ieee14", "--area", name) for name in grid.areas]
    sent, traffic = (
        [entry for found in answers for entry in found["sent"]],
        estimate(grid, simulate(grid), resolution=0.03).traffic,
    )
    assert [sum(entry[key] for entry in sent) for key in ("messages", "bytes")] == [traffic.messages, traffic.bytes]
    assert any(entry["kind"] == "Gradient" and "matrix" in entry["fields"] for entry in sent)
    ends = zip(grid.branches.from_bus, grid.branches.to_bus, strict=True)
    ties = [(a, b) for a, b in ends if (grid.buses.area[a] == "1") != (grid.buses.area[b] == "1")]
    assert set(answers[0]["shared_buses"]) == {grid.buses.id[bus] for tie in ties for bus in tie}


def test_the_doubt_left_is_the_headline_and_resolution_0_leaves_none(tieline):
    blurred, plain = (answer(tieline, "ieee118", *flags) for flags in (["--scans", 2], ["--resolution", 0]))
    assert (blurred["resolution"], blurred["scans"], len(blurred["reconstruction"])) == (0.03, 2, 31)
    for one, other in zip(blurred["reconstruction"], plain["reconstruction"], strict=True):
        assert one["bus"] == other["bus"]
        assert other["doubt_left"] < 0.01 < one["doubt_left"] <= one["doubt_left_by_answer"] <= 1
    assert tieline("disclosure", "ieee30").stdout.split("\n\n")[1].startswith("Doubt left on the interior injections")


def test_scans_do_not_go_with_a_file(tieline):
    tieline("simulate", "ieee14", "--out", "scan.csv")
    assert "--scans is for simulated" in tieline("disclosure", "ieee14", "scan.csv", "--scans", 2, status=2).stderr


def test_exposures_add_up_to_the_numbers_in_the_equivalents_vector(tieline):
    """Less one: in an area without the reference, turning all angles together changes no reading."""
    found = answer(tieline, "ieee118", "--area", "2")
    total = sum(meter["exposure"] for meter in found["measurements"])
    assert total == pytest.approx(2 * len(found["shared_buses"]) - 1, abs=1e-3)


def test_nothing_is_exposed_by_an_area_that_keeps_to_itself(tieline):
    for flags in ["--method", "independent"], ["--areas", 1]:
        assert {meter["exposure"] for meter in answer(tieline, "ieee14", *flags)["measurements"]} == {0}


def test_a_bad_meter_shows_what_the_bad_data_stage_sends(tieline):
    tieline("simulate", "ieee14", "--out", "scan.csv", "--gross-errors", 1)
    assert "Pool" not in tieline("disclosure", "ieee14").stdout
    assert "Pool" in tieline("disclosure", "ieee14", "scan.csv").stdout


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("central", "independent")])
def test_only_level_everything_exposes_more_than_the_equivalent(tieline, method):
    exact, found = (answer(tieline, "ieee30", "--area", "2", "--method", name) for name in ("exact", method))
    more = [b["exposure"] - a["exposure"] for a, b in zip(exact["measurements"], found["measurements"], strict=True)]
    assert found["level"] == METHODS[method].discloses
    assert min(more) > -1e-5
    assert (max(more) > 0.1) == (found["level"] == "everything")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--area", "9"], "its areas are 1, 2, 3, 4"),
        (["--method", "central"], "in one place"),
        (["--resolution", 1], "from 0 to 0.25"),
        (["--method", "admm", "--resolution", 0.1], "must be exact"),
    ],
)
def test_bad_input(tieline, flags, words):
    assert words in tieline("disclosure", "ieee14", *flags, status=2).stderr
