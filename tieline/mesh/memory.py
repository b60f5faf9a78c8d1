"""Nodes in one process: links in memory, and a clock that never waits."""

import asyncio
import selectors
from collections.abc import Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from tieline.mesh.link import LinkError, ProtocolError

Value = TypeVar("Value")


class Receiver(Protocol):
    async def receive(self, peer: str, payload: bytes) -> bytes: ...


class MemoryLinks:
    def __init__(self, name: str, nodes: Mapping[str, Receiver]) -> None:
        self._name, self._nodes = name, nodes

    async def request(self, peer: str, payload: bytes) -> bytes:
        try:
            return await self._nodes[peer].receive(self._name, payload)
        except ProtocolError as error:
            raise LinkError(f"{peer} refused the message: {error}") from error


class _Clock(selectors.SelectSelector):
    """Where an event loop would sleep until its next timer, this moves the time there."""

    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("every task is waiting, and no timer is set")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Computing takes no time on this loop's clock, and waiting takes none on the real one."""

    def __init__(self) -> None:
        self._virtual = _Clock()
        super().__init__(self._virtual)
        # asyncio fires timers early by the real clock's resolution, which on Windows is 16 ms.
        self._clock_resolution = 1e-9

    def time(self) -> float:
        return self._virtual.now

    def complete(self, work: Coroutine[Any, Any, Value]) -> Value:
        """Run `work`, and end whatever it leaves waiting. Another loop may be running, as in a notebook."""
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(lambda: self.complete(work)).result()
        try:
            return self.run_until_complete(work)
        finally:
            if tasks := [task for task in asyncio.all_tasks(self) if task.cancel()]:
                self.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
