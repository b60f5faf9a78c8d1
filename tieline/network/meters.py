"""An area's meters as functions of its state: all that does not change from scan to scan."""

from typing import NamedTuple, TypeVar

import numpy as np

from tieline.model.measurements import KINDS, Placement
from tieline.network.admittances import Network
from tieline.network.extra_states import SHUNT
from tieline.numerics.arrays import Codes, Complexes, Flags, Floats, Integers, Positions, indices
from tieline.numerics.jacobian import Jacobian, Support
from tieline.numerics.phasors import ANGLE, COMPONENT, MAGNITUDE, evaluate_sites, read_meters, to_phasors

# A site's quantity. The angle across a branch is the angle of V_near conj(V_far). A setting is the
# phasor of an extra state.
VOLTAGE, CURRENT, POWER, ACROSS, SETTING = range(5)

P, Q = list(KINDS).index("p"), list(KINDS).index("q")
# A tap or a shift is first made a reading of its extra state, and a status is no function of the state at all.
_QUANTITIES = {"voltage": VOLTAGE, "current": CURRENT, "power": POWER, "ratio": -1, "status": -1}
_PARTS = {"real": COMPONENT, "imaginary": COMPONENT, "magnitude": MAGNITUDE, "angle": ANGLE}
_QUANTITY = np.array([_QUANTITIES[kind.quantity] for kind in KINDS.values()])
_PART = np.array([_PARTS[kind.part] for kind in KINDS.values()], np.int8)
# For a polar meter, the axis that it follows when its site's value is 1.
_AXIS = np.array([(1.0, 0.0) if k.part in ("real", "magnitude") else (0.0, 1.0) for k in KINDS.values()])


Terms = TypeVar("Terms", Complexes, Integers)


class Readings(NamedTuple):
    """What the meters are fitted to, in per unit and radians. A meter that takes no part has weight 0."""

    part: Codes
    axis: Floats
    target: Floats
    weight: Floats


class Fit(NamedTuple):
    """The meters at one state: the bus voltages, the sites' values, the residuals, and the Jacobian."""

    voltage: Complexes
    value: Complexes
    residual: Floats
    jacobian: Jacobian


class ExtraTerms(NamedTuple):
    """Each says that a site holds the current at one end of an extra state's element."""

    site: Integers
    extra: Integers
    end: Integers


class Meters:
    """Meters of one quantity at one place share a site, whose first term is the bus where they are installed.

    An *entry* is one closed terminal of one site. Any model that is linear in each terminal's two ends becomes
    the sites' coefficients through `combine`. `flow_site` and `flow_terminal` pair the flows with all of their
    terminals, open ones too.
    """

    def __init__(self, network: Network, kind: Integers, bus: Integers, on_meter: Integers, terminal: Integers):
        self.network, self.kind, self.bus = network, kind, bus
        self.part, self.axis = _PART[kind], _AXIS.take(kind, axis=0)
        if len(unknown := kind[_QUANTITY[kind] < 0]):
            raise NotImplementedError(f"a meter of kind {list(KINDS)[unknown[0]]} has no function of the state")
        base = network.area.grid.base_mva
        per_unit = {"pu": 1.0, "deg": np.pi / 180, "MW": 1 / base, "Mvar": 1 / base, "": np.nan}
        self.unit = np.array([per_unit[entry.unit] for entry in KINDS.values()])[kind]

        terminals = np.bincount(on_meter, minlength=len(kind))
        self.quantity = np.where((_QUANTITY[kind] == VOLTAGE) & (terminals > 0), ACROSS, _QUANTITY[kind])
        self.quantity[bus >= network.buses] = SETTING
        self.voltages = np.flatnonzero((self.quantity == VOLTAGE) & (self.part != ANGLE))
        self.is_voltmeter = (self.quantity == VOLTAGE) & (self.part == MAGNITUDE)
        self.amperes = np.flatnonzero((self.quantity == CURRENT) & (self.part == MAGNITUDE))
        place = _places(network, bus, on_meter, terminal, terminals)
        _, leader, site = np.unique(place * (SETTING + 1) + self.quantity, return_index=True, return_inverse=True)
        self.site, self.site_quantity, self.site_bus = indices(site), self.quantity[leader], bus[leader]
        self.is_power = (self.site_quantity == POWER) | (self.site_quantity == ACROSS)
        self.is_injection = (terminals[leader] == 0) & ((self.site_quantity == CURRENT) | self.is_power)

        leads = leader[site[on_meter]] == on_meter
        self._find_entries(site[on_meter[leads]], terminal[leads])
        self.extra_terms = self._find_extra_terms()
        self._find_terms()
        self.on_open_branch = (terminals > 0) & (np.bincount(self.entry_site, minlength=len(leader))[site] == 0)
        self.open_rows = np.flatnonzero(self.on_open_branch)
        self.admittance = self.coefficients(network.near, network.far, network.shunt)

    @classmethod
    def placed(cls, network: Network, placement: Placement, passive: Integers) -> "Meters":
        """A scan's meters, followed by the P and Q injections of the `passive` buses."""
        at_to_end = network.ends[0, placement.on_branch] != placement.bus[placement.on_meter]
        return cls(
            network,
            np.concatenate([placement.kind, np.tile([P, Q], len(passive))]),
            np.concatenate([placement.bus, np.repeat(passive, 2)]),
            placement.on_meter,
            placement.on_branch + at_to_end * len(network.closed),
        )

    @classmethod
    def of_flows(cls, network: Network) -> "Meters":
        """P at every terminal, then Q."""
        terminal = np.tile(np.arange(network.ends.size), 2)
        bus = network.ends.ravel()[terminal].astype(np.int64)
        return cls(network, np.repeat([P, Q], network.ends.size), bus, np.arange(len(terminal)), terminal)

    def __len__(self) -> int:
        return len(self.kind)

    def fit(self, state: Floats, readings: Readings) -> Fit:
        return self.weighted_fit(to_phasors(state), readings)[0]

    def weighted_fit(self, voltage: Complexes, readings: Readings) -> tuple[Fit, float, Floats]:
        """The fit, r^T W r, and what `Jacobian.spread` makes H^T W r of."""
        site_gradient = np.zeros((len(self.site_bus), 2))
        if self.network.extras:
            circuit = self.network.at(voltage)
            value, blocks = self.sites(self.coefficients(*circuit.admittances(), circuit.shunt), voltage)
            self.add_slopes(blocks, self.network.slopes(circuit, voltage), voltage)
        else:
            value, blocks = self.sites(self.admittance, voltage)
        residual, direction, cost = read_meters(value, self.site, *readings, site_gradient)
        return Fit(voltage, value, residual, Jacobian(self.support, blocks, self.site, direction)), cost, site_gradient

    def sites(self, coefficients: Complexes, voltage: Complexes) -> tuple[Complexes, Floats]:
        return evaluate_sites(self.support.start, self.support.variable, coefficients, self.is_power, voltage)

    def add_slopes(self, blocks: Floats, slopes: Complexes, voltage: Complexes) -> None:
        """Give the extra states' terms their derivatives, from those of the currents."""
        site, extra, end = self.extra_terms
        change = self.from_currents(site, slopes[:, end, extra], voltage)
        np.add.at(blocks, self.extra_term, np.concatenate([change.real, change.imag]).T)

    def from_currents(self, site: Positions, current: Complexes, voltage: Complexes) -> Complexes:
        """How far some sites' values move with a current of theirs."""
        return np.where(self.is_power[site], voltage[self.site_bus[site]] * current.conj(), current)

    def combine(self, near: Terms, far: Terms) -> Terms:
        """Add up, for each term, what its site's entries contribute. Both arguments go by entry."""
        total = np.zeros(len(self.support.variable), near.dtype)
        np.add.at(total, self.support.start[self.entry_site], near)
        np.add.at(total, self.entry_far_term, far)
        return total

    def coefficients(self, near: Complexes, far: Complexes, shunt: Complexes) -> Complexes:
        """The sites' y, from admittances by terminal and by bus."""
        across = self.site_quantity[self.entry_site] == ACROSS
        y = self.combine(
            np.where(across, 0, near.ravel()[self.entry_terminal]),
            np.where(across, 1, far.ravel()[self.entry_terminal]),
        )
        direct = (self.site_quantity == VOLTAGE) | (self.site_quantity == SETTING)
        own = np.where(self.is_injection, shunt[self.site_bus], direct * self.network.nominal[self.site_bus])
        y[self.support.start[:-1]] += own
        return y

    def alive(self, dead: Flags) -> Flags:
        """The meters that are on no open branch, and depend on no dead bus."""
        return np.asarray(~self.on_open_branch & self.support.everywhere(~dead[self.support.variable])[self.site])

    def has_at_site(self, meters: Flags) -> Flags:
        """For each meter, whether one of the flagged meters shares its site."""
        flagged = np.zeros(len(self.site_bus), bool)
        flagged[self.site[meters]] = True
        return np.asarray(flagged[self.site])

    @property
    def absolute(self) -> Flags:
        """The meters whose readings change when all angles turn together."""
        return np.asarray((self.quantity <= CURRENT) & (self.part != MAGNITUDE))

    def largest_by_bus(self, values: Integers) -> Integers:
        """For each variable, the largest of some integers among the meters that depend on it."""
        at_site, at_bus = np.zeros(len(self.site_bus), np.int64), np.zeros(self.support.size, np.int64)
        np.maximum.at(at_site, self.site, values)
        np.maximum.at(at_bus, self.support.variable, np.repeat(at_site, self.support.terms))
        return at_bus

    def _find_entries(self, site: Integers, terminal: Integers) -> None:
        """Add the injections' terminals to the named ones, and drop those that carry no current."""
        flow = self.site_quantity[site] != ACROSS
        self.flow_site, self.flow_terminal = site[flow], terminal[flow]
        sites, terminals = [site], [terminal]
        for quantity in CURRENT, POWER:
            injections = np.flatnonzero(self.is_injection & (self.site_quantity == quantity))
            at_bus = np.full(self.network.size, -1)
            at_bus[self.site_bus[injections]] = injections
            owner = at_bus[self.network.ends.ravel()]
            sites.append(owner[owner >= 0])
            terminals.append(np.flatnonzero(owner >= 0))
        site, terminal = np.concatenate(sites), np.concatenate(terminals)
        live = np.tile(self.network.closed, 2)[terminal] | (self.site_quantity[site] == ACROSS)
        self.entry_site, self.entry_terminal = site[live], terminal[live]

    def _find_extra_terms(self) -> ExtraTerms:
        extras, branches = self.network.extras, len(self.network.closed)
        extra_terms = [np.empty((3, 0), np.int64)]
        for kind in np.unique(extras.kind).tolist() if extras else ():
            assert extras
            if kind == SHUNT:
                site = np.flatnonzero(self.is_injection)
                end, element = 0 * site, self.site_bus[site]
            else:
                carries = self.site_quantity[self.entry_site] != ACROSS
                site, (end, element) = self.entry_site[carries], np.divmod(self.entry_terminal[carries], branches)
            extra = np.full(max(branches, self.network.size), -1)
            extra[extras.element[extras.kind == kind]] = np.flatnonzero(extras.kind == kind)
            extra_terms.append(np.stack([site, extra[element], end])[:, extra[element] >= 0])
        return ExtraTerms(*np.hstack(extra_terms))

    def _find_terms(self) -> None:
        sites, span = len(self.site_bus), self.network.size + 1
        far_bus = self.network.ends[::-1].ravel()[self.entry_terminal].astype(np.int64)
        # A site's own bus sorts first, and takes in any branch that returns to it.
        key = np.where(far_bus == self.site_bus[self.entry_site], 0, far_bus + 1)
        linked = self.extra_terms.site * span + self.network.buses + self.extra_terms.extra + 1
        keys = np.concatenate([np.arange(sites) * span, self.entry_site * span + key, linked])
        keys, term = np.unique(keys, return_inverse=True)
        variable = keys % span - 1
        variable[term[:sites]] = self.site_bus
        self.support = Support(self.network.size, indices(np.append(term[:sites], len(keys))), indices(variable))
        self.entry_far_term, self.extra_term = np.split(term[sites:], [len(key)])


def _places(network: Network, bus: Integers, on_meter: Integers, terminal: Integers, count: Integers) -> Integers:
    """A number for each bus, terminal and set of terminals that is metered."""
    place = bus.astype(np.int64)
    place[on_meter] = network.size + terminal
    first = np.cumsum(count) - count
    sums: dict[frozenset[int], int] = {}
    for meter in np.flatnonzero(count > 1):
        members = frozenset(terminal[first[meter] : first[meter] + count[meter]].tolist())
        place[meter] = network.size + network.ends.size + sums.setdefault(members, len(sums))
    return place
