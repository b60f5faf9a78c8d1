"""From an estimate with all meters to a verdict on each. Every decision is the whole tree's, so all areas agree."""

from dataclasses import dataclass, field

import numpy as np

from tieline.bad_data.chi_square import poor_fit
from tieline.bad_data.combinatorial_search import combinatorial_search
from tieline.bad_data.common_mistakes import diagnose
from tieline.bad_data.findings import residual_findings
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.bad_data.verdicts import Assessment, Verdicts
from tieline.distributed.tree import anywhere
from tieline.model.measurements import Measurements
from tieline.model.result import Finding
from tieline.numerics.arrays import Flags

_MOST_PASSES, _MOST_REVIEWS = 200, 3
# Shares of the meters, with the least counts that they stand for. Beyond the first, look for a common cause.
# Beyond the second, removal would only pick a subset that happens to agree.
_MANY, _TOO_MANY = (0.05, 3), (0.3, 10)


@dataclass
class _Found:
    """`explained` says that one finding covers all bad and suspect meters."""

    suspect: Flags
    detected: bool = False
    findings: list[Finding] = field(default_factory=list)
    explained: bool = False


async def assess(search: BadDataSearch, scan: Measurements) -> Assessment:
    layout, coverage, options = search.problem.layout, search.coverage, search.options
    examined, found = options.bad_data != "off" or options.uncertainty, _Found(np.zeros(len(coverage.used), bool))
    if search.estimate.converged and examined:
        await search.examine()
    if options.bad_data != "off":
        await _identify(search, found)
    elif search.estimate.converged:
        search.price(0)
    estimate, findings = search.estimate, found.findings
    if not estimate.converged:
        verdicts = Verdicts.of(coverage.used, suspect=found.suspect | search.removed)
        unfinished = Assessment(layout, coverage, verdicts, estimate.steps, findings, found.detected)
        return unfinished.abandoned(estimate.failure)

    residuals = search.residuals if examined else None
    verdicts = Verdicts.of(coverage.used, search.critical, found.suspect, search.removed, residuals)
    if residuals and not found.explained:
        findings += residual_findings(layout.meters, scan, verdicts, residuals, search.removed)
    findings += (misfit := poor_fit(estimate.whole_objective, coverage.all_freedom - search.all_removed))
    if estimate.elimination.orthogonal and options.solver == "normal":
        message = "the normal equations were ill-conditioned, so the orthogonal solver was used"
        findings.append(Finding("ill_conditioned", None, message))
    return Assessment.of(estimate, coverage, verdicts, findings)._replace(
        bad_data_detected=found.detected or bool(misfit),
        objective=estimate.objective,
        in_use=int(np.count_nonzero(coverage.used) - np.count_nonzero(search.removed)),
        covariance=search.covariance if options.uncertainty else None,
    )


async def _identify(search: BadDataSearch, found: _Found) -> None:
    """Remove until the rest fits, review that, and then take back whatever is only suspected."""
    as_read = search.estimate.whole_objective
    diagnosed, reviews, nothing = False, 0, np.zeros(len(search.removed), bool)
    doubtful, tied, moved = nothing, nothing, False
    for _ in range(_MOST_PASSES):
        await search.screen()
        failed = not search.estimate.converged
        overwhelmed = search.all_removed > _limit(_TOO_MANY, search.coverage.all_meters)
        if not diagnosed and (failed or overwhelmed or (search.all_removed and await _many_removed(search))):
            diagnosed = True
            if await _explain(search, found, as_read):
                return
        if failed:
            found.detected = search.all_removed > 0
            return
        if overwhelmed:
            message = "too many meters disagree to say which are wrong; check the sigmas and the model"
            found.findings.append(Finding("widespread_errors", None, message))
            doubtful, tied, found.explained = search.removed, search.removed, True
            break
        if await search.next_pass():
            moved = True
            continue
        # A review is repeated only if its outcome led to more removals.
        if not search.all_removed or reviews == _MOST_REVIEWS or (reviews and not moved):
            break
        second_look, reviews, moved = await combinatorial_search(search), reviews + 1, False
        doubtful, tied = second_look.doubtful, second_look.tied
        if second_look.contests:
            await search.refit()
    if not search.estimate.converged:
        return

    search.price(search.all_removed)
    # A critical meter is never removed, though the AC model may show that it is wrong.
    found.suspect = doubtful | ((search.residuals.normalized > search.threshold) & ~search.removed)
    found.detected = search.all_removed > 0 or bool(found.suspect.any())
    if search.options.bad_data == "report":
        found.suspect, tied = found.suspect | search.removed, search.removed
    if search.all_removed and await anywhere(search.tree, "bad data", (search.removed & tied).any()):
        await search.use_all_but(search.removed & ~tied)
        await search.refit()


async def _explain(search: BadDataSearch, found: _Found, as_read: float) -> bool:
    """Look for one mistake behind many errors. If there is one, do without its meters, or give no estimate."""
    diagnosis = await diagnose(search, as_read)
    if diagnosis is None:
        return False
    found.detected = found.explained = True
    search.price_mistake(diagnosis.objective)
    if diagnosis.meters.any():
        found.findings.append(
            Finding(diagnosis.mistake.kind, None, f"the likely cause is that {diagnosis.mistake.cause}")
        )
    removing = search.options.bad_data == "remove"
    if await search.use_all_but(diagnosis.meters & removing):
        found.suspect = diagnosis.meters & (not removing)
        await search.refit(afresh=True)
    else:
        found.suspect = diagnosis.meters
        search.give_up("the meters that appear to be entered wrongly cannot be done without")
    return True


async def _many_removed(search: BadDataSearch) -> bool:
    """In any one area, or in all together."""
    here = any(removed >= _limit(_MANY, count) for removed, count in zip(*search.removed_by_district(), strict=True))
    together = search.all_removed >= _limit(_MANY, search.coverage.all_meters)
    return await anywhere(search.tree, "bad data", here) or together


def _limit(rule: tuple[float, int], meters: int) -> float:
    return max(rule[0] * meters, rule[1])
