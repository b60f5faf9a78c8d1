"""A comparison in words and cells, the same for the terminal and the report."""

from typing import NamedTuple

from tieline.experiments.comparison import Comparison, Learnt, MethodRun
from tieline.experiments.raw_readings import BYTES_A_READING
from tieline.simulation.load_curve import DRIFT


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
BESIDE_RAW_HEADINGS = [
    Heading("Method", numeric=False),
    Heading("First scan", "x raw"),
    Heading("Next scan", "x raw"),
    Heading("Next scan", "bytes"),
    Heading("Next scan", "rounds"),
    Heading("Doubt left"),
    Heading("By the answer"),
]
MEANING = (
    "An error is the largest distance between two voltage phasors of a bus, once differing angle references are "
    "aligned. These figures are of a first scan, from cold, with all areas in one process, so a time has no "
    f"network delay. Raw meters cost {BYTES_A_READING} bytes each, and the central estimate needs them all."
)
_NOTHING = "-"
_GIVEN_AWAY = 0.1


def setting(found: Comparison, source: str) -> str:
    route = "through a coordinator" if found.coordinator else "with no coordinator"
    several = f"{found.areas:,} areas {route}, links {found.links}, resolution {found.resolution:g}"
    areas = several if found.areas > 1 else "one area"
    return f"{found.buses:,} buses in {areas}; {found.meters:,} meters, {source}."


def cells(found: Comparison) -> list[list[str]]:
    """A row for each method, and a last one for sending every reading to one place."""
    raw = ["raw meters", "readings", *[_NOTHING] * 5, f"{found.raw_bytes:,}", _NOTHING]
    return [*map(_row, found.methods), raw]


def beside_raw_cells(found: Comparison) -> list[list[str]]:
    """The same rows, with each method's bytes as a multiple of the raw readings', and its listener's doubt."""

    def times_raw(size: int | None) -> str:
        return _NOTHING if size is None or not found.raw_bytes else f"{size / found.raw_bytes:,.2f}"

    raw = [times_raw(found.raw_bytes)] * 2 + [f"{found.raw_bytes:,}", _NOTHING, *_doubts(found.raw_listener)]

    def row(entry: MethodRun) -> list[str]:
        if entry.level is None:
            return raw
        rounds, _, size = entry.next_scan or (None, None, None)
        first = "> " * (entry.status == "stopped") + times_raw(entry.bytes)
        return [first, times_raw(size), _shown(size, ","), _shown(rounds, ","), *_doubts(entry.listener or Learnt())]

    return [*([entry.method, *row(entry)] for entry in found.methods), ["raw meters", *raw]]


def beside_raw_meaning(found: Comparison) -> list[str]:
    """Paragraphs that go with `beside_raw_cells`."""
    scans = "A first scan also sets up what later ones reuse. " + (
        f"The next is a steady one, with fresh noise and each load moved by about {DRIFT:.1%}."
        if any(entry.next_scan for entry in found.methods)
        else "Only the first is shown: a next one is run only after a simulated scan that converged."
    )
    if note := found.raw_listener.note:
        listener = f"There is no listener's figure for area {found.area}: {note}."
    else:
        count = found.raw_listener.buses
        listener = (
            f"All other nodes together listen to area {found.area}'s first scan, knowing its model and each injection "
            f"to 20%. Their doubt is the median over {count:,} interior injection{'s' * (count > 1)}: 1 if they learn "
            "no more, and 0 if they learn the injection. The last column is what the published answer alone leaves."
        )
        if (found.raw_listener.doubt_left_by_answer or 0) < _GIVEN_AWAY:
            listener += " Here that is little: the voltages on the area's border all but fix what lies behind them."
    if any(entry.listener and entry.listener.worst_case for entry in found.methods):
        listener += (
            " Where a doubt has >=, the listener is granted the most that so many unrounded numbers could reveal."
        )
    return [*filter(None, [found.too_small]), scans, listener]


def _doubts(learnt: Learnt) -> list[str]:
    return [">= " * learnt.worst_case + _shown(learnt.doubt_left, ".2f"), _shown(learnt.doubt_left_by_answer, ".2f")]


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
