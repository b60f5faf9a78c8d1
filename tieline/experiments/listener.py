"""What all other nodes together can work out of an area's interior injections.

The listener knows the area's model, meters and sigmas, and each injection to 20%. The published answer gives it the
shared buses' voltages. The area's equivalent S depends on the interior state x, so whatever is heard of S is a
measurement of x, and the listener is one more least-squares estimator. Its *doubt* is the standard deviation that it
is left with, to first order, as a share of the one that it began with.

With Z the response of all buses to the shared ones, S = (H Z)^T (H Z) for the weighted Jacobian H. Z minimises that,
so the derivative of S needs only that of H.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.distributed.merger import unknowns_of
from tieline.experiments.recording import Heard, Matrix
from tieline.network.layout import Layout
from tieline.network.meters import Meters, P, Q, Readings
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.givens import SparseRows
from tieline.numerics.roots import over, triangle
from tieline.simulation.load_curve import DRIFT

PRIOR_SHARE = 0.2
# In MW or Mvar: a smaller injection is known as well as one of this size.
_SMALLEST = 1.0
# The error of what was sent unrounded, in the metric.
_EXACT = 1e-12
# Beyond this many entries of a matrix, a sample of them stands for all.
_MOST_ENTRIES = 20_000
_DIFFERENCE, _MOST_STEPS = 1e-5, 20


class _Linearised(NamedTuple):
    """At one state: `root` is H Z, and for each unknown `changes` has the rows of H that it moves, and dH Z there."""

    root: Floats
    changes: list[tuple[Integers, Floats]]


class _Entries(NamedTuple):
    """Those of basis^T S basis at (`row`, `column`), and one over the error of each."""

    basis: Floats
    row: Integers
    column: Integers
    scale: Floats

    @classmethod
    def of(cls, basis: Floats, precision: Floats) -> "_Entries":
        row, column = np.nonzero(np.triu(precision) > 0)
        sample = np.random.default_rng(0).permutation(len(row))[:_MOST_ENTRIES]
        weight = (precision / (1 + np.eye(len(precision))))[row, column] * len(row) / max(len(sample), 1)
        return cls(basis, row[sample], column[sample], np.sqrt(weight[sample]))

    def jacobian(self, at: _Linearised) -> Floats:
        root, columns = at.root @ self.basis, np.empty((len(at.changes), len(self.row)))
        for column, (rows, change) in zip(columns, at.changes, strict=True):
            half = (change @ self.basis).T @ root[rows]
            column[:] = (half[self.row, self.column] + half[self.column, self.row]) * self.scale
        return columns.T


class Listener:
    """`state` is the area's estimate, which the listener is after; the `held` unknowns are no secret.

    Its findings are of active power, and go by the rows of the area's own buses.
    """

    def __init__(self, layout: Layout, readings: Readings, constraints: Integers, state: Floats, held: Flags) -> None:
        network, area = layout.network, layout.network.area
        self._meters, self._readings, self._state, self._constraints = layout.meters, readings, state, constraints
        shared = sorted(np.flatnonzero(area.shared), key=lambda k: (area.grid.buses.area[k], area.grid.buses.id[k]))
        self._shared = unknowns_of(np.array(shared, np.int64))
        self._unknown, self._held = np.flatnonzero(~held & ~area.shared[:, None]), held.ravel()[self._shared]

        self._buses = np.flatnonzero(area.own & network.is_bus)
        nothing = np.empty(0, np.int64)
        self._injections = Meters(
            network, np.repeat([P, Q], len(self._buses)), np.tile(self._buses, 2), nothing, nothing
        )
        power = self._powers(state)[0]
        loads = np.append(area.grid.buses.load_mw[self._buses], area.grid.buses.load_mvar[self._buses])
        self._sigma = PRIOR_SHARE * np.maximum(np.abs(power), np.maximum(np.abs(loads), _SMALLEST) / area.grid.base_mva)
        self._guess = power + self._sigma * np.random.default_rng(0).standard_normal(len(power))

        # In units in which the answer leaves an identity as the covariance.
        self._unit = over(np.eye(len(self._unknown)), triangle(self._beliefs(state)[0]))
        self._sensitivity = (self._powers(state)[1] / self._sigma[:, None])[: len(self._buses)] @ self._unit
        self._at = self._linearised(state)

    def doubt_by_answer(self) -> Floats:
        return self._doubt(np.eye(len(self._unit)))

    def doubt(self, matrix: Matrix | None, scans: Sequence[Heard]) -> Floats:
        """After the last of these scans, by a Kalman filter. A group of older scans counts as one moment."""
        metric, identity = self._metric(matrix), np.eye(len(self._unit))
        root = identity
        for first, last in _groups(len(scans)):
            kept = (1 - (DRIFT / PRIOR_SHARE) ** 2) ** (last - first)
            root = triangle(math.sqrt(kept) * root.T, math.sqrt(1 - kept) * identity).T if first else root
            looks = [self._products(metric, scans[first:last])]
            looks += [self._entries(matrix, matrix.noise or _EXACT)] if matrix and last == len(scans) else []
            for entries in looks:
                root = over(root, triangle(entries.jacobian(self._at) @ (self._unit @ root), identity))
        return self._doubt(root)

    def recover(self, matrix: Matrix | None) -> Floats:
        """The injections that fit the listener's guess, the answer and the matrix, by Gauss-Newton."""
        state = by_answer = self._fit(self._state, None, 0)[0]
        if matrix and len(matrix.entries) == len(self._shared):
            # Taken for rough at first, an exact matrix leads to the right minimum.
            for noise in [matrix.noise] if matrix.noise else np.geomspace(1e-4, _EXACT, 3):
                state, misfit = self._fit(state, matrix, noise)
            state = state if misfit < 100 else by_answer  # it was of another model than the last estimate's
        return self._powers(state)[0][: len(self._buses)]

    def _fit(self, state: Floats, matrix: Matrix | None, noise: float) -> tuple[Floats, float]:
        """The state, and the RMS of its weighted residuals."""
        state = state.copy()
        for _ in range(_MOST_STEPS):
            rows = [np.column_stack(self._beliefs(state))]
            if matrix:
                at, entries = self._linearised(state), self._entries(matrix, noise)
                miss = entries.basis.T @ (matrix.entries - at.root.T @ at.root) @ entries.basis
                rows.append(np.column_stack([entries.jacobian(at), miss[entries.row, entries.column] * entries.scale]))
            upper = triangle(*rows)
            step = np.linalg.solve(upper[:-1, :-1], upper[:-1, -1])
            state.ravel()[self._unknown] += step / max(np.abs(step).max(initial=0) / 0.1, 1)
            if not np.linalg.norm(upper[:-1, -1]) > 1:
                break
        return state, float(np.linalg.norm(upper[:, -1]) / math.sqrt(sum(map(len, rows)) or 1))

    def _doubt(self, root: Floats) -> Floats:
        doubt = np.linalg.norm(self._sensitivity @ root, axis=1).clip(0, 1)
        # An injection that depends on no unknown is one that the area could not estimate either.
        return np.where(self._sensitivity.any(axis=1), doubt, 1.0)

    def _metric(self, matrix: Matrix | None) -> Floats:
        if matrix and matrix.metric is not None and len(matrix.metric) == len(self._shared):
            return matrix.metric
        lengths = np.linalg.norm(self._at.root, axis=0)
        return triangle(self._at.root, np.diag(np.where(self._held | (lengths == 0), 1e50, 0.01 * lengths)))

    def _entries(self, matrix: Matrix, noise: float) -> _Entries:
        """Noise on the symmetric root is, on the matrix, that times the sum of two of the root's eigenvalues."""
        basis = over(np.eye(len(self._shared)), self._metric(matrix)) * ~self._held[:, None]
        squares, vectors = np.linalg.eigh((measured := self._at.root @ basis).T @ measured)
        sizes = np.sqrt(squares.clip(0)) + noise * math.sqrt(len(basis)) / 2 if matrix.noise else np.ones(len(basis))
        return _Entries.of(basis @ vectors, (noise * (sizes + sizes[:, None])) ** -2)

    def _products(self, metric: Floats, scans: Sequence[Heard]) -> _Entries:
        """At worst, every unrounded vector is an exact product of the equivalent with a step in a new direction."""
        size = len(metric)
        steps = [metric @ (step * ~self._held) for scan in scans for step in scan.steps if len(step) == size]
        exact = np.random.default_rng(0).normal(size=(min(sum(s.numbers for s in scans) // (size or 1), size), size))
        rows = np.vstack([np.reshape(steps, (len(steps), size)), exact / _EXACT])
        _, sizes, vectors = np.linalg.svd(np.vstack([rows, np.zeros((size, size))]), full_matrices=False)
        precision = np.where(np.arange(size) < len(rows), sizes * sizes, 0)
        return _Entries.of(over(np.eye(size), metric) @ vectors.T, precision + precision[:, None])

    def _powers(self, state: Floats) -> tuple[Floats, Floats]:
        """P and then Q of each own bus, and their derivatives by the unknowns."""
        meters, ones = self._injections, np.ones(len(self._injections))
        fit = meters.fit(state, Readings(meters.part, meters.axis, 0 * ones, ones))
        return -fit.residual, SparseRows.of(fit.jacobian, ones).matrix(len(state))[:, self._unknown].toarray()

    def _beliefs(self, state: Floats) -> tuple[Floats, Floats]:
        """Weighted rows and residuals: the guess, the constraints, and that no unknown is a radian out."""
        power, slopes = self._powers(state)
        exact, residual = self._constraints, self._meters.fit(state, self._readings).residual
        rows = [slopes / self._sigma[:, None], self._rows(state)[exact][:, self._unknown].toarray()]
        misses = [(self._guess - power) / self._sigma, (residual * np.sqrt(self._readings.weight))[exact]]
        return np.vstack([*rows, np.eye(len(self._unknown))]), np.concatenate([*misses, np.zeros(len(self._unknown))])

    def _rows(self, state: Floats) -> sparse.csr_array:
        return SparseRows.of(self._meters.fit(state, self._readings).jacobian, self._readings.weight).matrix(len(state))

    def _linearised(self, state: Floats) -> _Linearised:
        rows, size = self._rows(state), len(self._shared)
        inside, response = rows[:, self._unknown], np.zeros((state.size, size))
        response[self._shared, np.arange(size)] = 1
        if len(self._unknown):
            gain = sparse.csc_array(inside.T @ inside)
            factor = splu(gain + sparse.diags_array(1e-14 * gain.diagonal() + 1e-9, format="csc"))
            for _ in range(3):  # each pass recovers digits
                response[self._unknown] -= factor.solve(inside.T @ (rows @ response))
        changes, row_of = [], np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        for unknown in self._unknown:
            nudge = _DIFFERENCE * (np.arange(state.size) == unknown).reshape(state.shape)
            slope = (self._rows(state + nudge).data - self._rows(state - nudge).data) / (2 * _DIFFERENCE)
            terms = np.flatnonzero(slope)
            moved, first = np.unique(row_of[terms], return_index=True)
            changes.append((moved, np.add.reduceat(slope[terms, None] * response[rows.indices[terms]], first)))
        return _Linearised(rows @ response, changes)


def _groups(scans: int) -> Iterator[tuple[int, int]]:
    """Oldest first. The last is one scan, and each before it is twice as long."""
    ages = [min(2**k - 1, scans) for k in reversed(range(scans.bit_length() + 1))]
    return ((scans - older, scans - newer) for older, newer in pairwise(ages) if older > newer)
