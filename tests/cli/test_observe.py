import json
from pathlib import Path

import pytest

from tests.reference import small_grid
from tieline.formats import write_grid


@pytest.fixture
def observe(tieline):
    """On a chain of five buses in two areas, where bus 4 has no load."""
    write_grid(small_grid([(1, 2), (2, 3), (3, 4), (4, 5)], loads=[0, 5, 5, 0, 5], areas="AABBB"), "chain.json")

    def run(rows, *flags, status=0):
        Path("plan.csv").write_text("\n".join(["id,kind,bus,branch,value,sigma", *rows]))
        outcome = tieline("observe", "chain.json", "plan.csv", *flags, status=status)
        return json.loads(outcome.stdout) if "--json" in flags else outcome.output

    return run


PLAN = ["v,vm,1,,,0.01", "w,vm,1,,,", "p1,p,1,1,,1", "q1,q,1,1,,1", "p2,p,2,2,,1", "q2,q,2,2,,1"]
PLAN += ["p4,p,4,4,,1", "q4,q,4,4,,1", "off,p,3,3,,inf"]


def test_a_plan_without_values_is_judged(observe):
    assert observe(PLAN, "--json") == {
        "format": 1,
        "method": "exact",
        "observable": False,
        "islands": [
            {"island": 1, "areas": ["A", "B"], "has_angles": True, "reference_bus": "1", "buses": ["1", "2", "3"]}
        ],
        "dead_buses": [],
        "unobservable_buses": ["4", "5"],
        "unobservable_branches": ["3", "4"],
        "critical_meters": ["p1", "q1", "p2", "q2"],
        "unused_meters": ["p4", "q4", "off"],
        "suggested_meters": [{"area": "B", "kind": kind, "bus": "3", "branch": "3"} for kind in "pq"],
        "unchecked_taps": [],
    }


def test_a_tap_is_listed_until_a_voltage_is_metered_beyond_it(observe):
    write_grid(small_grid([(1, 2), (2, 3), (3, 4), (4, 5)], tap=[1, 1.05, 1, 1.05]), "chain.json")
    assert observe(PLAN, "--json")["unchecked_taps"] == ["2"]
    assert "unchecked taps (a wrong ratio cannot be seen)\n2\n" in observe(PLAN)
    assert "unchecked" not in observe([*PLAN, "beyond,vm,3,,,0.01"])


def test_the_text_gives_the_verdict_and_the_meters_to_add(observe):
    text = observe(PLAN)
    assert "NO: 2 buses and 2 branches are not; 2 more meters would restore it" in text
    assert ["q", "3", "3", "B"] in [line.split() for line in text.splitlines()]
    assert "Unobservable buses\n4, 5\n" in text


def test_zero_injections_count_on_request(observe):
    assert "every bus and branch" in observe(PLAN, "--zero-injection")


def test_each_area_can_be_judged_alone(observe):
    answer = observe(PLAN, "--method", "independent", "--json")
    assert answer["unobservable_buses"] == ["3", "4", "5"]
    assert {meter["area"] for meter in answer["suggested_meters"]} == {"B"}
    assert len(answer["suggested_meters"]) == 5
    assert observe(PLAN, "--method", "independent", "--areas", "1", "--json")["unobservable_buses"] == ["4", "5"]


def test_an_island_that_reads_no_voltage_needs_no_meters(observe):
    answer = observe(["v,vm,1,,0,0.01"], "--json")
    assert (len(answer["dead_buses"]), answer["suggested_meters"]) == (5, [])


def test_long_lists_are_cut_unless_all_is_asked_for(tieline):
    Path("plan.csv").write_text("kind,bus,value,sigma\nvm,1,,\n")
    assert "... and 214 more; --all shows them" in tieline("observe", "ieee118", "plan.csv").stdout
    assert "--all" not in tieline("observe", "ieee118", "plan.csv", "--all").stdout


def test_bad_input_is_named(observe):
    assert "no bus '9'" in observe(["v,vm,9,,,1"], status=2)
    assert "not 'admm'" in observe(PLAN, "--method", "admm", status=2)
