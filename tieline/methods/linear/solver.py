"""One area's part in fitting a linear network with the consensus iteration of the grid method."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tieline.distributed.tree import Tree, highest, total
from tieline.methods.admm.consensus import Consensus
from tieline.methods.admm.sharing import Sharing
from tieline.methods.linear.local import LocalProblem
from tieline.methods.linear.null_space import NullSpace, null_space
from tieline.model.linear import LinearArea
from tieline.model.options import Options
from tieline.numerics.arrays import Floats

MAX_ROUNDS = 5000
# Of the weight that the best-placed holder's readings put on a state.
_PENALTY = 0.3
# In sigmas.
_TOLERANCE = 1e-6
_FIRST_SPELL = 100
# A state that is all but undetermined must still be found: its sigma counts for so many of a reading's at most.
_WIDEST = 1e4


@dataclass(eq=False)
class LinearSolver:
    """Rows are those with a reading, over their sigmas. States are times `scale`, so that no unit matters."""

    tree: Tree
    names: tuple[str, ...]
    options: Options
    matrix: Floats
    readings: Floats
    scale: Floats
    origin: Floats
    penalty: Floats
    consensus: Consensus

    @classmethod
    async def begin(cls, tree: Tree, area: LinearArea, options: Options) -> "LinearSolver":
        read = ~np.isnan(area.readings)
        matrix = (area.matrix / area.sigmas[:, None])[read]
        sharing = await Sharing.agree(tree, {name: k for k, name in enumerate(area.states)})
        scale = await _largest(tree, sharing, np.linalg.norm(matrix, axis=0))
        scale[scale == 0] = 1
        penalty = options.penalty / scale**2 if options.penalty else np.full(len(scale), _PENALTY)
        penalty, origin = np.clip(penalty, 1e-100, 1e100)[sharing.slots], np.zeros(len(scale))
        consensus = Consensus(sharing, origin, sparse.csr_array(sparse.diags_array(penalty)))
        readings = (area.readings / area.sigmas)[read]
        return cls(tree, area.states, options, matrix / scale, readings, scale, origin, penalty, consensus)

    @property
    def states(self) -> Floats:
        return np.asarray(self.origin + self.consensus.state)

    @property
    def holders(self) -> Floats:
        return 1.0 + np.bincount(self.consensus.sharing.slots, minlength=len(self.names)).astype(np.float64)

    async def observe(self, matrix: Floats) -> NullSpace:
        return await null_space(self.tree, self.names, self.holders.astype(int).tolist(), matrix)

    async def least_squares(self, matrix: Floats, seen: NullSpace) -> bool:
        """Equation 6. Like `huber`, it tells all areas alike whether it converged."""
        return await self._converge(matrix, await self._stiffness(seen), math.inf, _TOLERANCE)

    async def huber(self, seen: NullSpace, threshold: float) -> bool:
        """Equation 13. A state moves by about one threshold an iteration, so the threshold comes down in stages."""
        level, stiffness = math.inf, await self._stiffness(seen)
        while level > threshold:
            own = np.abs(self.readings - self.matrix @ self.states).max(initial=0)
            misfit = await highest(self.tree, "scale", own)
            level = max(min(level, misfit) / 10, threshold)
            if not await self._converge(self.matrix, stiffness, level, level / 10 if level > threshold else _TOLERANCE):
                return False
        return True

    async def _stiffness(self, seen: NullSpace) -> float:
        """By how much a step understates the error, along the direction that the readings hold most weakly."""
        own = [self.penalty.max(initial=0), 1 / seen.strength, 1 / seen.angle]
        penalty, weak, oblique = (await total(self.tree, "scale", (), own)).peaks
        sigma = weak * oblique
        return max(penalty, 1) * sigma * max(1, sigma / _WIDEST) if penalty else 1

    async def _converge(self, matrix: Floats, stiffness: float, threshold: float, tolerance: float) -> bool:
        """Carry on from the present iterates with a changed problem, in spells that double in length."""
        most, spell = self.options.max_rounds or MAX_ROUNDS, _FIRST_SPELL

        async def iterate(start: Consensus, accelerate: bool) -> bool:
            new = Consensus(start.sharing, start.state, start.penalty, accelerate, stiffness)
            new.average, new.multiplier = start.average, start.multiplier
            new.iterations, new.rounds = self.consensus.iterations, self.consensus.rounds
            self.consensus, rest = new, self.readings - matrix @ self.origin
            local = LocalProblem(matrix, rest, new.sharing.slots, self.penalty, threshold, new.state)
            return await new.converge(self.tree, local, tolerance, min(most, new.rounds + spell))

        while True:
            await self._move_origin()
            start, accelerate = self.consensus, not self.options.penalty
            if await iterate(start, accelerate):
                return True
            # Where Huber's loss is straight, extrapolation can run away. The plain iteration cannot.
            if accelerate and threshold < math.inf and await iterate(start, False):
                return True
            if start.rounds + spell >= most:
                return False
            spell *= 2

    async def _move_origin(self) -> None:
        """Iterate on what is still to be added, or the rounding of large states would hide the last steps."""
        consensus = self.consensus
        shift = await _largest(self.tree, consensus.sharing, consensus.state)
        self.origin = self.origin + shift
        consensus.state = consensus.state - shift
        consensus.average = consensus.average - shift[consensus.sharing.slots]
        # Partners' multipliers must cancel, and no iteration removes what extrapolation has rounded into their sum.
        theirs = await consensus.sharing.swap(self.tree, "scale", consensus.multiplier)
        consensus.multiplier = (consensus.multiplier - theirs) / 2


async def _largest(tree: Tree, sharing: Sharing, values: Floats) -> Floats:
    """For each state, a value that is the same at all its holders to the last bit."""
    agreed = values.copy()
    with np.errstate(invalid="ignore"):
        np.maximum.at(agreed, sharing.slots, await sharing.swap(tree, "scale", values[sharing.slots]))
    return agreed
