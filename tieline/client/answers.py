"""What a node answers, as typed values. Keys and columns that a later node adds are left out."""

import math
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import msgspec

from tieline.formats.result_tables import RESULT_TABLES
from tieline.mesh.faults import Fault
from tieline.model.result import RESULT_FORMAT, BusEstimates, Finding, Result, Summary, Traffic
from tieline.model.table import Table

AnySummary = TypeVar("AnySummary", bound=Summary)
AnyTable = TypeVar("AnyTable", bound=Table)


@dataclass(frozen=True, eq=False)
class FinishedRun(Summary):
    """`findings` are those of the node's own result. A node of release 0.1.0 does not send them."""

    findings: list[Finding] | None = None


@dataclass(frozen=True, eq=False)
class LatestSummary(Summary):
    """`age_seconds` and `stale` are as the node saw them when it answered."""

    age_seconds: float
    stale: bool


@dataclass(frozen=True, eq=False)
class Estimate(LatestSummary, Result):
    """A node's latest result."""

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"age_seconds": self.age_seconds, "stale": self.stale}


@dataclass(frozen=True, eq=False)
class PastSummary(Summary):
    """`bus` is the one row that was asked for, if any."""

    bus: BusEstimates | None


@dataclass(frozen=True)
class Receipt:
    """Counts of the readings in an upload, and of the `meters` that the area now holds."""

    accepted: int
    meters: int
    outdated: int
    restamped: int


@dataclass(frozen=True)
class Link:
    """`state` is up, down or unknown, and `error` says why it is down."""

    peer: str
    state: str
    traffic: Traffic
    round_trip_seconds: float | None
    error: str | None
    fault: Fault


@dataclass(frozen=True)
class Alarm:
    """`state` is raised or cleared, and `since` is when it was raised, in ISO 8601 UTC."""

    kind: str
    element: str | None
    message: str
    state: str
    since: str


@dataclass(frozen=True)
class Event:
    """A `status` has the latest estimate, if any, and the alarms that stand. An `estimate` or an `alarm` has itself."""

    kind: str
    estimate: LatestSummary | None
    alarms: list[Alarm]


def read_summary(document: Any, kind: type[AnySummary]) -> AnySummary:
    if document["format"] != RESULT_FORMAT:
        raise ValueError(f"the result has format {document['format']}, and this release reads {RESULT_FORMAT}")
    objective = math.nan if document["objective"] is None else document["objective"]
    return msgspec.convert(document | {"objective": objective}, kind)


def read_result(document: Any) -> Result:
    return Result(**vars(read_summary(document, Summary)), **_lists(document))


def read_estimate(document: Any) -> Estimate:
    return Estimate(**vars(read_summary(document, LatestSummary)), **_lists(document))


def read_page(document: Any) -> tuple[list[PastSummary], str | None]:
    """A page of history, and the cursor of the next."""
    entries = []
    for entry in document["estimates"]:
        bus = _table(BusEstimates, [entry["bus"]]) if entry.get("bus") else None
        entries.append(PastSummary(**vars(read_summary(entry, Summary)), bus=bus))
    return entries, document["next"]


def read_event(kind: str, document: Any) -> Event | None:
    """None for a kind that this release does not know."""
    match kind:
        case "status":
            latest, alarms = document["estimate"], document["alarms"]
        case "estimate":
            latest, alarms = document, []
        case "alarm":
            latest, alarms = None, [document]
        case _:
            return None
    return Event(kind, read_summary(latest, LatestSummary) if latest else None, msgspec.convert(alarms, list[Alarm]))


def _lists(document: Any) -> dict[str, Any]:
    tables = {name: _table(kind, document[name]) for name, kind in RESULT_TABLES.items()}
    return tables | {"findings": msgspec.convert(document["findings"], list[Finding])}


def _table(kind: type[AnyTable], rows: list[dict[str, Any]]) -> AnyTable:
    """NumPy makes NaN of a null."""
    return kind.of(**{entry.name: [row[entry.name] for row in rows] for entry in fields(kind)})
