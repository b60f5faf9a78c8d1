"""From a fit of all meters to a verdict on each. Every decision is the whole tree's, so all areas agree."""

from dataclasses import dataclass, field

import numpy as np

from tieline.bad_data.combinatorial_search import review
from tieline.bad_data.common_cause import diagnose
from tieline.bad_data.findings import meter_findings
from tieline.bad_data.largest_normalised_residual import Identification
from tieline.distributed.tree import total
from tieline.model.measurements import Measurements
from tieline.model.result import Finding
from tieline.numerics.compile import Numbers
from tieline.pipeline.tables import BAD, CRITICAL, SUSPECT, UNUSED, Assessment
from tieline.wls.residuals import fails_chi_square

_MOST_PASSES, _MOST_REVIEWS = 200, 3
# Shares of the meters, with the least counts that they stand for. Beyond the first, look for a common cause.
# Beyond the second, removal would only pick a subset that happens to agree.
_MANY, _TOO_MANY = (0.05, 3), (0.3, 10)


@dataclass
class _Outcome:
    """`explained` says that one finding covers all bad and suspect meters."""

    settled: bool
    suspect: Numbers
    detected: bool = False
    findings: list[Finding] = field(default_factory=list)
    explained: bool = False


async def assess(case: Identification, scan: Measurements, settled: bool) -> Assessment:
    fitting, coverage, sigma, options = case.fitting, case.coverage, case.sigma, case.options
    examined = options.bad_data != "off" or options.uncertainty
    if settled and examined:
        await case.examine()
    outcome = _Outcome(settled, np.zeros(len(sigma), bool))
    if options.bad_data != "off":
        await _identify(case, outcome)
    elif settled:
        case.price(0)
    if not outcome.settled:
        verdict = np.where(outcome.suspect | case.aside, SUSPECT, UNUSED)
        return Assessment(
            verdict,
            fitting.steps,
            bad_data_detected=outcome.detected,
            findings=[*outcome.findings, fitting.no_estimate()],
        )

    verdict, normalized, error = coverage.used.astype(np.int8) + case.critical, None, None
    findings, freedom = outcome.findings, coverage.all_freedom - case.all_aside
    if examined:
        normalized, error = case.residuals.normalized, np.full(len(sigma), np.nan)
        verdict[np.isnan(normalized) & (case.residuals.scale > 0)] = CRITICAL
        verdict[case.aside], verdict[outcome.suspect] = BAD, SUSPECT
        if len(rows := np.flatnonzero((verdict >= SUSPECT) & ~np.isnan(normalized))):
            error[rows] = case.residuals.error(case.aside, rows)
            if not outcome.explained:
                findings += meter_findings(
                    fitting.layout.meters, scan, rows, verdict == BAD, case.aside, case.residuals, error
                )
    if misfit := fails_chi_square(fitting.whole_objective, freedom):
        message = f"the objective, {fitting.whole_objective:.1f}, is too high for {freedom} degrees of freedom"
        findings.append(Finding("poor_fit", None, f"{message} (chi-square test at 1%)"))
    if fitting.elimination.orthogonal and options.solver == "normal":
        message = "the normal equations were ill-conditioned, so the orthogonal solver was used"
        findings.append(Finding("ill_conditioned", None, message))
    findings += fitting.caveats()
    return Assessment(
        verdict=verdict,
        steps=fitting.steps,
        state=fitting.state,
        fit=fitting.fit,
        target=fitting.target,
        objective=fitting.objective,
        in_use=int(np.count_nonzero(coverage.used) - np.count_nonzero(case.aside)),
        covariance=case.covariance if options.uncertainty else None,
        normalized=normalized,
        error=error,
        bad_data_detected=outcome.detected or misfit,
        reweighted=case.reweighted,
        findings=findings,
    )


async def _identify(case: Identification, outcome: _Outcome) -> None:
    """Remove until the rest fits, review that, and then take back whatever is only suspected."""
    as_read = case.fitting.whole_objective
    diagnosed, reviews, nothing = False, 0, np.zeros(len(case.aside), bool)
    doubtful, tied, moved = nothing, nothing, False
    for _ in range(_MOST_PASSES):
        outcome.settled = outcome.settled or await case.screen()
        overwhelmed = case.all_aside > _limit(_TOO_MANY, case.coverage.all_meters)
        if not diagnosed and (not outcome.settled or overwhelmed or (case.all_aside and await _many_aside(case))):
            diagnosed = True
            if await _explain(case, outcome, as_read):
                return
        if not outcome.settled:
            outcome.detected = case.all_aside > 0
            return
        if overwhelmed:
            message = "too many meters disagree to say which are wrong; check the sigmas and the model"
            outcome.findings.append(Finding("widespread_errors", None, message))
            doubtful, tied, outcome.explained = case.aside, case.aside, True
            break
        if (settled := await case.next_pass()) is not None:
            outcome.settled, moved = settled, True
            continue
        # A review is repeated only if its outcome led to more removals.
        if not case.all_aside or reviews == _MOST_REVIEWS or (reviews and not moved):
            break
        second_look, reviews, moved = await review(case), reviews + 1, False
        doubtful, tied = second_look.doubtful, second_look.tied
        if second_look.contests:
            outcome.settled = await case.refit()
    if not outcome.settled:
        return

    case.price(case.all_aside)
    # A critical meter is never removed, though the AC model may show that it is wrong.
    outcome.suspect = doubtful | ((case.residuals.normalized > case.threshold) & ~case.aside)
    outcome.detected = case.all_aside > 0 or bool(outcome.suspect.any())
    if case.options.bad_data == "report":
        outcome.suspect, tied = outcome.suspect | case.aside, case.aside
    if case.all_aside and (await total(case.tree, "bad data", peaks=[(case.aside & tied).any()])).peaks[0]:
        await case.set_aside(case.aside & ~tied)
        outcome.settled = await case.refit()


async def _explain(case: Identification, outcome: _Outcome, as_read: float) -> bool:
    """Look for one mistake behind many errors. If there is one, do without its meters, or give no estimate."""
    diagnosis = await diagnose(case, as_read)
    if diagnosis is None:
        return False
    outcome.detected = outcome.explained = True
    case.cost = diagnosis.objective - case.coverage.all_freedom + case.threshold**2
    if not fails_chi_square(diagnosis.objective, case.coverage.all_freedom):
        case.suspects.clear()  # nothing is left for an error of the model to explain
    if diagnosis.meters.any():
        outcome.findings.append(
            Finding(diagnosis.mistake.kind, None, f"the likely cause is that {diagnosis.mistake.cause}")
        )
    removing = case.options.bad_data == "remove"
    if await case.set_aside(diagnosis.meters & removing):
        outcome.suspect = diagnosis.meters & (not removing)
        outcome.settled = await case.refit(afresh=True)
    else:
        outcome.suspect, outcome.settled = diagnosis.meters, False
        case.aside = np.zeros_like(case.aside)
        case.fitting.failure = "the meters that appear to be entered wrongly cannot be done without"
    return True


async def _many_aside(case: Identification) -> bool:
    """In any one area, or in all together."""
    here = any(aside >= _limit(_MANY, count) for aside, count in zip(*case.aside_by_district(), strict=True))
    anywhere = (await total(case.tree, "bad data", peaks=[here])).peaks[0]
    return bool(anywhere) or case.all_aside >= _limit(_MANY, case.coverage.all_meters)


def _limit(rule: tuple[float, int], meters: int) -> float:
    return max(rule[0] * meters, rule[1])
