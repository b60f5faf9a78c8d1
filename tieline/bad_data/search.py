"""The search over events. Each *pass* tries them in pockets, and then estimates the whole once with all the winners.

Meters that fail the test come first. When none is left, each event that could have a rival is examined again, at an
estimate that no other error distorts. Every decision to go on is the whole tree's, so all areas keep in step.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from tieline.bad_data import rotations
from tieline.bad_data.candidates import candidates, reads_zero
from tieline.bad_data.chi_square import chi_square_limit
from tieline.bad_data.events import Change, Events, Kind, Rivals, padded
from tieline.bad_data.examination import Examination, Examiner, Standing
from tieline.bad_data.idle_branches import ZERO
from tieline.bad_data.linearisation import Linearisation
from tieline.bad_data.noise import MARGINAL, STATED
from tieline.bad_data.out_of_step import CLEARLY_MORE, clashing, out_of_step
from tieline.bad_data.removal import Removal
from tieline.bad_data.sweep import Proposal, Sweep, silenced
from tieline.distributed.tree import anywhere, highest, highest_of_each
from tieline.model.options import Options
from tieline.network.meters import CURRENT
from tieline.network.polar_currents import faint, lone_ammeters
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.phasors import COMPONENT
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel
from tieline.wls.ammeters import Reversals, likelier_directions
from tieline.wls.estimate import Estimate
from tieline.wls.residuals import CLEARLY, UNSEEN, Residuals
from tieline.wls.solver import WlsSolver

# Heats: one at which ammeters may mislead, and one that has dragged the state too far to go on from.
_MISLEADING, _WILD = 5.0, 50.0
# The flat model's own error can be large, so only normalised residuals beyond this count there.
_FLAT_THRESHOLD = 20.0
# In per unit: no live bus is further than this from its nominal voltage.
_IMPOSSIBLE = 0.8
# From this heat on, a review visits a meter that is blamed or reads zero.
_WARM = 0.5
# A fitted noise moves with the meters that are left out. So under one, a meter is taken back only below the first of
# these heats. The second is for one that an earlier scan blamed, since a search for its sake is dear.
_LASTING, _RECOVERED = 0.75, 0.35
# Shares of the objective's excess: that of the worst meter which calls for a look, and what one event must explain to
# be likelier than noise. Then the share of what an area out of step explains.
_HINT, _INSTEAD_OF_NOISE, _INSTEAD_OF_AREA = 0.13, 0.6, 0.42
_MOST_RETURNS = 2


class _Signs(NamedTuple):
    """The highest of each over all areas."""

    heat: float
    wavering: float
    released: float
    waiting: float
    unclear: float
    clashing: float
    idle: float
    # The largest normalised residual of a meter in use, for the stated sigmas.
    stated: float


def rough_level(coverage: Coverage) -> float:
    """An objective that no ordinary noise reaches, so that the search is sure to estimate again."""
    return 10.0 * coverage.all_freedom + 200


class EventSearch:
    """One area's `blame` for each meter, with the `estimate` and the `examination` that follow.

    It is not `finished` if it ran out of `passes`, or if it is `remodelling`: it needs a model with the `changes`, or
    without the sources that it now blames. `eventful` says that any area began with an event, or that a test has
    failed since. It is `lasting` if its weights follow from its blame, so that the next scan can start from them.
    """

    def __init__(
        self,
        solver: WlsSolver,
        estimate: Estimate,
        model: RankModel,
        coverage: Coverage,
        options: Options,
        events: Events | None = None,
        standing: Standing | None = None,
        eventful: bool = False,
    ) -> None:
        self.tree, self.solver, self.estimate, self.coverage = solver.tree, solver, estimate, coverage
        self.options, self.events, self.eventful = options, events or Events(), eventful
        self.standing = standing or Standing(Removal.none(coverage))
        self.layout, self.sigma, self._model = estimate.problem.layout, estimate.problem.sigma, model
        self.blame, self.passes = padded(self.events.blame, len(self.sigma)), self.events.passes
        self.silenced = silenced(self.blame, self.options)
        self.examiner = Examiner.of(self.tree, estimate, coverage, options, self.silenced)
        self.changes: dict[Change, Rivals] = {}
        self.finished, self.remodelling, self.lasting = True, False, True
        self._reviewed = self.standing.doubts is not None and not self.events.review
        self.clear = (padded(self.events.clear, len(self.sigma)) > 0) & (self.blame > 0) & (not self.events.review)
        self.returns = padded(self.events.returns, len(self.sigma))
        self.reversals: Reversals | None = None
        self.examination: Examination

    @property
    def first(self) -> bool:
        return self.events.first and self.passes == self.events.passes

    @property
    def _reporting(self) -> Flags:
        return np.asarray((self.sigma > 0) & (self.sigma < np.inf))

    @property
    def removed(self) -> Flags:
        return self.standing.removal.removed

    @property
    def freedom(self) -> int:
        return self.coverage.all_freedom - self.standing.removal.size

    @property
    def rough(self) -> bool:
        return self.estimate.whole_objective > self.solver.rough_above

    @property
    def wavering(self) -> Flags:
        """The meters that fail narrowly under a fitted noise, and did not in the last scan. They are only suspect."""
        heat, fitted = self.examination.heat * (self.blame == Kind.NONE), bool(self.examination.fitted.influence)
        return np.asarray((heat > 1) & (heat < MARGINAL * fitted) & np.logical_not(self.standing.failing))

    async def try_other_directions(self) -> None:
        if self.options.capabilities.generalised:
            self.estimate, self.reversals = await likelier_directions(self.solver, self.estimate)

    async def examine(self) -> None:
        if self.estimate.converged:
            self.examination = await self.examiner.examine(self.estimate, self.standing, usual=not self.eventful)
            if self.examination.fitted.influence:
                self.standing = self.standing._replace(fitted=self.examination.fitted)

    async def next_pass(self) -> bool:
        """False if nothing is left to find, or if the search cannot go on with this model."""
        converged, worst = self.estimate.converged, np.inf
        if converged:
            if not (self.eventful or self.examination.alarm):
                return False
            signs = await highest_of_each(self.tree, "bad data", self._signs())
            self.eventful |= bool(signs.wavering)
            urgent = signs.heat > 1 or signs.released or signs.waiting or signs.idle
            if not (urgent or self._unaccounted(signs) or (signs.unclear and not self._reviewed)):
                return False
            worst = signs.stated / self.examiner.threshold
        self.eventful = True
        if self.passes <= 0:
            self.finished = False
            return False
        if self.first and worst > _MISLEADING and await self._start_again():
            return self.finished
        proposal = await (self._propose(signs) if converged else self._screen())
        if proposal is None:
            return False
        await self._adopt(proposal, afresh=worst > _WILD or bool(converged and signs.waiting))
        return self.finished

    async def use_all_but(self, wanted: Flags, afresh: bool = False, sigma: Floats | None = None) -> None:
        """Estimate again, from the state so far unless `afresh`."""
        before, solver = self.estimate, self.solver
        removal = await Removal.of(self.tree, before.problem.boundary, self._model, self.coverage, wanted)
        problem = before.problem.reweighted(
            self.sigma if sigma is None else sigma, self.coverage.used & ~removal.removed
        )
        self.standing = Standing(removal, self.standing.doubts)
        self.estimate = await (
            solver.solve_cold(problem, before.steps) if afresh else solver.solve_warm(before.applied_to(problem))
        )

    async def settle(self, wanted: Flags) -> None:
        """End with an estimate to the full tolerance, without these meters."""
        rough, self.solver.rough_above = self.rough, np.inf
        differs = ((wanted ^ self.standing.removal.wanted) & self.coverage.used).any()
        if rough or await anywhere(self.tree, "bad data", differs):
            noisy = self.standing.noisy
            await self.use_all_but(wanted)
            self.standing = self.standing._replace(noisy=noisy)
            await self.examine()

    def _signs(self) -> _Signs:
        stated, adopted = self._stated(), any(one.kind == Kind.STATUS for one in self.events.adopted)
        worst, threshold = stated.max(initial=0), self.examiner.threshold
        return _Signs(
            self._unexplained().max(initial=0),
            bool(self.wavering.any()),
            bool(self._released().any()),
            bool((self.blame == Kind.WAITING).any()),
            bool(adopted or ((self.blame > Kind.WAITING) & ~self.clear).any()),
            worst > threshold and clashing(self.layout, stated / threshold),
            bool(self._idle()),
            worst,
        )

    def _stated(self) -> Floats:
        return np.asarray(np.nan_to_num(self.examination.residuals.normalized) * (self._unexplained() > 0))

    def _unaccounted(self, signs: _Signs) -> float:
        """The objective's excess, or 0 if no meter stands out of it, or it has been put down to noise before.

        A parameter that is worth tracking may show in the chi-square test alone, so then only what fails that counts.
        """
        objective, stands_out = self.estimate.whole_objective, signs.stated > self.examiner.threshold
        tracking = self.options.parameters == "track"
        excess = objective - chi_square_limit(self.freedom) if tracking else (objective - self.freedom) * stands_out
        return excess if excess > 2 * self.standing.noisy else 0.0

    def _idle(self) -> dict[Change, Rivals]:
        """Nothing but its own meters is against such a branch being closed, so it is its own rival."""
        flows, changing = self.layout.network.stored_flow, self.events.changing
        changes = {Change(Kind.STATUS, row) for row in self.examination.idle.tolist() if changing}
        return {one: {one: (flows[one.element], 0.0)} for one in changes - self.events.barred - self.events.adopted}

    def _unexplained(self) -> Floats:
        heat = self.examination.heat * (self.blame == Kind.NONE) * ~self.wavering
        for doubt in self.standing.doubts or ():
            heat[doubt.meters] = 0
        return np.asarray(heat)

    def _released(self) -> Flags:
        """The blamed meters that fit again. A source stays out while any of its meters does not, or it is dead."""
        heat = self.examination.heat
        noisy, level = self.examination.fitted.noise != STATED, _RECOVERED if self.first else _LASTING
        released = (self.blame > Kind.WAITING) & (heat <= (level if noisy else 1)) & (self.returns < _MOST_RETURNS)
        if self.silenced.any():
            source, target = self.layout.identities.source + 1, self.estimate.problem.target

            def any_of(flags: Flags) -> Flags:
                return np.asarray(np.bincount(source, flags & self.silenced)[source] > 0)

            alive = any_of(np.abs(target) > ZERO * self.sigma) & any_of(padded(self.events.still, len(heat)) == 0)
            # An area, or a source that nothing checks, gets another chance in each scan.
            judged = (any_of(heat > 0) & (self.blame != Kind.OUT_OF_STEP)) | self.first
            fits = ~any_of(heat > (1 if self.first and not noisy else _LASTING)) & (self.returns == 0)
            released &= ~self.silenced | (alive & judged & fits)
        return np.asarray(released)

    async def _start_again(self) -> bool:
        """Without what can mislead the iteration: lone ammeters, faint currents, impossible voltages, turned PMUs."""
        problem, meters, blame = self.estimate.problem, self.layout.meters, self.blame.copy()
        tested = (problem.weight > 0) & (self.sigma > 0)
        feeble = faint(meters, problem.readings, self.estimate.fit.value, CLEARLY) & (meters.quantity == CURRENT)
        blame[tested & (lone_ammeters(meters, problem.weight) | (feeble & (meters.part != COMPONENT)))] = Kind.WAITING
        blame[tested & meters.is_voltmeter & (np.abs(problem.target - 1) > _IMPOSSIBLE)] = Kind.METER
        phasors = (tested & meters.absolute).any()
        far_out = phasors and (not self.estimate.converged or rotations.far_out(problem, self.estimate.fit))
        if await anywhere(self.tree, "bad data", far_out):
            await self.use_all_but(blame > 0, True, rotations.faint_phasors(self.layout, self.sigma))
            if self.estimate.converged:
                blame[await rotations.turned(self.tree, self.estimate.problem, self.estimate.fit)] = Kind.ROTATED
        elif not await anywhere(self.tree, "bad data", (blame != self.blame).any()):
            return False
        await self._adopt(Proposal(blame), afresh=True)
        return True

    async def _propose(self, signs: _Signs) -> Proposal | None:
        examination, released = self.examination, self._released()
        linear, proposal = self.examiner.linearised(self.estimate), Proposal(self.blame * ~released, released=released)
        linear = await linear.at_minimum(self.tree) if self.rough else linear
        sweep = cache(lambda: self._sweep(linear, examination.residuals, self.examiner.threshold))
        if (excess := self._unaccounted(signs)) and await self._one_cause(proposal, linear, sweep, signs, excess):
            return proposal
        heat = self._unexplained()
        found = signs.heat > 1 and await sweep().run(proposal, examination.allowed, heat * (heat > 1), signs.heat)
        if found or signs.released or signs.waiting:
            if not (found and signs.heat > _MISLEADING):
                proposal.blame[proposal.blame == Kind.WAITING] = Kind.NONE
            return proposal
        if signs.idle:
            return Proposal(self.blame, self._idle())
        if self._reviewed or not (signs.unclear or signs.heat > 1):
            return None

        proposal, heat = Proposal(self.blame.copy()), examination.heat
        heat = heat * np.where(self.blame > 0, ~self.clear & ~self.silenced, self._silent(linear) | (heat > 1))
        ends = self.layout.network.ends[:, [one.element for one in self.events.adopted if one.kind == Kind.STATUS]]
        heat = np.maximum(heat * (heat > _WARM), _WARM * (np.isin(self.layout.meters.bus, ends) & (linear.scale > 0)))
        if await sweep().run(proposal, examination.allowed, heat, 0.0):
            return proposal
        self.standing, self._reviewed = self.standing._replace(doubts=proposal.doubts, rivals=None), True
        return None

    def _silent(self, linear: Linearisation) -> Flags:
        """The meters that read about zero where a status may be wrong: the others imply clearly more, or it is open."""
        residuals = self.examination.residuals
        error = residuals.weighted_residual / np.maximum(residuals.variance, UNSEEN)
        loaded = np.abs(linear.target * linear.scale - error) > 2 * CLEARLY
        return np.asarray(reads_zero(linear) & (loaded | self.layout.meters.on_open_branch))

    async def _one_cause(
        self, proposal: Proposal, linear: Linearisation, sweep: Callable[[], Sweep], signs: _Signs, excess: float
    ) -> bool:
        """Whether one thing explains most of the objective's excess. On a small grid, it could pass for noise."""
        self.standing, objective, late = self.standing._replace(noisy=excess), self.estimate.whole_objective, None
        dispensable = self.events.changing and self.options.bad_data == "remove"
        if dispensable and signs.clashing and excess > CLEARLY_MORE * signs.stated**2:
            price = self.examiner.threshold**2
            late = await out_of_step(self.tree, linear, signs.stated, price, objective, self.freedom)
        hidden = self.examination.fitted.noise != STATED or signs.stated <= self.examiner.threshold
        if not (late or (hidden and signs.stated**2 > _HINT * excess)):
            return False
        least = _INSTEAD_OF_AREA * late.fall if late else _INSTEAD_OF_NOISE * excess
        heat = 1.0 * (self._stated() == signs.stated)
        if late:  # a tie line that is open clashes all along the border too
            rows, branch = self.layout.flow_meters
            heat[rows] += 2 * (self.layout.network.crossing[branch] & (reads_zero(linear) & linear.in_use)[rows])
        if await sweep().run(proposal, STATED, heat, 1.0, least):
            return True
        # An event that cannot be adopted is still likelier than that.
        if not late or await anywhere(self.tree, "bad data", proposal.doubts):
            return False
        proposal.blame[:] = Kind.OUT_OF_STEP * (late.meters & self._reporting)
        return True

    async def _screen(self) -> Proposal | None:
        """For readings so wrong that the iteration fails."""
        problem = self.estimate.problem
        linear = await Linearisation.of_flat_model(self.tree, problem, self.coverage, self.examiner.scale)
        covariance, scale = await problem.flat_factor.covariance(self.tree), linear.scale * ~linear.exact
        residual = np.divide(linear.weighted_residual, linear.scale, out=np.zeros(len(scale)), where=scale > 0)
        residuals = Residuals.of(linear.jacobian, residual, scale, ~linear.in_use, covariance, self.layout.slots)
        heat = np.nan_to_num(residuals.normalized) / _FLAT_THRESHOLD * (self.blame == Kind.NONE)
        worst, proposal = await highest(self.tree, "bad data", heat.max(initial=0)), Proposal(self.blame.copy())
        sweep = self._sweep(linear, residuals, _FLAT_THRESHOLD)
        return proposal if worst > 1 and await sweep.run(proposal, STATED, heat * (heat > 1), worst) else None

    def _sweep(self, linear: Linearisation, residuals: Residuals, threshold: float) -> Sweep:
        listed = candidates(linear, residuals, self.events, self.options.parameters)
        removed, pinned = self.removed & (self.blame > Kind.WAITING) & (linear.scale > 0), self.returns >= _MOST_RETURNS
        meters = self.blame, removed, pinned, self._reporting, self.clear
        return Sweep(self.tree, linear, listed, self.options, threshold**2, *meters)

    async def _adopt(self, proposal: Proposal, afresh: bool) -> None:
        self.returns += proposal.released | ((self.blame > Kind.WAITING) & (proposal.blame == Kind.NONE))
        self.clear &= (proposal.blame > 0) & (self.blame != Kind.WAITING)
        self.blame, self.changes, self.passes, self._reviewed = proposal.blame, proposal.changes, self.passes - 1, False
        remodel = proposal.changes or (silenced(self.blame, self.options) != self.silenced).any()
        self.standing = self.standing._replace(doubts=None)
        if self.options.capabilities.generalised and await anywhere(self.tree, "bad data", remodel):
            self.finished, self.remodelling, self.lasting = False, True, False
            return
        await self.use_all_but(self.blame > 0, afresh)
        if afresh:
            await self.try_other_directions()
        await self.examine()
