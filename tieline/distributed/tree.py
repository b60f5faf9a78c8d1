"""What a method may do with its neighbours.

A run's nodes form a tree, and all of them execute the same coroutine. In each *round* a node takes one message
from each child, asks its parent, and answers its children. Decisions rest only on what comes down from the root,
so every node takes the same branch. `total`, and the reductions after it, are ready-made rounds.

A *steady* run saves rounds by presuming that all is as it was in the last. While `presumed` is set, all nodes may skip
a round together, and go on as if it had brought the usual answer. A node that knows better goes on likewise, but calls
`object_next_round`. That round then carries only the objection, and raises `ObjectionError` at every node. Whoever
holds work from earlier runs puts it back, and the run begins again with nothing presumed. No result is published
before a further round, so no objection comes too late.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, SupportsFloat, TypeVar

import msgspec
import numpy as np

from tieline.numerics.arrays import Floats

if TYPE_CHECKING:
    Array = np.ndarray[Any, np.dtype[Any]]
else:
    Array = np.ndarray


class Message(msgspec.Struct, frozen=True, array_like=True, tag=True):
    """Anything that leaves a node. Fields are numbers, text, lists of them, and float or integer arrays."""


class Proceed(Message, frozen=True, tag="ok"):
    """A message with nothing to say."""


class ObjectionError(Exception):
    """Some node knows that what the run presumed is not so."""


Up = TypeVar("Up", bound=Message)
Down = TypeVar("Down", bound=Message)
Named = TypeVar("Named", bound=tuple[float, ...])


class Blur(NamedTuple):
    """The run's `resolution`, which is the same at every node; this area's own `floor`; and the key to its noise."""

    resolution: float = 0.0
    floor: float = 0.0
    secret: bytes = b""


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
    blur: Blur = Blur()
    # In a steady run, the token of the run that it follows. Otherwise 0.
    presumed: int = 0

    def object_next_round(self) -> None:
        """Only while something is `presumed`. The next round must be one of the tree, and not an `exchange`."""
        return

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

    presumed = 0

    def __init__(self, tree: Tree, number: int) -> None:
        self._tree, self.token = tree, 1 + (tree.token + number * 0x278DDE6E5FD29) % 2**50

    def __getattr__(self, name: str) -> Any:
        return getattr(self._tree, name)


def shaped(array: Array | None, dtype: Any, *shape: int) -> bool:
    return array is not None and array.dtype == dtype and array.shape == shape


class Totals(Message, frozen=True):
    """Scalars that are added, and scalars of which the largest is taken, over all nodes."""

    sums: list[float]
    peaks: list[float]

    @classmethod
    def of(cls, sums: Sequence[SupportsFloat] = (), peaks: Sequence[SupportsFloat] = ()) -> "Totals":
        return cls([float(value) for value in sums], [float(value) for value in peaks])

    def like(self, other: "Totals") -> bool:
        return len(other.sums) == len(self.sums) and len(other.peaks) == len(self.peaks)

    def within(self, whole: "Totals") -> bool:
        """Whether these can be a part of the whole: it is of their size, and none of its peaks is lower."""
        return self.like(whole) and not any(map(operator.gt, self.peaks, whole.peaks))

    def joined(self, others: Sequence["Totals"]) -> "Totals":
        if not others:
            return self
        parts = [self, *others]
        return Totals(
            [sum(values) for values in zip(*(part.sums for part in parts), strict=True)],
            [_peak(values) for values in zip(*(part.peaks for part in parts), strict=True)],
        )


def _peak(values: Sequence[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)


async def total(
    tree: Tree, stage: str, sums: Sequence[SupportsFloat] = (), peaks: Sequence[SupportsFloat] = ()
) -> Totals:
    """One round, after which every node knows the totals."""
    own = Totals.of(sums, peaks)
    below = own.joined(await tree.from_children(stage, Totals, lambda _, part: own.like(part)))
    totals = await tree.ask_parent(below, Totals, below.within, lambda: below)
    await tree.to_children([totals] * len(tree.children))
    return totals


async def summed(tree: Tree, stage: str, value: SupportsFloat) -> float:
    return (await total(tree, stage, [value])).sums[0]


async def highest(tree: Tree, stage: str, value: SupportsFloat) -> float:
    return (await total(tree, stage, peaks=[value])).peaks[0]


async def anywhere(tree: Tree, stage: str, flag: object) -> bool:
    return bool(await highest(tree, stage, bool(flag)))


async def highest_of_each(tree: Tree, stage: str, own: Named) -> Named:
    """Of the fields of a named tuple. A flag so says whether it is set anywhere."""
    named: Callable[..., Named] = type(own)
    return named(*(await total(tree, stage, peaks=own)).peaks)


class Pool(Message, frozen=True):
    rows: Array


async def gather_largest(tree: Tree, stage: str, rows: Floats, most: int) -> Floats:
    """The `most` rows of all nodes that have the highest first column, in that order."""

    def fits(message: Pool) -> bool:
        count = message.rows.size // rows.shape[1]
        return count <= most and shaped(message.rows, float, count, rows.shape[1])

    below = await tree.from_children(stage, Pool, lambda _, message: fits(message))
    rows = np.concatenate([rows, *(message.rows for message in below)])
    best = Pool(rows[np.argsort(-rows[:, 0], kind="stable")[:most]])
    best = await tree.ask_parent(best, Pool, fits, lambda: best)
    await tree.to_children([best] * len(tree.children))
    return best.rows
