"""From a pocket's explanations to what this area does about them, and what it must go on doubting."""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import Candidates
from tieline.bad_data.events import FREED, Change, Doubt, Kind, Rivals
from tieline.bad_data.explanations import ADMITTANCES, Explanation, Explanations, Pocket
from tieline.bad_data.pockets import Located
from tieline.numerics.arrays import Codes, Flags, Floats, Integers
from tieline.wls.residuals import MARGIN

# Single meters whose removals leave costs this close give no reason to leave out either, unless it spoils others.
_TIE = 1.0
# The share of the centre's residual that makes an event account for it.
_CENTRAL = 0.25


class Decision(NamedTuple):
    """`blame` is for the pocket's own meters. One that is `clear` blames only meters, and can have no rival."""

    blame: Codes
    changes: dict[Change, Rivals]
    doubt: Doubt | None
    clear: bool
    remodels: bool


class _Claim(NamedTuple):
    """What an explanation says: a `Kind` and an error for each of the pocket's rows, and the model's events."""

    cost: float
    blame: Codes
    errors: Floats
    sizes: dict[int, tuple[float, float]]

    @property
    def blamed(self) -> Flags:
        return np.asarray(self.blame > 0)

    def rivals(self, other: "_Claim") -> bool:
        """One that only blames more meters, or fewer, differs by some that are near the threshold."""
        nested = (self.blamed <= other.blamed).all() or (self.blamed >= other.blamed).all()
        return self.sizes.keys() != other.sizes.keys() or not nested


def decide(located: Located, candidates: Candidates, price: float, least: float, eager: bool, last: bool) -> Decision:
    """A parameter that is hardly simpler than bad meters is not adopted, unless the search is `eager` to track it.

    A wrong admittance, or a source that is neither dead nor frozen, could stand in for much else. So they are blamed
    only at the `last`, when the rest fits, or if one admittance alone fits better than a change of status.
    """
    search = Explanations(located.pocket, price, least)
    vague, admittance = np.isin(search.kind, (Kind.LATE, Kind.FAILED)), np.isin(search.kind, ADMITTANCES)
    plausible = search.plausible(allowed := ~vague & (last | ~admittance))
    if last:
        widen = len(plausible[0].events) > 1
    else:
        status = Kind.STATUS in search.kind[list(plausible[0].events)]
        widen = status and search.cheapest_alone(admittance) < plausible[0].cost
    if widen:
        wider = search.plausible(more := last | ~vague)
        plausible, allowed = (wider, more) if wider[0].cost < plausible[0].cost else (plausible, allowed)
    allowed = allowed & ~search.barred
    parameter = np.isin(search.kind, list(FREED))
    if not (eager or all((search.kind[list(one.events)] >= Kind.STATUS).any() for one in plausible)):
        allowed &= ~parameter
    usable = allowed[list(plausible[0].events)].all() and not search.pinned
    choice = plausible if usable else search.plausible(allowed, search.pinned)
    claims = {one.events: _claim(search, located, one, max(price, least)) for one in [*plausible, *choice]}
    best = _likeliest(
        [claims[one.events] for one in choice if allowed[list(one.events - search.pinned)].all()],
        located.pocket.removed,
    )
    # The linear model is poor for one status, and a second may only be making up for that.
    if len(statuses := [e for e in best.sizes if search.kind[e] == Kind.STATUS and not search.given_up[e]]) > 1:
        first = min(statuses, key=lambda event: search.explanation(frozenset([event])))
        best = best._replace(sizes={e: size for e, size in best.sizes.items() if e == first or e not in statuses})
    rivals = [claim for claim in claims.values() if best.rivals(claim)]

    def changes(claim: _Claim, but: _Claim | None = None) -> Rivals:
        columns = {event: located.own[search.start[event]] for event in claim.sizes if not (but and event in but.sizes)}
        return {
            Change(int(search.kind[event]), int(candidates.element[k])): (size * unit, sigma * unit)
            for event, k in columns.items()
            if k >= 0
            for (size, sigma), unit in [(claim.sizes[event], float(candidates.unit[k]))]
        }

    blame, proposed = best.blame[located.places], changes(best)
    remodels = bool(best.sizes) or best.blame.max(initial=0) > Kind.PAIR
    if not rivals:
        clear = not remodels and (last or bool(best.blamed.sum() <= 1))
        return Decision(blame, {one: {} for one in proposed}, None, clear, remodels)
    differing = np.any([claim.blamed != best.blamed for claim in rivals], axis=0)
    single = [claim for claim in rivals if claim.blamed.sum() == best.blamed.sum() == 1 and not claim.sizes]
    tied = differing * any(abs(claim.cost - best.cost) < _TIE for claim in single)
    tied &= not (_left_by(best, located.pocket)[~differing] > price / 2).any()
    errors = np.array([claim.errors[located.places] for claim in [best, *rivals]])
    elements = {change: size for claim in rivals for change, size in changes(claim, best).items()}

    def own(flags: Flags) -> Integers:
        return np.asarray(located.meters[flags[located.places]])

    doubt = Doubt(own(differing), own(tied), elements, located.meters, errors)
    # A change is among its own rivals if one of those does without it.
    spared = {change: size for claim in rivals for change, size in changes(best, claim).items()}
    return Decision(
        blame,
        {one: elements | ({one: spared[one]} if one in spared else {}) for one in proposed},
        doubt,
        False,
        remodels,
    )


def _left_by(claim: _Claim, pocket: Pocket) -> Floats:
    """The squared normalised residuals that these errors would leave, if all meters were used."""
    left, redundancy = claim.errors - pocket.hat @ claim.errors, np.maximum(1 - pocket.hat.diagonal(), pocket.unseen)
    return np.asarray(left * left / (redundancy * pocket.variance) * ~(pocket.checks | pocket.exact))


def _claim(search: Explanations, located: Located, explanation: Explanation, price: float) -> _Claim:
    """An event at the pocket's edge may only stand in for an error beyond it. So it is left for its own pocket, as is
    any event of the model, unless it accounts for the centre's residual."""
    pocket, columns = located.pocket, search.columns_of(explanation.events)
    matrix, (size, covariance) = pocket.matrix[:, columns] * ~pocket.checks[:, None], search.sizes(columns)
    blame, sizes, squares = np.zeros(len(matrix), np.int8), {}, size * size / covariance.diagonal()
    leader, errors = pocket.focus.argmax(), np.zeros(len(matrix))
    swapped = search.given_up[list(explanation.events)].any()
    for event in explanation.events:
        own = np.flatnonzero((columns >= search.start[event]) & (columns < search.start[event + 1]))
        kind, error = search.kind[event], matrix[:, own] @ size[own]
        central = abs(error[leader] - pocket.hat[leader] @ error) > _CENTRAL * abs(pocket.residual[leader])
        if not (
            central
            or (kind == Kind.STATUS and swapped and not (search.raised and search.given_up[event]))
            or (kind < Kind.STATUS and pocket.focus[error != 0].any())
        ):
            continue
        errors += error
        if kind == Kind.STATUS:
            sizes[event] = float(np.linalg.norm(size[own[:2]])), 0.0
        elif kind > Kind.STATUS:
            sizes[event] = float(size[own[-1]]), float(covariance[own[-1], own[-1]] ** 0.5)
        else:
            # Half of a pair may read too little for its error to show.
            own = own[squares[own] >= min(price, squares[own].max())] if kind == Kind.PAIR else own
            blame[matrix[:, own].any(axis=1)] = kind
    return _Claim(explanation.cost, blame, errors, sizes)


def _likeliest(claims: list[_Claim], removed: Flags) -> _Claim:
    """The cheapest is first. Between as many bad meters that fit alike, favour small errors, as if each decade
    of size were as likely.

    Those that are `removed` already have a slight lead, or the search could swap them back and forth.
    """
    first = claims[0]
    alike = [
        claim
        for claim in claims
        if claim.cost <= first.cost + MARGIN
        and claim.sizes.keys() == first.sizes.keys()
        and claim.blamed.sum() == first.blamed.sum()
    ]
    sizes = [
        np.log1p(claim.errors[claim.blamed] ** 2).sum() - _TIE * (claim.blamed == removed).all() for claim in alike
    ]
    return alike[int(np.argmin(np.add([claim.cost for claim in alike], sizes)))]
