"""The measurement functions and their derivatives.

A bus's two unknowns are its angle and the logarithm of its magnitude, so dV = V (j d0 + d1). A site is a sum
of y V over its terms; a power site multiplies the conjugate of that sum by the voltage of its first term.
"""

import math

import numpy as np

from tieline.numerics.arithmetic import add, load_pair, store, subtract
from tieline.numerics.arrays import Codes, Complexes, Flags, Floats, Indices
from tieline.numerics.compile import kernel

# What a meter reads of its site: the component along a fixed axis, the magnitude or the angle.
COMPONENT, MAGNITUDE, ANGLE = 0, 1, 2

# A phasor below this has no direction to speak of, and its polar meters pull on nothing.
_VANISHING = 1e-10
# Up to this change of state, the first term that the series leave out is below rounding.
_SERIES_REACH = 6e-3


@kernel
def to_phasors(state: Floats) -> Complexes:
    """This saves 5% of a next scan over NumPy's complex exponential."""
    voltage = np.empty(len(state), np.complex128)
    for k in range(len(state)):
        magnitude = math.exp(state[k, 1])
        voltage[k] = complex(magnitude * math.cos(state[k, 0]), magnitude * math.sin(state[k, 0]))
    return voltage


@kernel
def advance_phasors(state: Floats, before: Floats, voltage: Complexes) -> Complexes:
    """As `to_phasors`, from the `voltage` at a nearby state, by series. It saves 7% of a large grid's next scan."""
    after = np.empty(len(state), np.complex128)
    for k in range(len(state)):
        a, m = subtract(load_pair(state, k), load_pair(before, k))
        if abs(a) + abs(m) > _SERIES_REACH:
            return to_phasors(state)
        a2, m2 = a * a, m * m
        sine, versine = a + a * a2 * (a2 * (1 / 120) - 1 / 6), a2 * (0.5 - a2 * (1 / 24))
        growth = m + m2 * (0.5 + m * (1 / 6)) + m2 * m2 * (1 / 24 + m * (1 / 120))
        after[k] = voltage[k] + voltage[k] * complex(growth - versine - growth * versine, sine + growth * sine)
    return after


@kernel
def to_polar(state: Floats, has_angle: Flags, has_magnitude: Flags, reference: Flags) -> tuple[Floats, Floats]:
    """Degrees from -180 to 180, and per unit. NaN where the flags say that there is none."""
    angle, magnitude = np.full(len(state), np.nan), np.full(len(state), np.nan)
    for k in range(len(state)):
        if has_magnitude[k]:
            magnitude[k] = math.exp(state[k, 1])
        if has_angle[k] and not np.isnan(state[k, 0]):
            turns = 0.0 if reference[k] else state[k, 0] / math.tau
            angle[k] = 360 * (turns - np.rint(turns))
    return angle, magnitude


@kernel
def evaluate_sites(
    start: Indices, bus: Indices, y: Complexes, is_power: Flags, voltage: Complexes
) -> tuple[Complexes, Floats]:
    """Each site's value, and each term's block of derivatives."""
    value, blocks = np.empty(len(is_power), np.complex128), np.empty((len(bus), 4))
    for s in range(len(is_power)):
        first, total = start[s], 0j
        if is_power[s]:
            own = voltage[bus[first]]
            for t in range(first + np.uint32(1), start[s + 1]):
                f = own * (y[t] * voltage[bus[t]]).conjugate()
                store(blocks, t, (f.imag, f.real, -f.real, f.imag))
                total += f
            f = y[first].conjugate() * (own.real * own.real + own.imag * own.imag)
            store(blocks, first, (-total.imag, total.real + 2 * f.real, total.real, total.imag + 2 * f.imag))
            total += f
        else:
            for t in range(first, start[s + 1]):
                f = y[t] * voltage[bus[t]]
                store(blocks, t, (-f.imag, f.real, f.real, f.imag))
                total += f
        value[s] = total
    return value, blocks


@kernel
def read_meters(
    value: Complexes, site: Indices, part: Codes, axis: Floats, target: Floats, weight: Floats, site_gradient: Floats
) -> tuple[Floats, Floats, float]:
    """Each meter's residual r, its gradient c in its site's plane, and the sum of w r^2. An angle's residual wraps.

    In the same pass, w r c is added to the site's `site_gradient`.
    """
    residual, direction, cost = np.empty(len(site)), np.empty((len(site), 2)), 0.0
    for i in range(len(site)):
        f = value[site[i]]
        if part[i] == COMPONENT:
            c = load_pair(axis, i)
            residual[i] = target[i] - (c[0] * f.real + c[1] * f.imag)
        else:
            length = math.sqrt(f.real * f.real + f.imag * f.imag)
            scale = 1 / length if length > _VANISHING else 0.0
            if part[i] == MAGNITUDE:
                residual[i], c = target[i] - length, (f.real * scale, f.imag * scale)
            else:
                turns = (target[i] - math.atan2(f.imag, f.real)) / math.tau
                residual[i] = (turns - np.rint(turns)) * math.tau
                c = (-f.imag * scale * scale, f.real * scale * scale)
        store(direction, i, c)
        force = weight[i] * residual[i]
        store(site_gradient, site[i], add(load_pair(site_gradient, site[i]), (force * c[0], force * c[1])))
        cost += force * residual[i]
    return residual, direction, cost


@kernel
def branch_flows(ends: Indices, near: Complexes, far: Complexes, voltage: Complexes, injection: Complexes) -> Complexes:
    """The power into each end of each branch, which is also added to that bus's `injection`."""
    flow = np.empty(ends.shape, np.complex128)
    for side in range(2):
        for k in range(ends.shape[1]):
            own, other = voltage[ends[side, k]], voltage[ends[1 - side, k]]
            flow[side, k] = own * (near[side, k] * own + far[side, k] * other).conjugate()
            injection[ends[side, k]] += flow[side, k]
    return flow
