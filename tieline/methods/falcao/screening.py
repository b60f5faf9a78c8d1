"""What an area works out alone before the iteration: what it can see, which meters are bad, and where to start.

The paper assumes that each area is observable, and proposes that each test its own meters (section IV).
"""

from dataclasses import replace

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.findings import listed
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Alone
from tieline.methods.falcao.local import decouples
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding
from tieline.network.layout import Layout
from tieline.numerics.compile import Numbers
from tieline.observability.analysis import observe, signs_of_life
from tieline.observability.coverage import Coverage, Suggestions
from tieline.observability.rank_model import RankModel
from tieline.pipeline.tables import SUSPECT, Assessment
from tieline.wls.phase_shifts import nominal_angles
from tieline.wls.solver import Fitting

# In radians and per unit: close enough for normalised residuals.
_TESTING_TOLERANCE = 1e-7


class Screening:
    """It holds for as long as the same meters report, and the same buses are live."""

    def __init__(self, layout: Layout, target: Numbers, sigma: Numbers) -> None:
        self.layout, self._alone = layout, Alone(layout.network.area.name)
        self._signs = _signs(layout, target, sigma)
        self._model = RankModel(layout.meters)
        self.coverage: Coverage
        self.fitting: Fitting

    def holds_for(self, target: Numbers, sigma: Numbers) -> bool:
        return all(map(np.array_equal, self._signs, _signs(self.layout, target, sigma)))

    async def cover(self) -> None:
        layout, alone = self.layout, self._alone
        boundary = await Boundary.build(alone, layout)
        layout.flat.unwind(await nominal_angles(alone, boundary, layout.network))
        coverage = await observe(alone, boundary, layout, self._model, *self._signs)
        # What this area would need alone is not what the whole grid needs.
        self.coverage = replace(coverage, suggestions=Suggestions())
        self.fitting = Fitting(layout, boundary, coverage.held)

    async def screen(self, scan: Measurements, target: Numbers, sigma: Numbers, options: Options) -> Assessment:
        """Verdicts from the area's own least-squares estimate. It leaves the weights to use in `fitting`."""
        fitting, coverage = self.fitting, self.coverage
        fitting.target = target
        fitting.weigh(sigma, coverage.used)
        if options.bad_data == "off":
            return Assessment(coverage.used.astype(np.int8) + coverage.critical, 0, objective=0.0)
        options = replace(options, uncertainty=False, tolerance=_TESTING_TOLERANCE)
        await fitting.start(self._alone, options.solver)
        converged = await fitting.solve(self._alone, options.precision, refresh=True)
        found = await assess(
            BadDataSearch(self._alone, fitting, self._model, coverage, sigma, options), scan, converged
        )
        # One chi-square test of all areas' sums replaces theirs, whose false alarms would add up.
        return replace(
            found,
            bad_data_detected=bool((found.verdict >= SUSPECT).any()),
            findings=[finding for finding in found.findings if finding.kind != "poor_fit"],
        )

    async def start(self) -> Numbers:
        """Angles and magnitudes from the linear model, which unlike a flat start carries the phase shifts."""
        await self.fitting.start(self._alone, "normal")
        return np.stack([self.fitting.state[:, 0], np.exp(self.fitting.state[:, 1])], axis=1)

    def findings(self, scan: Measurements, sigma: Numbers) -> list[Finding]:
        """What the method has to leave out."""
        area, meters, coverage = self.layout.network.area, self.layout.meters, self.coverage
        usable, findings = self._signs[0], []
        if len(ids := scan.id[(sigma < np.inf) & ~usable]):
            message = (
                f"{listed('meter', 'meters', ids)} took no part: a fast decoupled estimator takes only p, q, vm and "
                "va, with a sigma above 0; method exact takes them all"
            )
            findings.append(Finding("unsupported_meter", ids[0], message))

        live = meters.support.everywhere(~coverage.dead[meters.support.variable])[meters.site]
        buses = area.grid.buses.id[area.own & ~coverage.dead & ~coverage.magnitude_known]
        idle = scan.id[usable & live & ~meters.on_open_branch & ~coverage.used]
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


def _signs(layout: Layout, target: Numbers, sigma: Numbers) -> tuple[Numbers, Numbers]:
    """The meters that can take part, and what they say of each bus's being live."""
    reporting = sigma < np.inf
    return reporting & (sigma > 0) & decouples(layout.meters), signs_of_life(layout.meters, target, reporting)
