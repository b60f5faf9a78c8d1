"""What real processes put on their links, for every method."""

import struct
from dataclasses import replace
from typing import Any

import numpy as np
import pytest

import tieline
from area_node.app import create_app
from tests.service.harness import client, deploy, put_scan, served
from tests.service.wiretap import bodies, names_in, readings_in, tapped
from tieline.mesh.wire import decode, read_header
from tieline.model.area import split_grid
from tieline.model.methods import METHODS
from tieline.service.processes import running_nodes
from tieline.service.settings import read_folder
from tieline.simulation.meters import simulate
from tieline.simulation.plans import meter_plan

# Names that no other bytes could spell.
GRID = tieline.read_grid("ieee14")
GRID = replace(GRID, buses=replace(GRID.buses, id=np.array([f"bus<{name}>" for name in GRID.buses.id], object)))
AREAS = split_grid(GRID)
SHARED = {name for area in AREAS.values() for name in area.grid.buses.id[area.shared]}
INTERIOR = set(GRID.buses.id) - SHARED
# It would send thousands more messages of the same kind.
BRIEF = {"diffusion": {"max_rounds": 30}}
slow = pytest.mark.slow


def scan_of(kind, seed):
    """Each has meters of its own, so that nodes keep no work and send all that a first run does."""
    plans = [meter_plan(GRID, plan, 0) for plan in (["full", "pmu"] if kind == "phasors" else ["full"])]
    plan = plans[0].concatenate(plans)
    scan = simulate(GRID, plan.replace(id=[f"meter<{kind} {seed} {k}>" for k in range(len(plan))]), seed=seed)
    # Beside a tie line, so that more than one area has to judge it.
    bad = (plan.id == "p:bus<4>") & (kind == "bad")
    return scan.replace(value=scan.value + 40 * scan.sigma * bad)


@pytest.fixture(scope="module", params=["neighbours", pytest.param("coordinator", marks=slow)])
def record(request, tmp_path_factory):
    """Gives a run's result, and the bytes of each direction of each connection."""
    directory = tmp_path_factory.mktemp("wire")
    nodes = deploy(GRID, None, directory, coordinator=request.param == "coordinator")

    def run(method, scan):
        for name, area in AREAS.items():
            with client(nodes[name].url, nodes[name].token) as node:
                put_scan(node, scan.take(area.own_meters(scan)))
        take()
        with client(nodes["1"].url, nodes["1"].token) as node:
            result = node.post("/v1/runs", json={"method": method, **BRIEF.get(method, {})}).raise_for_status().json()
        return result, take()

    with tapped(directory) as take, running_nodes(directory, lambda _: None):
        yield run


def counted(messages):
    """All but the waiting for a slow node in the very last round, which comes after the traffic has been added up."""
    kinds = [decode(body, Any)[0] for body in messages]
    last = {read_header(body) for body, kind in zip(messages, kinds, strict=True) if kind == "Closing"}
    late = [kind in ("Busy", "Poll") and read_header(body) in last for body, kind in zip(messages, kinds, strict=True)]
    return [body for body, waiting in zip(messages, late, strict=True) if not waiting]


@pytest.mark.parametrize("kind", ["bad", pytest.param("clean", marks=slow), pytest.param("phasors", marks=slow)])
@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[slow] * (name != "exact")) for name in METHODS if name != "central"]
)
def test_no_meter_is_on_the_wire_and_the_traffic_is_what_was_recorded(record, method, kind):
    scan = scan_of(kind, seed=1)
    result, streams = record(method, scan)
    data, messages = b"".join(streams), counted(bodies(streams))
    assert result["missing_areas"] == []
    assert result["iterations"] > 0
    if result["converged"]:
        assert result["bad_data_detected"] == (kind == "bad")
    assert result["traffic"] == {"messages": len(messages), "bytes": sum(map(len, messages))}

    assert names_in(data, scan.id) == set()
    if METHODS[method].discloses != "everything":
        assert INTERIOR
        assert names_in(data, INTERIOR) == set()
    if method == "exact":
        assert names_in(data, SHARED) == SHARED
    found = readings_in(data, scan, GRID.base_mva)
    assert {(meter, encoding) for meter, encoding in found if encoding != "float32"} == set()
    if found:
        # Four given bytes turn up by chance in a megabyte of numbers, but not for the same meter under other noise.
        again = scan_of(kind, seed=2)
        twins = {(again.id[scan.id == meter][0], encoding) for meter, encoding in found}
        assert twins & readings_in(b"".join(record(method, again)[1]), again, GRID.base_mva) == set()


@pytest.mark.parametrize("scale", [1, -1, 1 / GRID.base_mva])
@pytest.mark.parametrize(
    ("encoding", "write"),
    [
        ("float64", struct.Struct("<d").pack),
        ("float64", struct.Struct(">d").pack),
        ("float32", struct.Struct("<f").pack),
        ("float32", struct.Struct(">f").pack),
        ("text", lambda value: repr(value).encode()),
        ("text", lambda value: b"%.5f" % value),
        ("text", lambda value: b"%.6e" % value),
    ],
)
def test_the_search_finds_a_planted_reading(encoding, write, scale):
    scan = scan_of("clean", seed=1)
    row = np.flatnonzero(scan.kind == "p")[2]
    cover = np.random.default_rng(0).standard_normal(200).tobytes()
    assert readings_in(cover, scan, GRID.base_mva) == set()
    planted = cover + b"\1\2\3" + write(float(scan.value[row] * scale)) + b"\0" + cover
    assert readings_in(planted, scan, GRID.base_mva) == {(scan.id[row], encoding)}


def test_a_meter_that_is_sent_over_a_tapped_link_is_found(tmp_path):
    nodes = deploy(GRID, None, tmp_path)
    scan = scan_of("clean", seed=1)
    scan = scan.take(AREAS["1"].own_meters(scan))
    with tapped(tmp_path) as take:
        link = read_folder(tmp_path / "coordinator").peers["1"].url
        folder = read_folder(tmp_path / nodes["1"].folder)
        with served(create_app(folder), folder.settings.port), client(link, nodes["1"].token) as node:
            put_scan(node, scan)
        data = b"".join(take())
    assert names_in(data, scan.id) == set(scan.id)
    assert readings_in(data, scan, GRID.base_mva) >= {(name, "text") for name in scan.id}
