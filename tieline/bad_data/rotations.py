"""PMUs that are turned so far that no linear model shows it, as by wiring to the wrong phase.

An estimate that all but ignores the phasors gives each PMU's angle against the other meters. Most should agree.
"""

import numpy as np

from tieline.distributed.tree import Tree, gather_largest
from tieline.network.flat_model import wrapped
from tieline.network.layout import Layout
from tieline.network.meters import VOLTAGE, Fit
from tieline.numerics.arrays import Complexes, Flags, Floats
from tieline.numerics.phasors import ANGLE
from tieline.wls.problem import Problem

# In radians or per unit: a voltage phasor's residual that calls for this test, and how far PMUs may differ in it.
_FAR, _APART = 0.03, 0.15
# In that estimate a phasor's sigma is so many times its own.
_FAINT = 300.0
_MOST_UNITS = 5000


def far_out(problem: Problem, fit: Fit) -> bool:
    phasors = problem.layout.meters.absolute & (problem.layout.meters.quantity == VOLTAGE) & (problem.weight > 0)
    return not (np.abs(fit.residual[phasors]) < _FAR).all()


def faint_phasors(layout: Layout, sigma: Floats) -> Floats:
    """They still fix the angles' origin. A current's magnitude goes with its angle."""
    absolute, meters = layout.meters.absolute, layout.meters
    return np.where(absolute | (meters.has_at_site(absolute) & (meters.quantity != VOLTAGE)), _FAINT * sigma, sigma)


def turns(layout: Layout, fit: Fit, rows: Flags) -> Complexes:
    """By each source's first meter: a number whose angle is that by which its phasors among `rows` lead the fit."""
    meters, source = layout.meters, layout.identities.source
    rows = rows & layout.meters.absolute & (source >= 0)
    value, axis = fit.value[meters.site], meters.axis @ np.array([1, 1j])
    reading = (axis.conj() * value).real + fit.residual
    # A voltage is known far better than a small current.
    each = np.where(meters.part == ANGLE, np.exp(1j * fit.residual), reading * axis * value.conj())
    turn = np.zeros(len(meters), complex)
    np.add.at(turn, source[rows], (each * np.where(meters.quantity == VOLTAGE, 1, 0.01))[rows])
    return turn


async def turned(tree: Tree, problem: Problem, fit: Fit) -> Flags:
    """The phasors of the PMUs that differ from most. If no angle is that of most, they are all."""
    names, turn = problem.layout.identities, turns(problem.layout, fit, problem.weight > 0)
    own = np.angle(turn[turn != 0])
    angles = (await gather_largest(tree, "bad data", own[:, None], _MOST_UNITS))[:, 0]
    usual = np.angle(np.exp(1j * angles).sum())
    for _ in range(3):  # towards the median, which a few cannot move
        usual += np.median(wrapped(angles - usual)) if len(angles) else 0
    most = 2 * np.count_nonzero(np.abs(wrapped(angles - usual)) < _APART) > len(angles)
    odd = (turn != 0) & ~(most & (np.abs(wrapped(np.angle(turn) - usual)) < _APART))
    return np.asarray(
        odd[names.source] & (names.source >= 0) & problem.layout.meters.absolute & (problem.sigma < np.inf)
    )
