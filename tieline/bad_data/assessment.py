"""From a fit of all meters to a verdict on each. Every decision is the whole tree's, so all areas agree."""

from dataclasses import dataclass, field

import numpy as np

from tieline.bad_data.combinatorial_search import combinatorial_search
from tieline.bad_data.common_cause import diagnose
from tieline.bad_data.findings import meter_findings
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.distributed.reductions import anywhere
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

    converged: bool
    suspect: Numbers
    detected: bool = False
    findings: list[Finding] = field(default_factory=list)
    explained: bool = False


async def assess(search: BadDataSearch, scan: Measurements, converged: bool) -> Assessment:
    fitting, coverage, sigma, options = search.fitting, search.coverage, search.sigma, search.options
    examined = options.bad_data != "off" or options.uncertainty
    if converged and examined:
        await search.examine()
    outcome = _Outcome(converged, np.zeros(len(sigma), bool))
    if options.bad_data != "off":
        await _identify(search, outcome)
    elif converged:
        search.price(0)
    if not outcome.converged:
        verdict = np.where(outcome.suspect | search.removed, SUSPECT, UNUSED)
        return Assessment(
            verdict,
            fitting.steps,
            bad_data_detected=outcome.detected,
            findings=[*outcome.findings, fitting.no_estimate()],
        )

    verdict, normalized, error = coverage.used.astype(np.int8) + search.critical, None, None
    findings, freedom = outcome.findings, coverage.all_freedom - search.all_removed
    if examined:
        normalized, error = search.residuals.normalized, np.full(len(sigma), np.nan)
        verdict[np.isnan(normalized) & (search.residuals.scale > 0)] = CRITICAL
        verdict[search.removed], verdict[outcome.suspect] = BAD, SUSPECT
        if len(rows := np.flatnonzero((verdict >= SUSPECT) & ~np.isnan(normalized))):
            error[rows] = search.residuals.error(search.removed, rows)
            if not outcome.explained:
                findings += meter_findings(
                    fitting.layout.meters, scan, rows, verdict == BAD, search.removed, search.residuals, error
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
        in_use=int(np.count_nonzero(coverage.used) - np.count_nonzero(search.removed)),
        covariance=search.covariance if options.uncertainty else None,
        normalized=normalized,
        error=error,
        bad_data_detected=outcome.detected or misfit,
        reweighted=search.reweighted,
        findings=findings,
    )


async def _identify(search: BadDataSearch, outcome: _Outcome) -> None:
    """Remove until the rest fits, review that, and then take back whatever is only suspected."""
    as_read = search.fitting.whole_objective
    diagnosed, reviews, nothing = False, 0, np.zeros(len(search.removed), bool)
    doubtful, tied, moved = nothing, nothing, False
    for _ in range(_MOST_PASSES):
        outcome.converged = outcome.converged or await search.screen()
        overwhelmed = search.all_removed > _limit(_TOO_MANY, search.coverage.all_meters)
        if not diagnosed and (
            not outcome.converged or overwhelmed or (search.all_removed and await _many_removed(search))
        ):
            diagnosed = True
            if await _explain(search, outcome, as_read):
                return
        if not outcome.converged:
            outcome.detected = search.all_removed > 0
            return
        if overwhelmed:
            message = "too many meters disagree to say which are wrong; check the sigmas and the model"
            outcome.findings.append(Finding("widespread_errors", None, message))
            doubtful, tied, outcome.explained = search.removed, search.removed, True
            break
        if (converged := await search.next_pass()) is not None:
            outcome.converged, moved = converged, True
            continue
        # A review is repeated only if its outcome led to more removals.
        if not search.all_removed or reviews == _MOST_REVIEWS or (reviews and not moved):
            break
        second_look, reviews, moved = await combinatorial_search(search), reviews + 1, False
        doubtful, tied = second_look.doubtful, second_look.tied
        if second_look.contests:
            outcome.converged = await search.refit()
    if not outcome.converged:
        return

    search.price(search.all_removed)
    # A critical meter is never removed, though the AC model may show that it is wrong.
    outcome.suspect = doubtful | ((search.residuals.normalized > search.threshold) & ~search.removed)
    outcome.detected = search.all_removed > 0 or bool(outcome.suspect.any())
    if search.options.bad_data == "report":
        outcome.suspect, tied = outcome.suspect | search.removed, search.removed
    if search.all_removed and await anywhere(search.tree, "bad data", (search.removed & tied).any()):
        await search.use_all_but(search.removed & ~tied)
        outcome.converged = await search.refit()


async def _explain(search: BadDataSearch, outcome: _Outcome, as_read: float) -> bool:
    """Look for one mistake behind many errors. If there is one, do without its meters, or give no estimate."""
    diagnosis = await diagnose(search, as_read)
    if diagnosis is None:
        return False
    outcome.detected = outcome.explained = True
    search.cost = diagnosis.objective - search.coverage.all_freedom + search.threshold**2
    if not fails_chi_square(diagnosis.objective, search.coverage.all_freedom):
        search.suspects.clear()  # nothing is left for an error of the model to explain
    if diagnosis.meters.any():
        outcome.findings.append(
            Finding(diagnosis.mistake.kind, None, f"the likely cause is that {diagnosis.mistake.cause}")
        )
    removing = search.options.bad_data == "remove"
    if await search.use_all_but(diagnosis.meters & removing):
        outcome.suspect = diagnosis.meters & (not removing)
        outcome.converged = await search.refit(afresh=True)
    else:
        outcome.suspect, outcome.converged = diagnosis.meters, False
        search.removed = np.zeros_like(search.removed)
        search.fitting.failure = "the meters that appear to be entered wrongly cannot be done without"
    return True


async def _many_removed(search: BadDataSearch) -> bool:
    """In any one area, or in all together."""
    here = any(removed >= _limit(_MANY, count) for removed, count in zip(*search.removed_by_district(), strict=True))
    together = search.all_removed >= _limit(_MANY, search.coverage.all_meters)
    return await anywhere(search.tree, "bad data", here) or together


def _limit(rule: tuple[float, int], meters: int) -> float:
    return max(rule[0] * meters, rule[1])
