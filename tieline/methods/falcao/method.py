"""One area's run: screen its own meters, meet the other areas, iterate, and report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.bad_data.chi_square import default_threshold, poor_fit
from tieline.bad_data.verdicts import Assessment
from tieline.distributed.tree import Tree, summed, total
from tieline.methods.falcao.diagonal import Diagonal
from tieline.methods.falcao.hierarchical import Hierarchical
from tieline.methods.falcao.hub import is_hub
from tieline.methods.falcao.local import LocalEstimator, decouples
from tieline.methods.falcao.schemes import Iterations, iterate
from tieline.methods.falcao.screening import Screening
from tieline.methods.last_run import Grounds, LastRun, from_one_run
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding
from tieline.network.admittances import Network


class _Check(NamedTuple):
    """Flags that are set anywhere once the areas have screened their meters."""

    changed: float
    trouble: float


class _Work(NamedTuple):
    """`links` is what the coupling rests on, besides the weights."""

    screening: Screening
    coupling: Hierarchical
    links: object


class Falcao:
    """One area's part in the basic algorithm."""

    constraints = Hierarchical

    def __init__(self, network: Network) -> None:
        self._network, self._last_run = network, LastRun[_Work](network)

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Assessment:
        layout, target, sigma, life = self._last_run.read(scan)
        usable = (sigma < np.inf) & (sigma > 0) & decouples(layout.meters)
        grounds = Grounds(list(tree.members), usable.tobytes() + life.tobytes())
        last, stale, tokens = self._last_run.take(grounds)
        screening = last.screening if last and not stale else await Screening.of(layout, usable, life)

        totals = await total(tree, "check", [screening.coverage.used.sum()], tokens)
        (meters,), last = totals.sums, last if from_one_run(*totals.peaks) else None
        threshold = options.threshold or default_threshold(int(meters))
        problem, own = await screening.test(scan, target, sigma, replace(options, threshold=threshold))

        links, tested = (is_hub(tree), sorted(tree.peers)), options.bad_data != "off"
        alike = last and links == last.links and np.array_equal(problem.weight, last.coupling.local.weight)
        same = last.coupling if last and alike else None
        local = same.local if same else LocalEstimator(layout, problem.weight, screening.coverage.held)
        trouble = self._trouble(local, tested and own.state is None)
        sums = [0 if trouble else own.objective, np.count_nonzero(problem.weight) - screening.coverage.rank]
        totals = await total(tree, "check", sums, _Check(not same, bool(trouble)))
        (objective, freedom), check = totals.sums, _Check(*totals.peaks)
        if check.trouble:
            return own._replace(steps=0).abandoned(trouble or "an area could not estimate from its own meters")
        # No approximation has touched the areas' own least-squares estimates.
        if tested and (misfit := poor_fit(objective, int(freedom), "the sum of the areas' own objectives")):
            own = own._replace(bad_data_detected=True, findings=own.findings + misfit)

        tracked = last.coupling.local.state if last and options.tracking and not cold else None
        local.state, local.target = await screening.start(problem) if tracked is None else tracked, target
        if same and not check.changed:
            coupling = same
        else:
            coupling = self.constraints(self._network, local, screening.coverage)
            await coupling.introduce(tree)
        iterations = await iterate(tree, coupling, options, tracked is not None)
        own = own._replace(coverage=coupling.coverage, steps=iterations.steps)
        if iterations.failure:
            return own.abandoned(iterations.failure)
        self._last_run.keep(tree, grounds, _Work(screening, coupling, links))
        return await _conclude(tree, coupling, own, iterations)

    def _trouble(self, local: LocalEstimator, no_estimate: bool) -> str | None:
        """Why this area cannot take part, if it cannot."""
        name = self._network.area.name
        if no_estimate:
            return f"area {name} found no estimate from its own meters alone; try method exact"
        if local.singular:
            return (
                f"the decoupled gain matrix of area {name} is singular, as when a branch has no reactance or sigmas "
                "differ vastly; try method exact"
            )
        return None


class FalcaoDiagonal(Falcao):
    """The distributed algorithm."""

    constraints = Diagonal


async def _conclude(tree: Tree, coupling: Hierarchical, own: Assessment, iterations: Iterations) -> Assessment:
    await coupling.fill_in(tree)
    local, findings = coupling.local, own.findings + coupling.findings(tree)
    fit, in_use = local.fit(), int(np.count_nonzero(local.weight))
    freedom = int(await summed(tree, "check", in_use - coupling.coverage.rank))
    if iterations.tracked is not None:
        message = f"this is one iteration on from the last estimate, and it moved by up to {iterations.tracked:.1e}"
        findings.append(Finding("tracked", None, message))
    if not any(finding.kind == "poor_fit" for finding in findings):
        advice = "method exact would tell whether the cause is a meter or this method's approximations"
        findings += poor_fit(iterations.objective, freedom, advice=advice)
    state, objective = local.logarithmic(), local.objective(fit)
    return own._replace(
        findings=findings, state=state, fit=fit, target=local.target, objective=objective, in_use=in_use
    )
