"""Whatever arrives from a peer is refused or answered, and harms no later run."""

from contextlib import suppress
from itertools import count
from random import Random

import numpy as np
import pytest

from tests.mesh.harness import ALL, Mesh
from tests.mesh.mangling import RUNS, body, flipped, form, messages, misbuilt, prepared, truncated
from tieline.distributed.tree import Message
from tieline.mesh import wire
from tieline.mesh.link import LinkError, ProtocolError
from tieline.mesh.runs import CrowdedError, RefusedError, RunError
from tieline.mesh.wire import decode, read_header
from tieline.pipeline.participant import Participant

# What a node can be sent. Linear networks run in one process only.
KINDS = {
    kind.__struct_config__.tag: kind
    for kind in Message.__subclasses__()
    if kind.__module__.startswith("tieline.") and ".linear." not in kind.__module__
}
# These travel only inside others.
PARTS = {"C", "Letter", "Listing", "Parcel", "Pocket", "R", "Tie"}


def samples():
    """For each kind of message, the first run that sends it."""
    return {kind: run for run in reversed(RUNS) for kind in messages(run)}


def spoil_one(run, kind, spoil, random):
    """Run with one message of that kind spoilt. Gives the mesh, the sender, and the message before and after."""
    chosen, counter, spoilt = random.randrange(len(messages(run)[kind])), count(), []

    def crossing(sender, payload):
        if body(payload)[0] != kind or next(counter) != chosen:
            return payload
        spoilt.extend([sender, payload, spoil(payload, random)])
        return spoilt[-1]

    async def carry(link, peer, payload):
        try:
            return crossing(peer, await mesh.nodes[peer].receive(link.name, crossing(link.name, payload)))
        except ProtocolError as error:
            raise LinkError(str(error)) from None
        except Exception as error:
            pytest.fail(f"receive raised {error!r}")

    mesh, go = prepared(run, carry)
    with suppress(RunError, RefusedError, CrowdedError):
        go()
    return mesh, *spoilt


def assert_next_run_is_right(mesh):
    mesh.meddle, mesh.scan = None, Mesh().scan
    mesh.results.clear()
    mesh.run("1")
    mesh.assert_central(ALL)


def is_right(mesh, run="exact"):
    """Whether each converged result of all four areas is that of the same run undisturbed."""
    clean, go = prepared(run)
    go()
    # Another tree blurs the error bars in another way.
    shares = {"vm_pu": 0, "va_deg": 0, "vm_sigma_pu": RUNS[run][0].resolution}
    return all(
        np.allclose(
            getattr(result.buses, column), getattr(clean.results[name].buses, column), share, 1e-6, equal_nan=True
        )
        for _, name, result in mesh.published
        if result.converged and result.areas == ALL
        for column, share in shares.items()
    )


def test_the_decoder_refuses_all_damage_and_raises_nothing_else():
    random, refused = Random(0), 0
    assert samples().keys() >= KINDS.keys() - PARTS
    for kind, run in samples().items():
        for payload in random.choices(messages(run)[kind], k=100):
            for damaged in truncated(payload, random), flipped(payload, random):
                with pytest.raises(ProtocolError):
                    read_header(damaged), decode(damaged, KINDS[kind])
            try:
                assert isinstance(decode(misbuilt(payload, random), KINDS[kind]), KINDS[kind])
            except ProtocolError:
                refused += 1
    assert 0.2 < refused / (100 * len(samples())) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(KINDS.keys() - PARTS))
def test_a_message_damaged_on_its_way_changes_neither_its_run_nor_the_next(kind):
    run = samples()[kind]
    for spoil in truncated, flipped:
        mesh, *_ = spoil_one(run, kind, spoil, Random(kind))
        assert mesh.published
        assert is_right(mesh, run)
        assert_next_run_is_right(mesh)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", sorted(KINDS.keys() - PARTS))
def test_a_message_that_was_built_wrongly_is_refused_or_answered(kind):
    for seed in range(3):
        mesh, sender, before, after = spoil_one(samples()[kind], kind, misbuilt, Random(f"{kind} {seed}"))
        if form(body(before)) == form(body(after)):
            # Wrong values of the right form are believed, and may be kept until their sender restarts.
            mesh.nodes[sender]._participant = Participant(mesh.nodes[sender].area, 10)
        assert_next_run_is_right(mesh)


def test_numbers_that_make_no_sense_end_the_attempt_and_not_the_node():
    async def meddle(link, peer, payload):
        if peer == "4" and body(payload)[0] == "Totals" and len(body(payload)[2]) == 7 and not spoilt:
            asked = next(reply for sender, _, reply in reversed(mesh.seen) if sender == "4")
            spoilt.append(wire.encode(read_header(payload), ["Totals", [], [np.nan] * 7], asked))
            return await link.links.request(peer, spoilt[0])
        return None

    mesh, spoilt = Mesh(meddle=meddle), []
    mesh.run("1")
    assert spoilt
    mesh.assert_central(ALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_without_the_checksum_one_flipped_bit_can_give_a_wrong_result_marked_converged(monkeypatch):
    messages("exact")
    monkeypatch.setattr(wire, "crc32", lambda *_: 0)
    assert not all(is_right(spoil_one("exact", "GroupTotals", flipped, Random(seed))[0]) for seed in range(40))


def test_a_maximum_below_the_nodes_own_value_is_refused():
    """Area 4 has new sigmas. Were it told that nothing has changed, it would keep its old weights."""

    async def meddle(link, peer, payload):
        if peer == "4" and body(payload)[0] == "Totals" and len(peaks := body(payload)[2]) == 7 and not spoilt:
            asked = next(reply for sender, _, reply in reversed(mesh.seen) if sender == "4")
            spoilt.append(wire.encode(read_header(payload), ["Totals", [], [0.0, *peaks[1:]]], asked))
            answers.append(await link.links.request(peer, spoilt[0]))
            return answers[0]
        return None

    mesh, spoilt, answers = Mesh(), [], []
    mesh.run("1")
    mesh.meddle, mesh.scan = meddle, mesh.scan.replace(sigma=mesh.scan.sigma * np.linspace(1, 2, len(mesh.scan)))
    mesh.run("1")
    assert body(answers[0])[0] == "Broken"
    mesh.assert_central(ALL)


@pytest.mark.parametrize("bug", [AttributeError, TypeError])
@pytest.mark.parametrize("name", ["1", "4"])
def test_a_bug_of_a_nodes_own_is_not_taken_for_a_peers_fault(name, bug):
    async def run(*_):
        raise bug("planted")

    mesh = Mesh()
    mesh.nodes[name]._participant.run = run
    with pytest.raises(bug, match="planted"):
        mesh.run("1")


def test_messages_keep_their_tags():
    """Nodes of one protocol version must understand each other, whatever their classes are called."""
    tags = """Accepted Broken Busy C Census Covariance Equivalent G GroupTotals Groups Hold Holding Holdings Letter
        Listing M Mail Objection Offers Outline Parcel Parcels Partners Ping Pocket Poll Pool R Standing States Step
        Survey Tie Totals Values Verdict Weights cl ok op ta"""
    assert (wire.PROTOCOL, sorted(KINDS)) == (2, tags.split())
