"""`tieline linear`: an estimate of a network that is not a power grid."""

import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from tieline.cli.failures import NO_ESTIMATE
from tieline.cli.printing import MISSING, Column, counted, paragraph, say, table, warn
from tieline.model.options import Robust

if TYPE_CHECKING:
    from tieline.model.linear import LinearResult


def linear(
    network: Annotated[str, typer.Argument(metavar="NETWORK", help="A JSON file, or the bundled case sihag14.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, not as tables.")] = False,
    robust: Annotated[
        Robust, typer.Option(help="Look for bad readings, or for faulty sensors (greedy or relaxed).")
    ] = "off",
    threshold: Annotated[
        float | None, typer.Option(help="The misfit, in sigmas, that makes a reading bad or a sensor faulty.")
    ] = None,
    penalty: Annotated[float | None, typer.Option(help="Run plain ADMM with this penalty.")] = None,
    max_rounds: Annotated[int | None, typer.Option(help="Give up after so many rounds of ADMM.")] = None,
) -> None:
    """Estimate a linear network that is not a power grid.

    Each area brings its own H, readings and named states. The exit status is 0 if the estimate converged, 1 if
    there is none, and 2 for bad input.
    """
    from tieline.api.linear import estimate_linear

    result = estimate_linear(network, robust=robust, threshold=threshold, penalty=penalty, max_rounds=max_rounds)
    say(json.dumps(result.to_dict()) if as_json else _report(result))
    if not result.converged:
        warn("error: no estimate; the result's findings say why")
        raise typer.Exit(NO_ESTIMATE)
    if not result.observable:
        warn("warning: the readings do not determine some states, which have no values")
    if result.bad_data_detected:
        warn("warning: bad data was detected")


def _report(result: "LinearResult") -> str:
    cost = (
        f"{counted(len(result.areas), 'area')}, {counted(result.rounds, 'round')}, "
        f"{counted(result.traffic.messages, 'message')}, {counted(result.traffic.bytes, 'byte')}"
    )
    parts = [f"No estimate: {cost}"]
    if result.converged:
        freedom = counted(result.degrees_of_freedom, "degree")
        parts = [
            f"Converged: {cost}\nObjective {result.objective:.4g} on {freedom} of freedom",
            table([Column("state", result.states.id), _numbers("value", result.states.value)]),
        ]
        if len(doubted := result.sensors.take(result.sensors.verdict != "good")):
            names = [Column("area", doubted.area), Column("sensor", doubted.id), Column("verdict", doubted.verdict)]
            parts.append(table([*names, _numbers("reading", doubted.reading), _numbers("estimate", doubted.estimate)]))
    if result.findings:
        parts.append("\n".join(paragraph(finding.message, "- ") for finding in result.findings))
    return "\n\n".join(parts)


def _numbers(heading: str, values: Iterable[float]) -> Column:
    """By significant digits, since the units are the user's."""
    return Column(heading, [f"{value:#.6g}" if math.isfinite(value) else MISSING for value in values], 0)
