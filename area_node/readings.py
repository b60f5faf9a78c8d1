"""The latest reading of each of an area's meters. A change is on the disk before any run can see it."""

import hashlib
import logging
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from area_node import store
from area_node.store import Held
from tieline.model.area import Area
from tieline.model.errors import InputError
from tieline.model.measurements import Measurements, survey
from tieline.model.wording import some_of
from tieline.numerics.arrays import Flags, Integers
from tieline.service.alarms import Condition
from tieline.service.storage.database import Database

MOST_METERS = 500_000

_log = logging.getLogger(__name__)


class TooManyError(InputError):
    """There are more readings than an area takes."""


@dataclass(frozen=True)
class Receipt:
    """`accepted` readings were taken, and the area now holds `meters`.

    `outdated` readings were older than those held, and left out. `restamped` ones lay in the future, and were
    given the time of their arrival.
    """

    accepted: int
    meters: int
    outdated: int
    restamped: int


class Readings:
    """Each change makes a new table, so a run keeps the one that it started with.

    A stored meter that no longer fits the area's model is a *misfit*: it stays stored, and no run sees it.
    """

    def __init__(self, area: Area, database: Database, skew_seconds: float) -> None:
        self.area, self._database, self._skew_seconds = area, database, skew_seconds
        self._changing = threading.Lock()
        held = store.load(database)
        self._adopt(held, _misfits(held.scan, area))

    def snapshot(self) -> Measurements:
        return self._usable

    def conditions(self) -> Iterator[Condition]:
        if names := self._misfit_names:
            yield Condition(
                "misfit_meters", None, f"stored meters do not fit the area's model, and are not used: {some_of(names)}"
            )

    def update(self, scan: Measurements, source: str) -> Receipt:
        """Add or update meters by id."""
        with self._changing:
            held, arrival = self._held, time.time()
            stamped, restamped = self._admit(scan, source, arrival)
            rows = _rows_in(held.scan, scan)
            # A new meter has the row -1. A held time in the future means that our own clock has been set back.
            before = np.append(np.where(self._misfit, np.nan, held.scan.time), np.nan)[rows]
            taken = ~((scan.time < before) & (before <= arrival + self._skew_seconds))
            count = int(taken.sum())
            if count:
                # A meter keeps its row, so that the estimator can keep the structure that it worked out.
                order = np.arange(len(held.scan))
                known, new = np.flatnonzero(taken & (rows >= 0)), np.flatnonzero(rows < 0)
                order[rows[known]] = len(held.scan) + known
                order = np.append(order, len(held.scan) + new)
                uploaded = np.append(held.uploaded, np.ones(len(scan), bool))[order]
                misfit = np.append(self._misfit, np.zeros(len(scan), bool))[order]
                self._commit(Held(_picked(held.scan, stamped, order), uploaded, held.file_digest), misfit, source)
            return Receipt(count, len(self._usable), len(scan) - count, restamped)

    def replace(self, scan: Measurements, source: str) -> Receipt:
        """Hold these readings and no others, however old they are."""
        with self._changing:
            scan, restamped = self._admit(scan, source, time.time())
            every = np.ones(len(scan), bool)
            self._commit(replace(self._held, scan=scan, uploaded=every), ~every, source)
            return Receipt(len(scan), len(scan), 0, restamped)

    def take_file(self, scan: Measurements, source: str) -> None:
        """If the folder's file has changed, it replaces the readings that came from it. Uploads all stay."""
        digest = hashlib.sha256(scan.plan + np.stack([scan.value, scan.sigma, scan.time]).tobytes()).digest()
        with self._changing:
            held, (scan, _) = self._held, self._admit(scan, source, time.time())
            if digest == held.file_digest:
                return
            uploads = held.scan.take(held.uploaded)
            overruled = _rows_in(uploads, scan) >= 0
            both = Measurements.concatenate([scan.take(~overruled), uploads])
            uploaded = np.arange(len(both)) >= len(both) - len(uploads)
            misfit = np.zeros(len(both), bool)
            misfit[uploaded] = self._misfit[held.uploaded]
            self._commit(Held(both, uploaded, digest), misfit, source)
        if held.file_digest:
            outcome = f"{int((~overruled).sum())} readings are taken, and {int(overruled.sum())} give way to uploads"
            _log.warning("%s has changed: %s", source, outcome)

    def _admit(self, scan: Measurements, source: str, arrival: float) -> tuple[Measurements, int]:
        """Refuse a meter at the far end of a tie line. Stamp readings with no time, and count those from the future."""
        grid = self.area.grid
        if foreign := [
            f"meter {scan.id[row]}: bus {scan.bus[row]} is in area "
            f"{grid.buses.area[grid.bus_row[scan.bus[row]]]}, and this is area {self.area.name}"
            for row in np.flatnonzero(~self.area.own_meters(scan))
        ]:
            raise InputError.listing(source, foreign)
        ahead = scan.time > arrival + self._skew_seconds
        stamps = np.where(np.isnan(scan.time) | ahead, arrival, scan.time)
        return scan.with_readings(scan.value, scan.sigma, stamps), int(ahead.sum())

    def _commit(self, held: Held, misfit: Flags, source: str) -> None:
        if len(held.scan) > MOST_METERS:
            raise TooManyError(f"{source}: the area would hold {len(held.scan)} meters, and its limit is {MOST_METERS}")
        store.save(self._database, held, self._held)
        self._adopt(held, misfit)

    def _adopt(self, held: Held, misfit: Flags) -> None:
        self._held, self._misfit = held, misfit
        self._misfit_names: list[str] = held.scan.id[misfit].tolist()
        self._usable = held.scan.take(~misfit) if self._misfit_names else held.scan


def _rows_in(held: Measurements, scan: Measurements) -> Integers:
    """Where each of the scan's meters is held, or -1."""
    if held.plan == scan.plan:
        return np.arange(len(scan))
    rows = {name: row for row, name in enumerate(held.id.tolist())}
    return np.array([rows.get(name, -1) for name in scan.id.tolist()], np.int64)


def _picked(held: Measurements, scan: Measurements, order: Integers) -> Measurements:
    """Rows of the two tables, counted on from one into the other."""
    columns = {name: np.append(values, getattr(scan, name))[order] for name, values in held.columns().items()}
    if held.plan == scan.plan:
        return held.with_readings(columns["value"], columns["sigma"], columns["time"])
    return Measurements(**columns)


def _misfits(scan: Measurements, area: Area) -> Flags:
    misfit = ~area.own_meters(scan)
    misfit[list(survey(scan, area.grid)[1])] = True
    return misfit
