"""One scan as the page shows it, and as the terminal's line tells it."""

from dataclasses import dataclass
from typing import Any

from tieline.console.demo.judging import judged
from tieline.console.demo.messages import opened_up
from tieline.console.demo.visit import Run
from tieline.experiments.raw_readings import why_too_small
from tieline.simulation.field import Field, Moment

_MOST_FINDINGS = 30


@dataclass(frozen=True)
class ScanView:
    """`view` is fit for JSON. Its `groups` come largest first."""

    view: dict[str, Any]

    @property
    def point(self) -> dict[str, Any]:
        """The worst group's errors."""
        groups = self.view["groups"]
        return {"number": self.view["number"]} | {
            key: max((group[key] for group in groups if group[key] is not None), default=None)
            for key in ("error_to_truth", "error_to_central")
        }

    def __str__(self) -> str:
        view = self.view
        when = f"  {view['clock']}  load {view['load']:.0%}" if view["clock"] else ""
        first, *others = [_line(group) for group in view["groups"]] or ["no estimate"]
        return "\n  ".join([f"scan {view['number']}{when}  {first}", *others, *view["troubles"]])


def outcome_of(
    field: Field,
    number: int,
    revision: int,
    moment: Moment | None,
    runs: list[Run],
    links: list[dict[str, Any]],
    troubles: list[str],
) -> ScanView:
    """Without a `moment`, the field had no power flow."""
    runs = sorted(runs, key=lambda run: -len(run.record["areas"]))
    results = {name: result for run in runs for name, result in run.results.items()}
    sent = {name: messages for run in runs for name, messages in run.sent.items()}
    traffic = (sum(run.record["traffic"][key] for run in runs) for key in ("messages", "bytes"))
    return ScanView(
        {
            "number": number,
            "revision": revision,
            "clock": moment and moment.clock,
            "load": moment and moment.load,
            "groups": [judged(field, moment, run) for run in runs] if moment else [],
            "areas": {name: _area(result) for name, result in results.items()},
            "sent": {name: opened_up(field, moment, name, sent[name]) for name in sent} if moment else {},
            "too_small": why_too_small(field.grid, True, len(field.plan), *traffic),
            "links": links,
            "troubles": troubles,
        }
    )


def _area(result: dict[str, Any]) -> dict[str, Any]:
    """What the diagram and the findings need, without the thousands of good meters."""
    return {
        "buses": [_short(bus, "id", "observable", "vm_pu", "va_deg", "vm_sigma_pu") for bus in result["buses"]],
        "branches": [_short(branch, "id", "p_from_mw", "closed") for branch in result["branches"]],
        "findings": result["findings"][:_MOST_FINDINGS],
        "more_findings": len(result["findings"][_MOST_FINDINGS:]),
    }


def _short(row: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: round(row[key], 5) if isinstance(row[key], float) else row[key] for key in keys}


def _line(group: dict[str, Any]) -> str:
    line = f"{group['verdict']}  {group['rounds']} rounds  {group['traffic']['bytes'] / 1000:.1f} kB"
    line += f"  {1000 * group['seconds']:.0f} ms"
    return line if group["error_to_truth"] is None else f"{line}  off the truth by {group['error_to_truth']:.4f} p.u."
