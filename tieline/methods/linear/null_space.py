"""Which states the readings of all areas determine. ADMM settles on the others too, so it cannot tell.

A state is undetermined if it moves along some direction that changes no reading. Going up the tree, each node
passes on what its subtree leaves free among the states that others hold too. Going down, it learns which of that
stays free.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tieline.distributed.tree import Array, Message, Tree, shaped
from tieline.numerics.arrays import Flags, Floats

# Rows and directions have unit length, so this is relative.
_NOTHING = 1e-10


class Directions(Message, frozen=True):
    """Orthonormal columns over `states`. So many areas hold each state in all, and so many `inside` the subtree."""

    states: list[str]
    holders: list[int]
    inside: list[int]
    basis: Array

    def sound(self) -> bool:
        size = len(self.states)
        fits = self.basis.ndim == 2 and shaped(self.basis, np.float64, size, self.basis.shape[1])
        return fits and len(self.holders) == len(self.inside) == size and bool(np.isfinite(self.basis).all())


@dataclass(frozen=True, eq=False)
class NullSpace:
    """`free` has the orthonormal directions of one area's states that no reading sees. `nullity` adds up over areas.

    Two figures up to 1 say how firmly the rest is held: the area's least singular value that is not zero, and the
    least `angle` at which the free directions that met at this node cross.
    """

    free: Floats
    nullity: int
    strength: float
    angle: float

    @property
    def states(self) -> Flags:
        return self.determines(np.eye(len(self.free)))

    def determines(self, rows: Floats) -> Flags:
        """Whether each linear function of the states is the same along all free directions."""
        return np.asarray(np.linalg.norm(_unit_rows(rows) @ self.free, axis=1) < 10 * _NOTHING)


async def null_space(tree: Tree, states: Sequence[str], holders: Sequence[int], matrix: Floats) -> NullSpace:
    """One round. `holders` counts the areas that hold each state; all must scale its column of `matrix` alike."""
    own = Directions(list(states), list(holders), [1] * len(states), _kernel(_unit_rows(matrix)))
    below = await tree.from_children("observe", Directions, lambda _, part: part.sound())
    inside: Counter[str] = Counter()
    held: dict[str, int] = {}
    for part in own, *below:
        inside.update(dict(zip(part.states, part.inside, strict=True)))
        held.update(zip(part.states, part.holders, strict=True))

    # A row for each part's copy of each state. The subtree's directions are those in which the copies agree.
    copies = [state for part in (own, *below) for state in part.states]
    stacked = block_diag(own.basis, *(part.basis for part in below))
    row = {state: k for k, state in enumerate(copies)}
    differences = stacked - stacked[[row[state] for state in copies]]
    joint = stacked @ _kernel(differences)

    def message(names: list[str], basis: Floats) -> Directions:
        span = _span(basis[[row[state] for state in names]])
        return Directions(names, [held[state] for state in names], [inside[state] for state in names], span)

    up = message([state for state in inside if inside[state] < held[state]], joint)
    down = await tree.ask_parent(up, Directions, lambda part: part.sound() and part.states == up.states, lambda: up)
    border = joint[[row[state] for state in up.states]]
    free = joint @ _kernel(border - down.basis @ (down.basis.T @ border))
    await tree.to_children([message(part.states, free) for part in below])
    return NullSpace(
        _span(free[: len(states)]),
        joint.shape[1] - up.basis.shape[1],
        _weakest(matrix, own.basis.shape[1]),
        _weakest(differences, joint.shape[1]),
    )


def _weakest(matrix: Floats, nullity: int) -> float:
    values = np.linalg.svd(matrix, compute_uv=False)[: matrix.shape[1] - nullity]
    return max(float(values.min(initial=1)), 1e-100)


def _unit_rows(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1))


def _kernel(matrix: Floats) -> Floats:
    _, values, right = np.linalg.svd(matrix, full_matrices=matrix.shape[0] < matrix.shape[1])
    return right[np.count_nonzero(values > _NOTHING) :].T


def _span(matrix: Floats) -> Floats:
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.ascontiguousarray(left[:, values > _NOTHING])
