"""The search for the sets of events that explain one pocket's residuals (Monticelli, 2000, sections VII.E and F).

An explanation *costs* the objective that it leaves, plus the prices of its events. Taking the largest residual first
goes wrong where errors agree with each other, so a beam search follows several explanations at once.
"""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import WHOLE_CHARGING, Columns
from tieline.bad_data.events import Kind
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.compile import kernel
from tieline.wls.residuals import MARGIN, NONLINEAR

_BEAM, _MOST_EVENTS, _MOST_RIVALS = 8, 24, 24
# In thresholds squared: what a source that has failed in no known way pays for each of its free readings.
_PER_READING = 0.6
# The share of a branch's current by which the linear model may misjudge a change of status: at least, and at most,
# which is from this objective on.
_FINE, _ROUGH, _DISTORTED = 0.04, 0.15, 2e4
# As a share of each residual's own variance: what errors outside the pocket, and rounding, may add to it.
_STRAY = 0.01
# The share of what bad meters explain by which the linear model may misjudge them.
_OF_METERS = 5e-4
# The variance of a size of which nothing is known.
_VAGUE = 1e8
ADMITTANCES = [Kind.REACTANCE, Kind.IMPEDANCE, Kind.CHARGING]
_RANGED = [Kind.LATE, Kind.TAP, Kind.SHIFT, Kind.SHUNT, *ADMITTANCES]
# As a share of its range: an error of an admittance that is only noise.
_ORDINARY = 0.08


class Pocket(NamedTuple):
    """Some rows as if all were in use: their weighted `residual`, and their part of H G^-1 H^T, which is `hat`.

    `checks` flags those that are no meters, and `focus` is as in `Part`. `variance` is each meter's own noise, and
    `common` has the noise that they share as columns. `matrix` has the `columns` of the events, in their order.
    `unseen` is the least redundancy that is more than an error in `hat`.
    """

    residual: Floats
    hat: Floats
    checks: Flags
    exact: Flags
    focus: Floats
    removed: Flags
    pinned: Flags
    variance: Floats
    common: Floats
    matrix: Floats
    columns: Columns
    unseen: float


class Explanation(NamedTuple):
    """`events` are numbered as in the search. `price` is their part of the `cost`."""

    cost: float
    price: float
    events: frozenset[int]


class Explanations:
    """`price` is that of a bad meter, which is raised to `least`.

    Event e has the columns from `start[e]` to `start[e + 1]`.
    """

    def __init__(self, pocket: Pocket, price: float, least: float) -> None:
        self._pocket, columns, meters = pocket, pocket.columns, ~pocket.checks
        first = np.flatnonzero(np.diff(columns.key * len(Kind) + columns.kind, prepend=-1))
        self.start, self.kind = np.append(first, len(columns.key)), columns.kind[first].astype(int)
        self.barred = np.maximum.reduceat(columns.barred, first) > 0
        # The last term decides between events that fit exactly alike, in the same way wherever they are compared.
        # A status that is given up earns only its usual price back.
        self.raised, price, usual = least > price, max(price, least), price
        prices = (
            columns.price * np.where(columns.price < 0, usual, price)
            + columns.surcharge * MARGIN
            + 0.05 * columns.key / 2**32
        )
        self._price, self._ranged = np.minimum.reduceat(prices, first), np.isin(self.kind, _RANGED)
        self._beam = _BEAM // 2 if self.raised else _BEAM
        self._least = _ORDINARY * np.isin(self.kind, ADMITTANCES)
        self.given_up = self._price < 0
        self._charging = (columns.kind == Kind.STATUS) & (columns.part == WHOLE_CHARGING)
        # 1 for a status that would open its branch, and -1 for one that would close it.
        self._opens = np.sign(pocket.matrix[pocket.checks][:, first].sum(axis=0))
        self._given_up, self._statuses = _set_of(self.given_up), _set_of(self.kind == Kind.STATUS)
        self._parts, self._first = np.diff(self.start), self.start.tolist()
        self.pinned = _set_of((self.kind == Kind.METER) & pocket.matrix[pocket.pinned][:, first].any(axis=0))
        self._per_rank = (self.kind == Kind.FAILED) * _PER_READING * price
        self._independent = np.isin(self.kind, (Kind.METER, Kind.PAIR))

        whiten, self._readings = _whitened(pocket)
        self._columns = pocket.matrix[meters].T @ whiten.T
        length = np.einsum("ij,ij,i->j", pocket.matrix, pocket.matrix, (meters & ~pocket.exact) / pocket.variance)
        self._floor = pocket.unseen * (0.5 * length + np.square(self._columns).sum(axis=1))
        self.objective = float(self._readings @ self._readings)

    def plausible(self, allowed: Flags, given: frozenset[int] = frozenset()) -> list[Explanation]:
        """The cheapest explanation by the `given` events and any `allowed` ones, then those that fit about as well."""
        best = self.explanation(given)
        found, beam = [best], [best]
        # These do without their misfit, unless they prove cheap enough for it to matter.
        unchecked: list[Explanation] = []
        cheapest = self._price[allowed].min(initial=0 if self._given_up else np.inf)
        # The price of the first explanation that leaves nothing to explain. No much dearer one can rival it.
        enough = np.inf
        for _ in range(_MOST_EVENTS):
            longer: dict[frozenset[int], Explanation] = {}
            for parent in beam:
                if parent.price + cheapest < enough + 2 * MARGIN:
                    further = self._extensions(parent, allowed)
                    longer |= {one.events: one for one in further}
                    if parent == best and all(one.cost > parent.cost for one in further):
                        enough = parent.price
            beam, ranked = [], sorted(longer.values())[: 2 * _MOST_RIVALS]
            for place, one in enumerate(ranked):
                far = beam and one.cost > beam[0].cost + MARGIN + NONLINEAR * self.objective
                if len(beam) == self._beam or (far and place >= self._beam):
                    unchecked += ranked[place:]
                    break
                found.append(checked := self._checked(one))
                best = min(best, checked)
                # A status that is given up may need its bad meters before it fits.
                if checked.cost < one.cost + MARGIN or one.events & self._given_up:
                    beam.append(one)
            if not beam:
                break
        for one in sorted(unchecked):
            if one.cost <= best.cost + max(MARGIN, NONLINEAR * (self.objective - best.cost)):
                found.append(self._checked(one))
                best = min(best, found[-1])
        explained = self.objective - best.cost

        def slack(one: Explanation) -> float:
            """The linear model misjudges errors of the model by more than it does those of meters."""
            share = NONLINEAR if (self.kind[list(one.events ^ best.events)] >= Kind.STATUS).any() else _OF_METERS
            return max(MARGIN, share * explained) if one.price < best.price + MARGIN else MARGIN

        most = best.cost + max(MARGIN, NONLINEAR * explained)
        close = sorted(one for one in found if one.cost <= most and one.cost <= best.cost + slack(one))
        # One with an event to spare adds nothing to the one without it. To give up a status is never to spare.
        lean: list[Explanation] = []
        for one in close:
            if len(lean) < _MOST_RIVALS and not any(
                o.events < one.events and not (one.events - o.events) & self._given_up for o in lean
            ):
                lean.append(one)
        return lean

    def cheapest_alone(self, allowed: Flags) -> float:
        return min((one.cost for one in self._extensions(self.explanation(frozenset()), allowed)), default=np.inf)

    def explanation(self, events: frozenset[int]) -> Explanation:
        chosen, none = self.columns_of(events), np.zeros(len(self.kind), bool)
        left, *_ = _falls(self._columns, self._readings, self._floor, self.start, chosen, none)
        price = float(self._price[list(events)].sum())
        return self._checked(Explanation(left + price, price, events))

    def columns_of(self, events: frozenset[int]) -> Integers:
        return np.array([k for event in sorted(events) for k in range(*self._first[event : event + 2])], np.int64)

    def sizes(self, columns: Integers) -> tuple[Floats, Floats]:
        """The sizes of some columns that fit best, and their covariance."""
        chosen = self._columns[columns]
        normal = chosen @ chosen.T
        covariance = np.linalg.inv(
            normal + np.diag(1 / _VAGUE + 1e-3 * self._floor[columns] + 1e-9 * normal.diagonal())
        )
        return covariance @ (chosen @ self._readings), np.asarray(covariance, float)

    def _extensions(self, parent: Explanation, allowed: Flags) -> list[Explanation]:
        """With each further event that is about worth its price."""
        chosen = self.columns_of(parent.events)
        left, fall, rank, size = _falls(self._columns, self._readings, self._floor, self.start, chosen, allowed)
        price = self._price + self._per_rank * rank
        possible = (rank > 0) | (price < 0)
        possible &= ~(self._ranged & ((np.abs(size) > 1) | (np.abs(size) < self._least)))
        possible &= ~(self._independent & (rank < self._parts))
        possible &= fall > price - MARGIN
        # A branch that opens where another closes may show only in their checks.
        if len(parent.events) == len(parent.events & self._given_up) == 1:
            possible |= self._opens * self._opens[list(parent.events)] < 0
        possible[list(parent.events)] = False
        worth = np.flatnonzero(allowed & possible)
        best = worth[np.argsort((price - fall)[worth])[: 2 * _MOST_RIVALS]]
        price = parent.price + price[best]
        events = [parent.events | {k} for k in best.tolist()]
        return list(map(Explanation, (left - fall[best] + price).tolist(), price.tolist(), events))

    def _checked(self, one: Explanation) -> Explanation:
        return one._replace(cost=one.cost + self._misfit(one.events)) if one.events & self._statuses else one

    def _misfit(self, events: frozenset[int]) -> float:
        """How far the statuses among some events are from what their checks ask for."""
        pocket, columns = self._pocket, self.columns_of(events)
        matrix = pocket.matrix[:, columns]
        (size, covariance), rows = self.sizes(columns), np.flatnonzero(pocket.checks & matrix.any(axis=1))
        charging = self._charging[columns]
        slope, before = (pocket.hat[rows] * ~pocket.checks) @ matrix - matrix[rows], pocket.residual[rows]
        current = np.maximum(np.square(matrix[rows] @ size), np.square(before)).reshape(-1, 2).sum(axis=1).repeat(2)
        spread = pocket.hat[rows[:, None], rows] * pocket.variance.min() + slope @ covariance @ slope.T
        miss, share = before + slope @ size, np.interp(self.objective, [0, _DISTORTED], [_FINE, _ROUGH])
        misfit = miss @ np.linalg.solve(spread + np.diag(share**2 * current + 1e-12), miss)
        # Losses that the linear model misjudges look like charging.
        allowance = share**2 + covariance.diagonal() * (1 + NONLINEAR * self.objective)
        return float(misfit + (np.square(size - 1) / allowance)[charging].sum())


def _set_of(flags: Flags) -> frozenset[int]:
    return frozenset(np.flatnonzero(flags).tolist())


def _whitened(pocket: Pocket) -> tuple[Floats, Floats]:
    """A matrix that turns errors of the meters into independent residuals of variance 1, and those residuals."""
    meters = ~pocket.checks
    projector = np.eye(int(meters.sum())) - pocket.hat[np.ix_(meters, meters)]
    # A stiff meter has little redundancy, and yet says much.
    seen = projector.diagonal() > pocket.unseen * np.where(pocket.exact[meters], 1e-4, 1)
    length = np.sqrt(projector.diagonal()[seen])
    squares, vectors = np.linalg.eigh(projector[np.ix_(seen, seen)] / length / length[:, None])
    directions = vectors[:, squares > _STRAY**2].T / length
    whiten, readings = directions @ projector[seen], directions @ pocket.residual[meters][seen]
    # The noise that all meters have alike comes from outside the pocket too.
    alike = pocket.variance.min()
    noise = np.hstack([whiten * np.sqrt(pocket.variance[meters] - alike), whiten @ pocket.common[meters]])
    covariance = noise @ noise.T + np.diag(alike * (squares[squares > _STRAY**2] + _STRAY))
    both = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([whiten, readings]))
    return both[:, :-1], np.ascontiguousarray(both[:, -1])


@kernel
def _falls(
    columns: Floats, readings: Floats, floor: Floats, start: Integers, chosen: Integers, allowed: Flags
) -> tuple[float, Floats, Integers, Floats]:
    """The objective that the `chosen` columns leave. Then, for each event: how much more it would take off, its rank,
    and the size of its last column. This is Gram and Schmidt's method."""
    events, length = len(start) - 1, len(readings)
    fall, rank, size = np.zeros(events), np.zeros(events, np.int64), np.zeros(events)
    basis, squares, left, held = np.empty((length + 1, length)), np.empty(length + 1), readings.copy(), 0
    for event in range(-1, events):
        count = held
        for k in range(len(chosen)) if event < 0 else range(start[event], start[event + int(allowed[event])]):
            column, new = chosen[k] if event < 0 else k, basis[count]
            for i in range(length):
                new[i] = columns[column, i]
            for j in range(count):
                along = np.dot(basis[j], new) / squares[j]
                for i in range(length):
                    new[i] -= along * basis[j, i]
            squares[count], along = np.dot(new, new), np.dot(new, left)
            if not (squares[count] > floor[column] and count < length):
                continue
            if event < 0:
                for i in range(length):
                    left[i] -= new[i] * along / squares[count]
            else:
                fall[event], size[event] = fall[event] + along * along / squares[count], along / squares[count]
            count += 1
        if event < 0:
            held = count
        else:
            rank[event] = count - held
    return np.dot(left, left), fall, rank, size
