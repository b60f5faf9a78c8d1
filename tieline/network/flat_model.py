"""The linear problems whose solutions start the iteration.

First the *flat* model, the DC power flow with resistances and magnitudes kept, gives relative angles; it carries
taps and phase shifts. If phasors are metered, a second problem *turns* each bus onto them. That one is linear
in the complex voltage, so it finds any rotation, and no angle has to be unwrapped.
"""

from typing import NamedTuple

import numpy as np

from tieline.network.meters import ACROSS, CURRENT, POWER, SETTING, Meters, Readings
from tieline.network.polar_currents import measured_lengths, unit_vectors
from tieline.numerics.arrays import Floats
from tieline.numerics.gain import HELD
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.phasors import ANGLE, COMPONENT, MAGNITUDE

# A start needs no finer distinctions than these, and its equations stay well conditioned without them.
_STRONGEST_BRANCH, _HEAVIEST_METER = 1e4, 1e6
# Weights on (angle, magnitude) = (0, 1 p.u.), for what the meters of the linear problem leave open.
_FLAT_PRIOR, _TURN_PRIOR = np.array([1e-3, 10.0]), np.array([1e-3, 1e-3])


class LinearProblem(NamedTuple):
    """Groups of (rows, weight, residual), and the prior weight of each bus's two unknowns."""

    groups: list[tuple[Jacobian, Floats, Floats]]
    prior: Floats


class PhasorMeters(NamedTuple):
    """Flags: any phasor is read, and a current is read as a magnitude or an angle. Each needs a stage in the start."""

    any: float
    polar_currents: float


class FlatModel:
    """With u = ln V, a branch takes conj(S) = y (u_near - u_far -+ ln ratio) + its charging."""

    def __init__(self, meters: Meters) -> None:
        network, self.meters = meters.network, meters
        series = network.series / np.maximum(np.abs(network.series) / _STRONGEST_BRANCH, 1)
        both = np.stack([series, series])
        y = meters.coefficients(both, -both, np.zeros(network.size, complex))
        self.settings, ones = np.flatnonzero(meters.quantity == SETTING), np.ones(network.size, complex)
        y[meters.support.start[meters.site[self.settings]]] = 1
        _, blocks = meters.sites(y, ones)
        self._turn_prior = _TURN_PRIOR
        if network.extras:
            # Here a parameter follows its own readings, and the network keeps the stored value.
            meters.add_slopes(blocks, network.slopes(network.stored, ones) * network.is_flow[network.buses :], ones)
            self._turn_prior = np.where((network.is_bus | network.is_flow)[:, None], _TURN_PRIOR, HELD)
        self.jacobian = Jacobian(meters.support, blocks, meters.site, meters.axis)

        self._series = series
        self.magnitudes = np.flatnonzero(meters.is_voltmeter)
        self.differences = np.flatnonzero(meters.quantity == ACROSS)
        self.currents = np.flatnonzero(meters.quantity == CURRENT)
        self.polar_currents = self.currents[meters.part[self.currents] != COMPONENT]
        self.phasors = np.flatnonzero((meters.quantity <= CURRENT) & (meters.part != MAGNITUDE))
        self.unwind(None)

    def unwind(self, nominal: Floats | None) -> None:
        """Take each shift with the whole turns that bring it nearest to the buses' `nominal` angles."""
        meters, network = self.meters, self.meters.network
        logarithm, self._across = np.log(network.ratio), np.zeros(len(self.differences))
        if nominal is not None:
            apart = nominal[network.ends[0]] - nominal[network.ends[1]]
            logarithm = logarithm.real + 1j * (apart + wrapped(logarithm.imag - apart))
            by_site = np.zeros(len(meters.site_bus))
            by_site[meters.entry_site] = np.concatenate([apart, -apart])[meters.entry_terminal]
            self._across = by_site[meters.site[self.differences]]
        turned = self._series * logarithm
        by_terminal = np.stack([-turned, turned]) + network.charging
        offset = np.where(meters.is_injection, network.shunt[meters.site_bus], 0)
        np.add.at(offset, meters.entry_site, by_terminal.ravel()[meters.entry_terminal])
        offset = np.where(meters.site_quantity == ACROSS, 0, offset)[meters.site]
        sign = np.where(meters.quantity == POWER, -1, 1)
        self.offset = meters.axis[:, 0] * offset.real + sign * meters.axis[:, 1] * offset.imag

    def phasor_meters(self, weight: Floats) -> PhasorMeters:
        return PhasorMeters(*(bool(len(rows) and weight[rows].any()) for rows in (self.phasors, self.polar_currents)))

    def miss(self, target: Floats, plausible: bool) -> Floats:
        """The residuals at a flat state. `plausible` first brings voltage readings within 30% of nominal."""
        miss, magnitude = target - self.offset, target[self.magnitudes] - 1
        miss[self.magnitudes] = np.minimum(np.maximum(magnitude, -0.3), 0.3) if plausible else magnitude
        if len(self.differences) or len(self.currents):
            miss[self.differences] = self._across + wrapped(target[self.differences] - self._across)
            miss[self.currents] = -self.offset[self.currents]
        if len(rows := self.settings):
            nominal = self.meters.network.nominal[self.meters.bus[rows]]
            turn, growth = wrapped(target[rows] - np.angle(nominal)), target[rows] / np.abs(nominal) - 1
            miss[rows] = np.where(self.meters.part[rows] == ANGLE, turn, growth)
        return np.asarray(miss)

    def problem(self, weight: Floats, miss: Floats) -> LinearProblem:
        """Its solution is the state itself."""
        flat = np.minimum(weight, _HEAVIEST_METER)
        flat[self.phasors] = 0
        # A current says nothing here without its angle, but it joins buses: guess, weakly, that none flows.
        flat[self.currents] = weight[self.currents] > 0
        return LinearProblem([(self.jacobian, flat, miss)], _FLAT_PRIOR)

    def turn(self, state: Floats, readings: Readings) -> LinearProblem:
        """Its solution (d0, d1) multiplies each voltage by 1 + d1 + j d0."""
        meters = self.meters
        weight = np.minimum(readings.weight, _HEAVIEST_METER)
        # Power meters ask only that their buses turn together.
        relative = np.flatnonzero(meters.is_power[meters.site])
        together = self.jacobian.take(relative)
        groups = [(rows, weight[relative], np.zeros(len(relative))) for rows in (together, together.across())]

        fit = meters.fit(state, readings)
        parts = self.phasors[meters.part[self.phasors] == COMPONENT]
        groups.append((fit.jacobian.take(parts), weight[parts], fit.residual[parts]))

        angles = self.phasors[meters.part[self.phasors] == ANGLE]
        now, angle = fit.value[meters.site[angles]], readings.target[angles]
        length = measured_lengths(meters, readings, np.abs(fit.value))[angles]
        miss = length - now * np.exp(-1j * angle)
        along = Jacobian(meters.support, fit.jacobian.blocks, meters.site[angles], unit_vectors(angle))
        weight = np.minimum(weight[angles] / np.maximum(length, 0.01) ** 2, _HEAVIEST_METER)
        groups += [(along, weight, miss.real.copy()), (along.across(), weight, miss.imag.copy())]
        return LinearProblem(groups, self._turn_prior)


def wrapped(angle: Floats) -> Floats:
    return np.asarray(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))
