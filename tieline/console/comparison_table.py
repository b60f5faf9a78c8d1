"""A comparison in words and cells, the same for the terminal and the report."""

from typing import NamedTuple

from tieline.experiments.comparison import BYTES_A_READING, Comparison, MethodRun


class Heading(NamedTuple):
    name: str
    unit: str = ""
    numeric: bool = True


HEADINGS = [
    Heading("Method", numeric=False),
    Heading("Discloses", numeric=False),
    Heading("Result", numeric=False),
    Heading("To central", "p.u."),
    Heading("To truth", "p.u."),
    Heading("Rounds"),
    Heading("Messages"),
    Heading("Bytes"),
    Heading("Time", "s"),
]
MEANING = (
    "An error is the largest distance between two voltage phasors of a bus, once differing angle references are "
    "aligned. Each method runs once, from cold, with its defaults and all areas in one process, so its time has no "
    f"network delay. Raw meters cost {BYTES_A_READING} bytes each, and the central estimate needs them all."
)
_NOTHING = "-"


def setting(found: Comparison, source: str) -> str:
    route = "through a coordinator" if found.coordinator else "with no coordinator"
    areas = f"{found.areas:,} areas {route}, links {found.links}" if found.areas > 1 else "one area"
    return f"{found.buses:,} buses in {areas}; {found.meters:,} meters, {source}."


def cells(found: Comparison) -> list[list[str]]:
    """A row for each method, and a last one for sending every reading to one place."""
    raw = ["raw meters", "readings", *[_NOTHING] * 5, f"{found.raw_bytes:,}", _NOTHING]
    return [*map(_row, found.methods), raw]


def _row(entry: MethodRun) -> list[str]:
    traffic = [entry.rounds, entry.messages, entry.bytes] if entry.level else [None] * 3
    return [
        entry.method,
        entry.level or "readings",
        entry.status.replace("_", " "),
        *(_shown(error, ".1e") for error in (entry.error_to_central if entry.level else None, entry.error_to_truth)),
        *(_shown(count, ",") for count in traffic),
        _shown(entry.seconds, ".3f"),
    ]


def _shown(value: float | None, style: str) -> str:
    return _NOTHING if value is None else format(value, style)
