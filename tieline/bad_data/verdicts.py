"""The verdict on each meter, and all that a method concludes from a scan. Every method builds them here."""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.events import Evidence
from tieline.model.result import Finding, Noise, no_estimate
from tieline.network.layout import Layout
from tieline.network.meters import Fit
from tieline.numerics.arrays import Codes, Flags, Floats
from tieline.observability.coverage import Coverage
from tieline.wls.estimate import Estimate
from tieline.wls.residuals import Residuals

UNUSED, GOOD, CRITICAL, SUSPECT, BAD = range(5)
VERDICT_NAMES = np.array(["unused", "good", "critical", "suspect", "bad"], dtype=object)


class Verdicts(NamedTuple):
    """`error` is in per unit, and only for the bad and suspect meters."""

    code: Codes
    normalized: Floats | None = None
    error: Floats | None = None

    @classmethod
    def of(
        cls,
        used: Flags,
        critical: Flags | bool = False,
        suspect: Flags | bool = False,
        bad: Flags | bool = False,
        residuals: Residuals | None = None,
    ) -> "Verdicts":
        """A meter that is both bad and suspect is suspect. One whose residual cannot be normalised is critical."""
        code = used.astype(np.int8) + critical
        if residuals:
            code[np.isnan(residuals.normalized) & (residuals.scale > 0)] = CRITICAL
        code[bad], code[suspect] = BAD, SUSPECT
        if not residuals:
            return cls(code)
        error, rows = np.full(len(code), np.nan), np.flatnonzero((code >= SUSPECT) & ~np.isnan(residuals.normalized))
        error[rows] = residuals.error(rows)
        return cls(code, residuals.normalized, error)

    @property
    def flagged(self) -> Flags:
        return self.code >= SUSPECT


class Assessment(NamedTuple):
    """In per unit. Without a `state` there is no estimate. `objective` and `in_use` are this area's share."""

    layout: Layout
    coverage: Coverage
    verdicts: Verdicts
    steps: int
    findings: list[Finding]
    bad_data_detected: bool = False
    state: Floats | None = None
    fit: Fit | None = None
    target: Floats | float = np.nan
    objective: float = np.nan
    in_use: int = 0
    covariance: Floats | None = None
    evidence: Evidence | None = None
    noise: Noise = Noise()

    @classmethod
    def of(cls, estimate: Estimate, coverage: Coverage, verdicts: Verdicts, findings: list[Finding]) -> "Assessment":
        """The caller adds what depends on its estimator: the objective, the meters in use and the covariance."""
        problem, findings = estimate.problem, findings + estimate.caveats()
        known = cls(problem.layout, coverage, verdicts, estimate.steps, findings)
        return known._replace(state=estimate.state, fit=estimate.fit, target=problem.target)

    @classmethod
    def failed(cls, layout: Layout, coverage: Coverage, cause: str, steps: int = 0) -> "Assessment":
        return cls(layout, coverage, Verdicts.of(np.zeros_like(coverage.used)), steps, [no_estimate(cause)])

    def abandoned(self, cause: str) -> "Assessment":
        """No estimate, but what was found on the way."""
        verdicts = Verdicts(self.verdicts.code * self.verdicts.flagged)
        findings = [*self.findings, no_estimate(cause)]
        return Assessment(self.layout, self.coverage, verdicts, self.steps, findings, self.bad_data_detected)
