"""What a message costs beside its contents, and what an opening may hold."""

import asyncio
from typing import Any

import numpy as np
import pytest
from msgspec.structs import replace

import tieline
from tests.mesh.harness import Mesh
from tieline.distributed.tree import Pool, Proceed
from tieline.experiments.tracing import Tracer
from tieline.mesh import wire
from tieline.mesh.link import ProtocolError
from tieline.mesh.opening import Open
from tieline.mesh.routing import Plan
from tieline.mesh.wire import Header, answers, decode, encode, read_header, read_kind
from tieline.model.options import NODE_RESOLUTION, Options
from tieline.simulation.meters import simulate

FIRST = Header(b"12345678", 0, 0)


@pytest.mark.parametrize("attempt", [0, 63, 64, 999])
@pytest.mark.parametrize("sequence", [0, 127, 128, 2**31 + 5])
def test_headers_come_back_and_only_an_answer_fits_its_question(attempt, sequence):
    header = Header(b"12345678", attempt, sequence)
    question = encode(header, Proceed())
    answer = encode(header, Proceed(), question)
    assert read_header(question) == read_header(answer) == header
    assert len(answer) == len(question) + 4
    assert answers(answer, question)
    assert not answers(answer, answer)
    assert not answers(question, question)


@pytest.mark.parametrize("dtype", ["<f8", "<i8", "<u4", "<f4"])
@pytest.mark.parametrize("shape", [(), (0,), (3,), (0, 4), (2, 200, 2)])
def test_arrays_keep_their_type_and_shape(dtype, shape):
    array = np.arange(np.prod(shape, dtype=int)).reshape(shape).astype(dtype)
    np.testing.assert_array_equal(decode(encode(FIRST, Pool(array)), Pool).rows, array, strict=True)


def test_a_short_tag_is_shown_as_its_class():
    payload = encode(FIRST, Proceed())
    assert b"Proceed" not in payload
    assert (read_kind(payload), decode(payload, Any)) == ("Proceed", ["Proceed"])


def test_an_opening_carries_the_tree_and_only_the_options_that_were_chosen():
    plan, options = Plan("1", {"2": "1", "4": "2", "3": "1"}), Options(tolerance=1e-6, uncertainty=False)
    order = decode(encode(FIRST, Open.of(plan, [], [], 3.0, False, options, False)), Open)
    assert (order.plan, order.options, list(order.chosen)) == (plan, options, ["tolerance", "uncertainty"])


@pytest.mark.parametrize(
    "wrong",
    [
        {"chosen": {"resolution": 9}},
        {"chosen": {"method": "guess"}},
        {"chosen": {"colour": "red"}},
        {"parents": [5]},
        {"parents": [-1]},
        {"parents": [1]},
        {"parents": []},
        {"names": []},
        {"names": ["2", "1", "1"], "parents": [0, 0]},
    ],
)
def test_an_opening_that_cannot_be_is_refused(wrong):
    order = replace(Open.of(Plan("2", {"1": "2"}), [], [], 0.0, False, Options(), False), **wrong)
    with pytest.raises(ProtocolError, match="malformed"):
        asyncio.run(Mesh().nodes["1"].receive("2", encode(FIRST, order)))


def test_a_steady_scan_spends_at_most_500_bytes_a_link_beside_the_bodies_of_six_steps():
    grid, sent = tieline.read_grid("ieee118"), []
    tracer = Tracer(grid, tap=lambda *crossing: sent.append(crossing), coordinator=True, resolution=NODE_RESOLUTION)
    for seed in 1, 2:
        sent.clear()
        scan = simulate(grid, seed=seed)
        tracer.run(scan.replace(time=np.full(len(scan), 1.8e9)))
    payloads = [payload for *ends, payload in sent if "1" in ends]
    own = [payload for payload in payloads if read_kind(payload) in ("Open", "Tally", "Closing", "Proceed")]
    opening, tally, closing, last = own[0], *own[-3:]
    up, down = (len(payload) - len(wire._split(payload)[2]) for payload in payloads[1:3])
    assert sum(map(len, (opening, tally, closing, last))) + 6 * (up + down) <= 500
