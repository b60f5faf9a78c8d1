"""Rounds between peers, on a ring of five nodes that average their numbers."""

import asyncio
import time

import numpy as np
import pytest

from tieline.distributed.tree import Message, total
from tieline.mesh.channels import Channels, Timing
from tieline.mesh.link import LinkError, ProtocolError
from tieline.mesh.memory import VirtualLoop
from tieline.mesh.runs import Part, Runs
from tieline.mesh.threads import on_own_thread
from tieline.model.options import Options

NAMES = list("abcde")


class Number(Message, frozen=True):
    value: float


async def average(tree):
    value = float(NAMES.index(tree.name))
    for _ in range(120):
        theirs = await tree.exchange("average", dict.fromkeys(tree.peers, Number(value)), Number, lambda *_: True)
        value += sum(message.value - value for message in theirs.values()) / 3
    return (await total(tree, "check", peaks=[value, -value])).peaks


def ring(before, compute=lambda work, tree: work(tree), timing=Timing()):
    """`before` is awaited before each request and before each reply."""
    nodes = {}

    class Links:
        def __init__(self, name):
            self.name = name

        async def request(self, peer, payload):
            await before(self.name, peer)
            try:
                reply = await nodes[peer].receive(self.name, payload)
            except ProtocolError as error:
                raise LinkError(str(error)) from error
            await before(peer, self.name)
            return reply

    for k, name in enumerate(NAMES):
        channels = Channels([NAMES[k - 1], NAMES[(k + 1) % 5]], Links(name), timing)
        nodes[name] = Runs(name, channels, lambda session, _: Part(lambda _: compute(average, session)))
    return nodes["a"].lead(Options())


def run(before):
    loop = VirtualLoop()
    try:
        return loop.complete(ring(before, timing=Timing(run_seconds=1e4)))
    finally:
        loop.close()


def test_messages_that_are_lost_or_late_change_nothing():
    random = np.random.default_rng(0)

    async def unreliable(sender, receiver):
        await asyncio.sleep(random.choice([0, 0.01, 0.9]))
        if random.random() < 0.3:
            raise LinkError("lost")

    assert run(unreliable) == pytest.approx([2, -2], abs=1e-12)


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize(("ends", "mean"), [({"c", "d"}, 2), ({"a", "b"}, 2), ({"e"}, 1.5)])
def test_a_link_or_a_node_that_fails_in_mid_run_is_left_out(ends, mean, silently):
    count = iter(range(10**9))

    async def failing(sender, receiver):
        if next(count) > 300 and ends <= {sender, receiver}:
            await asyncio.sleep(1e6 * silently)
            raise LinkError("down")

    assert run(failing) == pytest.approx([mean, -mean], abs=1e-6)


def test_a_method_that_computes_for_longer_than_a_link_may_be_silent_is_waited_for():
    async def perfect(sender, receiver):
        pass

    def slowly(work, tree):
        async def delayed(remote):
            time.sleep(1.5 * (tree.name == "c"))
            return await work(remote)

        return on_own_thread(delayed, tree)

    assert asyncio.run(ring(perfect, slowly, Timing(link_seconds=1))) == pytest.approx([2, -2], abs=1e-12)
