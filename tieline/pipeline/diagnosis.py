"""The search over events, where it needs another model: a status reversed, a parameter freed, or a source left out.

Switches that were merged away are made explicit near the trouble, so that they can be suspected too (Monticelli, 2000,
section VII.F).
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.bad_data.events import Change, Events, Kind, Rivals
from tieline.distributed.tree import Tree, anywhere
from tieline.model_errors.changes import announced, in_model, in_stored_area
from tieline.model_errors.parameter_errors import freed_by, is_possible
from tieline.model_errors.topology_errors import switches_near_trouble
from tieline.network.bus_branch import Assumptions, BusBranchModel
from tieline.network.switching import Switching
from tieline.numerics.arrays import Codes
from tieline.pipeline.memory import Memory
from tieline.pipeline.model_cache import ModelCache, SolvedModel

# As a share of its price: a parameter that takes less off the objective is given up.
_WORTH_KEEPING = 0.5

Solve = Callable[[Assumptions, Events], Awaitable[SolvedModel]]


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """An estimate with the events that `memory` holds. It was `cut_short` if more could be found."""

    solved: SolvedModel
    memory: Memory
    cut_short: bool = False


@dataclass(eq=False)
class ModelSearch:
    """`given` is the model as its statuses read. `switches` says whether any area has one. `passes` bound the work."""

    tree: Tree
    models: ModelCache
    switching: Switching
    solve: Solve
    given: Assumptions
    switches: bool
    passes: int
    barred: set[Change] = field(default_factory=set)
    returns: Codes = field(default_factory=lambda: np.zeros(0, np.int8))

    async def run(self, memory: Memory) -> Diagnosis:
        memory = self._standing(memory)
        recent, passes, review = list(memory.adopted), self.passes, memory.has_news
        # The first look at a model with switches only finds where to zoom in.
        looking = self.switches
        while True:
            solved = await self._estimate(memory, 0 if looking else passes, review, passes == self.passes)
            evidence, model = solved.evidence, solved.model
            assert evidence
            if not evidence.eventful:
                return Diagnosis(solved, replace(memory, zoomed=frozenset()) if memory.zoomed else memory)
            passes, review = passes if looking else evidence.passes, False
            memory = self._after(memory, solved)
            if solved.share.converged or looking or evidence.remodelling:
                own = {in_stored_area(model, one): _in_stored(model, of) for one, of in evidence.changes.items()}
                own |= {one: {} for one in memory.adopted if solved.share.converged and _needless(one, solved)}
            else:
                own = {one: {} for one in recent if one in memory.adopted}
            changes = await announced(self.tree, model.stored, own)
            zoomed = switches_near_trouble(model, evidence) if self.switches and passes > 0 else frozenset()
            zooming = self.switches and await anywhere(self.tree, "model", zoomed)
            if not (changes or zooming or evidence.remodelling or (looking and not evidence.finished)):
                return (
                    Diagnosis(solved, memory, not evidence.finished)
                    if solved.share.converged
                    else await self._as_read(solved, memory, passes)
                )
            passes -= not (looking or evidence.remodelling)
            recent, looking = [one for one in changes if one.element >= 0], False
            self.barred |= {one for one in recent if one in memory.adopted}
            adopted = {one: own.get(one, {}) for one in recent} | dict(memory.adopted)
            adopted = {one: rivals for one, rivals in adopted.items() if one not in self.barred}
            memory = replace(memory, adopted=adopted, zoomed=memory.zoomed | zoomed)

    def _after(self, memory: Memory, solved: SolvedModel) -> Memory:
        """With what a search has found out about the scan's own meters."""
        found, own, closed = solved.evidence, slice(len(memory.value)), solved.model.assumptions.closed
        assert found
        self.returns = found.returns[own]
        return self._standing(replace(memory, blame=found.blame[own], clear=found.clear[own], closed=closed))

    def _standing(self, memory: Memory) -> Memory:
        """A status that was wrong is forgotten once it reads right, and a source once it is no longer blamed."""

        def stands(kind: int, row: int) -> bool:
            if kind == Kind.STATUS:
                return bool(self.given.closed[row] != memory.closed[row])
            return kind > Kind.STATUS or (row < len(memory.blame) and memory.blame[row] >= Kind.DEAD)

        adopted = {one: rivals for one, rivals in memory.adopted.items() if stands(*one)}
        return memory if len(adopted) == len(memory.adopted) else replace(memory, adopted=adopted)

    async def _as_read(self, failed: SolvedModel, memory: Memory, passes: int) -> Diagnosis:
        """A scan is never lost to its diagnosis: if the search has led to no estimate, do without it."""
        memory = replace(memory, blame=0 * memory.blame, adopted={}, zoomed=frozenset())
        if passes < self.passes and (solved := await self._estimate(memory, 0, False, False)).share.converged:
            return Diagnosis(solved, memory, cut_short=True)
        return Diagnosis(failed, memory)

    async def _estimate(self, memory: Memory, passes: int, review: bool, first: bool) -> SolvedModel:
        assumptions = self.given
        events = Events(
            memory.blame, memory.clear, self.returns, memory.still, self.switching.read, True, review, passes, first
        )
        if memory.adopted or memory.zoomed or self.barred or self.switches:
            assumptions = _changed(assumptions, memory)
            model = self.models.model(self.switching.analogue, assumptions)
            unsure = [one for one, rivals in memory.adopted.items() if one in rivals]
            events = replace(
                events,
                read=np.append(events.read, events.read[model.explicit]),
                adopted=_in_model(model, memory.adopted),
                unsure=_in_model(model, unsure),
                barred=_in_model(model, self.barred),
            )
        return await self.solve(assumptions, events)


def _changed(given: Assumptions, memory: Memory) -> Assumptions:
    closed, rows = given.closed.copy(), [one.element for one in memory.adopted if one.kind == Kind.STATUS]
    closed[rows] = ~closed[rows]
    freed = (parameter for one in sorted(memory.adopted) for parameter in freed_by(one))
    return Assumptions(closed, tuple(dict.fromkeys([*given.unknown, *freed])), memory.zoomed | frozenset(rows))


def _in_model(model: BusBranchModel, changes: Iterable[Change]) -> frozenset[Change]:
    return frozenset(in_model(model, one) for one in changes)


def _in_stored(model: BusBranchModel, rivals: Rivals) -> Rivals:
    return {in_stored_area(model, one): size for one, size in rivals.items()}


def _needless(change: Change, solved: SolvedModel) -> bool:
    """Whether freed parameters have come out impossible, or as good as the model has them."""
    assert solved.evidence
    beliefs, grid = solved.changes_of(freed_by(change)), solved.model.stored.grid
    if not beliefs or not all(is_possible(grid, *one) for one in beliefs.items()):
        return bool(beliefs)
    fall = sum((change / sigma) ** 2 for change, sigma in beliefs.values())
    return fall < _WORTH_KEEPING * solved.evidence.threshold**2
