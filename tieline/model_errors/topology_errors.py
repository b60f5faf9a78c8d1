"""The `status` readings' place in an area's result."""

from dataclasses import replace

import numpy as np

from tieline.model.result import MeterEstimates, Share
from tieline.network.switching import Switching
from tieline.numerics.arrays import Flags


def with_statuses(
    share: Share, switching: Switching, closed: Flags, wrong: list[int], undetermined: list[int]
) -> Share:
    """Add them to the meters. `closed` is what was concluded; a status that says otherwise is suspect.

    It is bad on a branch whose status was found `wrong`.
    """
    if not len(switching.rows):
        return share
    scan = switching.scan.take(switching.rows)
    used = closed[switching.branch].astype(float)
    verdict = np.where(scan.value == used, "good", "suspect").astype(object)
    verdict[(verdict == "suspect") & np.isin(switching.branch, wrong)] = "bad"
    used[np.isin(switching.branch, undetermined)] = np.nan
    verdict[np.isnan(scan.value) | (scan.sigma == np.inf)] = "unused"
    statuses = MeterEstimates.of(id=scan.id, value=scan.value, estimate=used, verdict=verdict)
    order = np.argsort(np.concatenate([switching.others, switching.rows]))
    return replace(share, measurements=MeterEstimates.concatenate([share.measurements, statuses]).take(order))
