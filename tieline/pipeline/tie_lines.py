"""Whether neighbours describe their tie lines alike.

Each area hashes its view of each border. One side adds the hash and the other takes it away, so the sum over a run
is zero while they agree, and nothing more is sent. Otherwise two rounds find the borders, and then the lines.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import msgspec
import numpy as np

from tieline.distributed.relay import pass_across
from tieline.distributed.tree import Message, Tree
from tieline.model.area import Area
from tieline.model.result import Finding
from tieline.network.bus_branch import Assumptions
from tieline.network.extra_states import PARAMETERS, SHUNT, Parameter
from tieline.numerics.arrays import Flags

_PARAMETERS = "r_pu", "x_pu", "g_pu", "b_pu", "g_from_pu", "b_from_pu", "tap", "shift_deg"
_OF_A_BRANCH = [name for name, (kind, _) in PARAMETERS.items() if kind != SHUNT]
_BASE_MVA = 100.0
# Two models of one line may be rounded differently.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-7


class Tie(Message, frozen=True):
    """A tie line, on 100 MVA, from its bus in the area whose name sorts first.

    `read` says that a reading gave `closed`. `unknown` names its parameters that are states.
    """

    id: str
    ends: tuple[str, str]
    parameters: tuple[float, float, float, float, float, float, float, float]
    closed: bool
    read: bool = False
    unknown: tuple[str, ...] = ()


class TieLines:
    def __init__(self, area: Area) -> None:
        self._area = area
        self._ties: defaultdict[str, dict[int, Tie]] = defaultdict(dict)
        for other, row, tie in _ties(area):
            self._ties[other][row] = tie
        self._hashed: tuple[Assumptions | None, dict[str, int]] = None, {}

    def checksum(self, own: Assumptions, members: Sequence[str]) -> float:
        digests, name = self._digests(own), self._area.name
        return float(sum(digest if name < other else -digest for other, digest in digests.items() if other in members))

    async def reconcile(self, tree: Tree, own: Assumptions, read: Flags) -> tuple[Assumptions, list[Finding]]:
        """The statuses and unknown parameters on which neighbours settle, and a finding for each difference.

        Each area keeps its own stored values. `read` flags the statuses that a reading gave.
        """
        name, digests = self._area.name, self._digests(own)
        theirs = await pass_across(tree, "borders", int, list(digests.items()))
        ties = {
            other: self._as_assumed(other, own, read)
            for other in tree.members
            if theirs.get(other) != digests.get(other)
        }
        sent = [(other, list(lines.values())) for other, lines in ties.items()]
        views = await pass_across(tree, "borders", list[Tie], sent)

        closed, unknown, findings = own.closed.copy(), set(own.unknown), []
        for other in (other for other in ties if other in views):
            rows = {tie.id: row for row, tie in ties[other].items()}
            for here, there in _paired(list(ties[other].values()), views[other]):
                sides = sorted([(name, here), (other, there)], key=lambda side: side[0])
                if here and there:
                    closed[rows[here.id]] = _agreed_status(here, there)
                    unknown |= {Parameter(one, rows[here.id]) for one in _OF_A_BRANCH if one in there.unknown}
                tie = here or there
                if tie and (cause := _difference(*sides[0], *sides[1])):
                    message = f"tie line {tie.id}, between buses {' and '.join(tie.ends)}, {cause}"
                    findings.append(Finding("tie_line_mismatch", tie.id, message))
        return Assumptions(closed, tuple(sorted(unknown))), findings

    def _digests(self, own: Assumptions) -> dict[str, int]:
        hashed = self._hashed
        if hashed[0] is None or not hashed[0].same_as(own):
            digests = {other: _digest(self._as_assumed(other, own, own.closed)) for other in self._ties}
            hashed = self._hashed = own, digests
        return hashed[1]

    def _as_assumed(self, other: str, own: Assumptions, read: Flags) -> dict[int, Tie]:
        unknown = set(own.unknown)
        return {
            row: msgspec.structs.replace(
                tie,
                closed=tie.closed and bool(own.closed[row]),
                read=bool(read[row]),
                unknown=tuple(one for one in _OF_A_BRANCH if (one, row) in unknown),
            )
            for row, tie in self._ties.get(other, {}).items()
        }


def _ties(area: Area) -> Iterator[tuple[str, int, Tie]]:
    """Each tie line, with its other area and its row. It is `closed` if both of its buses are in service."""
    buses, branches, scale = area.grid.buses, area.grid.branches, _BASE_MVA / area.grid.base_mva
    for row in np.flatnonzero(area.is_tie).tolist():
        a, b = branches.from_bus[row], branches.to_bus[row]
        impedance = complex(branches.r_pu[row], branches.x_pu[row]) * scale
        near, far = (branches.end_admittance[:, row] / scale).tolist()
        tap, shift = float(branches.tap[row]), float(branches.shift_deg[row])
        if buses.area[a] > buses.area[b]:
            a, b, impedance, near, far = b, a, impedance * tap**2, far / tap**2, near / tap**2
            tap, shift = 1 / tap, -shift
        extra, shift = near - far, 180 - (180 - shift) % 360
        parameters = impedance.real, impedance.imag, 2 * far.real, 2 * far.imag, extra.real, extra.imag, tap, shift
        live = bool(buses.in_service[a] and buses.in_service[b])
        other = buses.area[b if area.own[a] else a]
        yield other, row, Tie(branches.id[row], (buses.id[a], buses.id[b]), parameters, live)


def _digest(ties: dict[int, Tie]) -> int:
    """Forty bits, so that sums of them are exact as floats. Neighbours need not give a line the same id."""
    lines = sorted(
        (tie.ends, [f"{value + 0.0:.6g}" for value in tie.parameters], tie.closed, tie.unknown) for tie in ties.values()
    )
    return int.from_bytes(hashlib.sha256(msgspec.msgpack.encode(lines)).digest()[:5])


def _paired(ours: list[Tie], theirs: list[Tie]) -> Iterator[tuple[Tie | None, Tie | None]]:
    """Match lines by their ends and ids, then by their ends alone, in an order that is the same on both sides."""
    keys: list[Callable[[Tie], object]] = [lambda tie: (tie.ends, tie.id), lambda tie: tie.ends]
    ours, theirs = (sorted(side, key=lambda tie: (tie.parameters, tie.closed, tie.id)) for side in (ours, theirs))
    for key in keys:
        waiting: defaultdict[object, list[Tie]] = defaultdict(list)
        for tie in theirs:
            waiting[key(tie)].append(tie)
        unmatched = []
        for tie in ours:
            if waiting[key(tie)]:
                yield tie, waiting[key(tie)].pop(0)
            else:
                unmatched.append(tie)
        ours, theirs = unmatched, [tie for rest in waiting.values() for tie in rest]
    yield from [*((tie, None) for tie in ours), *((None, tie) for tie in theirs)]


def _agreed_status(one: Tie, two: Tie) -> bool:
    """Whether the line is closed. A reading outweighs a model, and between equals it is open."""
    return max(one, two, key=lambda tie: (tie.read, not tie.closed)).closed


def _difference(first: str, one: Tie | None, second: str, two: Tie | None) -> str:
    if not (one and two):
        has, lacks = (first, second) if one else (second, first)
        return f"is in the model of area {has}, but not in that of area {lacks}"
    parts = [
        f"has {name} {a:.6g} in area {first} and {b:.6g} in area {second}"
        for name, a, b in zip(_PARAMETERS, one.parameters, two.parameters, strict=True)
        if abs(a - b) > _ABSOLUTE + _RELATIVE * max(abs(a), abs(b))
    ]
    if parts:
        parts[-1] += f" (on {_BASE_MVA:g} MVA, from bus {one.ends[0]})"
    if one.closed != two.closed:
        says = [
            f"{'closed' if tie.closed else 'open'} in the {'readings' if tie.read else 'model'}" for tie in (one, two)
        ]
        taken = "closed" if _agreed_status(one, two) else "open"
        parts.append(f"is {says[0]} of area {first} and {says[1]} of area {second}, and was taken as {taken}")
    return "; it ".join(parts)
