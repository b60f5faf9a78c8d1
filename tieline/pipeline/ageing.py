"""Readings that are too old to describe the grid."""

import math

import numpy as np

from tieline.model.measurements import Measurements
from tieline.model.result import Finding
from tieline.model.wording import listed


def aged(scan: Measurements, now: float, most_seconds: float, area: str) -> tuple[Measurements, list[Finding]]:
    """The scan in which old readings did not report. A status stands, since it is sent only when it changes."""
    if most_seconds == math.inf or not len(old := np.flatnonzero(scan.time < now - most_seconds)):
        return scan, []
    if not len(old := old[(scan.kind[old] != "status") & ~np.isnan(scan.value[old])]):
        return scan, []
    value = scan.value.copy()
    value[old] = np.nan
    message = f"{listed('meter', 'meters', scan.id[old])} had no reading in {most_seconds:g} s, and took no part"
    return scan.with_readings(value, scan.sigma, scan.time), [Finding("old_readings", area, message)]
