"""What both ends of a link hold, and the messages that keep it near the truth, but no nearer than is needed.

A link has two equivalents over its buses: that of the subtree below it, and that of everything outside. Each is
measured in its own *metric*, which is itself plus a share of the other, so that an error of 0.01 is 1% of whatever
it is compared with. Vectors travel as rounded differences from what the receiver expects. Since the sender works out
each from its true vector, the last rounding error is part of the next difference.

Both ends make the next `HeldLink` from the last by the same steps, and from nothing but the messages. Their machines
may round those steps differently, and a large change magnifies the difference. After one, the sender therefore spells
out the result. That costs bytes, and reveals nothing more.
"""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from tieline.distributed.tree import Array, Message, Totals, shaped
from tieline.numerics import fixed_point
from tieline.numerics.arrays import Floats
from tieline.numerics.roots import is_positive, over, symmetric_root, triangle, upper_half

# The other equivalent's share in a metric. The smaller, the better a meter of little redundancy is judged, and the
# more often a correction is due.
OTHER_SHARE = 0.02
# Rounding to a quantum of 1 leaves errors of this RMS size.
ROUNDING = 12**-0.5
# The share of its slack that the rounding of a correction uses up.
_ROUNDED = 0.7
# The factors by which a root may change, and vectors may fall, before they are sent whole. A root may change half as
# much where its metric's columns are so many times as long as their diagonal entries, since rounding is then coarser.
_MOST_CHANGE, _MOST_FALL, _ILL_CONDITIONED = 4, 30, 1e3


class Root(Message, frozen=True, tag="R"):
    """A whole equivalent: the lengths of the columns of its triangular root, and its entries over those."""

    lengths: Array
    entries: Array

    @classmethod
    def of(cls, root: Floats, precision: type[np.floating[Any]]) -> "Root":
        upper = triangle(root)
        lengths = np.linalg.norm(upper, axis=0)
        return cls(lengths, (upper / lengths)[upper_half(len(upper))].astype(precision))


class Correction(Message, frozen=True, tag="C"):
    """In the metric, the symmetric root loses u u^T for the `falling` directions, and gains it for the `rising`.

    With neither, `entries` are the upper triangle of what it gains.
    """

    falling: int
    rising: int
    entries: bytes

    @classmethod
    def of(cls, gap: Floats, sizes: Floats, vectors: Floats, slack: float) -> "Correction":
        """For a gap with these eigenvalues and eigenvectors. What is half way to `slack` goes too, being soon due."""
        chosen, quantum = np.abs(sizes) > slack / 2, _ROUNDED * slack / 2 / math.sqrt(len(gap)) / ROUNDING
        if 2 * chosen.sum() > len(gap):
            return cls(0, 0, fixed_point.pack(gap[upper_half(len(gap))], quantum))
        lengths = np.sqrt(np.abs(sizes))
        entries = fixed_point.pack((vectors * lengths).T[chosen], quantum / lengths.max())
        return cls(int((sizes[chosen] < 0).sum()), int((sizes[chosen] > 0).sum()), entries)

    def length(self, size: int) -> int:
        return size * (self.falling + self.rising) or size * (size + 1) // 2

    def matrix(self, size: int) -> Floats:
        entries = fixed_point.unpack(self.entries, self.length(size))
        if count := self.falling + self.rising:
            directions = entries.reshape(count, size)
            return np.asarray((directions.T * np.repeat([-1, 1], [self.falling, self.rising])) @ directions)
        upper = _upper(entries, size)
        return np.where(upper_half(size), upper, upper.T)


class Gradient(Message, frozen=True, tag="G"):
    """A subtree's right-hand sides, in its metric. If they were `expected`, only the difference from that.

    `version` is that of the link which the sender holds, before this message's `matrix`.
    """

    version: int
    vectors: list[bytes]
    expected: bool
    totals: bytes
    matrix: Root | Correction | None

    def carrying(self, totals: Totals) -> "Gradient":
        return structs.replace(self, totals=packed_totals(totals))


class Move(Message, frozen=True, tag="M"):
    """The solutions at a subtree's boundary buses, and what has changed outside it."""

    vectors: list[bytes]
    totals: bytes
    matrix: Root | Correction | None


@dataclass(frozen=True, eq=False)
class Held:
    """One of a link's equivalents as a `root`, which has no rows until the first is sent, beside the `other`'s."""

    root: Floats
    other: Floats

    @property
    def size(self) -> int:
        return int(self.root.shape[1])

    @cached_property
    def metric(self) -> Floats:
        return triangle(self.root, math.sqrt(OTHER_SHARE) * self.other)

    @cached_property
    def whole(self) -> Floats:
        """The root of both equivalents together."""
        return triangle(self.root, self.other)

    @cached_property
    def measured(self) -> Floats:
        return symmetric_root(over(self.root, self.metric))

    def update(self, true_root: Floats, slack: float, noise: Floats | None = None) -> Root | Correction | None:
        """What would bring this within `slack` of the truth, once that is blurred by `noise`."""
        if len(self.root) < self.size:
            return Root.of(true_root, np.float32)
        if not self.size or not np.abs(true := over(true_root, self.metric)).max() < 1e100:
            return None
        target = symmetric_root(true) if noise is None else symmetric_root(symmetric_root(true) + noise)
        gap = target - self.measured
        if is_positive(slack * np.eye(self.size) - gap) and is_positive(slack * np.eye(self.size) + gap):
            return None
        sizes, vectors = np.linalg.eigh(gap)
        correction = Correction.of(gap, sizes, vectors, slack)
        condition = (np.linalg.norm(self.metric, axis=0) / self.metric.diagonal()).max()
        most = _MOST_CHANGE if condition < _ILL_CONDITIONED else _MOST_CHANGE / 2
        modest = 1 + sizes[0] > 1 / most and 1 + sizes[-1] < most
        return correction if modest else Root.of(self.updated(correction), np.float64)

    def fits(self, update: Root | Correction | None) -> bool:
        size = self.size
        if isinstance(update, Root):
            lengths, entries, precision = update.lengths, update.entries, float if len(self.root) else np.float32
            whole = shaped(lengths, float, size) and shaped(entries, precision, size * (size + 1) // 2)
            return whole and bool((np.abs(lengths) < 1e150).all() and (np.abs(entries) < 2).all())
        if update is None or len(self.root) < size:
            return len(self.root) == size
        counted = 0 <= update.falling <= update.falling + update.rising <= size
        return counted and fixed_point.holds(update.entries, update.length(size))

    def updated(self, update: Root | Correction) -> Floats:
        """The next root."""
        if isinstance(update, Root):
            return np.asarray(_upper(update.entries, self.size) * update.lengths)
        return np.asarray((self.measured + update.matrix(self.size)) @ self.metric)

    def shrank_from(self, earlier: "Held") -> bool:
        """Whether the metric has fallen so far, in some direction, that errors measured in the last are too large."""
        if self is earlier or len(earlier.root) < self.size:
            return False
        before = over(earlier.metric, self.metric)
        return not is_positive(4 * np.eye(self.size) - before.T @ before)


@dataclass(frozen=True, eq=False)
class HeldLink:
    """`vectors` are the right-hand sides of the present round, and `expected` is what its solutions leave of them.

    `version` is a checksum of all the matrices' messages so far. The sender notes the `longest` that the vectors
    have been, in the metric, since it last sent them whole.
    """

    subtree: Held
    outside: Held
    vectors: Floats
    expected: Floats
    version: int = 0
    longest: float = 0.0

    @classmethod
    def over(cls, size: int) -> "HeldLink":
        nothing = np.empty((0, size))
        return cls(Held(nothing, nothing), Held(nothing, nothing), nothing, nothing)

    def report(self, matrix: Root | Correction | None, vectors: Floats, error: float) -> tuple["HeldLink", Gradient]:
        """The next link, and the message, as yet without totals, for vectors rounded to a relative `error`."""
        link = self.corrected(matrix)
        whole = news = over(vectors, link.subtree.metric)
        if vectors.shape == self.expected.shape:
            news = min(whole, over(vectors - self.expected, link.subtree.metric), key=_length)
        expected = news is not whole and self.longest < _MOST_FALL * _length(whole)
        quanta = np.linalg.norm(news, axis=1) / math.sqrt(self.subtree.size or 1) * error / ROUNDING
        packed = list(map(fixed_point.pack, news if expected else whole, quanta))
        message = Gradient(self.version, packed, expected, b"", matrix)
        return replace(link._with_vectors(message), longest=max(expected * self.longest, _length(whole))), message

    def reported(self, message: Gradient) -> "HeldLink":
        return self.corrected(message.matrix)._with_vectors(message)

    def answered(self, message: Move) -> "HeldLink":
        link, root = self.outside_corrected(message.matrix), self.subtree.root
        if message.vectors:
            link = replace(link, expected=self.vectors - (self.unpacked(message.vectors) @ root.T) @ root)
        return link

    def unpacked(self, vectors: list[bytes]) -> Floats:
        size = self.subtree.size
        return np.array([fixed_point.unpack(packed, size) for packed in vectors]).reshape(len(vectors), size)

    def fits(self, message: Gradient | Move, vectors: int, totals: Totals) -> bool:
        held = self.subtree if isinstance(message, Gradient) else self.outside
        return (
            (isinstance(message, Move) or self._can_follow(message))
            and len(message.vectors) == vectors
            and all(fixed_point.holds(packed, held.size) for packed in message.vectors)
            and len(message.totals) == len(packed_totals(totals))
            and held.fits(message.matrix)
        )

    def _can_follow(self, message: Gradient) -> bool:
        return message.version == self.version and (len(message.vectors) == len(self.expected) or not message.expected)

    def corrected(self, matrix: Root | Correction | None) -> "HeldLink":
        return self._after(matrix, self.subtree.updated(matrix), self.outside.root) if matrix else self

    def outside_corrected(self, matrix: Root | Correction | None) -> "HeldLink":
        return self._after(matrix, self.subtree.root, self.outside.updated(matrix)) if matrix else self

    def _after(self, matrix: Root | Correction, subtree: Floats, outside: Floats) -> "HeldLink":
        version = zlib.crc32(bytes(matrix.entries), self.version)
        return replace(self, subtree=Held(subtree, outside), outside=Held(outside, subtree), version=version)

    def _with_vectors(self, message: Gradient) -> "HeldLink":
        vectors = self.unpacked(message.vectors) @ self.subtree.metric
        return replace(self, vectors=vectors + self.expected if message.expected else vectors)


def packed_totals(totals: Totals) -> bytes:
    """Sums in single precision, and peaks in the upper half of that."""
    with np.errstate(over="ignore"):
        return np.array(totals.sums, "<f4").tobytes() + np.array(totals.peaks, "<f4").view("<u2")[1::2].tobytes()


def unpacked_totals(packed: bytes, like: Totals) -> Totals:
    sums = np.frombuffer(packed, "<f4", len(like.sums))
    peaks = np.frombuffer(packed[sums.nbytes :], "<u2").astype("<u4") << 16
    return Totals(sums.tolist(), peaks.view("<f4").tolist())


def _length(vectors: Floats) -> float:
    return float(np.linalg.norm(vectors))


def _upper(entries: Array, size: int) -> Floats:
    upper = np.zeros((size, size))
    upper[upper_half(size)] = entries
    return upper
