"""What an area works out alone before the iteration: what it can see, which meters are bad, and where to start.

The paper assumes that each area is observable, and proposes that each test its own meters (section IV).
"""

from dataclasses import dataclass, replace

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.search import EventSearch
from tieline.bad_data.verdicts import Assessment, Verdicts
from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Alone
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding
from tieline.model.wording import listed
from tieline.network.layout import Layout
from tieline.numerics.arrays import Codes, Flags, Floats
from tieline.observability.analysis import observe
from tieline.observability.coverage import Coverage, Suggestions
from tieline.observability.rank_model import RankModel
from tieline.wls.problem import Problem
from tieline.wls.solver import WlsSolver
from tieline.wls.start import prepare_boundary

# In radians and per unit: close enough for normalised residuals.
_TESTING_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Screening:
    """It holds for as long as the same meters are `usable`, and the same buses are live."""

    layout: Layout
    usable: Flags
    boundary: Boundary
    rank_model: RankModel
    coverage: Coverage

    @classmethod
    async def of(cls, layout: Layout, usable: Flags, life: Codes) -> "Screening":
        alone, model = Alone(layout.network.area.name), RankModel(layout)
        boundary = await prepare_boundary(alone, layout)
        coverage = await observe(alone, boundary, model, usable, life)
        # What this area would need alone is not what the whole grid needs.
        return cls(layout, usable, boundary, model, replace(coverage, suggestions=Suggestions()))

    async def test(
        self, scan: Measurements, target: Floats, sigma: Floats, options: Options
    ) -> tuple[Problem, Assessment]:
        """The problem without the bad meters, and verdicts from the area's own least-squares estimate."""
        layout, coverage, gaps = self.layout, self.coverage, self._gaps(scan, sigma)
        problem = Problem.of(layout, self.boundary, coverage.held, target, sigma, coverage.used)
        if options.bad_data == "off":
            verdicts = Verdicts.of(coverage.used, coverage.critical)
            return problem, Assessment(layout, coverage, verdicts, 0, gaps, objective=0.0)
        solver, options = self._solver(), replace(options, uncertainty=False, noise="stated")
        search = EventSearch(solver, await solver.solve_cold(problem), self.rank_model, coverage, options)
        own = await assess(search, scan)
        # One chi-square test of all areas' sums replaces theirs, whose false alarms would add up.
        findings = [finding for finding in own.findings if finding.kind not in ("poor_fit", "not_converged")]
        detected = bool(own.verdicts.flagged.any())
        return search.estimate.problem, own._replace(bad_data_detected=detected, findings=findings + gaps)

    async def start(self, problem: Problem) -> Floats:
        """Angles and magnitudes from the linear model, which unlike a flat start carries the phase shifts."""
        state = (await self._solver().start(problem)).state
        return np.stack([state[:, 0], np.exp(state[:, 1])], axis=1)

    def _solver(self) -> WlsSolver:
        return WlsSolver(Alone(self.layout.network.area.name), "normal", _TESTING_TOLERANCE)

    def _gaps(self, scan: Measurements, sigma: Floats) -> list[Finding]:
        """What the method has to leave out."""
        area, meters, coverage = self.layout.network.area, self.layout.meters, self.coverage
        usable, findings = self.usable, []
        if len(ids := scan.id[(sigma < np.inf) & ~usable]):
            message = (
                f"{listed('meter', 'meters', ids)} took no part: a fast decoupled estimator takes only p, q, vm and "
                "va, with a sigma above 0; method exact takes them all"
            )
            findings.append(Finding("unsupported_meter", ids[0], message))

        buses = area.grid.buses.id[area.own & ~coverage.dead & ~coverage.magnitude_known]
        idle = scan.id[usable & meters.alive(coverage.dead) & ~coverage.used]
        gaps = [f"its own meters do not determine {listed('bus', 'buses', buses)}"] if len(buses) else []
        if len(idle):
            gaps.append(f"{listed('meter', 'meters', idle)} took no part, for reaching buses that it cannot determine")
        if gaps:
            message = (
                f"area {area.name} is not observable alone: {', and '.join(gaps)}; "
                "method exact does not need an area to be"
            )
            findings.append(Finding("unobservable_alone", area.name, message))
        return findings
