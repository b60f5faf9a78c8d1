"""Look-ups against a stand-in for the system's, which answers only when a test lets it."""

import asyncio
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tieline.mesh import resolver
from tieline.mesh.channels import PING, Account, Channels, Timing
from tieline.mesh.http import Endpoint, HttpLinks
from tieline.mesh.link import LinkError, UnreachableError
from tieline.mesh.memory import VirtualLoop
from tieline.mesh.resolver import Resolver

FOUND = [(socket.AF_INET, ("127.0.0.1", 1))]
FOUND_IPV6 = [(socket.AF_INET6, ("::1", 1, 0, 0))]


class NameServer:
    def __init__(self):
        self.asked, self.threads, self.answers = [], [], threading.Event()

    def __call__(self, host, port, **_):
        self.asked.append(host)
        self.threads.append(threading.current_thread())
        if host.startswith("slow"):
            assert self.answers.wait(60)
        if "unknown" in host:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", port))]


@pytest.fixture
def names(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", server := NameServer())
    yield server
    server.answers.set()


async def give_up(work):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(work, 0.005)


def test_a_stuck_look_up_is_made_once_and_delays_neither_other_work_nor_the_end(names):
    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        links = HttpLinks({"slow": Endpoint("http://slow.test:1", "t"), "other": Endpoint("http://unknown.test", "t")})
        for _ in range(5):
            await give_up(links.request("slow", b""))
        with pytest.raises(UnreachableError, match="no such name"):
            await links.request("other", b"")
        assert await asyncio.to_thread(len, "work") == 4
        await links.close()

    asyncio.run(main())
    assert sorted(names.asked) == ["slow.test", "unknown.test"]
    stuck = names.threads[names.asked.index("slow.test")]
    assert (stuck.is_alive(), stuck.daemon) == (True, True)


def test_one_caller_that_gives_up_does_not_take_the_answer_from_another(names):
    async def main():
        shared = Resolver()
        patient = asyncio.create_task(shared.resolve("slow.test", 1))
        await give_up(shared.resolve("slow.test", 1))
        names.answers.set()
        return await patient

    assert (asyncio.run(main()), names.asked) == (FOUND, ["slow.test"])


@pytest.mark.parametrize(("kept_seconds", "look_ups"), [(600, 1), (0, 2)])
def test_a_late_answer_serves_the_next_caller_while_it_is_fresh_and_only_once(
    names, monkeypatch, kept_seconds, look_ups
):
    async def main():
        shared = Resolver()
        await give_up(shared.resolve("slow.test", 1))
        names.answers.set()
        while not names.threads or names.threads[0].is_alive():
            await asyncio.sleep(0.001)
        await asyncio.sleep(0)
        assert (await shared.resolve("slow.test", 1), len(names.asked)) == (FOUND, look_ups)
        assert (await shared.resolve("slow.test", 1), len(names.asked)) == (FOUND, look_ups + 1)

    monkeypatch.setattr(resolver, "_KEPT_SECONDS", kept_seconds)
    asyncio.run(main())


@pytest.mark.parametrize(
    ("host", "addresses"), [("127.0.0.1", FOUND), ("::1", FOUND_IPV6), ("LocalHost", FOUND + FOUND_IPV6)]
)
def test_addresses_and_localhost_are_not_looked_up(names, host, addresses):
    assert (asyncio.run(Resolver().resolve(host, 1)), names.asked) == (addresses, [])


@pytest.mark.parametrize(
    ("failure", "seconds", "tries"), [(UnreachableError, 2, 2), (UnreachableError, 0, 24), (LinkError, 2, 24)]
)
def test_a_connection_that_is_slow_to_fail_is_tried_only_for_the_links_time(failure, seconds, tries):
    class Failing:
        count = 0

        async def request(self, peer, payload):
            self.count += 1
            await asyncio.sleep(seconds)
            raise failure("no")

    links, loop = Failing(), VirtualLoop()
    with pytest.raises(LinkError):
        loop.complete(Channels(["2"], links, Timing(link_seconds=3)).request("2", PING, Account()))
    loop.close()
    assert links.count == tries
