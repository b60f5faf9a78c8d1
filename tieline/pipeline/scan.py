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
from tieline.model_errors.topology_errors import with_statuses
from tieline.network.bus_branch import Assumptions
from tieline.network.parameters import Belief, Parameter
from tieline.network.switching import Switching
from tieline.pipeline.external_network import External
from tieline.pipeline.limits import within_limits
from tieline.pipeline.model_cache import Attempt, Workbench
from tieline.pipeline.model_error_results import concluded, parameter_findings
from tieline.pipeline.model_error_search import Inquiry, Outcome

Beliefs = Mapping[Parameter, Belief]


class Study:
    """`beliefs` in the tracked parameters begin as priors and end as estimates: a Kalman filter for constants."""

    def __init__(
        self, tree: Tree, workbench: Workbench, switching: Switching, options: Options, cold: bool, beliefs: Beliefs
    ) -> None:
        self._tree, self._workbench, self._switching = tree, workbench, switching
        self._options, self._cold, self._numbers, self.beliefs = options, cold, count(), beliefs

    async def run(self, assumptions: Assumptions, unknown_statuses: bool) -> Share:
        tree, options, switching = self._tree, self._options, self._switching
        testing, correcting = options.bad_data != "off", options.bad_data != "report"
        first = await self._estimate(assumptions)
        outcome = Outcome(first, first)
        if inquiring := first.evidence and (unknown_statuses or (testing and first.evidence.troubled)):
            inquiry = Inquiry(tree, switching, self._estimate, options.parameters)
            outcome = await inquiry.hold(first, unknown_statuses, testing)

        final = free = outcome.best if correcting else outcome.uncorrected
        if options.limits and free.share.converged:
            refit = partial(self._refit, free, replace(options, bad_data="off", parameters="off"), self.beliefs)
            final = await within_limits(tree, free, switching.analogue, refit)
            outcome.best = final if outcome.best is free else outcome.best
            outcome.uncorrected = final if outcome.uncorrected is free else outcome.uncorrected
        share = concluded(outcome, switching.analogue, correcting) if inquiring else final.share

        if options.parameters == "track" and share.converged:
            tracked = parameter_findings(outcome.best, list(self.beliefs), {}, adopted=True)
            share = replace(share, findings=tracked + share.findings)
            # At a limit a parameter has no variance, and as a belief it could never leave.
            self.beliefs = {
                one: free.changes[one] for one in [*self.beliefs, *outcome.parameters] if one in free.changes
            }
        if options.fill != "off" and share.converged:
            share = await self._fill(final, share)
        closed = outcome.best.model.assumptions.closed
        return with_statuses(share, switching, closed, list(outcome.wrong), outcome.undetermined)

    async def _fill(self, final: Attempt, share: Share) -> Share:
        scan = self._switching.analogue
        plain = Options(self._options.method, bad_data="off", uncertainty=False, parameters="off")
        fixed = {one: Belief(belief.change, 0.0) for one, belief in final.changes.items()}
        # A robust estimator leaves no evidence, and so no record of what is dead.
        evidence = final.evidence or (await self._refit(final, plain, {}, scan)).evidence
        assert evidence
        external = External(final.model, share, evidence.coverage.dead)
        return await external.fill(self._tree, scan, self._options, partial(self._refit, final, plain, fixed))

    async def _estimate(self, assumed: Assumptions) -> Attempt:
        scan = self._switching.analogue
        return await self._workbench.attempt(self._again(), scan, assumed, self._options, self._cold, self.beliefs)

    async def _refit(self, like: Attempt, options: Options, beliefs: Beliefs, scan: Measurements) -> Attempt:
        return await self._workbench.attempt(self._again(), scan, like.model.assumptions, options, True, beliefs)

    def _again(self) -> Tree:
        return cast(Tree, Again(self._tree, number)) if (number := next(self._numbers)) else self._tree
