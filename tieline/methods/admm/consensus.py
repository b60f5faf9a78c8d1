"""ADMM's update, for any linear model z = H x + noise: equation 10 of Kekatos and Giannakis (2013).

    sharing = await Sharing.agree(tree, names)
    consensus = Consensus(sharing, start, penalty)
    area = LeastSquares(consensus, matrix, readings, origin, prior)
    if await consensus.converge(tree, area, tolerance, max_rounds):
        estimate = consensus.state

Equation 10 is kept for each pair of areas, as in 9: the pair's `average` x_kl, and a scaled `multiplier` v_kl / c.
The paper's p_k(i) is the mean over the partners of `average - multiplier`. In this form the penalty c may also be a
matrix that both partners know.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse

from tieline.distributed.tree import Tree
from tieline.methods.admm.acceleration import Anderson
from tieline.methods.admm.sharing import Sharing
from tieline.methods.admm.stopping import Decision, Progress, Standing, confer
from tieline.numerics.arrays import Complexes, Floats

# Iterations between two rounds of the tree.
_CYCLE = 6
_RELAXATION = 1.6


class Local(Protocol):
    @property
    def voltages(self) -> Callable[[Floats], Complexes | None]:
        """What `Tree.note` is shown of a state, if it is an estimate."""
        ...

    def solve(self, targets: Floats) -> Floats:
        """Equation 10a: the state that minimises the area's cost, plus the penalty for its slots' missing `targets`."""
        ...


class Consensus:
    """One area's iterates. All holders of a state must `start` from the same value.

    Without `accelerate` they are the paper's; with it, a local solution must depend on the targets alone.
    `stiffness` is the penalty over the weight with which the readings hold a typical state: by so much a step
    understates the error that remains.
    """

    def __init__(
        self,
        sharing: Sharing,
        start: Floats,
        penalty: float | sparse.csr_array,
        accelerate: bool = False,
        stiffness: float = 1.0,
        stage: str = "consensus",
    ) -> None:
        count = len(sharing.slots)
        self.sharing, self.state, self.stage = sharing, start, stage
        self.penalty = penalty if sparse.issparse(penalty) else sparse.eye_array(count, format="csr") * penalty
        select = sparse.csr_array((np.ones(count), (np.arange(count), sharing.slots)), shape=(count, len(start)))
        # With a scalar penalty, `loading` is the c D of equation 11.
        self.penalty_map = sparse.csr_array(select.T @ self.penalty)
        self.loading = self.penalty_map @ select
        self.average, self.multiplier = start[sharing.slots], np.zeros(count)
        self.iterations = self.rounds = 0
        self.decision, self.diverged = Decision(), False
        self.anderson = Anderson(2 * count) if accelerate else None
        self._progress = Progress(stiffness)
        # Where the iteration stood before its last extrapolation.
        self._plain = np.concatenate([self.average, self.multiplier])

    async def step(self, tree: Tree, local: Local, relaxation: float = 1.0) -> Floats:
        """One iteration. Returns the changes of the average and the multiplier, before relaxation."""
        self.state = local.solve(self.average - self.multiplier)  # 10a, the x-update
        own = self.state[self.sharing.slots]
        theirs = await self.sharing.swap(tree, self.stage, own)  # 10b
        to_average, to_multiplier = (own + theirs) / 2 - self.average, (own - theirs) / 2  # 10c: z and the dual
        self.average = self.average + relaxation * to_average
        self.multiplier = self.multiplier + relaxation * to_multiplier
        self.iterations += 1
        self.rounds += self.sharing.rounds
        if self.sharing.rounds:
            self._note(tree, local, None)
        return np.concatenate([to_average, to_multiplier])

    async def converge(
        self, tree: Tree, local: Local, tolerance: float, max_rounds: int, share: float = 0.0, least: float = 0.0
    ) -> bool:
        """Iterate until all areas are within `tolerance` of the limit, or within a `share` of the way they came.

        The share counts only once they have come further than `least`.
        False if the iterates have `diverged`, or if `rounds` would pass `max_rounds`. All nodes get the same answer.
        """
        origin, cost = self.state, self.sharing.rounds
        self._progress.restart()
        while (steps := min(_CYCLE, (max_rounds - self.rounds - 1) // max(cost, 1))) > 1:
            before, results, changes = self.state, [], []
            for _ in range(steps):
                changes.append(await self.step(tree, local, _RELAXATION if self.anderson else 1.0))
                results.append(np.concatenate([self.average, self.multiplier]))
            await self._confer(tree, np.array(results), np.array(changes), self.state - before, self.state - origin)
            if not self.decision.finite:
                self.diverged = True
                return False
            self._note(tree, local, self.decision.moved)
            if self.decision.within(tolerance, share, least):
                return True
        return False

    def _note(self, tree: Tree, local: Local, step: float | None) -> None:
        if (voltages := local.voltages(self.state)) is not None:
            tree.note(None, step, voltages)

    async def _confer(self, tree: Tree, results: Floats, changes: Floats, moved: Floats, come: Floats) -> None:
        halves = changes.reshape(2 * len(changes), len(self.average))
        weighted = (self.penalty @ halves.T).T.reshape(changes.shape)
        products = self.anderson.products(results, changes, weighted) if self.anderson else np.empty((0, 0))
        peaks = [np.abs(values).max(initial=0) for values in (changes[-1], moved, come)]
        own = Standing(products, float(changes[-1] @ weighted[-1]), peaks)
        self.decision = await confer(tree, self.stage, own, self._progress, self.anderson)
        self.rounds += 1
        if self.anderson and len(self.decision.mixture):
            self._plain = results[-1]
            self.average, self.multiplier = np.split(self.anderson.extrapolated(results[-1], self.decision.mixture), 2)
        elif self.anderson and self.decision.finite:
            self.anderson.forget()
            self.average, self.multiplier = np.split(self._plain, 2)
