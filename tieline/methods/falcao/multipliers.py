"""The hub's equations: (12) and (15), with N_p and N_q from (21) and (22).

Every frame has its own reference angle, so (12) also finds the `turns` t that match the references. With E giving
each copy its frame's turn, and B = A E:

    N gamma - B t = A theta
       -B^T gamma = 0

The second line says that turning a whole frame costs nothing. With it the step is the central one exactly.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.distributed.tree import Array, shaped
from tieline.methods.falcao.frames import Islands
from tieline.methods.falcao.hub import Letter
from tieline.methods.falcao.local import ANGLE, HALVES
from tieline.network.flat_model import wrapped
from tieline.numerics.arrays import Field, Floats, Integers


class Multipliers:
    """A constraint equates one copy of a bus with the first. `redundancy` is the degrees of freedom that they add."""

    def __init__(self, outlines: dict[str, Letter]) -> None:
        self._areas = sorted(outlines)
        ordered = [outlines[area] for area in self._areas]
        self._sizes = {outline.area: len(outline.buses) for outline in ordered}
        self._copy_ends = np.cumsum([len(outline.buses) for outline in ordered])[:-1]
        self._frame_ends = np.cumsum([len(outline.arrays[2]) for outline in ordered])[:-1]
        self._islands = frame, source, fixed, _ = Islands.of(ordered)

        later = np.flatnonzero((frame >= 0) & (source != np.arange(len(frame))))
        self._constraints = a = _differences(later, source[later], len(frame))
        self._free = np.flatnonzero(~fixed)
        self._turning = b = _differences(frame[later], frame[source[later]], len(fixed))[:, self._free]
        self.redundancy = 2 * len(later) - len(self._free)
        if not len(later):
            return
        inverses = ([_matrix(outline.arrays[3][half]) for outline in ordered] for half in HALVES)
        n_p, n_q = (a @ sparse.block_diag(blocks) @ a.T for blocks in inverses)
        self._factors = splu(sparse.block_array([[n_p, -b], [-b.T, None]]).tocsc()), splu(n_q.tocsc())
        node = np.where(fixed, -1, np.arange(len(fixed)))
        self._forest = _spanning(node[frame[later]], node[frame[source[later]]])
        self._along_forest = splu(b[self._forest].tocsc()) if len(self._free) else None

    def islands(self) -> dict[str, list[Array]]:
        """The answer to the outlines."""
        return self._deal(self._islands.rows, self._islands.by_copy())

    def fits(self, letter: Letter, *shape: int) -> bool:
        return len(letter.arrays) == 1 and shaped(letter.arrays[0], float, self._sizes.get(letter.area, -1), *shape)

    def solve(self, half: int, letters: dict[str, Letter]) -> dict[str, list[Array]]:
        """For each area: its frames' turns, and A^T gamma."""
        gap = self._constraints @ self._gather(letters)
        gamma, turns = gap, np.zeros(len(self._islands.fixed))
        if len(gap) and half == ANGLE:
            solution = self._factors[half].solve(np.concatenate([self._unwound(gap), np.zeros(len(self._free))]))
            gamma, turns[self._free] = np.split(solution, [len(gap)])
        elif len(gap):
            gamma = self._factors[half].solve(gap)
        return self._deal(turns, self._constraints.T @ gamma)

    def voltages(self, letters: dict[str, Letter]) -> dict[str, list[Array]]:
        """Each shared bus's voltage, for the areas that hold it without seeing it."""
        source = self._islands.source
        return self._deal(None, self._gather(letters)[np.where(source < 0, np.arange(len(source)), source)])

    def _unwound(self, gap: Floats) -> Floats:
        """Round a loop of areas, transformers' shifts can add up to whole turns, which are no disagreement."""
        rough = self._turning @ self._along_forest.solve(gap[self._forest]) if self._along_forest else 0
        return np.asarray(rough + wrapped(gap - rough))

    def _gather(self, letters: dict[str, Letter]) -> Floats:
        return np.concatenate([letters[area].arrays[0] for area in self._areas])

    def _deal(self, by_frame: Field | None, by_copy: Field) -> dict[str, list[Array]]:
        frames = [] if by_frame is None else [np.split(by_frame, self._frame_ends)]
        parts = zip(*frames, np.split(by_copy, self._copy_ends), strict=True)
        return dict(zip(self._areas, map(list, parts), strict=True))


def _differences(plus: Integers, minus: Integers, size: int) -> sparse.csr_array:
    """A row for each pair, with a 1 and a -1."""
    entries = np.tile(np.arange(len(plus)), 2), np.concatenate([plus, minus])
    return sparse.csr_array((np.repeat([1.0, -1.0], len(plus)), entries), shape=(len(plus), size))


def _matrix(inverse: Floats) -> sparse.coo_array:
    """An area sends the whole inverse, or its diagonal."""
    return sparse.coo_array(inverse if inverse.ndim == 2 else np.diag(inverse))


def _spanning(first: Integers, second: Integers) -> Integers:
    """The edges of a spanning forest."""
    from scipy.cluster.hierarchy import DisjointSet  # slow to load, and seldom needed

    sets = DisjointSet([*first.tolist(), *second.tolist()])
    return np.flatnonzero([sets.merge(*pair) for pair in zip(first.tolist(), second.tolist(), strict=True)])
