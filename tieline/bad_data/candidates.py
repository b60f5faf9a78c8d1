"""Every event that could happen in an area, with its price, and the columns along which it would move the readings.

A price is minus twice the logarithm of how often the event happens, and so can be added to the objective. It is given
as a number of thresholds squared, one being the price of a bad meter, plus a surcharge in `MARGIN`s. The columns of an
event that has a physical range are scaled so that a size of 1 is its limit.

After the meters come two *checks* for each branch: the parts of its series current. A reversed status must bring them
to zero if it opens the branch, and to what the voltages drive if it closes it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tieline.bad_data.events import Change, Events, Kind, padded
from tieline.bad_data.idle_branches import ZERO, idle_branches
from tieline.bad_data.linearisation import Linearisation
from tieline.model.options import Parameters
from tieline.network.extra_states import CHARGING, FLOW_SCALE, IMPEDANCE, RATIO
from tieline.network.identities import transformers
from tieline.network.meters import POWER, Q
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers
from tieline.numerics.phasors import ANGLE
from tieline.observability.analysis import DEAD_BELOW
from tieline.wls.residuals import CLEARLY, Residuals

_PRICES = {
    Kind.METER: (1, 0),
    Kind.PAIR: (1.75, 0),
    Kind.DEAD: (1, 0.5),
    Kind.FROZEN: (1, 0.5),
    Kind.LATE: (1, 1.5),
    Kind.FAILED: (1.4, 0),
    Kind.ROTATED: (1, 0.2),
    Kind.STATUS: (1, 0.5),
    Kind.TAP: (1, 1.1),
    Kind.SHIFT: (1, 1.1),
    Kind.REACTANCE: (1, 2.1),
    Kind.IMPEDANCE: (2, 2.1),
    Kind.CHARGING: (1, 2.1),
    Kind.SHUNT: (1, 2.1),
    Kind.NOISE: (0, 0),
}
# What it adds to cut off a bus that has a voltage and no generator.
_UNFED = 5.0
# The limits of a tap's logarithm and a shift in radians, and those of a late reading, x, b and a shunt as shares.
_TAP, _SHIFT, _LATE, _REACTANCE, _CHARGING, _SHUNT = 0.2, 0.6, 0.5, 0.75, 2.0, 3.0
# The part of a status whose size must be 1.
WHOLE_CHARGING = 4
# In per unit.
_SHORT_LINE = 0.02j
# The fewest readings that make a source.
_SEVERAL = 3


class Columns(NamedTuple):
    """One row for each column. An event is a `key` and a `kind`, and has a column for each `part`.

    One that is `barred` can be a rival, but is never chosen.
    """

    key: Floats
    kind: Floats
    part: Floats
    price: Floats
    surcharge: Floats
    barred: Floats


@dataclass(frozen=True, eq=False)
class Candidates:
    """`matrix` has the columns of `table`. Each has an `element`, the buses at its `ends`, and the `unit` of its size.

    `rows` is the weighted Jacobian and `residual` the weighted residuals, both with the checks.
    """

    matrix: sparse.csr_array
    table: Floats
    element: Integers
    ends: Integers
    unit: Floats
    rows: sparse.csr_array
    residual: Floats
    # The branches whose checks this area supplies.
    checked: Flags


def _price(kind: Kind) -> Floats:
    return np.array(_PRICES[kind], float)[:, None]


def coarse(values: Floats) -> Floats:
    """Rounded to about 3%, which is all that a neighbour needs to know of a flow to allow for its noise."""
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(mantissa * 16) / 16, exponent))


def reads_zero(linear: Linearisation) -> Flags:
    return np.asarray(np.abs(linear.target * linear.scale) < ZERO)


def candidates(linear: Linearisation, residuals: Residuals, events: Events, parameters: Parameters) -> Candidates:
    listing = _Listing(linear, events)
    _meters(listing, residuals)
    _sources(listing)
    checks, currents, checked = _statuses(listing)
    _parameters(listing, parameters if events.changing else "off")
    row, column, value, table, element, ends, unit = (
        np.concatenate(part, axis=-1) for part in zip(*listing.parts, strict=True)
    )
    rows = sparse.vstack([linear.rows, checks], format="csr")
    matrix = sparse.csr_array((value, (row, column)), (rows.shape[0], len(element)))
    matrix.eliminate_zeros()
    return Candidates(matrix, table, element, ends, unit, rows, np.append(linear.weighted_residual, -currents), checked)


class _Listing:
    """Collects the columns. `tested` are the meters that an event may blame."""

    def __init__(self, linear: Linearisation, events: Events) -> None:
        self.linear, self.events, self.meters = linear, events, linear.layout.meters
        self.names, self.network = linear.layout.identities, linear.layout.network
        self.tested, self.still = (linear.scale > 0) & ~linear.exact, padded(events.still, len(self.meters)) > 0
        self.parts: list[tuple[Integers, Integers, Floats, Floats, Integers, Integers, Floats]] = []
        self._count, self._reach = 0, linear.by_terminal.tocoo()

    def add(
        self,
        kind: Kind,
        element: Integers,
        entries: tuple[Integers, Integers, Floats],
        part: Integers | int = 0,
        price: Floats | None = None,
        unit: Floats | float = 1.0,
    ) -> None:
        """A column for each element, which is a meter, a branch or a bus. `entries` are rows, columns and values."""
        if kind < Kind.STATUS:
            key, ends = self.names.meter[element], np.tile(self.meters.bus[element], (2, 1))
        elif kind == Kind.SHUNT:
            key, ends = self.names.bus[element], np.tile(element, (2, 1))
        else:
            key, ends = self.names.branch[element], self.network.ends[:, element].astype(np.int64)
        barred = self.among(self.events.barred, kind, element) | (kind >= Kind.STATUS and not self.events.changing)
        if kind <= Kind.PAIR:  # a critical meter is never removed
            barred |= self.linear.coverage.critical[np.asarray(part)]
        table = np.array(
            np.broadcast_arrays(key, kind, part, *(_PRICES[kind] if price is None else price), barred), float
        )
        row, column, value = entries
        self.parts.append((row, column + self._count, value, table, element, ends, unit + np.zeros(len(element))))
        self._count += len(element)

    def each(self, kind: Kind, rows: Integers, leaders: Integers, price: Floats | None = None) -> None:
        """Events that leave each of their meters free to read anything."""
        self.add(kind, leaders, (rows, np.arange(len(rows)), np.ones(len(rows))), rows, price)

    def together(self, kind: Kind, among: Flags, values: Floats, least: int) -> None:
        """Events that move a source's meters by one amount."""
        source = self.names.source
        rows = np.flatnonzero(self.sized(among & (source >= 0), least))
        leaders, column = np.unique(source[rows], return_inverse=True)
        self.add(kind, leaders, (rows, column, values[rows]))

    def sized(self, rows: Flags, least: int) -> Flags:
        """Those of which a source has at least so many."""
        group = self.names.source + 1
        return np.asarray(rows & (np.bincount(group, rows)[group] >= least))

    def currents(self, pattern: Complexes, chosen: Flags) -> tuple[Integers, tuple[Integers, Integers, Floats]]:
        """The chosen branches, and the entries for currents that go by (end, branch)."""
        reach, branches = self._reach, len(chosen)
        taken = np.flatnonzero(chosen[reach.col % branches])
        terminal = reach.col[taken]
        value = (reach.data[taken] * pattern.ravel()[terminal]).real
        return np.flatnonzero(chosen), (reach.row[taken], (np.cumsum(chosen) - 1)[terminal % branches], value)

    @staticmethod
    def among(changes: frozenset[Change], kind: Kind, element: Integers) -> Flags:
        listed = [one.element for one in changes if one.kind == kind]
        return np.isin(element, listed) if listed else np.zeros(len(element), bool)


def _meters(listing: _Listing, residuals: Residuals) -> None:
    """A reading that has stopped moving is the likelier to be wrong. So is a pair that is flipped, zero or still."""
    linear, meters, rows = listing.linear, listing.meters, np.flatnonzero(listing.tested)
    listing.each(Kind.METER, rows, rows, np.stack([np.ones(len(rows)), -1.2 * listing.still[rows]]))

    power = rows[meters.quantity[rows] == POWER]
    sites, first, site, count = np.unique(meters.site[power], True, True, True)
    paired = (count == 2) & (np.bincount(site, meters.kind[power] == Q, len(sites)) == 1)
    rows, site = power[paired[site]], site[paired[site]]
    variance = np.maximum(residuals.variance[rows], 1e-6)
    redundancy = np.where(residuals.removed[rows], 1, variance)
    error, twice = linear.weighted_residual[rows] / redundancy, 2 * (linear.target * linear.scale)[rows]
    noise = CLEARLY * np.sqrt(variance) / redundancy
    flipped = np.abs(error - twice) < 0.2 * np.abs(twice) + noise
    signs = (
        flipped & (np.bincount(site, np.abs(twice) > 2 * noise)[site] > 0),
        np.abs(twice) < CLEARLY,
        listing.still[rows],
    )
    telling = np.any([np.bincount(site, sign, len(sites))[site] == 2 for sign in signs], axis=0)
    listing.each(Kind.PAIR, rows, power[first][site], np.where(telling, _price(Kind.DEAD), _price(Kind.PAIR)))


def _sources(listing: _Listing) -> None:
    linear, names = listing.linear, listing.names
    group, members = names.source + 1, listing.sized(listing.tested & (names.source >= 0), _SEVERAL)
    dead, frozen = (np.bincount(group, members & ~sign)[group] == 0 for sign in (reads_zero(linear), listing.still))
    for kind, chosen in (Kind.DEAD, dead), (Kind.FROZEN, frozen & ~dead), (Kind.FAILED, ~dead & ~frozen):
        rows = np.flatnonzero(members & chosen)
        listing.each(kind, rows, names.source[rows])
    if not linear.flat:
        powers = members & (listing.meters.quantity == POWER) & (linear.timed != 0)
        listing.together(Kind.LATE, powers, _LATE * coarse(linear.timed), 2 * 2)
        listing.together(Kind.ROTATED, listing.tested & listing.meters.absolute, linear.turning, 2)


def _statuses(listing: _Listing) -> tuple[sparse.csr_array, Floats, Flags]:
    """Returns the checks' Jacobian, their values, and whose checks this area supplies.

    A closed switch is tested through its gauge, the short line beside it (`network/bus_branch.py`).
    """
    linear, meters, network = listing.linear, listing.meters, listing.network
    grid, ends, circuit, count = network.area.grid, network.ends, network.at(linear.voltage), len(network.closed)
    branches, known, backwards = grid.branches, linear.coverage, listing.names.backwards
    possible = (ends[0] != ends[1]) & grid.buses.in_service[ends].all(axis=0) & ~(network.closed & branches.is_switch)
    seen = known.magnitude_known[ends].all(axis=0) & (known.frame[ends[0]] == known.frame[ends[1]])
    checked = possible & seen & (not linear.flat)
    # The current that closes or opens a switch is free, so the linear model adds nothing to its check.
    gauge = np.arange(count) >= network.real_branches
    added = np.where(gauge | branches.is_switch, 1e-9, 1.0) * np.where(network.closed, 1, -1)

    sign, voltage = np.where(backwards, -1, 1), linear.voltage[ends]
    series = np.stack([1 / circuit.ratio.conj(), -np.ones(count)]) * sign
    charging = np.stack([1 / np.abs(circuit.ratio) ** 2, np.ones(count)]) * branches.end_admittance * voltage
    # Between buses whose angles are not known to each other, nothing relates the currents at the two ends.
    one, other = np.where(seen, series, [~backwards, backwards]), np.stack([backwards, ~backwards]) * ~seen
    price = _status_prices(listing, seen)

    only = np.full(network.size, -1)
    only[ends[:, network.closed & possible]] = np.flatnonzero(network.closed & possible)
    only[np.bincount(ends[:, network.closed].ravel(), minlength=network.size) != 1] = -1
    on_spur, lit = listing.tested & meters.is_voltmeter & (only[meters.bus] >= 0), linear.target >= DEAD_BELOW
    # A branch that is open now may close in the same explanation.
    fed = np.isin(meters.bus, np.append(ends[:, ~network.closed], np.flatnonzero(grid.sources)))
    price[0, only[meters.bus[on_spur & lit & ~fed]]] += _UNFED

    checked &= network.area.own[ends[backwards.astype(int), np.arange(count)]]
    own = np.flatnonzero(checked)
    for part, pattern in enumerate(
        [one, 1j * one, other, 1j * other, np.where(network.closed, -1, 1) * seen * charging]
    ):
        rows, (row, column, value) = listing.currents(pattern, possible)
        if part < 2:
            row, column = np.append(row, len(meters) + 2 * own + part), np.append(column, np.searchsorted(rows, own))
            value = np.append(value, added[own])
        listing.add(Kind.STATUS, rows, (row, column, value), part, price[:, rows])

    # Opening a bus's only branch also explains its voltmeters that read nothing.
    rows = np.flatnonzero(on_spur & ~lit)
    feeders = only[meters.bus[rows]]
    entries = rows, np.arange(len(rows)), np.ones(len(rows))
    listing.add(Kind.STATUS, feeders, entries, WHOLE_CHARGING + 1 + rows, price[:, feeders])

    return *_checks(linear, checked * sign), checked


def _status_prices(listing: _Listing, seen: Flags) -> Floats:
    """For each branch. The voltages at both ends of a `seen` one are known."""
    linear, meters, network, events, count = listing.linear, listing.meters, listing.network, listing.events, len(seen)
    adopted = listing.among(events.adopted, Kind.STATUS, np.arange(count))
    # To give a status up earns its price back, if the meters can bear that out.
    price = np.where(adopted, np.where(seen, -1.0, 0.5), 1.0) * _price(Kind.STATUS)
    # To open a branch is also to call its meters wrong, unless they read zero.
    rows, branch = linear.layout.flow_meters
    terminals = linear.layout.terminals
    single = (np.diff(terminals.indptr) == 1) & ~meters.is_injection[meters.site] & (meters.part != ANGLE)
    flowing = single & listing.tested & (np.abs(linear.target * linear.scale) > CLEARLY)
    price[0] += (flowing @ terminals).reshape(2, -1).sum(axis=0) * network.closed
    # Of switches in series, one whose status is telemetered is the likeliest to be wrong.
    # One that nothing watches is the least likely.
    read = padded(events.read, count) > 0
    # A meter that would read about zero either way watches nothing.
    loaded = np.abs(linear.target * linear.scale - linear.weighted_residual) + np.abs(linear.weighted_residual) > ZERO
    price[1] += np.where(read, -0.3, 0.7 * (np.bincount(branch, loaded[rows], count) == 0)) * np.sign(price[0])

    # Of an idle branch that fits either way, the open state is kept.
    idle, _ = idle_branches(linear.layout, linear.target, linear.scale)
    price[:, idle[listing.among(events.unsure, Kind.STATUS, idle)]] = np.array([[1], [0]])
    return np.asarray(price)


def _checks(linear: Linearisation, sign: Integers) -> tuple[sparse.csr_array, Floats]:
    """An open switch is checked as a short line, and a closed one by its own flow."""
    network, branches = linear.layout.network, linear.layout.network.area.grid.branches
    admittance = sign / np.where(branches.is_switch, _SHORT_LINE, branches.r_pu + 1j * branches.x_pu)
    ratio, variable = network.at(linear.voltage).ratio, network.ends.astype(np.int64)
    terms = admittance * linear.voltage[network.ends] * np.stack([1 / ratio, -np.ones(len(ratio))])
    value, gauges = terms.sum(axis=0), slice(network.real_branches, None)
    variable[0, gauges] = flows = np.flatnonzero(network.is_flow)
    terms[:, gauges], value[gauges] = np.array([[FLOW_SCALE], [0]]), FLOW_SCALE * np.log(linear.voltage[flows])
    blocks = np.stack([-terms.imag, terms.real, terms.real, terms.imag])
    row = np.broadcast_to(2 * np.arange(len(ratio)) + np.array([0, 0, 1, 1])[:, None, None], blocks.shape)
    column = 2 * variable + np.array([0, 1, 0, 1])[:, None, None]
    checks = sparse.csr_array((blocks.ravel(), (row.ravel(), column.ravel())), (2 * len(ratio), 2 * network.size))
    return checks, coarse(value.view(float))


def _parameters(listing: _Listing, wanted: Parameters) -> None:
    """The columns of the admittances' noise too. What is to be tracked pays no surcharge, as later scans will tell."""
    linear, meters, grid = listing.linear, listing.meters, listing.network.area.grid
    branches, errors = grid.branches, linear.admittance_errors
    flow = np.abs(errors[:2]).max(axis=(0, 1))
    rounding = coarse(flow) / np.maximum(flow, 1e-300)
    for part, pattern in enumerate([*(errors[:2] * rounding), errors[2]]):
        listing.add(Kind.NOISE, *listing.currents(pattern, pattern.any(axis=0)), part)
    if linear.flat or wanted == "off":
        return

    (shift, tap), (resistance, reactance) = linear.slopes(RATIO), linear.slopes(IMPEDANCE) * rounding
    shifts = (branches.shift_deg != 0) | (branches.shift_max_deg < np.inf)
    share = np.abs(branches.x_pu) / np.maximum(np.hypot(branches.r_pu, branches.x_pu), 1e-30)
    for kind, part, pattern, limit in [
        (Kind.TAP, 0, tap, _TAP * transformers(grid)),
        (Kind.SHIFT, 0, shift, _SHIFT * shifts),
        (Kind.REACTANCE, 0, reactance, _REACTANCE * share),
        (Kind.IMPEDANCE, 0, resistance, _REACTANCE * share),
        (Kind.IMPEDANCE, 1, reactance, _REACTANCE * share),
        (Kind.CHARGING, 0, linear.slopes(CHARGING)[1], _CHARGING * np.abs(branches.end_admittance.imag.sum(axis=0))),
    ]:
        rows, entries = listing.currents(pattern * limit, pattern.any(axis=0) & (limit > 0))
        listing.add(kind, rows, entries, part, _price(kind) * [[1], [wanted == "find"]], limit[rows])

    limit = _SHUNT * np.abs(grid.buses.shunt_mvar) / grid.base_mva
    rows = np.flatnonzero(meters.is_injection[meters.site] & (limit[meters.bus] > 0))
    buses, column = np.unique(meters.bus[rows], return_inverse=True)
    value = (linear.per_current * (1j * linear.voltage * limit)[meters.bus]).real
    listing.add(Kind.SHUNT, buses, (rows, column, value[rows]), unit=limit[buses])
