"""Readings that are too old to describe the grid, and areas whose readings describe different moments."""

import math

import numpy as np

from tieline.distributed.tree import Tree, total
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


def reading_time(scan: Measurements) -> float:
    """The median time of the readings that take part, or NaN."""
    times = scan.time[~np.isnan(scan.time + scan.value) & (scan.sigma < np.inf)]
    return float(np.median(times)) if len(times) else math.nan


async def skew_findings(tree: Tree, time: float, most_seconds: float) -> list[Finding]:
    """One for each area whose readings are further than `most_seconds` behind the newest area's."""
    own = [time if name == tree.name and not math.isnan(time) else -math.inf for name in tree.members]
    peaks = (await total(tree, "skew", peaks=own)).peaks
    times = {name: at for name, at in zip(tree.members, peaks, strict=True) if math.isfinite(at)}
    newest = max(times, key=times.__getitem__, default="")
    return [
        Finding(
            "time_skew",
            name,
            f"the readings of area {name} are {times[newest] - at:.1f} s older than those of area {newest}; "
            "check its telemetry, and both clocks",
        )
        for name, at in times.items()
        if times[newest] - at > most_seconds
    ]
