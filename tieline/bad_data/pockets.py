"""Pockets: the meters within two branches of a trouble's centre, with the rest of the grid as a fixed equivalent.

This is Monticelli's (2000) pocketing and zooming. A centre is a bus whose meters are *hotter* than any within two
branches of it, and its *core* is the buses within one. Neither depends on how the grid is divided. An area works out a
pocket that lies inside it alone. For one on a border, the areas that it reaches swap their parts, which name nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import Candidates, Columns, coarse
from tieline.bad_data.events import Kind
from tieline.bad_data.explanations import Pocket
from tieline.bad_data.linearisation import Linearisation
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.relay import pass_across
from tieline.distributed.tree import Array, Message, Tree, gather_largest, shaped
from tieline.model.result import Noise
from tieline.numerics.arrays import Flags, Floats, Indices, Integers, indices
from tieline.numerics.graphs import components
from tieline.wls.residuals import UNSEEN

# The most that an area puts into one pocket, that are solved for in one round, and that are on borders in one pass.
_MOST_METERS, _MOST_ROWS, _MOST_PARTS = 300, 600, 2000
# Under blur: the error that a border pocket's responses are refined to.
_REFINED = 1e-3
# In sigmas: a removed meter's error is taken as no more, or it would drown the others' digits.
_WILD = 1e4
_IN_USE, _EXACT, _CHECK, _REMOVED, _PINNED = range(5)


class Part(Message, frozen=True, tag="Pocket"):
    """An area's rows of one pocket. Each of `rows` is a weighted residual, a role, the size of the reading, and 1 if it
    is in the core, or 2 if it made the centre.

    `hat` is these rows of the pocket's H G^-1 H^T. `values` are the entries of the `columns`, at `places`.
    """

    level: float
    rows: Array
    hat: Array
    columns: Array
    places: Array
    values: Array

    def well_formed(self, size: int) -> bool:
        count, columns = self.rows.size // 4, self.columns.size // len(Columns._fields)
        return (
            shaped(self.rows, float, 4, count)
            and shaped(self.hat, float, count, size)
            and shaped(self.columns, float, len(Columns._fields), columns)
            and shaped(self.places, np.uint32, 2, self.values.size)
            and shaped(self.values, float, self.values.size)
            and bool((self.places < [[count], [columns]]).all())
        )


class Located(NamedTuple):
    """A pocket, whose rows at `places` are this area's `meters`. Of these, some are in the `core`.

    For each of its columns, `own` has the area's, or -1. `heat` is that of its centre, and `leader` the area's meter
    that made it one, if it has it.
    """

    pocket: Pocket
    meters: Integers
    places: Integers
    core: Flags
    own: Integers
    heat: float
    leader: Integers


class _Share(NamedTuple):
    """`rows` are the area's meters and then its checks."""

    level: int
    rows: Integers
    core: Flags
    leader: Integers


@dataclass(frozen=True, eq=False)
class Pockets:
    """`removed` meters are taken back where they are in a core, though `pinned` ones stay blamed whatever fits.

    `noise` is the one that tests allow for.
    """

    tree: Tree
    linear: Linearisation
    candidates: Candidates
    removed: Flags
    pinned: Flags
    noise: Noise
    shared_covariance: Floats

    async def around(self, heat: Floats) -> list[Located]:
        """Those of this area's, for the meters whose heat is above 0."""
        tree, linear, network = self.tree, self.linear, self.linear.layout.network
        bus, ends = linear.layout.meters.bus, network.ends
        # A level is a heat to a thousandth, and then a meter's key.
        steps = np.ceil(1000 * np.log1p(np.minimum(heat, 1e30))).astype(np.int64)
        levels = (steps << 32 | linear.layout.identities.meter) * (heat > 0)
        at_bus, place = np.zeros(network.size, np.int64), self._places()
        np.maximum.at(at_bus, bus, levels)
        (at_bus,) = await highest_by_group(tree, linear.elimination.boundary, place, at_bus)
        (within_one,) = await highest_by_group(tree, linear.elimination.boundary, place, _spread(at_bus, ends))
        within_two = np.zeros(network.size, np.int64)
        np.maximum.at(within_two, place, _spread(within_one, ends))
        centres = set(at_bus[(at_bus == within_two[place]) & (at_bus > 0)].tolist()) & set(levels.tolist())
        border = set(within_one[ends[:, network.area.is_tie]].ravel().tolist()) - {0}

        def share(level: int) -> _Share:
            return self._share(level, within_one == level, place, heat, levels)

        found = []
        for inside in map(share, sorted(centres - border)):
            part, own = self._part(inside, linear.elimination.products(self._jacobian(inside), self.shared_covariance))
            found.append(self._located([part], 0, inside, own, UNSEEN))
        if len(tree.members) > 1:
            shares = {level: share(level) for level in border}
            for batch in _batches(await self._sizes(shares, centres)):
                found += await self._on_borders(batch, shares)
        return found

    def _places(self) -> Integers:
        """Labels for the variables that are no distance apart: a switch's ends, and an element and its extra state."""
        network = self.linear.layout.network
        first, second = network.ends[:, network.closed & network.area.grid.branches.is_switch].astype(np.int64)
        if network.extras:
            site, extra, _ = self.linear.layout.meters.extra_terms
            extra, any_one = np.unique(extra, return_index=True)
            first = np.append(first, network.buses + extra)
            second = np.append(second, self.linear.layout.meters.site_bus[site[any_one]])
        return components(network.size, first, second)

    def _share(self, level: int, core: Flags, place: Integers, heat: Floats, levels: Integers) -> _Share:
        linear, ends = self.linear, self.linear.layout.network.ends
        bus, near = linear.layout.meters.bus, core[ends].any(axis=0)
        reached = np.zeros(len(core), bool)
        reached[place[core]] = reached[place[ends[:, near]]] = True
        silent = (linear.scale > 0) & linear.layout.meters.on_open_branch
        rows = np.flatnonzero(reached[place][bus] & (linear.in_use | silent | (self.removed & core[bus])))
        checks = np.flatnonzero(near & self.candidates.checked)
        if len(rows) > _MOST_METERS:
            rows, checks = rows[np.argsort(-heat[rows] - core[bus[rows]], kind="stable")[:_MOST_METERS]], checks[:0]
            core = core & False  # no branch has all of its meters here
        return _Share(
            level, np.append(rows, len(bus) + 2 * checks[:, None] + np.arange(2)), core, np.flatnonzero(levels == level)
        )

    def _jacobian(self, share: _Share) -> Floats:
        return np.asarray(self.candidates.rows[share.rows].toarray().reshape(len(share.rows), len(share.core), 2))

    def _part(self, share: _Share, hat: Floats) -> tuple[Part, Integers]:
        """With the area's columns that it has. An event must have an end in the core, unless it is a meter's."""
        linear, candidates, rows = self.linear, self.candidates, share.rows
        entries, meters = candidates.matrix[rows].tocoo(), rows[rows < len(self.removed)]
        own, column = np.unique(entries.col, return_inverse=True)
        table = Columns(*candidates.table[:, own])
        wanted = share.core[candidates.ends[:, own]].any(axis=0) | (table.kind < Kind.STATUS)
        wanted = np.where(table.kind == Kind.NOISE, self.noise.admittance_share > 0, wanted)
        taken = wanted[column]
        places = indices(np.stack([entries.row[taken], (np.cumsum(wanted) - 1)[column[taken]]]))
        role, size, focus = np.full((3, len(rows)), [[float(_CHECK)], [0.0], [0.0]])
        focus[: len(meters)] = share.core[linear.layout.meters.bus[meters]] + 1.0 * np.isin(meters, share.leader)
        out = np.where(self.pinned[meters], _PINNED, _REMOVED)
        role[: len(meters)] = np.select([linear.exact[meters], self.removed[meters]], [_EXACT, out], _IN_USE)
        size[: len(meters)] = coarse(np.abs(linear.timed[meters])) * (self.noise.timing_share > 0)
        own, facts = own[wanted], np.stack([candidates.residual[rows], role, size, focus])
        return Part(float(share.level), facts, hat, candidates.table[:, own], places, entries.data[taken]), own

    async def _sizes(self, shares: dict[int, _Share], centres: set[int]) -> dict[int, dict[int, int]]:
        """For each pocket on a border, how many rows each member has in it."""
        member = self.tree.members.index(self.tree.name)
        own = np.array([[level, member, len(share.rows), level in centres] for level, share in shares.items()], float)
        table = np.nan_to_num(await gather_largest(self.tree, "pockets", own.reshape(-1, 4), _MOST_PARTS))
        sizes: dict[int, dict[int, int]] = {int(level): {} for level in table[table[:, 3] > 0, 0]}
        for level, member, count, _ in sorted(table.clip(0, [2**53, 2**20, 4 * _MOST_METERS, 1]).astype(int).tolist()):
            if level in sizes and member < len(self.tree.members):
                sizes[level][member] = count
        return sizes

    async def _on_borders(self, sizes: dict[int, dict[int, int]], shares: dict[int, _Share]) -> list[Located]:
        tree, member = self.tree, self.tree.members.index(self.tree.name)
        right = np.zeros((sum(sum(counts.values()) for counts in sizes.values()), len(self.linear.voltage), 2))
        first, mine = 0, dict[int, tuple[slice, Floats]]()
        for level, counts in sizes.items():
            if member in counts:
                rows, at = self._jacobian(shares[level]), first + sum(n for k, n in counts.items() if k < member)
                right[at : at + len(rows)] = rows
                mine[level] = slice(first, first + sum(counts.values())), rows.reshape(len(rows), right[0].size)
            first += sum(counts.values())
        moves = await self.linear.elimination.responses(tree, "pockets", right, _REFINED)
        moves = moves.reshape(len(moves), 2 * len(self.linear.voltage))
        parts = {level: self._part(shares[level], rows @ moves[span].T) for level, (span, rows) in mine.items()}

        others = {k for level in mine for k in sizes[level]} - {member}
        sent = [(tree.members[k], [parts[level][0] for level in mine if k in sizes[level]]) for k in sorted(others)]
        received = await pass_across(tree, "pockets", list[Part], sent)
        found, unseen = [], _REFINED if tree.blur.resolution else UNSEEN
        for level, (part, own) in parts.items():
            counts, size = sizes[level], sum(sizes[level].values())
            theirs = {k: [part] if k == member else received.get(tree.members[k], []) for k in counts}
            joined = [one for k in counts for one in theirs[k] if one.level == level and one.well_formed(size)]
            if [len(one.hat) for one in joined] == list(counts.values()):
                found.append(self._located(joined, list(counts).index(member), shares[level], own, unseen))
        return found

    def _located(self, parts: list[Part], mine: int, share: _Share, own: Integers, unseen: float) -> Located:
        """Join the parts, and take the removed meters back, so that all explanations are compared on one footing."""
        residual, role, size, focus = np.hstack([part.rows for part in parts])
        hat, table = np.vstack([part.hat for part in parts]), np.hstack([part.columns for part in parts])
        order = np.lexsort(table[2::-1])
        new = np.diff(table[:3, order], prepend=-1).any(axis=0)
        column = np.empty(len(order), np.int64)
        column[order] = np.cumsum(new) - 1
        first = np.flatnonzero(new)
        # Either end of a tie line may know a reason to raise its price, or to lower its surcharge.
        lowest, highest = (Columns(*pick.reduceat(table[:, order], first, axis=1)) for pick in (np.minimum, np.maximum))
        columns = lowest._replace(price=highest.price)
        rows = np.cumsum([0, *(len(part.hat) for part in parts)])
        spans = np.split(column, np.cumsum([part.columns.shape[1] for part in parts]))
        matrix = np.zeros((len(residual), len(first)))
        for part, row, span in zip(parts, rows, spans, strict=False):
            matrix[row + part.places[0], span[part.places[1]]] = part.values

        hat, out = (hat + hat.T) / 2, np.flatnonzero(role >= _REMOVED)
        residual[out] = residual[out].clip(-_WILD, _WILD)
        back = np.linalg.solve(np.eye(len(out)) + hat[np.ix_(out, out)], hat[out]).T
        events, noise = columns.kind != Kind.NOISE, self.noise
        pocket = Pocket(
            residual - back @ residual[out],
            hat - back @ hat[out],
            role == _CHECK,
            role == _EXACT,
            focus,
            role >= _REMOVED,
            role == _PINNED,
            noise.meter_scale**2 + (noise.timing_share * size) ** 2,
            noise.admittance_share * matrix[:, ~events],
            matrix[:, events],
            Columns(*(values[events] for values in columns)),
            unseen,
        )
        own_columns, meters = np.full(len(first), -1), share.rows[share.rows < len(self.removed)]
        own_columns[spans[mine]] = own
        return Located(
            pocket,
            meters,
            rows[mine] + np.arange(len(meters)),
            share.core[self.linear.layout.meters.bus[meters]],
            own_columns[events],
            float(np.expm1((share.level >> 32) / 1000)),
            share.leader,
        )


def _spread(levels: Integers, ends: Indices) -> Integers:
    """The highest of each bus's own and its neighbours'."""
    spread = levels.copy()
    np.maximum.at(spread, ends.ravel(), levels[ends[::-1].ravel()])
    return spread


def _batches(sizes: dict[int, dict[int, int]]) -> Iterator[dict[int, dict[int, int]]]:
    batch, rows = dict[int, dict[int, int]](), 0
    for level, counts in sizes.items():
        if batch and rows + sum(counts.values()) > _MOST_ROWS:
            yield batch
            batch, rows = {}, 0
        batch[level], rows = counts, rows + sum(counts.values())
    if batch:
        yield batch
