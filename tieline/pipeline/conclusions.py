"""What a diagnosis adds to an area's share: the errors of the model, and their rivals."""

from dataclasses import replace

from tieline.bad_data.events import FREED, Kind, Rivals
from tieline.model.result import Finding, ParameterEstimates, Share
from tieline.model_errors.changes import in_stored_area
from tieline.model_errors.parameter_errors import freed_by, is_possible, parameter_findings
from tieline.model_errors.topology_errors import TopologyErrors
from tieline.network.extra_states import Belief, Parameter
from tieline.numerics.arrays import Flags
from tieline.pipeline.diagnosis import Diagnosis
from tieline.pipeline.expansion import parameter_table

_CUT_SHORT = Finding(
    "search_cut_short", None, "the search for errors reached its limit, so some may remain; it goes on in the next scan"
)


def with_model_errors(
    share: Share, diagnosis: Diagnosis, topology: TopologyErrors, read: Flags, correcting: bool
) -> Share:
    """Fills in the `topology`. Unless `correcting`, the `share` is of the model as it was given."""
    solved, adopted = diagnosis.solved, diagnosis.memory.adopted
    assert solved.evidence
    model, grid = solved.model, solved.model.stored.grid
    rivals: Rivals = {one: size for some in adopted.values() for one, size in some.items() if one.kind in FREED}
    topology.wrong = {one.element: [] for one in adopted if one.kind == Kind.STATUS}
    # A change that leaves too little in view cannot be weighed again, so its first rivals stand.
    coverage, ends = solved.evidence.coverage, model.network.ends
    hidden = ~coverage.magnitude_known[ends].all(axis=0) | (coverage.frame[ends[0]] != coverage.frame[ends[1]])
    for change, first in adopted.items():
        status = change.kind == Kind.STATUS and change in first
        switched = grid.branches.is_switch[list(_statuses(first, 1))].any()
        if change.kind < Kind.STATUS or (status and (len(first) == 1 or hidden[change.element] or switched)):
            topology.doubt(_statuses(first, grid.base_mva), read, by_meters=False)
    for doubt in solved.evidence.doubts:
        changes = {in_stored_area(model, one): size for one, size in doubt.changes.items()}
        topology.doubt(_statuses(changes, grid.base_mva), read, by_meters=len(doubt.meters) > 0)
        rivals |= changes

    found = solved.changes_of(parameter for one in adopted for parameter in freed_by(one))
    alike = {
        one: [
            FREED[r.kind][0]
            for r in rivals
            if r.element == one.element and len(FREED.get(r.kind, ())) == 1 and FREED[r.kind][0] != one.name
        ]
        for one in found
    }
    possible = _likeliest_of_each(diagnosis, rivals, {one.element for one in adopted if one.kind in FREED})
    possible = {one: size for one, size in possible.items() if one not in solved.changes}
    findings = [*topology.findings(grid.branches.id, model.assumptions.closed, correcting)]
    findings += parameter_findings(grid, found, alike, correcting) + parameter_findings(grid, possible, {}, False)
    findings += [_CUT_SHORT] * diagnosis.cut_short
    unlisted = possible if correcting else found | possible
    return replace(
        topology.with_doubts(share),
        bad_data_detected=share.bad_data_detected
        or bool(adopted or possible or topology.suspect or diagnosis.cut_short),
        parameters=ParameterEstimates.concatenate([share.parameters, parameter_table(grid, unlisted)]),
        findings=findings + share.findings,
    )


def _statuses(rivals: Rivals, base_mva: float) -> dict[int, float]:
    return {one.element: size * base_mva for one, (size, _) in rivals.items() if one.kind == Kind.STATUS}


def _likeliest_of_each(diagnosis: Diagnosis, rivals: Rivals, but: set[int]) -> dict[Parameter, Belief]:
    """One parameter for each element. A tie line's belongs to the area of its from-bus."""
    area, chosen = diagnosis.solved.model.stored, dict[int, tuple[Parameter, Belief]]()
    for change, size in rivals.items():
        if change.kind in FREED and change.element not in but:
            own = change.kind == Kind.SHUNT or area.own[area.grid.branches.from_bus[change.element]]
            if own and is_possible(area.grid, *(belief := (freed_by(change)[-1], Belief(*size)))):
                chosen.setdefault(change.element, belief)
    return dict(chosen.values())
