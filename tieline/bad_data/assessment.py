"""From a first estimate to a verdict on each meter, with error bars that allow for the noise and for every rival."""

import math
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from tieline.bad_data.chi_square import poor_fit
from tieline.bad_data.common_mistakes import diagnose
from tieline.bad_data.events import Evidence, Kind
from tieline.bad_data.findings import ambiguous_flows, residual_findings, source_findings
from tieline.bad_data.idle_branches import ZERO
from tieline.bad_data.noise import STATED, is_widespread, outer_products
from tieline.bad_data.search import EventSearch
from tieline.bad_data.verdicts import Assessment, Verdicts
from tieline.distributed.tree import anywhere, highest
from tieline.model.measurements import Measurements
from tieline.model.result import Finding, Noise
from tieline.network.meters import POWER
from tieline.numerics.arrays import Flags, Floats

# Shares of the meters, with the least counts that they stand for. Beyond the first, look for a common cause.
# Beyond the second, removal would only pick a subset that happens to agree.
_MANY, _TOO_MANY = (0.12, 3), (0.3, 10)
# The most rivals in one pocket that the error bars allow for, and the sigmas within which each of them then lies.
_MOST_RIVALS, _COVERED = 16, 1.5
# In stated sigmas.
_FAR_BEYOND = 12.0
# The share of readings that are zero when the powers are far too small.
_MOSTLY = 0.6
_WIDESPREAD = Finding(
    "widespread_errors", None, "too many meters disagree to say which are wrong; check the sigmas and the model"
)


class _Cause(NamedTuple):
    """One finding that covers all bad and suspect meters. `objective` is what a mistake leaves once it is undone."""

    findings: list[Finding]
    suspect: Flags
    objective: float = math.inf


async def assess(search: EventSearch, scan: Measurements) -> Assessment:
    options, layout, coverage, cause = search.options, search.layout, search.coverage, None
    await search.try_other_directions()
    if examined := options.bad_data != "off" or options.uncertainty:
        await search.examine()
    if options.bad_data != "off":
        cause = await _identify(search)
        search.lasting &= not cause
    if search.remodelling:
        return Assessment.failed(layout, coverage, "the model must change")._replace(evidence=_evidence(search, None))
    findings, suspect = (cause.findings, cause.suspect) if cause else ([], np.zeros_like(search.removed))
    search.eventful |= search.rough
    if search.eventful and search.estimate.converged and not cause:
        suspect = await _put_back_ties(search)
    estimate, evidence = search.estimate, _evidence(search, cause)
    bad = search.removed | (search.silenced & (search.blame != Kind.OUT_OF_STEP))
    if not estimate.converged:
        verdicts = Verdicts.of(coverage.used, suspect=suspect | bad)
        unfinished = Assessment(layout, coverage, verdicts, estimate.steps, findings, bool(cause or bad.any()))
        return unfinished.abandoned(estimate.failure)._replace(evidence=evidence)

    residuals, noise = None, STATED
    if examined:
        residuals, noise = search.examination.as_judged(coverage.used | bad), search.examination.fitted.noise
        search.standing = search.standing._replace(failing=search.examination.heat > 1)
    verdicts = Verdicts.of(coverage.used, search.standing.removal.critical, suspect, bad, residuals)
    if residuals and search.eventful and not cause:
        findings += source_findings(layout, scan, estimate.fit, search.blame, options.bad_data == "remove")
        singly = verdicts._replace(code=verdicts.code * (search.blame < Kind.DEAD))
        findings += residual_findings(layout.meters, scan, singly, residuals, bad)
    findings += [_WIDESPREAD] * (is_widespread(noise) and not cause) + _poor_fit(search, noise)
    return Assessment.of(estimate, coverage, verdicts, findings + _caveats(search))._replace(
        bad_data_detected=bool(findings or cause) or (search.eventful and bool(verdicts.flagged.any())),
        objective=estimate.objective,
        in_use=int(np.count_nonzero(coverage.used) - np.count_nonzero(search.removed)),
        covariance=await _covariance(search) if options.uncertainty else None,
        evidence=evidence,
        noise=noise,
    )


def _poor_fit(search: EventSearch, noise: Noise) -> list[Finding]:
    """Unless an ordinary noise explains the objective. Without a search, it must explain every residual too."""
    ordinary = noise != STATED and not is_widespread(noise)
    if ordinary and not (search.options.bad_data == "off" and (search.examination.heat > 1).any()):
        return []
    return poor_fit(search.estimate.whole_objective, search.freedom)


def _caveats(search: EventSearch) -> list[Finding]:
    caveats = ambiguous_flows(search.layout, search.reversals.meters) if search.reversals else []
    if search.estimate.elimination.orthogonal and search.options.solver == "normal":
        message = "the normal equations were ill-conditioned, so the orthogonal solver was used"
        caveats.append(Finding("ill_conditioned", None, message))
    return caveats


async def _identify(search: EventSearch) -> _Cause | None:
    """Search for events, unless so many meters fail that there should be one cause."""
    as_read, estimate = search.estimate.whole_objective, search.estimate
    if estimate.converged and not (search.eventful or search.examination.alarm):
        return None
    diagnosed = search.passes <= 0
    for turn in count():
        if not diagnosed and (turn or search.first) and await _many_fail(search, not turn):
            diagnosed = True
            if cause := await _one_mistake(search, as_read):
                return cause
        if search.standing.removal.size > _limit(_TOO_MANY, search.coverage.all_meters) and search.estimate.converged:
            suspect = search.removed
            await search.settle(np.zeros_like(suspect))
            return _Cause([_WIDESPREAD], suspect)
        if not await search.next_pass():
            break
    if diagnosed or search.remodelling:
        return None
    hopeless = not search.estimate.converged or is_widespread(search.examination.fitted.noise)
    return await _one_mistake(search, as_read) if hopeless else None


async def _many_fail(search: EventSearch, first: bool) -> bool:
    """In any one area. At first they are those far beyond the stated sigmas, and later those that are removed."""
    if not search.estimate.converged:
        return first
    meters, used, problem = search.layout.meters, search.coverage.used, search.estimate.problem
    if first and not search.examination.alarm:
        return False
    if not (first or search.standing.removal.size >= _limit((_MANY[0] / 3, _MANY[1]), search.coverage.all_meters)):
        return False
    district = meters.network.area.district[meters.bus]
    failing = search.examination.residuals.normalized > _FAR_BEYOND if first else search.removed
    if first:  # powers that are a hundredth of what they should be agree well enough with each other
        failing |= (meters.quantity == POWER) & (
            (np.abs(problem.target) < ZERO * problem.sigma).sum() > _MOSTLY * len(used)
        )
    rule, counts = _TOO_MANY if first else _MANY, (np.bincount(district, flags) for flags in (failing & used, used))
    return await anywhere(
        search.tree, "bad data", any(some >= _limit(rule, size) for some, size in zip(*counts, strict=True))
    )


def _limit(rule: tuple[float, int], meters: int) -> float:
    return max(rule[0] * meters, rule[1])


async def _one_mistake(search: EventSearch, as_read: float) -> _Cause | None:
    """If one is behind many errors, do without its meters, or give no estimate."""
    diagnosis = await diagnose(search.tree, search.estimate, search.coverage, as_read)
    if diagnosis is None:
        return None
    finding = Finding(diagnosis.mistake.kind, None, f"the likely cause is that {diagnosis.mistake.cause}")
    wanted, search.eventful = diagnosis.meters & (search.options.bad_data == "remove"), True
    search.solver.rough_above = math.inf
    await search.use_all_but(wanted, afresh=True)
    if await anywhere(search.tree, "bad data", (wanted & ~search.removed).any()):
        failure = "the meters that appear to be entered wrongly cannot be done without"
        search.estimate = replace(search.estimate, failure=failure)
    await search.examine()
    return _Cause([finding] * bool(diagnosis.meters.any()), diagnosis.meters & ~search.removed, diagnosis.objective)


async def _put_back_ties(search: EventSearch) -> Flags:
    """Use the meters that nothing favours leaving out, or all if they are only to be reported. Returns the suspects."""
    blamed, suspect = search.blame > Kind.WAITING, search.wavering
    wanted = (search.blame > 0) & (search.options.bad_data == "remove")
    for doubt in search.standing.doubts or ():
        suspect[doubt.meters], wanted[doubt.tied] = True, False
    if not search.finished:
        suspect |= (search.examination.heat > 1) & ~blamed
    await search.settle(wanted)
    return np.asarray((suspect | (blamed & ~search.removed)) & search.coverage.used | (suspect & search.silenced))


async def _covariance(search: EventSearch) -> Floats:
    """For the noise that was found, and wide enough for the estimates that the rivals would give."""
    covariance, fitted = search.examination.covariance, search.examination.fitted
    covariance = fitted.influence.covariance(covariance, fitted.noise) if fitted.influence else covariance
    if search.reversals:
        covariance = covariance + outer_products(search.layout.pattern, search.reversals.moves / _COVERED)
    if not search.eventful:
        return covariance
    if (wider := search.standing.rivals) is None:
        doubts, wider = search.standing.doubts or [], np.zeros_like(covariance)
        most = await highest(search.tree, "bad data", max((len(doubt.errors) for doubt in doubts), default=0))
        if most > 0:
            # Pockets lie apart, so one solve serves a rival from each.
            errors = np.zeros((int(min(most, _MOST_RIVALS)), len(search.blame)))
            for doubt in doubts:
                errors[: len(doubt.errors), doubt.rows] += doubt.errors[:_MOST_RIVALS] / _COVERED
            moves = await search.examiner.linearised(search.estimate).moves(search.tree, "bad data", errors)
            wider = outer_products(search.layout.pattern, moves)
        search.standing = search.standing._replace(rivals=wider)
    return covariance + wider


def _evidence(search: EventSearch, cause: _Cause | None) -> Evidence:
    estimate, removal, price = search.estimate, search.standing.removal, search.examiner.threshold**2
    objective, prices = (
        (cause.objective, 1) if cause and cause.objective < math.inf else (estimate.whole_objective, removal.size)
    )
    cost = objective - search.freedom + price * prices
    troubled = search.blame > 0
    if search.eventful:
        troubled |= search.examination.heat > 1 if estimate.converged and not search.remodelling else False
    return Evidence(
        cost if estimate.converged else math.inf,
        search.examiner.threshold,
        search.finished or bool(cause),
        search.remodelling,
        search.eventful,
        search.passes,
        search.blame * (not cause),
        search.clear,
        search.returns,
        search.changes,
        search.standing.doubts or [],
        troubled,
        estimate.problem,
        search.coverage,
        search.removed | search.silenced,
        estimate.multipliers(),
    )
