"""The convergence-observability-performance metric of Li and Scaglione (2013), equation 22."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from tieline.numerics.arrays import Flags, Floats
from tieline.placement.information import information, zero_currents
from tieline.placement.sites import Sites

SMALL = 30  # sites; up to here, matrices may be dense
_SINGULAR = 1e-6  # a smaller beta is a standard deviation of over 1,000 p.u.


class Score(NamedTuple):
    """`weakest` is beta's eigenvector, and `steepest` the size of phi's at each site."""

    beta: float
    phi: float
    weakest: Floats
    steepest: Floats

    @property
    def merit(self) -> float:
        """The metric, kept finite so that beta ranks the placements whose phi is 0."""
        return self.beta / max(self.phi, 1e-12)


class Metric:
    """The metric of any placement beside the existing meters."""

    def __init__(self, sites: Sites) -> None:
        self.sites, meters = sites, sites.meters
        given = information(sites, meters)
        units = sites.plan(sites.allowed)
        self.pmus = information(sites, units.take(np.arange(len(meters), len(units))))
        self.rows = sparse.vstack([given.rows, zero_currents(sites)], format="csr")
        self.gain, self.curvature, self.left_out = self.rows.T @ self.rows, given.curvature, given.left_out

        def read(*kinds: str) -> Flags:
            buses = meters.bus[np.isin(meters.kind, kinds) & (meters.branch == "") & (meters.sigma != np.inf)]
            return np.isin(np.arange(sites.size), sites.of_section[[sites.grid.bus_row[bus] for bus in buses]])

        self.has_angle = read("va", "v_im")
        self.has_phasor = self.has_angle & read("vm", "v_re")
        self._start = np.random.default_rng(0).standard_normal(2 * sites.size)
        self._small = sites.size <= SMALL
        if self._small:
            self.gain, self.curvature = self.gain.toarray(), self.curvature.toarray()
            self.rows, self.pmus = self.rows.toarray(), self.pmus._replace(rows=self.pmus.rows.toarray())

    def __call__(self, placed: Flags) -> Score:
        added = self.pmus.rows[np.flatnonzero(placed[self.pmus.site])]
        weakest = self._weakest(self.gain + added.T @ added)
        # From the rows, since forming the gain loses the digits of its smallest eigenvalue.
        beta = float(np.sum((self.rows @ weakest) ** 2) + np.sum((added @ weakest) ** 2))
        phi, steepest = self._steepest(~placed & ~self.has_phasor)
        return Score(beta if beta > _SINGULAR else 0.0, phi, weakest, steepest)

    def _weakest(self, gain: sparse.csr_array) -> Floats:
        if self._small:
            return np.asarray(linalg.eigh(gain, subset_by_index=(0, 0))[1][:, 0])
        # The shift lets a singular gain be factorised.
        shifted = (gain + sparse.diags_array(1e-14 * gain.diagonal() + _SINGULAR)).tocsc()
        factor = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        inverse = LinearOperator(gain.shape, factor.solve, dtype=float)
        return np.asarray(eigsh(inverse, k=1, v0=self._start, tol=1e-7)[1][:, 0])

    def _steepest(self, unknown: Flags) -> tuple[float, Floats]:
        free, size = np.flatnonzero(unknown & (self.curvature.diagonal() != 0)), np.zeros(self.sites.size)
        if not len(free):
            return 0.0, size
        block = self.curvature[free][:, free]
        if len(free) <= SMALL:
            values, vectors = linalg.eigh(block if self._small else block.toarray())
        else:
            values, vectors = eigsh(block, k=1, v0=self._start[: len(free)], tol=1e-9)
        size[free] = np.abs(vectors[:, -1])
        return float(values[-1]), size
