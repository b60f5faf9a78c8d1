"""The metric's semidefinite relaxation, after the Charnes-Cooper transformation.

For a placement x of zeros and ones, phi is the largest eigenvalue of F diag(1 - x) F, where F^2 = S(I). With
t = 1 / phi and y = t x, the relaxation to 0 <= x <= 1 is: maximise m over (y, t, m), subject to
t G + sum y_n P_n >= m I,  F diag(t - y) F <= I,  0 <= y <= t,  and  sum y = budget t.
"""

import numpy as np
from scipy import sparse

from tieline.numerics.arrays import Floats
from tieline.placement.metric import Metric, Score

_MOST_T = 1e6  # bounds the programme where a budget can bring phi to 0


def relaxed_placement(metric: Metric, budget: int, scale: Score, seconds: float) -> Floats | None:
    """Each site's share of a PMU, or None if it is not solved in time. `scale` is a good placement's score."""
    import clarabel

    size, allowed = metric.sites.size, np.flatnonzero(metric.sites.allowed)
    count, identity = len(allowed), _packed(np.eye(2 * size))
    units = (metric.pmus.rows[metric.pmus.site == site] for site in allowed)
    added = [rows.T @ rows for rows in units]
    # A congruence leaves the inequality as it is, and evens out a gain whose eigenvalues span many decades.
    even = np.diag((np.diag(metric.gain + sum(added)) + scale.beta) ** -0.5)
    gains = [*added, metric.gain, -scale.beta * np.eye(2 * size)]
    above = np.column_stack([_packed(even @ gain @ even) for gain in gains])

    unknown = ~metric.has_phasor
    values, vectors = np.linalg.eigh(metric.curvature * np.outer(unknown, unknown) / (scale.phi or 1.0))
    root = vectors * np.sqrt(values.clip(0)) @ vectors.conj().T
    parts = [np.outer(column, column.conj()) for column in root.T]
    terms = np.column_stack([_packed(np.block([[a.real, -a.imag], [a.imag, a.real]])) for a in parts])
    below = np.column_stack([-terms[:, allowed], terms.sum(axis=1), 0 * identity])

    y, (t, m) = np.eye(count, count + 2), np.eye(count + 2)[count:]
    # Clarabel's form: b - A (y, t, m) lies in the cones.
    a = np.vstack([y.sum(axis=0) - budget * t, -y, y - t, t, -above, below])
    b = np.concatenate([np.zeros(1 + 2 * count), [_MOST_T], 0 * identity, identity])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * count + 1)]
    cones += [clarabel.PSDTriangleConeT(2 * size)] * 2
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6
    no_squares = sparse.csc_matrix((count + 2, count + 2))
    answer = clarabel.DefaultSolver(no_squares, -m, sparse.csc_matrix(a), b, cones, settings).solve()
    if str(answer.status) not in ("Solved", "AlmostSolved") or not answer.x[count] > 0:
        return None
    share = np.zeros(size)
    share[allowed] = np.clip(np.array(answer.x[:count]) / answer.x[count], 0, 1)
    return share


def _packed(matrix: Floats) -> Floats:
    """A symmetric matrix as Clarabel holds it: the upper triangle by columns, off the diagonal times root 2."""
    row, column = np.tril_indices(len(matrix))
    return np.asarray(matrix[row, column] * np.where(row == column, 1, np.sqrt(2)))
