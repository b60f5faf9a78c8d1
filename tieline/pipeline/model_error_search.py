"""The search for topology and parameter errors: each suspect gets a full estimate, and the simplest explanation wins.

An explanation costs the objective that it leaves, plus the threshold squared for each meter or status that it calls
wrong (Monticelli, 2000, section VII.E). Switches that were merged away are made explicit near the trouble, so that
they can be suspected too (section VII.F).
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from tieline.distributed.tree import Tree, anywhere, total
from tieline.model.measurements import Measurements
from tieline.model.options import Parameters
from tieline.model.result import ParameterEstimates, Share
from tieline.model_errors.evidence import Evidence
from tieline.model_errors.hypotheses import HYPOTHESES, OF_A_BUS, STATUS
from tieline.model_errors.lagrange_multipliers import Suspect, nominate
from tieline.model_errors.parameter_errors import parameter_findings, price_of, rival_parameters
from tieline.model_errors.topology_errors import TopologyErrors, plainly_wrong, switches_near_bad_data
from tieline.network.bus_branch import Assumptions, BusBranchModel
from tieline.network.extra_states import Parameter
from tieline.network.switching import Switching
from tieline.pipeline.model_cache import SolvedModel
from tieline.wls.residuals import MARGIN

_MOST_TRIALS, _MOST_AT_ONCE, _MOST_UNKNOWN = 24, 4, 16
# The search ends after so many trials in a row that correct nothing.
_PATIENCE = 8
# Suspects with this share of the best one's reduction are tried together with it.
_RIVALS = 0.6

# Estimates the scan under other assumptions.
Solve = Callable[[Assumptions], Awaitable[SolvedModel]]


@dataclass(frozen=True, eq=False)
class Trial:
    """The numbers are the whole tree's. `unexplained` is a part of the `cost`, and `observable` counts buses."""

    solved: SolvedModel
    evidence: Evidence
    cost: float
    unexplained: float
    observable: int
    suspect: Suspect | None = None

    @property
    def assumptions(self) -> Assumptions:
        return self.solved.model.assumptions


@dataclass(eq=False)
class ModelErrors:
    """`best` has all that was corrected. Rows and parameters are this area's, and `any` speaks for all areas.

    `possible` are estimates with a parameter that may be wrong, where a few bad meters are as likely. `alike` are a
    parameter's rivals.
    """

    uncorrected: SolvedModel
    best: SolvedModel
    any: bool = False
    topology: TopologyErrors = field(default_factory=TopologyErrors)
    parameters: list[Parameter] = field(default_factory=list)
    alike: dict[Parameter, list[str]] = field(default_factory=dict)
    possible: list[tuple[SolvedModel, list[Parameter]]] = field(default_factory=list)

    def share(self, scan: Measurements, correcting: bool) -> Share:
        """With the findings. Unless it is `correcting`, the estimate stays the one from before the corrections."""
        best, share, tables = self.best, (self.best if correcting else self.uncorrected).share, []
        grid = best.model.stored.grid
        findings = list(self.topology.findings(grid.branches.id, best.model.assumptions.closed, correcting))
        for solved, parameters in [(best, self.parameters), *self.possible]:
            adopted = solved is best and correcting
            findings += parameter_findings(grid, solved.changes_of(parameters), self.alike, adopted)
            if solved.share is not share:
                listed = np.array([one in parameters for one in solved.changes], bool)
                tables.append(solved.share.parameters.take(listed))
        return replace(
            self.topology.without_guesses(share, scan),
            bad_data_detected=share.bad_data_detected or self.any,
            parameters=ParameterEstimates.concatenate([share.parameters, *tables]),
            findings=findings + share.findings,
        )


class ModelErrorSearch:
    def __init__(self, tree: Tree, switching: Switching, estimate: Solve, parameters: Parameters) -> None:
        self._tree, self._switching, self._estimate, self._wanted = tree, switching, estimate, parameters
        self._tried: set[tuple[int, int]] = set()
        self._trials = 0

    async def run(self, first: SolvedModel, unknown_statuses: bool, testing: bool) -> ModelErrors:
        errors, best = ModelErrors(first, first), await self._weigh(first)
        if unknown_statuses:
            best = await self._estimate_unknown_statuses(best, errors)
        errors.uncorrected = best.solved
        suspects = await self._suspects(best) if testing else []
        patience = _PATIENCE
        while suspects and self._trials < min(patience, _MOST_TRIALS):
            group = [suspect for suspect in suspects if suspect.reduction >= _RIVALS * suspects[0].reduction]
            if better := await self._judge(best, group, errors):
                best, errors.any, suspects = better, True, await self._suspects(better)
                patience = self._trials + _PATIENCE
            else:
                suspects = suspects[len(group) :]
        errors.best = best.solved
        return errors

    async def _estimate_unknown_statuses(self, best: Trial, errors: ModelErrors) -> Trial:
        """If both statuses fit, keep the stored one, unless some buses' voltages would rest on that guess."""
        own = [(1.0, STATUS, row) for row in self._switching.unknown.tolist()]
        suspects = await nominate(self._tree, best.solved.model.stored, own, _MOST_UNKNOWN)
        # A tie line's status may report at its other end.
        for suspect in compress(suspects, [not read for read in await self._read(suspects)]):
            trial = await self._try(best, suspect)
            clear = abs(trial.cost - best.cost) > MARGIN
            if trial.cost < best.cost if clear else trial.observable < best.observable:
                best = trial
            if suspect.element >= 0:
                (errors.topology.estimated if clear else errors.topology.undetermined).append(suspect.element)
        return best

    async def _judge(self, best: Trial, group: list[Suspect], errors: ModelErrors) -> Trial | None:
        """The estimate with one more thing corrected, if any of a group of suspects is worth its price."""
        price, of_status = best.evidence.threshold**2, [one for one in group if one.hypothesis == STATUS]
        statuses = [await self._try(best, one) for one in of_status[: 2 * _MOST_AT_ONCE]]
        self._trials += len(statuses)
        lowest = min((trial.cost for trial in statuses), default=math.inf)
        close = [trial for trial in statuses if trial.cost < lowest + MARGIN]
        bar = min(best.cost, lowest + price) - MARGIN
        if all(trial.evidence.failed_test for trial in close) and (found := await self._parameter(best, group, bar)):
            trial, cost = found
            freed = list(trial.assumptions.unknown[len(best.assumptions.unknown) :])
            errors.alike |= dict.fromkeys(freed, rival_parameters(trial.suspect, group) if trial.suspect else [])
            # A parameter that is hardly simpler than bad meters is reported, and not adopted.
            if self._wanted == "track" or (self._wanted == "find" and cost + price + MARGIN < best.cost):
                errors.parameters += freed
                return trial
            if self._wanted == "find":
                errors.possible.append((trial.solved, freed))
        elif lowest + price + MARGIN < best.cost:
            self._tried -= {(STATUS, trial.suspect.key) for trial in statuses if trial.suspect and trial not in close}
            return await self._choose_status(close, errors)
        return None

    async def _choose_status(self, close: list[Trial], errors: ModelErrors) -> Trial:
        """Of switches in series, one whose status is telemetered is the likeliest to be wrong."""
        rows = [trial.suspect.element for trial in close if trial.suspect]
        read = await self._read([trial.suspect for trial in close if trial.suspect])
        chosen = min(range(len(close)), key=lambda k: round(close[k].cost, 3) - 2 * read[k])
        others = [row for k, row in enumerate(rows) if k != chosen and row >= 0]
        errors.topology.rivals += others
        if rows[chosen] >= 0:
            errors.topology.wrong[rows[chosen]] = others
        return close[chosen]

    async def _read(self, suspects: list[Suspect]) -> list[float]:
        """Whether any area has a status that reports on each."""
        own = [suspect.element >= 0 and self._switching.read[suspect.element] for suspect in suspects]
        return (await total(self._tree, "model", peaks=own)).peaks

    async def _parameter(self, best: Trial, group: list[Suspect], bar: float) -> tuple[Trial, float] | None:
        """The trial whose cost, with the price of its parameters, is lowest and below `bar`."""
        prices = {one: price_of(HYPOTHESES[one.hypothesis], best.evidence.threshold) for one in group}
        suspects, found = [one for one in group if one.hypothesis != STATUS], None
        for suspect in sorted(suspects, key=lambda one: prices[one] - one.reduction)[:_MOST_AT_ONCE]:
            trial, self._trials = await self._try(best, suspect), self._trials + 1
            if trial.cost + prices[suspect] < bar:
                found = trial, (bar := trial.cost + prices[suspect])
                if not trial.evidence.failed_test:
                    break
        return found

    async def _suspects(self, best: Trial) -> list[Suspect]:
        """Likeliest first, by the stored area's rows."""
        if not best.evidence.failed_test:
            return []
        model, evidence = best.solved.model, best.evidence
        own = _stored_rows(model, evidence) + plainly_wrong(model, evidence, self._switching)
        zoomed = switches_near_bad_data(model, evidence)
        if await anywhere(self._tree, "model", len(zoomed)):
            closer = await self._estimate(replace(model.assumptions, zoomed=zoomed))
            own += _stored_rows(closer.model, closer.evidence) if closer.evidence else []
        suspects = await nominate(self._tree, model.stored, own, 4 * _MOST_TRIALS)
        return [suspect for suspect in suspects if (suspect.hypothesis, suspect.key) not in self._tried]

    async def _try(self, best: Trial, suspect: Suspect) -> Trial:
        self._tried.add((suspect.hypothesis, suspect.key))
        assumptions, row = best.assumptions, suspect.element
        if row >= 0 and suspect.hypothesis == STATUS:
            closed = assumptions.closed.copy()
            closed[row] = not closed[row]
            assumptions = replace(assumptions, closed=closed)
        elif row >= 0:
            freed = (Parameter(name, row) for name in HYPOTHESES[suspect.hypothesis])
            assumptions = replace(assumptions, unknown=tuple(dict.fromkeys([*assumptions.unknown, *freed])))
        trial = await self._weigh(await self._estimate(assumptions))
        # With no estimate to compare, any would win. One that contradicts meters, or loses buses in vain, must not.
        in_vain = trial.observable < best.observable and trial.evidence.failed_test
        rash = trial.unexplained > best.unexplained + MARGIN or in_vain
        return replace(trial, suspect=suspect, cost=math.inf if rash and best.cost == math.inf else trial.cost)

    async def _weigh(self, solved: SolvedModel) -> Trial:
        assert solved.evidence
        own = [solved.evidence.unexplained(), solved.share.buses.observable.sum()]
        unexplained, observable = (await total(self._tree, "model", own)).sums
        cost = solved.evidence.cost + unexplained if solved.share.converged else math.inf
        return Trial(solved, solved.evidence, cost, unexplained, int(observable))


def _stored_rows(model: BusBranchModel, evidence: Evidence) -> list[tuple[float, int, int]]:
    """An estimate's own suspects. A gauge stands for its switch, and a bus for its section with the largest shunt."""
    grid, own = model.stored.grid, []
    for reduction, hypothesis, _, element in (suspect for suspect in evidence.suspects if suspect.element >= 0):
        if hypothesis == OF_A_BUS:
            element = int(np.abs(grid.buses.shunt_mvar * (model.row == element)).argmax())
        elif element >= len(grid.branches):
            element = int(model.explicit[element - len(grid.branches)])
        own.append((reduction, hypothesis, element))
    return own
