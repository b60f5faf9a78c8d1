"""The end of a run: the areas' totals go up, and the summary that every node publishes comes down."""

import math
from datetime import UTC, datetime, timedelta
from typing import Annotated

import msgspec

from tieline.distributed.tree import Message, Proceed
from tieline.mesh.session import Session
from tieline.mesh.wire import PROTOCOL, encode
from tieline.model.area import Area
from tieline.model.grid import natural_order
from tieline.model.options import Options
from tieline.model.result import Finding, Noise, Result, Round, Share, Traffic, no_estimate

# A noise's parts travel as whole millionths, in less than half the bytes of floats.
_MILLION, _MOST_MILLIONTHS = 10**6, 10**18
_Millionths = Annotated[int, msgspec.Meta(ge=0, le=_MOST_MILLIONTHS)]
_PackedNoise = tuple[_Millionths, _Millionths, _Millionths] | None


class Tally(Message, frozen=True, tag="ta"):
    """A subtree's totals. `references` names shared buses only, and `other_protocols` the peers of another version.

    `messages` and `sizes` go by round. Their last entries are all that no round accounts for: abandoned attempts, and
    waiting for slow peers. `times` are those of the oldest and newest areas' readings, if no survey has carried them.
    `noise` has the largest of each part, since areas that estimate alone differ. It is None for the default.
    """

    converged: bool
    observable: bool
    estimated: bool
    bad_data_detected: bool
    iterations: int
    objective: float
    degrees_of_freedom: int
    references: list[str]
    other_protocols: dict[str, int]
    messages: list[int]
    sizes: list[int]
    times: list[float]
    noise: _PackedNoise

    def has_entries(self, count: int) -> bool:
        return len(self.messages) == len(self.sizes) == count


class Closing(Message, frozen=True, tag="cl"):
    """`started` is in seconds since 1970."""

    tally: Tally
    missing_areas: list[str]
    started: Annotated[float, msgspec.Meta(ge=0, le=1e11)]
    seconds: float


async def count(session: Session, area: Area, share: Share, other_protocols: dict[str, int], time: float) -> Tally:
    """One half of a round: this subtree's totals. `time` is that of the area's readings, or NaN."""
    entries = len(session.rounds) + 2
    below = await session.from_children("tally", Tally, lambda _, tally: tally.has_entries(entries))
    messages, sizes = [entry.messages for entry in session.rounds], [entry.bytes for entry in session.rounds]
    own = Tally(
        share.converged,
        share.observable,
        bool(share.buses.island.any()),
        share.bad_data_detected,
        share.iterations,
        share.objective,
        share.degrees_of_freedom,
        [name for name in share.reference_buses if area.shared[area.grid.bus_row[name]]],
        {name: version for name, version in other_protocols.items() if name not in session.members},
        [*messages, session.account.messages - sum(messages)],
        [*sizes, session.account.bytes - sum(sizes)],
        [time] if session.presumed and not math.isnan(time) else [],
        _packed(share.noise),
    )
    if not below:
        return own
    parts = [own, *below]
    times = [time for part in parts for time in part.times]
    return Tally(
        all(part.converged for part in parts),
        all(part.observable for part in parts),
        any(part.estimated for part in parts),
        any(part.bad_data_detected for part in parts),
        max(part.iterations for part in parts),
        sum(part.objective for part in parts),
        sum(part.degrees_of_freedom for part in parts),
        [name for part in parts for name in part.references],
        {name: version for part in parts for name, version in part.other_protocols.items()},
        [sum(counts) for counts in zip(*(part.messages for part in parts), strict=True)],
        [sum(counts) for counts in zip(*(part.sizes for part in parts), strict=True)],
        [min(times), max(times)] if times else [],
        _packed(Noise(*map(max, *(vars(_unpacked(part.noise)).values() for part in parts)))),
    )


def _packed(noise: Noise) -> _PackedNoise:
    if noise == Noise():
        return None
    scale, admittance, timing = (round(min(_MOST_MILLIONTHS, part * _MILLION)) for part in vars(noise).values())
    return scale, admittance, timing


def _unpacked(packed: _PackedNoise) -> Noise:
    return Noise(*(part / _MILLION for part in packed or ()))


def all_rounds(session: Session, closing: Closing) -> list[Round]:
    """The whole tree's traffic. Each node can add the last round itself, as it is the same on every link."""
    if not (links := len(session.members) - 1):
        return list(session.rounds)
    *traffic, rest = zip(closing.tally.messages, closing.tally.sizes, strict=True)
    rounds = [
        Round(entry.stage, messages, size, entry.objective, entry.step)
        for entry, (messages, size) in zip(session.rounds, traffic, strict=True)
    ]
    if rest[0]:
        rounds.append(Round("overhead", *rest))
    # Any question will do, since its checksum is as long as another's.
    reply = encode(session.header(), Proceed())
    size = len(encode(session.header(), closing, reply)) + len(reply)
    return [*rounds, Round("publish", 2 * links, size * links)]


def result(run: str, options: Options, areas: list[str], closing: Closing, rounds: list[Round], share: Share) -> Result:
    tally, findings = closing.tally, list(share.findings)
    if tally.converged and not tally.estimated:
        findings.append(no_estimate("the meters determine no voltage"))
    findings += [
        Finding("missing_area", name, f"area {name} could not be reached, so its meters took no part")
        for name in closing.missing_areas
    ]
    for name in sorted(tally.other_protocols, key=natural_order):
        findings.append(_other_protocol(name, tally.other_protocols[name]))
    if closing.missing_areas and len(areas) == 1:
        alone = areas[0]
        findings.append(Finding("isolated", alone, f"area {alone} reached no other, and used only its own meters"))
    # On Windows `fromtimestamp` ends in the year 3000, before the times that a peer may send do.
    started = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=closing.started)
    return Result(
        run=run,
        time=started.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        method=options.method,
        estimator=options.estimator,
        converged=tally.converged and tally.estimated,
        observable=tally.observable,
        areas=areas,
        missing_areas=closing.missing_areas,
        reference_buses=sorted({*tally.references, *share.reference_buses}, key=natural_order),
        iterations=tally.iterations,
        rounds=sum(entry.messages > 0 for entry in rounds),
        seconds=closing.seconds,
        traffic=Traffic(sum(entry.messages for entry in rounds), sum(entry.bytes for entry in rounds)),
        objective=tally.objective if tally.estimated else math.nan,
        degrees_of_freedom=tally.degrees_of_freedom,
        bad_data_detected=tally.bad_data_detected,
        noise=_unpacked(tally.noise),
        buses=share.buses,
        branches=share.branches,
        measurements=share.measurements,
        findings=findings,
        parameters=share.parameters,
    )


def _other_protocol(name: str, version: int) -> Finding:
    cause = f"node {name} speaks version {version} of the peers' protocol, and this run's nodes speak {PROTOCOL}"
    remedy = "upgrade it" if version < PROTOCOL else "upgrade them"
    return Finding("other_protocol", name, f"{cause}, so it took no part; {remedy}")
