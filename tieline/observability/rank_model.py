"""The linear model on which observability is decided, in exact arithmetic.

It is the classical decoupled model: P depends on angle differences and Q on magnitude differences, through
each branch's own admittance, with no losses or shunts. Current phasors are taken at random voltages. Its numbers
are residues modulo a 61-bit prime, so a pivot is zero or it is not, whatever the sigmas and the order of the rows.
Random weights make a zero by accident about as likely as one in 1e12 for the largest grids.
"""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.model.area import digest
from tieline.network.layout import Layout
from tieline.network.meters import ACROSS, CURRENT, POWER, SETTING, VOLTAGE, Meters
from tieline.numerics.arithmetic import PRIME
from tieline.numerics.arrays import Flags, Integers
from tieline.numerics.gain import Gain
from tieline.numerics.jacobian import Jacobian, residue_product
from tieline.numerics.phasors import ANGLE, COMPONENT, MAGNITUDE


class RankModel:
    """A switch's flow is one more unknown. A parameter is settled by what is believed of it, and settles nothing.

    `pinned` flows are held, and `slack` is how they could all move.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, meters, network = layout, layout.meters, layout.network
        self.pinned, self.slack = np.zeros((network.size, 2), bool), np.zeros((network.size, 2), np.int64)
        self.meters, self.random = meters, np.random.default_rng(int.from_bytes(digest(network.area.name, 4)))
        support, quantity = meters.support, meters.site_quantity
        strength = np.tile(_strengths(meters), 2)[meters.entry_terminal]
        strength[quantity[meters.entry_site] == ACROSS] = 1
        s = meters.combine(strength, -strength)
        quantity = np.where(quantity == SETTING, VOLTAGE, quantity)
        s[support.start[:-1][quantity == VOLTAGE]] = 1
        if network.extras:
            _, extra, end = meters.extra_terms
            sense = network.extras.sign.astype(np.int64) * network.is_flow[network.buses :]
            np.add.at(s, meters.extra_term, sense[extra] * (1 - 2 * end))

        self.voltages = self._voltages()
        real, imaginary = s * self.voltages.take(support.variable, axis=1)
        of_term = np.repeat(quantity, support.terms)
        current, power, voltage = (of_term == wanted for wanted in (CURRENT, POWER, VOLTAGE))
        blocks = np.empty((len(s), 4), np.int64)
        blocks[:, 0] = np.where(current, -imaginary, s * power)
        blocks[:, 1] = np.where(current, real, s * voltage)
        blocks[:, 2] = np.where(current, real, s * ~power)
        blocks[:, 3] = np.where(current, imaginary, s * power)

        direction = meters.axis.astype(np.int64)
        polar = np.flatnonzero((meters.quantity == CURRENT) & (meters.part != COMPONENT))
        if len(polar):
            a, b = (np.add.reduceat(part, support.start[:-1])[meters.site[polar]] for part in (real, imaginary))
            direction[polar] = np.where(meters.part[polar] == ANGLE, [-b, a], [a, b]).T
        self.jacobian = Jacobian(support, _residues(blocks), meters.site, _residues(direction))

    def draw(self, shape: int | tuple[int, ...]) -> Integers:
        return self.random.integers(1, PRIME, shape)

    def counted(self, used: Flags) -> Flags:
        """The meters that count for rank. A current magnitude alone would allow two answers, so it does not."""
        meters = self.meters
        ampere = (meters.quantity == CURRENT) & (meters.part == MAGNITUDE)
        return np.asarray(used & (~ampere | meters.has_at_site(used & (meters.part == ANGLE))))

    def determined(self, null: Integers) -> Flags:
        """The meters whose true readings a random null vector leaves alone, in the full AC model too.

        The others, which Monticelli (2000) calls irrelevant, depend on a magnitude or an angle that is free.
        """
        meters, support = self.meters, self.meters.support
        at_term = null.take(support.variable, axis=0)
        firm = (at_term[:, 1] == 0) & (at_term[:, 0] == null[support.first, 0])
        rigid = support.everywhere(firm | ~meters.network.is_bus[support.variable])
        determined = rigid[meters.site] & (~meters.absolute | (null[meters.bus, 0] == 0))
        if self.slack.any():
            steady = support.everywhere(np.count_nonzero(self.slack[support.variable], axis=1) == 0)[meters.site]
            determined &= np.where(meters.part == COMPONENT, self.jacobian.times(self.slack) == 0, steady)
        return np.asarray(determined)

    def anchors(self) -> Flags:
        """The meters that fix the angles' origin. `v_re` does not, as it reads the same either side of 0."""
        return np.asarray(self.jacobian.times(np.outer(self.meters.network.is_bus, [1, 0]).astype(np.int64)) != 0)

    def _voltages(self) -> Integers:
        """Random 16-bit phasors. Every holder of a shared bus derives the same one from its name."""
        area = self.meters.network.area
        bits = self.random.integers(0, 2**32, self.meters.network.size)
        for bus in np.flatnonzero(area.shared):
            bits[bus] = int.from_bytes(digest(area.grid.buses.id[bus], 4))
        return 1 + np.stack([bits >> 16, bits & 0xFFFF])


def _strengths(meters: Meters) -> Integers:
    """|y| as an integer, by operations that round alike on every machine."""
    branches = meters.network.area.grid.branches
    impedance = np.sqrt(branches.r_pu * branches.r_pu + branches.x_pu * branches.x_pu)
    return np.asarray(np.ceil(2.0**16 / np.clip(impedance, 2.0**-22, 2.0**16)) * ~branches.is_switch, np.int64)


def _residues(values: Integers) -> Integers:
    return np.asarray(values + (PRIME & (values >> 63)))


async def rank_test(tree: Tree, boundary: Boundary, model: RankModel, used: Flags) -> tuple[Integers, Flags, int]:
    """A random null vector, the critical meters, and this node's share of the rank.

    A critical meter is fitted exactly whatever it reads, so it is one whose residual is zero for random readings.
    """
    elimination, area, counted = Elimination(boundary), model.meters.network.area, model.counted(used)
    null, state, readings = await _fit_random(tree, elimination, model, model.jacobian, counted, model.pinned)
    pinned = model.pinned[area.own | ~np.isin(area.grid.buses.area, tree.members)].sum() if model.pinned.any() else 0
    return null, counted & (model.jacobian.times(state) == readings), elimination.rank() - int(pinned)


async def pin_flows(tree: Tree, boundary: Boundary, model: RankModel, used: Flags) -> None:
    """Hold at 0 the fewest flows in switches that determine the others, as round a loop. They stay unknown.

    With the voltages taken as known, a solve leaves exactly the free unknowns at 0.
    """
    is_flow, whole = model.meters.network.is_flow[:, None], model.jacobian
    flows, held = replace(whole, blocks=whole.blocks * is_flow[whole.support.variable]), np.zeros_like(model.pinned)
    null, state, _ = await _fit_random(tree, Elimination(boundary), model, flows, model.counted(used), held)
    model.pinned, model.slack = (state == 0) & is_flow, null * is_flow


async def _fit_random(
    tree: Tree, elimination: Elimination, model: RankModel, rows: Jacobian, counted: Flags, held: Flags
) -> tuple[Integers, Integers, Integers]:
    """With random weights: a random null vector, the fit of random readings, and those readings."""
    weight, readings = model.draw(len(counted)) * counted, model.draw(len(counted))
    right = np.zeros((2, *held.shape), np.int64)
    right[1] = rows.transposed_times(residue_product(weight, readings))
    gain = Gain([(rows, weight)], model.draw(held.shape) * held if held.any() else right[0].copy(), model.layout.slots)
    null, state = (await elimination.solve(tree, "observability", right, gain, free=model.draw)).vectors
    return null, state, readings
