"""Detection by the chi-square test and the normalised residuals (Monticelli, 2000, section VII)."""

import math
from functools import lru_cache

from scipy.special import chdtri, ndtri

from tieline.model.result import Finding

# The share of clean scans that may fail a test.
FALSE_ALARMS = 0.01


@lru_cache
def default_threshold(meters: int) -> float:
    """The level that the largest of so many normalised residuals passes in 1% of clean scans, at most."""
    return float(-ndtri(FALSE_ALARMS / 2 / max(meters, 1)))


def fails_chi_square(objective: float, freedom: int) -> bool:
    return bool(objective > chi_square_limit(freedom))


def poor_fit(objective: float, freedom: int, subject: str = "the objective", advice: str = "") -> list[Finding]:
    """A finding if the test fails. `subject` says which objective this is."""
    if not fails_chi_square(objective, freedom):
        return []
    message = f"{subject}, {objective:.1f}, is too high for {freedom} degrees of freedom (chi-square test at 1%)"
    return [Finding("poor_fit", None, f"{message}; {advice}" if advice else message)]


@lru_cache
def chi_square_limit(freedom: int) -> float:
    return float(chdtri(freedom, FALSE_ALARMS)) if freedom > 0 else math.inf
