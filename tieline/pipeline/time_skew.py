"""Areas whose readings describe different moments."""

import math

import numpy as np

from tieline.distributed.reductions import total
from tieline.distributed.tree import Tree
from tieline.model.measurements import Measurements
from tieline.model.result import Finding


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
