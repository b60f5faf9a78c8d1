"""Mistakes of sign and unit that make many meters wrong at once. Each is undone in turn, to see if the scan fits."""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.chi_square import fails_chi_square
from tieline.distributed.tree import Tree, total
from tieline.network.meters import CURRENT, POWER, VOLTAGE, Meters, Q
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.phasors import ANGLE, MAGNITUDE
from tieline.observability.coverage import Coverage
from tieline.wls.estimate import Estimate
from tieline.wls.problem import Problem
from tieline.wls.solver import WlsSolver
from tieline.wls.start import flat_fit

# A mistake explains a scan if undoing it leaves at most this share of the objective, and at most this much for
# each degree of freedom, which allows for a few ordinary bad meters besides.
_LEFT, _PER_FREEDOM = 0.05, 25.0
# Readings that undoing it would shrink to less than this, in sigmas, fit anything and prove nothing.
_AUDIBLE = 5.0
# With fewer equations to spare, some mistake would fit by luck.
_LEAST_FREEDOM = 3
_TOLERANCE, _ROUNDS, _DIVERGING = 1e-4, 10, 3.0


class Mistake(NamedTuple):
    """Readings of the flagged `meters` would be right if multiplied by `factor`. Every area has the same list."""

    kind: str
    cause: str
    meters: Flags
    factor: Floats | float


def common_mistakes(meters: Meters) -> list[Mistake]:
    grid = meters.network.area.grid
    power = meters.quantity == POWER
    injection, reactive = power & meters.is_injection[meters.site], meters.kind == Q
    flow, base = power & ~injection, grid.base_mva
    generates = np.zeros(meters.network.size, bool)
    generates[grid.generators.bus] = True
    current = meters.quantity == CURRENT
    kilovolts = np.where(grid.buses.base_kv > 0, grid.buses.base_kv, 1)[meters.bus]
    amperes = np.sqrt(3) * kilovolts / base / 1000

    convention = "with load positive; an injection is generation less load"
    signs = [
        (f"injections were entered {convention}", injection),
        (f"injections at load buses were entered {convention}", injection & ~generates[meters.bus]),
        (f"P injections were entered {convention}", injection & ~reactive),
        (f"Q injections were entered {convention}", injection & reactive),
        ("flows were entered as positive out of the branch; they are positive into it", flow),
        ("reactive powers were entered with the opposite sign", reactive),
        ("all powers were entered with the opposite sign", power),
        ("currents were entered with the opposite sign", current & (meters.part != MAGNITUDE) & (meters.part != ANGLE)),
    ]
    units: list[tuple[str, Flags, Floats | float]] = [
        ("powers were entered in per unit, where MW and Mvar are expected", power, base),
        ("injections were entered in per unit, where MW and Mvar are expected", injection, base),
        ("flows were entered in per unit, where MW and Mvar are expected", flow, base),
        ("powers in MW and Mvar were entered as per unit", power, 1 / base),
        ("powers were entered in kW and kvar, where MW and Mvar are expected", power, 1e-3),
        ("powers were entered in W and var, where MW and Mvar are expected", power, 1e-6),
        (
            "voltages were entered in kV, where per unit is expected",
            (meters.quantity == VOLTAGE) & (meters.part != ANGLE),
            1 / kilovolts,
        ),
        ("currents were entered in A, where per unit is expected", current & (meters.part != ANGLE), amperes),
        ("angles were entered in radians, where degrees are expected", meters.part == ANGLE, 180 / np.pi),
    ]
    return [Mistake("flipped_sign", f"the sign is flipped: {cause}", rows, -1.0) for cause, rows in signs] + [
        Mistake("wrong_unit", f"the unit is wrong: {cause}", rows, factor) for cause, rows, factor in units
    ]


class Diagnosis(NamedTuple):
    """`meters` are this area's that the mistake concerns. It may or may not extend to their `sigmas`."""

    mistake: Mistake
    meters: Flags
    sigmas: bool
    # That of the scan with the mistake undone.
    objective: float = 0.0

    def undone(self, target: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        factor = np.where(self.meters, self.mistake.factor, 1)
        return target * factor, sigma * factor if self.sigmas else sigma


async def diagnose(tree: Tree, estimate: Estimate, coverage: Coverage, objective: float) -> Diagnosis | None:
    """`objective` is that of the scan as it was read."""
    problem, freedom = estimate.problem, coverage.all_freedom
    if freedom < _LEAST_FREEDOM:
        return None
    best, lowest = None, min(_LEFT * objective, _PER_FREEDOM * freedom)
    solver, used = WlsSolver(tree, "normal", _TOLERANCE), coverage.used
    solver.rough_above = lowest
    trials = await _worth_trying(tree, estimate, used)
    undoings = [trial.undone(problem.target, problem.sigma) for trial in trials]
    problems = [
        problem.with_target(target, problem.constrained).reweighted(sigma, used)
        for target, sigma in [(problem.target, problem.sigma), *undoings]
    ]
    before, *after = (await total(tree, "diagnosis", [await _flat_misfit(tree, one) for one in problems])).sums
    for trial, undone, misfit in zip(trials, problems[1:], after, strict=True):
        if not misfit < before * (1 + 1e-6):
            continue
        fit = await solver.solve(await solver.start(undone), reach=_DIVERGING, rounds=_ROUNDS)
        # A low objective will do even if the iteration is still creeping, unless constraints are yet to be met.
        if (fit.converged or not problem.constrained) and fit.whole_objective < lowest:
            # An earlier, more general mistake stands unless a later one is clearly better.
            best, lowest = trial._replace(objective=fit.whole_objective), 0.8 * fit.whole_objective
            if not fails_chi_square(fit.whole_objective, freedom):
                break
    return best


async def _flat_misfit(tree: Tree, problem: Problem) -> float:
    """It costs one round, where a full estimate costs twenty. Logarithms keep the flat model's own errors in bounds."""
    weight, residual = await flat_fit(tree, problem)
    return float(np.log1p(weight * residual * residual).sum())


async def _worth_trying(tree: Tree, estimate: Estimate, used: Flags) -> list[Diagnosis]:
    """Each mistake in all areas, then in the one whose meters fit worst."""
    problem, meters, target = estimate.problem, estimate.problem.layout.meters, estimate.problem.target
    district, scopes = meters.network.area.district[meters.bus], [used & (target != 0) & (problem.sigma > 0)]
    residual = estimate.fit.residual if estimate.converged else (await flat_fit(tree, problem))[1]
    misfit = np.log1p((residual[scopes[0]] / problem.sigma[scopes[0]]) ** 2)
    sums = np.bincount(district[scopes[0]], misfit, 1 + district.max(initial=0))
    share = sums / np.maximum(np.bincount(district[scopes[0]], None, len(sums)), 1)
    divided = len(share) > 1 or tree.parent is not None
    worst, divided_anywhere = (await total(tree, "diagnosis", peaks=[share.max(), divided])).peaks
    if worst and divided_anywhere:
        scopes.append(scopes[0] & (share == worst)[district])
    trials = [
        Diagnosis(mistake, mistake.meters & scope & (mistake.factor != 1), sigmas)
        for scope in scopes
        for mistake in common_mistakes(meters)
        for sigmas in ((True, False) if mistake.kind == "wrong_unit" else (False,))
    ]
    sizes = []
    for trial in trials:
        reading, sigma = (values[trial.meters] for values in trial.undone(target, problem.sigma))
        beyond_a_turn = (np.abs(reading) > 2 * np.pi) & (meters.part[trial.meters] == ANGLE)
        sizes += [len(reading), ((reading / sigma) ** 2).sum(), beyond_a_turn.sum()]
    concerned, signal, impossible = np.reshape((await total(tree, "diagnosis", sizes)).sums, (-1, 3)).T
    return [trials[k] for k in np.flatnonzero((concerned > 1) & (signal > _AUDIBLE**2 * concerned) & (impossible == 0))]
