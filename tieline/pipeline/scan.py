"""All the estimates that one scan may need: the first, then those that correct, limit and fill it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from typing import cast

from tieline.distributed.tree import Again, Tree
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Share
from tieline.model_errors.parameter_errors import parameter_findings
from tieline.network.bus_branch import Assumptions
from tieline.network.extra_states import Belief, Parameter
from tieline.network.switching import Switching
from tieline.pipeline.external_network import External
from tieline.pipeline.limits import within_limits
from tieline.pipeline.model_cache import ModelCache, SolvedModel
from tieline.pipeline.model_error_search import ModelErrors, ModelErrorSearch

Beliefs = Mapping[Parameter, Belief]


class ScanPipeline:
    """`beliefs` in the tracked parameters begin as priors and end as estimates: a Kalman filter for constants."""

    def __init__(
        self, tree: Tree, models: ModelCache, switching: Switching, options: Options, cold: bool, beliefs: Beliefs
    ) -> None:
        self._tree, self._models, self._switching = tree, models, switching
        self._options, self._cold, self._numbers, self.beliefs = options, cold, count(), beliefs

    async def run(self, assumptions: Assumptions, unknown_statuses: bool) -> Share:
        tree, options, switching = self._tree, self._options, self._switching
        testing, correcting = options.bad_data != "off", options.bad_data != "report"
        first = await self._estimate(assumptions)
        errors = ModelErrors(first, first)
        if searching := first.evidence and (unknown_statuses or (testing and first.evidence.failed_test)):
            search = ModelErrorSearch(tree, switching, self._estimate, options.parameters)
            errors = await search.run(first, unknown_statuses, testing)

        final = free = errors.best if correcting else errors.uncorrected
        if options.limits and free.share.converged:
            refit = partial(self._refit, free, replace(options, bad_data="off", parameters="off"), self.beliefs)
            final = await within_limits(tree, free, switching.analogue, refit)
            errors.best = final if errors.best is free else errors.best
            errors.uncorrected = final if errors.uncorrected is free else errors.uncorrected
        share = errors.share(switching.analogue, correcting) if searching else final.share

        if options.parameters == "track" and share.converged:
            grid = errors.best.model.stored.grid
            tracked = parameter_findings(grid, errors.best.changes_of(self.beliefs), {}, adopted=True)
            share = replace(share, findings=tracked + share.findings)
            # At a limit a parameter has no variance, and as a belief it could never leave.
            self.beliefs = free.changes_of([*self.beliefs, *errors.parameters])
        if options.fill != "off" and share.converged:
            share = await self._fill(final, share)
        return errors.topology.with_statuses(share, switching, errors.best.model.assumptions.closed)

    async def _fill(self, final: SolvedModel, share: Share) -> Share:
        scan = self._switching.analogue
        plain = Options(self._options.method, bad_data="off", uncertainty=False, parameters="off")
        fixed = {one: Belief(belief.change, 0.0) for one, belief in final.changes.items()}
        # A robust estimator leaves no evidence, and so no record of what is dead.
        evidence = final.evidence or (await self._refit(final, plain, {}, scan)).evidence
        assert evidence
        external = External(final.model, share, evidence.dead)
        return await external.fill(self._tree, scan, self._options, partial(self._refit, final, plain, fixed))

    async def _estimate(self, assumed: Assumptions) -> SolvedModel:
        scan = self._switching.analogue
        return await self._models.solve(self._again(), scan, assumed, self._options, self._cold, self.beliefs)

    async def _refit(self, like: SolvedModel, options: Options, beliefs: Beliefs, scan: Measurements) -> SolvedModel:
        return await self._models.solve(self._again(), scan, like.model.assumptions, options, True, beliefs)

    def _again(self) -> Tree:
        return cast(Tree, Again(self._tree, number)) if (number := next(self._numbers)) else self._tree
