"""The demo's scans against real nodes, without a browser."""

import asyncio
from base64 import b64encode

import numpy as np
import pytest

from tests.service.harness import deploy, nodes_in_threads
from tieline.console.demo.conditions import Conditions
from tieline.console.demo.messages import opened_up
from tieline.console.demo.scans import Scans
from tieline.distributed.held_equivalents import Correction, Gradient
from tieline.formats import read_grid
from tieline.mesh.http import HttpClient
from tieline.mesh.wire import Header, encode
from tieline.methods.admm.sharing import Parcels
from tieline.model.errors import InputError
from tieline.simulation.field import Field
from tieline.simulation.load_curve import scaled


@pytest.fixture(scope="module")
def field():
    return Field(read_grid("ieee14"), ordinary=False)


@pytest.fixture(scope="module")
def endpoints(field, tmp_path_factory):
    directory = tmp_path_factory.mktemp("deployment")
    entries = deploy(field.grid, None, directory, allow_faults=True)
    with nodes_in_threads(directory):
        yield {name: entry.endpoint for name, entry in entries.items()}


@pytest.fixture
def scan_under(field, endpoints):
    async def scan(conditions):
        client = HttpClient(endpoints)
        scans = Scans(field, client)
        await scans.change(**conditions)
        outcome = await scans.scan(1)
        await client.close()
        return outcome.view

    return lambda **conditions: asyncio.run(scan(conditions))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("conditions", "groups"),
    [
        ({}, ["1234"]),
        ({"offline": ["coordinator"]}, ["1234"]),
        ({"offline": ["3"]}, ["124", "3"]),
        ({"offline": ["coordinator"], "cut": [("1", "3"), ("4", "2")]}, ["12", "34"]),
        ({"offline": ["1", "2", "3", "4"]}, ["1", "2", "3", "4"]),
        ({"loss": 0.2, "delay_ms": 2}, ["1234"]),
    ],
)
def test_every_group_publishes_the_central_estimate_of_its_own_meters(field, scan_under, conditions, groups):
    view = scan_under(**conditions)
    assert sorted("".join(group["areas"]) for group in view["groups"]) == groups
    assert (sorted(view["areas"]), view["troubles"]) == (list("1234"), [])
    assert sum(group["raw_bytes"] for group in view["groups"]) == 8 * len(field.plan)
    for group in view["groups"]:
        assert group["error_to_central"] < 1e-6 < group["error_to_truth"] < 0.02


@pytest.mark.slow
def test_areas_that_do_not_cooperate_miss_the_central_estimate(scan_under):
    [group] = scan_under(method="independent")["groups"]
    assert 1e-4 < group["error_to_central"] < 0.02


@pytest.mark.slow
def test_a_corrupted_meter_is_named_and_still_does_not_travel(field, scan_under):
    meter, _ = field.examples()
    view = scan_under(corrupted=[meter])
    found = {(f["kind"], f["element"]) for area in view["areas"].values() for f in area["findings"]}
    assert found == {("bad_meter", meter)}
    assert [sent["found"] for sent in view["sent"].values()] == [{"readings": 0, "names": 0}] * 4


@pytest.mark.slow
def test_a_slow_scan_is_left_behind_for_another_method(field, endpoints):
    async def first_line():
        client, lines = HttpClient(endpoints), asyncio.Queue()
        scans = Scans(field, client)
        await scans.change(method="admm", delay_ms=500)
        following = asyncio.create_task(scans.follow(lines.put_nowait))
        await asyncio.sleep(0.5)
        await scans.change(method="exact", delay_ms=0)
        line = await lines.get()
        following.cancel()
        await asyncio.wait([following])
        await client.close()
        return line, scans.latest.view

    line, view = asyncio.run(first_line())
    assert line.startswith("scan 2 ")
    assert [(group["method"], group["converged"]) for group in view["groups"]] == [("exact", True)]


def test_a_reading_or_a_name_in_a_message_would_be_noticed(field):
    moment = field.read(1)
    own = moment.scan.take(field.installed["2"])
    leak = Parcels([(own.id[0], "x", np.array([own.value[0], own.value[-1] / 100, 7.0]))])
    payload = b64encode(encode(Header(bytes(8), 0, 0), leak))
    shown = opened_up(field, moment, "2", [{"kind": "Parcels", "to": "1", "traffic": {}, "payload": payload}])
    assert shown["found"] == {"readings": 2, "names": 1}
    assert [entry["name"] for entry in shown["messages"][0]["fields"]] == ["parcels"]


def test_packed_fields_are_shown_by_their_size_and_a_matrix_by_its_name(field):
    payload = b64encode(encode(Header(bytes(8), 0, 0), Gradient(7, [bytes(20)], True, b"ab", Correction(1, 0, b"c"))))
    sent = [{"kind": "Gradient", "to": "1", "traffic": {}, "payload": payload}]
    [message] = opened_up(field, field.read(1), "2", sent)["messages"]
    shown = {entry["name"]: (entry["shape"], entry["values"]) for entry in message["fields"]}
    assert shown["vectors"] == ("20 bytes, packed", "00 " * 16 + "…")
    assert shown["matrix"][1] == "'Correction', 1, 0, 63"


def test_the_field_follows_the_load(field):
    morning, evening = field.read(1), field.read(49)
    assert (morning.clock, evening.clock) == ("06:00", "18:00")
    assert morning.load < evening.load


def test_lines_that_leave_no_power_flow_are_refused(field):
    grid = field.grid
    [spur] = grid.branches.id[grid.branches.to_bus == grid.bus_row["8"]]
    with pytest.raises(InputError, match="bus 8 would be cut off"):
        field.check([], [spur])
    field.check([], [grid.branches.id[0]])
    with pytest.raises(InputError, match="no power flow"):
        Field(scaled(grid, 2)).check([], [grid.branches.id[0]])


def test_a_links_loss_is_put_on_one_end_and_its_cut_on_both():
    faults = Conditions(cut=[("b", "a")], loss=0.1).faults({"a": ["b"], "b": ["a"]})
    assert [(fault.down, fault.loss) for fault in faults.values()] == [(True, 0.1), (True, 0)]
