"""What the messages of one area say about its equivalent, scan by scan, decoded from the bytes that travelled."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tieline.distributed.blurred_elimination import spread
from tieline.distributed.boundary import Outline
from tieline.distributed.held_equivalents import ROUNDING, Correction, Gradient, Held, HeldLink, Move, Root
from tieline.distributed.merger import unknowns_of
from tieline.distributed.schur_complement import Equivalent
from tieline.mesh.wire import decode, read_kind
from tieline.numerics import fixed_point
from tieline.numerics.arrays import Floats
from tieline.numerics.roots import from_blocks, over

_FINER = 2.0
# Only vectors of zeros are rounded more finely than this.
_OF_ZEROS = 1e-100


class Matrix(NamedTuple):
    """An equivalent over the shared buses, by name. Unless it is exact, `noise` is that of its root in a `metric`."""

    entries: Floats
    metric: Floats | None = None
    noise: float = 0.0


@dataclass
class Heard:
    """In one scan. The product of the equivalent with each of the `steps` is known to 1, in the metric.

    `numbers` counts those in vectors that were not rounded.
    """

    steps: list[Floats] = field(default_factory=list)
    numbers: int = 0


class Recording:
    """`matrix` is the last that the area sent. It is understood only from an area that is a leaf of the tree."""

    def __init__(self, name: str, resolution: float) -> None:
        self.name, self._resolution = name, resolution
        self.matrix: Matrix | None = None
        self.scans: list[Heard] = []
        self._outline: Outline | None = None
        # By version. A cold start goes back to an earlier one.
        self._links = {0: HeldLink.over(0)}
        self._link, self._errors, self._steps = HeldLink.over(0), list[float](), np.empty((0, 0))

    def next_scan(self) -> None:
        self.scans.append(Heard())
        self._steps = np.empty((0, 0))

    def hear(self, sender: str, receiver: str, payload: bytes) -> None:
        if self.name not in (sender, receiver):
            return
        match read_kind(payload), sender == self.name:
            case "Outline", True:
                self._outline = decode(payload, Outline)
            case "Equivalent", True:
                self._exact(decode(payload, Equivalent))
            case "Gradient", True:
                self._blurred(decode(payload, Gradient))
            case "Move", False:
                self._moved(decode(payload, Move))
            case _, True:
                self.scans[-1].numbers += _in_vectors(decode(payload, Any))

    def _exact(self, message: Equivalent) -> None:
        if (outline := self._outline) and message.matrix is not None and message.matrix.dtype == float:
            order = unknowns_of(np.array(sorted(range(len(outline.buses)), key=outline.buses.__getitem__), np.int64))
            self.matrix = Matrix(from_blocks(outline.start, outline.row, message.matrix)[np.ix_(order, order)])

    def _blurred(self, message: Gradient) -> None:
        # Two successive vectors show what the step between them did, as finely as both were rounded.
        errors = [ROUNDING * fixed_point.quantum_of(packed) for packed in message.vectors]
        if len(self._steps) == len(errors):
            both = np.hypot(self._errors, errors)
            self.scans[-1].steps += list(self._steps[both > _OF_ZEROS] / both[both > _OF_ZEROS, None])
        self._errors = errors
        if isinstance(message.matrix, Root) and not message.version:
            self._link = HeldLink.over(len(message.matrix.lengths)).corrected(message.matrix)
            return
        before, self._link = (
            self._links[message.version].subtree,
            self._links[message.version].corrected(message.matrix),
        )
        held, noise = self._link.subtree, spread(self._resolution, before.size)
        self.matrix = Matrix(held.root.T @ held.root, held.metric, noise)
        if message.matrix:
            directions = self._seen_anew(message.matrix, before)
            self.scans[-1].steps += list(directions @ over(np.eye(before.size), before.metric).T / (2 * noise))

    def _seen_anew(self, update: Root | Correction, before: Held) -> Floats:
        """The directions, in its metric, in which a correction is a further look at the equivalent.

        Those of a first scan lead up to one matrix under one noise. They count only where they are much finer than it.
        """
        if len(self.scans) == 1:
            _, growth, directions = np.linalg.svd(over(self._link.subtree.metric, before.metric))
            return np.asarray(directions[growth > _FINER])
        if isinstance(update, Root):
            return np.eye(before.size)
        sizes, directions = np.linalg.eigh(update.matrix(before.size))
        return np.asarray(directions.T[np.abs(sizes) > 1e-9 * np.abs(sizes).max()])

    def _moved(self, message: Move) -> None:
        link = self._link.outside_corrected(message.matrix)
        self._links[link.version] = link
        self._steps = link.unpacked(message.vectors)


def _in_vectors(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(_in_vectors, value))
    return value.size if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == float else 0
