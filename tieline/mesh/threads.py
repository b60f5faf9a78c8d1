"""A method on a thread of its own, so that its arithmetic never keeps a node from answering its peers.

A method awaits nothing but its tree. Here each such call blocks the method's thread while the event loop makes it,
so the method's coroutine runs to its end without a loop of its own.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from inspect import iscoroutinefunction
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar, cast

from tieline.distributed.tree import Tree

Value = TypeVar("Value")


class _Return(NamedTuple):
    value: Any = None
    error: BaseException | None = None

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


# What the method's thread hands to the loop: a call on the tree, or its own end.
_Errand = Callable[[], Awaitable[Any]] | _Return


async def on_own_thread(work: Callable[[Tree], Awaitable[Value]], tree: Tree) -> Value:
    loop, errands = asyncio.get_running_loop(), asyncio.Queue[_Errand]()

    def hand_over(errand: _Errand) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(errands.put_nowait, errand)

    def drive() -> None:
        try:
            next(work(cast(Tree, remote)).__await__())
            raise RuntimeError("a method may await nothing but its tree")
        except StopIteration as stop:
            hand_over(_Return(stop.value))
        except BaseException as error:
            hand_over(_Return(error=error))

    remote = _RemoteTree(tree, hand_over)
    # A daemon, because a long step cannot be interrupted and must not delay a stop.
    threading.Thread(target=drive, name="method", daemon=True).start()
    try:
        while not isinstance(errand := await errands.get(), _Return):
            try:
                outcome = _Return(await errand())
            except Exception as error:
                outcome = _Return(error=error)
            # In the loop's next turn, so that requests which the call began leave before the arithmetic resumes.
            loop.call_soon(remote.outcomes.put, outcome)
        return cast(Value, errand.result())
    finally:
        remote.cut_off()


class _RemoteTree:
    def __init__(self, tree: Tree, hand_over: Callable[[_Errand], None]) -> None:
        self.outcomes = SimpleQueue[_Return]()
        self._tree, self._hand_over = tree, hand_over
        self._open = True

    def cut_off(self) -> None:
        """End the method at its present call, or at its next."""
        self._open = False
        self.outcomes.put(_Return(error=asyncio.CancelledError()))

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._tree, name)
        if not iscoroutinefunction(member):
            return member

        async def blocking(*arguments: Any) -> Any:
            if not self._open:
                raise asyncio.CancelledError
            self._hand_over(partial(member, *arguments))
            return self.outcomes.get().result()

        return blocking
