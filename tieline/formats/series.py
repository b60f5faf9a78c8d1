"""A table's readings, grouped by their times into scans."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tieline.model.errors import InputError
from tieline.model.measurements import Measurements
from tieline.numerics.arrays import Floats, Integers

# Scans times meters. A sparse file could otherwise unfold into the square of its size.
MOST_READINGS = 100_000_000


@dataclass(frozen=True)
class Series:
    """`readings` has a table's rows, and `scan` numbers the scan of each from 0, in time order."""

    source: str
    readings: Measurements
    scan: Integers

    def __len__(self) -> int:
        return int(self.scan.max(initial=0)) + 1

    def scans(self) -> list[Measurements]:
        """Each scan has every meter, in one order. An absent meter did not report, but a status or a source holds."""
        if len(self) == 1:
            return [self.readings]
        readings, meter = self.readings, numbered(self.readings.id.tolist())
        plan = readings.take(np.unique(meter, return_index=True)[1])
        if len(self) * len(plan) > MOST_READINGS:
            cause = f"{len(self):,} scans of {len(plan):,} meters are beyond the limit of {MOST_READINGS:,} readings"
            raise InputError(f"{self.source}: {cause}; divide the file by time")
        is_status = plan.kind == "status"
        tells = ~is_status[meter] | ~(np.isnan(readings.value) | np.isinf(readings.sigma))
        order = np.argsort(self.scan, kind="stable")
        held, scans = np.full(len(plan), -1), []
        for rows in np.split(order, np.flatnonzero(np.diff(self.scan[order])) + 1):
            held[~is_status] = -1
            held[meter[rows[tells[rows]]]] = rows[tells[rows]]
            value, time = (np.where(held < 0, np.nan, column[held]) for column in (readings.value, readings.time))
            time[meter[rows]] = readings.time[rows]
            if (plan.source[meter[rows]] != readings.source[rows]).any():
                source = plan.source.copy()
                source[meter[rows]] = readings.source[rows]
                plan = plan.replace(source=source)
            scans.append(plan.with_readings(value, np.where(held < 0, plan.sigma, readings.sigma[held]), time))
        return scans

    def newest(self) -> Measurements:
        """Each meter's last row. A status keeps the last that tells its state."""
        if len(self) == 1:
            return self.readings
        readings, meter = self.readings, numbered(self.readings.id.tolist())
        silent = (readings.kind == "status") & (np.isnan(readings.value) | np.isinf(readings.sigma))
        order = np.lexsort((self.scan, ~silent, meter))
        return readings.take(order[np.diff(meter[order], append=-1) != 0])


def numbered(names: Sequence[str]) -> Integers:
    """Equal names get equal numbers, from 0 in the order in which they first appear."""
    number = {name: k for k, name in enumerate(dict.fromkeys(names))}
    return np.fromiter(map(number.__getitem__, names), np.int64, len(names))


def scan_numbers(meters: Sequence[str], time: Floats) -> Integers:
    """The scan of each row, or -1 for a row of a series that has no time.

    Meters are polled one after another, so the stamps of one scan may differ. A scan ends where a meter reports
    again, or at a pause of half the median interval between a meter's readings.
    """
    scan, timed = np.zeros(len(time), np.int64), np.flatnonzero(~np.isnan(time))
    stamps, stamp = np.unique(time[timed], return_inverse=True)
    if len(stamps) < 2:
        return scan
    meter = numbered(meters)[timed]
    order = np.lexsort((stamp, meter))
    again = (np.diff(meter[order]) == 0) & (np.diff(stamp[order]) > 0)
    earlier, later = stamp[order[:-1][again]], stamp[order[1:][again]]
    if not len(later):
        return scan
    pauses = np.diff(stamps, prepend=stamps[0]) >= np.median(stamps[later] - stamps[earlier]) / 2
    last_heard = np.full(len(stamps), -1)
    np.maximum.at(last_heard, later, earlier)
    start, starts = 0, np.zeros(len(stamps), np.int64)
    for k, (pause, heard) in enumerate(zip(pauses.tolist(), last_heard.tolist(), strict=True)):
        if pause or heard >= start:
            start, starts[k] = k, 1
    scan[:] = -1
    scan[timed] = np.cumsum(starts)[stamp]
    return scan
