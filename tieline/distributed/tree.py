"""What a method may do with its neighbours.

A run's nodes form a tree, and all of them execute the same coroutine. In each *round* a node takes one message
from each child, asks its parent, and answers its children. Decisions rest only on what comes down from the root,
so every node takes the same branch.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import msgspec
import numpy as np

if TYPE_CHECKING:
    Array = np.ndarray[Any, np.dtype[Any]]
else:
    Array = np.ndarray


class Message(msgspec.Struct, frozen=True, array_like=True, tag=True):
    """Anything that leaves a node. Fields are numbers, text, lists of them, and float or integer arrays."""


class Proceed(Message, frozen=True):
    """A message with nothing to say."""


Up = TypeVar("Up", bound=Message)
Down = TypeVar("Down", bound=Message)


class Tree(Protocol):
    """One node's view of a run. `valid` checks a message's sizes; a link whose message fails it is cut out.

    The bodies here are for a node that is alone. `mesh/session.py` has those that send messages.
    """

    name: str
    members: Sequence[str]
    parent: str | None
    children: Sequence[str]
    # The members that this node has a working link to. They need not be the areas that it shares buses with.
    peers: Sequence[str]
    # Equal at every node of this run, and different in every other.
    token: int

    async def from_children(self, stage: str, kind: type[Up], valid: Callable[[int, Up], bool]) -> list[Up]:
        """Begin a round. `valid` is given the child's place in `children`."""
        return []

    async def ask_parent(
        self, message: Message, kind: type[Down], valid: Callable[[Down], bool], at_root: Callable[[], Down]
    ) -> Down:
        return at_root()

    async def to_children(self, messages: Sequence[Message]) -> None:
        return

    async def exchange(
        self, stage: str, messages: Mapping[str, Up], kind: type[Up], valid: Callable[[str, Up], bool]
    ) -> dict[str, Up]:
        """A round between peers: swap one message with each of them. Every node calls it, if only with none.

        Both ends of a link must name each other. Lost messages are sent again, and late ones waited for. If a link
        fails for good its message is absent; carry on, and the next round of the tree starts the run again
        without that link.
        """
        return {}

    def note(self, objective: float | None, step: float | None, voltage: Array) -> None:
        """Record the iteration's progress beside the round that has just ended. The voltages stay at this node."""
        return


class Alone(Tree):
    """The tree of one node, for an area that keeps to itself."""

    def __init__(self, name: str, token: int = 1) -> None:
        self.name, self.members, self.token = name, (name,), token
        self.parent, self.children, self.peers = None, (), ()


class Again:
    """The same tree for a run's next estimate, with a token of its own: work is reused only by all nodes together."""

    def __init__(self, tree: Tree, number: int) -> None:
        self._tree, self.token = tree, 1 + (tree.token + number * 0x278DDE6E5FD29) % 2**50

    def __getattr__(self, name: str) -> Any:
        return getattr(self._tree, name)


def shaped(array: Array | None, dtype: Any, *shape: int) -> bool:
    return array is not None and array.dtype == dtype and array.shape == shape
