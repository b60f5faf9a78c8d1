"""All the estimates that one scan may need: the first, then those that correct, limit and fill it."""

from dataclasses import replace
from functools import partial
from itertools import count
from typing import cast

from tieline.bad_data.events import MOST_PASSES, TIMED_PASSES, Events, Kind
from tieline.distributed.tree import Again, Tree, anywhere
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Share
from tieline.model_errors.parameter_errors import freed_by, parameter_findings
from tieline.model_errors.topology_errors import TopologyErrors
from tieline.network.bus_branch import Assumptions
from tieline.network.extra_states import Belief
from tieline.network.switching import Switching
from tieline.pipeline.conclusions import with_model_errors
from tieline.pipeline.diagnosis import Diagnosis, ModelSearch
from tieline.pipeline.external_network import External
from tieline.pipeline.limits import within_limits
from tieline.pipeline.memory import Beliefs, Memory
from tieline.pipeline.model_cache import ModelCache, SolvedModel
from tieline.pipeline.unknown_statuses import estimate_statuses


class ScanPipeline:
    """`memory` begins as the last scan's, and ends as this one's.

    Its beliefs in the tracked parameters begin as priors and end as estimates: a Kalman filter for constants.
    """

    def __init__(
        self, tree: Tree, models: ModelCache, switching: Switching, options: Options, cold: bool, memory: Memory
    ) -> None:
        self._tree, self._models, self._switching = tree, models, switching
        self._options, self._cold, self._numbers, self.memory = options, cold, count(), memory

    async def run(self, given: Assumptions, unknown_statuses: bool, switches: bool, timed: bool) -> Share:
        tree, options, switching, beliefs = self._tree, self._options, self._switching, self.memory.tracked
        topology, correcting = TopologyErrors(), options.bad_data != "report"
        if unknown_statuses and options.finds_model_errors:
            given, topology = await estimate_statuses(tree, self._models.area, switching, given, self._estimate)
        if options.finds_model_errors and options.bad_data != "off":
            passes = TIMED_PASSES if timed else MOST_PASSES
            search = ModelSearch(tree, self._models, switching, self._estimate, given, switches, passes)
            diagnosis = await search.run(self.memory)
        else:
            diagnosis = Diagnosis(await self._estimate(given), self.memory)
        final = free = diagnosis.solved
        eventful, self.memory = bool(free.evidence and free.evidence.eventful), diagnosis.memory
        if eventful and not correcting and await anywhere(tree, "model", self.memory.adopted):
            final = free = await self._estimate(given)

        if options.limits and free.share.converged:
            refit = partial(self._refit, free, replace(options, bad_data="off", parameters="off"), beliefs)
            final = await within_limits(tree, free, switching.analogue, refit)
        share = topology.without_guesses(final.share, switching.analogue)
        if eventful or (unknown_statuses and free.evidence):
            share = with_model_errors(share, diagnosis, topology, switching.read, correcting)

        if options.parameters == "track" and share.converged:
            tracked = parameter_findings(free.model.stored.grid, final.changes_of(beliefs), {}, adopted=True)
            share, adopted = replace(share, findings=tracked + share.findings), self.memory.adopted
            # At a limit a parameter has no variance, and as a belief it could never leave.
            beliefs = free.changes_of([*beliefs, *(parameter for one in adopted for parameter in freed_by(one))])
            statuses = {one: rivals for one, rivals in adopted.items() if one.kind == Kind.STATUS}
            self.memory = replace(self.memory, tracked=beliefs, adopted=statuses)
        if options.fill != "off" and share.converged:
            share = await self._fill(final, share)
        return topology.with_statuses(share, switching, diagnosis.solved.model.assumptions.closed)

    async def _fill(self, final: SolvedModel, share: Share) -> Share:
        scan = self._switching.analogue
        plain = Options(self._options.method, bad_data="off", uncertainty=False, parameters="off")
        fixed = {one: Belief(belief.change, 0.0) for one, belief in final.changes.items()}
        # A robust estimator leaves no evidence, and so no record of what is dead.
        evidence = final.evidence or (await self._refit(final, plain, {}, scan)).evidence
        assert evidence
        external = External(final.model, share, evidence.coverage.dead)
        return await external.fill(self._tree, scan, self._options, partial(self._refit, final, plain, fixed))

    async def _estimate(self, assumed: Assumptions, events: Events | None = None) -> SolvedModel:
        scan, beliefs = self._switching.analogue, self.memory.tracked
        return await self._models.solve(self._again(), scan, assumed, self._options, self._cold, beliefs, events)

    async def _refit(self, like: SolvedModel, options: Options, beliefs: Beliefs, scan: Measurements) -> SolvedModel:
        return await self._models.solve(self._again(), scan, like.model.assumptions, options, True, beliefs)

    def _again(self) -> Tree:
        return cast(Tree, Again(self._tree, number)) if (number := next(self._numbers)) else self._tree
