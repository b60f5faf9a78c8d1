"""The results that a node has published, kept within limits."""

import json
import math
import sqlite3
import time
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from tieline.formats.result_tables import RESULT_TABLES
from tieline.model.result import BusEstimates, Finding, Noise, Result, Round, Traffic
from tieline.service.storage.blobs import as_table, pack_columns, pack_document, unpack_columns, unpack_document
from tieline.service.storage.database import Database

_BLOBS = ", ".join(["by_round", "findings", *RESULT_TABLES])
_WHOLE = f"SELECT published, newest, summary, {_BLOBS} FROM results"
_LATEST = "SELECT number FROM results WHERE newest ORDER BY number DESC LIMIT 1"


@dataclass(frozen=True, eq=False)
class Published:
    """A result with its rounds. It is not `newest` if a run that took its readings later had already ended."""

    result: Result
    rounds: list[Round]
    newest: bool
    wall_time: float = field(default_factory=time.time)
    monotonic_time: float = field(default_factory=time.monotonic)

    @property
    def age_seconds(self) -> float:
        return time.monotonic() - self.monotonic_time

    def run_record(self) -> dict[str, Any]:
        return self.result.summary() | {"by_round": list(map(_round_record, self.rounds))}


class Retention(NamedTuple):
    runs: int
    seconds: float
    bytes: float


class Position(NamedTuple):
    """A result's place in the history's order: by its run's start, then by arrival."""

    started_ms: int
    number: int


class History:
    """Every call waits for the disk."""

    def __init__(self, database: Database, retention: Retention) -> None:
        self._database, self._retention = database, retention

    def add(self, published: Published) -> None:
        """Store a result in place of any of the same run, and drop the oldest that the limits leave no room for."""
        result = published.result
        blobs = [
            pack_document(list(map(_round_record, published.rounds))),
            pack_document(list(map(asdict, result.findings))),
            *(pack_columns(getattr(result, name).columns()) for name in RESULT_TABLES),
        ]
        started_ms = round(1000 * datetime.fromisoformat(result.time).timestamp())
        head = result.run, started_ms, published.wall_time, published.newest, json.dumps(result.summary())
        with self._database.write("history") as connection:
            # Room is made first, so that the new result takes the pages of the old and the file does not grow.
            if not connection.execute("DELETE FROM results WHERE run = ?", [result.run]).rowcount:
                self._make_room(connection, sum(map(len, blobs)), published)
            connection.execute(
                f"INSERT INTO results (run, started_ms, published, newest, summary, {_BLOBS}) "
                "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [*head, *blobs],
            )

    def latest(self) -> Published | None:
        return self._whole(f"number = ({_LATEST})")

    def find(self, run: str) -> Published | None:
        return self._whole("run = ?", run)

    def page(
        self, *, after: Position, before: Position, newest_first: bool, limit: int, bus: str | None
    ) -> tuple[list[dict[str, Any]], Position | None]:
        """Summaries strictly between two positions, and the last one's position if more follow it."""
        order = "DESC" if newest_first else "ASC"
        entries: list[dict[str, Any]] = []
        last = None
        with self._database.read() as cursor:
            for started_ms, number, summary, buses in cursor.execute(
                f"SELECT started_ms, number, summary, {'NULL' if bus is None else 'buses'} FROM results "
                "WHERE (started_ms, number) > (?, ?) AND (started_ms, number) < (?, ?) "
                f"ORDER BY started_ms {order}, number {order}",
                [*after, *before],
            ):
                if len(entries) == limit:
                    return entries, last
                entries.append(_summary(summary) | ({} if bus is None else {"bus": _bus_record(buses, bus)}))
                last = Position(started_ms, number)
        return entries, None

    def _whole(self, condition: str, *values: str) -> Published | None:
        with self._database.read() as cursor:
            if (row := cursor.execute(f"{_WHOLE} WHERE {condition}", values).fetchone()) is None:
                return None
        wall_time, newest, text, rounds, findings, *blobs = row
        summary = _summary(text)
        del summary["format"]
        summary["traffic"] = Traffic(**summary["traffic"])
        summary["noise"] = Noise(**summary["noise"])
        summary["objective"] = math.nan if summary["objective"] is None else summary["objective"]
        for (name, kind), blob in zip(RESULT_TABLES.items(), blobs, strict=True):
            summary[name] = as_table(kind, unpack_columns(blob))
        result = Result(**summary, findings=[Finding(**entry) for entry in unpack_document(findings)])
        # If the clock has been set back since, the result must not pass for a fresh one.
        monotonic_time = time.monotonic() - abs(time.time() - wall_time)
        by_round = [Round(**entry) for entry in unpack_document(rounds)]
        return Published(result, by_round, bool(newest), wall_time, monotonic_time)

    def _make_room(self, connection: sqlite3.Connection, size: int, coming: Published) -> None:
        """Drop results from the oldest on. The latest estimate stays until another takes its place."""
        limits = self._retention
        (last,) = connection.execute("SELECT max(number) FROM results").fetchone()
        (kept,) = (None if coming.newest else connection.execute(_LATEST).fetchone()) or (None,)
        oldest = "SELECT number, published FROM results WHERE number IS NOT ? ORDER BY number LIMIT 1"
        while row := connection.execute(oldest, [kept]).fetchone():
            number, published = row
            within = last - number + 1 < limits.runs and coming.wall_time - published <= limits.seconds
            if within and _bytes_in_use(connection) + size <= limits.bytes:
                return
            connection.execute("DELETE FROM results WHERE number = ?", [number])


def _summary(text: str) -> dict[str, Any]:
    """Release 0.1.0 stored no `noise`, and always took the sigmas as stated."""
    summary: dict[str, Any] = json.loads(text)
    summary.setdefault("noise", asdict(Noise()))
    return summary


def _bytes_in_use(connection: sqlite3.Connection) -> int:
    pages, free, size = (
        connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * size)


def _bus_record(blob: bytes, bus: str) -> dict[str, Any] | None:
    """None for a result from before the area had this bus."""
    columns = unpack_columns(blob)
    rows = np.flatnonzero(columns["id"] == bus)
    records = as_table(BusEstimates, {name: values[rows] for name, values in columns.items()}).records()
    return records[0] if records else None


def _round_record(entry: Round) -> dict[str, Any]:
    """A run that diverges has steps that JSON cannot hold."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in vars(entry).items()
    }
