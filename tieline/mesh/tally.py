"""The end of a run: the areas' totals go up, and the summary that every node publishes comes down."""

import math
from datetime import UTC, datetime
from typing import Annotated

import msgspec

from tieline.distributed.tree import Message, Proceed
from tieline.mesh.session import Session
from tieline.mesh.wire import encode
from tieline.model.area import Area
from tieline.model.grid import natural_order
from tieline.model.options import Options
from tieline.model.result import Finding, Result, Round, Share, Traffic, no_estimate


class Tally(Message, frozen=True):
    """A subtree's totals. `references` names shared buses only; `traffic` is (messages, bytes) by round.

    Its last entry is all that no round accounts for: abandoned attempts, and waiting for slow peers.
    """

    converged: bool
    observable: bool
    estimated: bool
    bad_data_detected: bool
    iterations: int
    objective: float
    degrees_of_freedom: int
    references: list[str]
    traffic: list[tuple[int, int]]


class Closing(Message, frozen=True):
    """`started` is in seconds since 1970."""

    tally: Tally
    areas: list[str]
    missing_areas: list[str]
    started: Annotated[float, msgspec.Meta(ge=0, le=1e11)]
    seconds: float


async def count(session: Session, area: Area, share: Share) -> Tally:
    """One half of a round: this subtree's totals."""
    rounds = len(session.rounds) + 2
    below = await session.from_children("tally", Tally, lambda _, tally: len(tally.traffic) == rounds)
    traffic = [(entry.messages, entry.bytes) for entry in session.rounds]
    messages, size = map(sum, zip(*traffic, strict=True))
    own = Tally(
        share.converged,
        share.observable,
        bool(share.buses.island.any()),
        share.bad_data_detected,
        share.iterations,
        share.objective,
        share.degrees_of_freedom,
        [name for name in share.reference_buses if area.shared[area.grid.bus_row[name]]],
        [*traffic, (session.account.messages - messages, session.account.bytes - size)],
    )
    if not below:
        return own
    parts = [own, *below]
    by_round = zip(*(part.traffic for part in parts), strict=True)
    return Tally(
        all(part.converged for part in parts),
        all(part.observable for part in parts),
        any(part.estimated for part in parts),
        any(part.bad_data_detected for part in parts),
        max(part.iterations for part in parts),
        sum(part.objective for part in parts),
        sum(part.degrees_of_freedom for part in parts),
        [name for part in parts for name in part.references],
        [(sum(m for m, _ in entries), sum(b for _, b in entries)) for entries in by_round],
    )


def all_rounds(session: Session, closing: Closing) -> list[Round]:
    """The whole tree's traffic. Each node can add the last round itself, as it is the same on every link."""
    if not (links := len(session.members) - 1):
        return list(session.rounds)
    rounds = [
        Round(entry.stage, messages, size, entry.objective, entry.step)
        for entry, (messages, size) in zip(session.rounds, closing.tally.traffic[:-1], strict=True)
    ]
    if (rest := closing.tally.traffic[-1])[0]:
        rounds.append(Round("overhead", *rest))
    size = sum(len(encode(session.header(), message)) for message in (closing, Proceed()))
    return [*rounds, Round("publish", 2 * links, size * links)]


def result(run: str, options: Options, closing: Closing, rounds: list[Round], share: Share) -> Result:
    tally, findings = closing.tally, list(share.findings)
    if tally.converged and not tally.estimated:
        findings.append(no_estimate("the meters determine no voltage"))
    findings += [
        Finding("missing_area", name, f"area {name} could not be reached, so its meters took no part")
        for name in closing.missing_areas
    ]
    if closing.missing_areas and len(closing.areas) == 1:
        alone = closing.areas[0]
        findings.append(Finding("isolated", alone, f"area {alone} reached no other, and used only its own meters"))
    started = datetime.fromtimestamp(closing.started, UTC)
    return Result(
        run=run,
        time=started.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        method=options.method,
        estimator=options.estimator,
        converged=tally.converged and tally.estimated,
        observable=tally.observable,
        areas=closing.areas,
        missing_areas=closing.missing_areas,
        reference_buses=sorted({*tally.references, *share.reference_buses}, key=natural_order),
        iterations=tally.iterations,
        rounds=sum(entry.messages > 0 for entry in rounds),
        seconds=closing.seconds,
        traffic=Traffic(sum(entry.messages for entry in rounds), sum(entry.bytes for entry in rounds)),
        objective=tally.objective if tally.estimated else math.nan,
        degrees_of_freedom=tally.degrees_of_freedom,
        bad_data_detected=tally.bad_data_detected,
        buses=share.buses,
        branches=share.branches,
        measurements=share.measurements,
        findings=findings,
        parameters=share.parameters,
    )
