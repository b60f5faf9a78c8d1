"""Alarms. Each stands for as long as its condition holds, so none needs acknowledging or can be left behind."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

from tieline.formats.times import format_time
from tieline.model.result import COMMON_CAUSES, Result
from tieline.model.wording import some_of
from tieline.service.events import Events

AlarmKind = Literal[
    "stale_estimate",
    "no_estimate",
    "lost_peer",
    "missing_area",
    "lost_observability",
    "bad_data",
    "storage_failure",
    "misfit_meters",
]

_log = logging.getLogger(__name__)


class Condition(NamedTuple):
    """`kind` and `element` tell alarms apart. The message may change while one stands."""

    kind: AlarmKind
    element: str | None
    message: str


class Alarms:
    """Tells the log and the event streams when a condition begins, and when it ends."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._standing: dict[tuple[str, str | None], dict[str, Any]] = {}

    def update(self, conditions: Iterable[Condition], run: str | None) -> list[dict[str, Any]]:
        """Make these the alarms that stand, and list them, oldest first. `run` is the latest, for the log."""
        holding = {(condition.kind, condition.element): condition for condition in conditions}
        for ended in [key for key in self._standing if key not in holding]:
            self._announce(self._standing.pop(ended) | {"state": "cleared"}, run)
        for key, condition in holding.items():
            if key in self._standing:
                self._standing[key] = self._standing[key] | {"message": condition.message}
            else:
                since = format_time(round(time.time(), 3))
                self._standing[key] = condition._asdict() | {"state": "raised", "since": since}
                self._announce(self._standing[key], run)
        return list(self._standing.values())

    def _announce(self, alarm: dict[str, Any], run: str | None) -> None:
        self._events.send("alarm", alarm)
        extra = {"run": run, "alarm": alarm["kind"], "element": alarm["element"]}
        _log.warning("alarm %s: %s", alarm["state"], alarm["message"], extra=extra)


def conditions_of(result: Result) -> Iterator[Condition]:
    """What is wrong with a node's latest result, whatever its age."""
    if not result.converged:
        causes = [finding.message for finding in result.findings if finding.kind == "not_converged"]
        yield Condition("no_estimate", None, "; ".join(["the latest run did not converge", *causes[:1]]))
    for name in result.missing_areas:
        yield Condition("missing_area", name, f"the latest estimate lacks the meters of area {name}")
    if not result.observable:
        buses = result.buses.id[~result.buses.observable].tolist()
        place = f"in this area, at buses {some_of(buses)}" if buses else "though not at this node's buses"
        yield Condition("lost_observability", None, f"the meters leave voltages undetermined, {place}")
    if result.bad_data_detected:
        verdict = result.measurements.verdict
        meters = result.measurements.id[(verdict == "bad") | (verdict == "suspect")].tolist()
        place = f"bad or suspect in this area: {some_of(meters)}" if meters else "no meter of this node is blamed"
        causes = [finding.message for finding in result.findings if finding.kind in COMMON_CAUSES]
        yield Condition("bad_data", None, "; ".join(["the latest run detected bad data", *causes[:1], place]))
