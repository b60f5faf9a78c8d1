"""An area never works at a finer resolution than its floor."""

import math

import pytest
from msgspec.structs import replace

from tests.mesh.harness import ALL, Mesh
from tieline.distributed.tree import Totals
from tieline.mesh.opening import Open
from tieline.mesh.wire import decode, encode, read_header, read_kind
from tieline.model.area import COORDINATOR
from tieline.model.options import COARSEST_RESOLUTION


def resolutions(mesh):
    return {blur.resolution for blur in mesh.blurs.values()}


@pytest.mark.parametrize(("asked", "expected"), [(0.0, 0.1), (0.05, 0.1), (0.2, 0.2)])
def test_the_resolution_is_the_largest_of_the_option_and_the_areas_floors(asked, expected):
    mesh = Mesh(coordinator=True, floors={"2": 0.03, "4": 0.1, COORDINATOR: 0.4})
    mesh.run(COORDINATOR, resolution=asked)
    assert resolutions(mesh) == {expected}
    assert [mesh.blurs[name].floor for name in [*ALL, COORDINATOR]] == [0, 0.03, 0, 0.1, 0]
    assert len({blur.secret for blur in mesh.blurs.values()}) == len(mesh.nodes)
    mesh.assert_central(ALL)


def test_a_method_without_the_option_has_no_resolution():
    mesh = Mesh(floors={"4": 0.1})
    mesh.run("1", method="admm", max_rounds=3)
    assert resolutions(mesh) == {0.0}


def test_work_at_another_resolution_is_prepared_again():
    mesh = Mesh()
    mesh.run("1", resolution=0.1)
    run = mesh.run("1", resolution=0.2).run
    assert "structure" in [entry.stage for entry in mesh.nodes["1"].rounds[run]]


@pytest.mark.parametrize("lie", [0.0, 0.05, -1.0, math.nan, math.inf])
def test_totals_that_lie_do_not_lower_it(lie):
    async def meddle(link, peer, payload):
        if peer == "4" and read_kind(payload) == "Totals" and (header := read_header(payload)).sequence == 1:
            totals = decode(payload, Totals)
            asked = next(reply for sender, _, reply in reversed(mesh.seen) if sender == "4")
            lied.append(encode(header, Totals(totals.sums, [*totals.peaks[:-1], lie]), asked))
            return await link.links.request(peer, lied[-1])
        return None

    mesh, lied = Mesh(meddle=meddle, floors={"4": 0.1}), []
    result = mesh.run("1")
    assert lied
    if lie < 0.1:
        assert "4" not in mesh.blurs
        assert result.missing_areas == ["4"]
    else:
        assert mesh.blurs["4"].resolution == COARSEST_RESOLUTION


@pytest.mark.parametrize("lie", [{"follows": 7}, {"chosen": {"resolution": 1e-9}}, {"chosen": {"method": "falcao"}}])
def test_a_steady_opening_that_lies_is_objected_to(lie):
    async def meddle(link, peer, payload):
        if peer == "4" and read_kind(payload) == "Open" and (order := decode(payload, Open)).follows:
            answers.append(await link.links.request(peer, encode(read_header(payload), replace(order, **lie))))
            raise InterruptedError

    mesh, answers = Mesh(floors={"4": 0.1}), []
    mesh.run("1")
    mesh.meddle = meddle
    with pytest.raises(InterruptedError):
        mesh.run("1")
    assert [read_kind(answer) for answer in answers] == ["Objection"]
