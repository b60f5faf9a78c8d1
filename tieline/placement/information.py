"""What meters say about the voltages at the flat profile, in the terms of Li and Scaglione (2013).

With e the meter's site and u a complex row, a linear meter reads Re(u V) and a power meter Re(conj(V_e) u V).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tieline.model.matrices import admittances, incidence
from tieline.model.measurements import KINDS, Measurements, place
from tieline.numerics.arrays import Flags, Integers
from tieline.placement.sites import Sites

_UNKNOWN_SIGMA, _EXACT_SIGMA = 0.01, 0.001  # per unit
_TURN = {"q": 1j, "va": -1j, "v_im": -1j, "ia": -1j, "i_im": -1j}


class Information(NamedTuple):
    """`rows` is the Jacobian over [Re V, Im V], divided by the sigmas, and `site` is where each row is read.

    `curvature` is S(I) as a Hermitian matrix over V. `left_out` names the meters that the metric cannot use.
    """

    rows: sparse.csr_array
    site: Integers
    curvature: sparse.csr_array
    left_out: list[str]


def information(sites: Sites, meters: Measurements) -> Information:
    found, diagonal = place(meters, sites.grid), sparse.diags_array
    site, quantity = sites.of_section[found.bus], np.array([KINDS[kind].quantity for kind in meters.kind], object)
    counts = (meters.sigma != np.inf) & (site >= 0) & np.isin(quantity, ["voltage", "current", "power"])
    is_injection = (meters.branch == "") & (quantity != "voltage")

    unusable = ~sites.usable(meters)
    places = list(zip(meters.bus, meters.branch, strict=True))
    angles = {places[row] for row in np.flatnonzero(counts & (meters.kind == "ia"))}
    unusable |= (meters.kind == "im") & np.array([where not in angles for where in places], bool)
    used = np.flatnonzero(counts & ~unusable)

    joined, admittance = sites.joined, admittances(sites.joined)
    at_to = sites.grid.branches.from_bus[found.on_branch] != found.bus[found.on_meter]
    terminals = sparse.csr_array(
        (np.ones(len(at_to)), (found.on_meter, found.on_branch + at_to * len(joined.branches))),
        shape=(len(meters), 2 * len(joined.branches)),
    )
    own = sparse.eye_array(len(joined.buses), format="csr")[sites.row[found.bus]]
    voltage = own - terminals @ sparse.vstack(incidence(joined)[::-1])
    current = terminals @ sparse.vstack([admittance.from_end, admittance.to_end])
    current += diagonal(is_injection * 1.0) @ own @ admittance.bus
    u = diagonal((quantity == "voltage") * 1.0) @ voltage + diagonal((quantity != "voltage") * 1.0) @ current

    per_unit = {"MW": 1 / joined.base_mva, "Mvar": 1 / joined.base_mva, "deg": np.pi / 180}
    sigma = meters.sigma * np.array([per_unit.get(KINDS[kind].unit, 1.0) for kind in meters.kind])
    sigma = np.where(sigma == 0, _EXACT_SIGMA, np.nan_to_num(sigma, nan=_UNKNOWN_SIGMA))
    turn = np.array([_TURN.get(kind, 1) for kind in meters.kind], complex)
    u, own = (diagonal(turn / sigma) @ u).tocsr()[used][:, sites.bus], own[used][:, sites.bus]

    is_power: Flags = quantity[used] == "power"
    power = diagonal(is_power * 1.0) @ u
    gradient = u.conj() + diagonal(power.sum(axis=1)) @ own
    # A power meter's Hessian is H = e u + (e u)^H, and S(I) is the sum of the H^2.
    cross = own.T @ diagonal(power.multiply(own).sum(axis=1)) @ power
    norms = own.T @ diagonal(abs(power).power(2).sum(axis=1)) @ own
    curvature = cross + cross.conj().T + norms + power.conj().T @ power
    rows = sparse.hstack([gradient.real, gradient.imag], format="csr")
    return Information(rows, site[used], curvature.tocsr(), meters.id[counts & unusable].tolist())


def zero_currents(sites: Sites) -> sparse.csr_array:
    """The rows that hold the passive sites' injections at zero. They are linear, so they add no curvature."""
    u = admittances(sites.joined).bus[sites.bus[sites.passive]][:, sites.bus] / _EXACT_SIGMA
    return sparse.block_array([[u.real, -u.imag], [u.imag, u.real]], format="csr")
