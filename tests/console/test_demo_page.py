import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.harness import assert_problem, client, deploy, eventually, nodes_in_threads, served
from tieline.console.demo import listening
from tieline.console.demo.app import demo_app
from tieline.formats import read_grid
from tieline.simulation.field import Field

MARKUP = "<b>a/b</b>"
MARKUP_PATH = "/nodes/%3Cb%3Ea%2Fb%3C%2Fb%3E"


@pytest.fixture(scope="module")
def grid():
    return read_grid("ieee14").with_areas(["1"] * 5 + [MARKUP] * 6 + ["3"] * 3)


@pytest.fixture(scope="module")
def entries(grid, tmp_path_factory):
    """A deployment whose coordinator and area 3 are down."""
    directory = tmp_path_factory.mktemp("deployment")
    nodes = deploy(grid, None, directory, allow_faults=True)
    with nodes_in_threads(directory, without=["coordinator", "3"]):
        yield nodes


@pytest.fixture(scope="module")
def page(grid, entries):
    with served(demo_app(Field(grid, ordinary=False), entries, print)) as url, client(url) as browser:
        eventually(lambda: browser.get("/readyz").is_success)
        yield browser


def latest_scan(page):
    with page.stream("GET", "/demo/events") as events:
        return next(json.loads(line[5:]) for line in events.iter_lines() if line.startswith("data:"))["scan"]


def test_the_demo_goes_on_without_some_nodes(page):
    [group] = latest_scan(page)["groups"]
    assert (group["areas"], group["verdict"]) == (["1", MARKUP], "converged, without area 3")
    assert group["error_to_central"] < 1e-6 < group["error_to_truth"] < 0.01
    assert "node 'coordinator' did not answer" in page.get("/").text


def test_the_listener_learns_little_from_exact_and_all_from_gossip(page):
    exact, gossip = (page.get(f"/demo/listener?area=1&method={name}").json() for name in ("exact", "gossip"))
    assert 0.9 * exact["doubt_left_by_answer"] < exact["doubt_left"] <= exact["doubt_left_by_answer"]
    assert (gossip["doubt_left"], gossip["worst_case"]) == (0, False)
    assert_problem(page.get("/demo/listener?area=9&method=exact"), 422, "no area '9'")
    assert_problem(page.get("/demo/listener?area=1&method=central"), 422, "method")


def test_scans_go_on_while_the_listener_works_and_it_hears_each_method_once(page, monkeypatch):
    asked, scanned, overhear = [], threading.Event(), listening.overhear
    monkeypatch.setattr(listening, "overhear", lambda *given: (asked.append(1), scanned.wait(), overhear(*given))[-1])
    with ThreadPoolExecutor() as pool:
        questions = [{"area": area, "method": "independent"} for area in ("1", "1", MARKUP)]
        answers = [pool.submit(page.get, "/demo/listener", params=question) for question in questions]
        try:
            eventually(lambda: asked)
            revision = page.patch("/demo/conditions", json={}).json()["revision"]
            eventually(lambda: latest_scan(page)["revision"] == revision)
        finally:
            scanned.set()
    assert ([answer.result().json()["doubt_left"] for answer in answers], asked) == ([1, 1, 1], [1])


def test_pages_hold_no_markup_of_a_user_and_no_token(page, entries):
    for path in "/", f"{MARKUP_PATH}/":
        response = page.get(path)
        assert MARKUP not in response.text
        assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]
        assert not any(entry.token in response.text for entry in entries.values())
    assert not any(entry.token in page.get("/demo/world").text for entry in entries.values())
    assert page.get(MARKUP_PATH).headers["location"] == f"{MARKUP_PATH}/"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cut": [["1", "1"]]}, "no link"),
        ({"offline": ["9"]}, "no node '9'"),
        ({"loss": 2}, "loss"),
        ({"method": "central"}, "method"),
        ({"corrupted": ["x"], "loss": 0.1}, "no meter 'x'"),
        ({"opened": ["x"]}, "no closed line 'x'"),
        ({"opened": ["14"]}, "bus 8 would be cut off"),
        ({"colour": 1}, "colour"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_whole(page, change, cause):
    before = page.patch("/demo/conditions", json={}).json()["conditions"]
    assert_problem(page.patch("/demo/conditions", json=change), 422, cause)
    assert page.patch("/demo/conditions", json={}).json()["conditions"] == before


def test_requests_are_forwarded_with_the_nodes_token(page):
    assert {bus["area"] for bus in page.get(f"{MARKUP_PATH}/v1/estimate").json()["buses"]} == {MARKUP}
    own_page = {"origin": str(page.base_url).rstrip("/")}
    run = page.post("/nodes/1/v1/runs", json={"method": "independent"}, headers=own_page)
    assert run.json()["method"] == "independent"
    assert page.get("/nodes/1/openapi.json").json()["servers"] == [{"url": "/nodes/1"}]
    assert_problem(page.post("/nodes/1/v1/measurements", json=[{"kind": "vm", "bus": "99", "value": None}]), 422, "99")
    assert_problem(page.post("/nodes/1/v1/exchange"), 403)
    assert_problem(page.get("/nodes/9/v1/estimate"), 404, "'9'")
    assert_problem(page.get("/nodes/3/v1/estimate"), 502, "'3'")


@pytest.mark.parametrize(
    "headers",
    [
        {"host": "other.example"},
        {"host": "localhost.other.example"},
        {"origin": "http://other.example"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": "null"},
    ],
)
def test_other_sites_are_refused(page, headers):
    assert_problem(page.get("/", headers=headers), 403)
    assert_problem(page.post("/nodes/1/v1/runs", headers=headers), 403)
    assert_problem(page.patch("/demo/conditions", json={}, headers=headers), 403)
    assert_problem(page.delete("/demo/conditions", headers=headers), 403)
    assert_problem(page.get("/demo/events", headers=headers), 403)
