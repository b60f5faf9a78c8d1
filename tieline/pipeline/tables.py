"""An area's estimate, as the tables and findings that users see.

The shared columns here, with the kernels `to_polar` and `branch_flows`, save 9% of a next scan over plain NumPy.
"""

import math
from functools import cache, lru_cache

import numpy as np

from tieline.bad_data.verdicts import VERDICT_NAMES, Assessment
from tieline.model.measurements import Measurements
from tieline.model.result import BranchEstimates, BusEstimates, MeterEstimates, Share
from tieline.network.layout import Layout
from tieline.network.meters import P, Q, Readings
from tieline.numerics.arrays import Complexes, Floats, Texts
from tieline.numerics.factor import diagonal_of
from tieline.numerics.phasors import to_phasors, to_polar
from tieline.observability.coverage import Coverage
from tieline.observability.findings import coverage_findings


def tabulated(assessment: Assessment, scan: Measurements) -> Share:
    layout, coverage = assessment.layout, assessment.coverage
    network, area = layout.network, layout.network.area
    converged = assessment.state is not None
    state = np.full((network.size, 2), np.nan) if assessment.state is None else assessment.state

    injection, flow = network.powers(assessment.fit.voltage if assessment.fit else to_phasors(state))
    if not coverage.complete:
        unseen = coverage.unseen_branches(network)
        flow[:, unseen] = complex(np.nan, np.nan)
        injection[network.ends[:, unseen]] = injection[~coverage.magnitude_known] = complex(np.nan, np.nan)
    if coverage.loose is not None:
        _blank_loose(layout, coverage, injection, flow)

    buses = _buses(layout, coverage, state, _scaled(injection, area.grid.base_mva), assessment.covariance)
    return Share(
        converged=converged,
        observable=coverage.complete or bool(buses.observable.all()),
        iterations=assessment.steps,
        objective=assessment.objective,
        degrees_of_freedom=assessment.in_use - coverage.rank if converged else 0,
        bad_data_detected=assessment.bad_data_detected,
        reference_buses=area.grid.buses.id[coverage.reference & area.own].tolist(),
        buses=buses,
        branches=_branches(layout, _scaled(flow, area.grid.base_mva), state, assessment.covariance),
        measurements=_meters(layout, scan, coverage, assessment),
        findings=assessment.findings + coverage_findings(layout, scan, coverage),
        noise=assessment.noise,
    )


def _blank_loose(layout: Layout, coverage: Coverage, injection: Complexes, flow: Complexes) -> None:
    """The switches' flows that no meter determines are unknown, as are the unmetered injections beside them."""
    network, meters = layout.network, layout.meters
    assert network.extras and coverage.loose is not None  # noqa: PT018
    for half, (kind, part) in enumerate([(P, np.real), (Q, np.imag)]):
        switches = network.extras.element[coverage.loose[network.buses :, half]]
        metered = meters.bus[coverage.used & meters.is_injection[meters.site] & (meters.kind == kind)]
        part(flow)[:, switches] = part(injection)[np.setdiff1d(network.ends[:, switches], metered)] = np.nan


def _buses(
    layout: Layout, coverage: Coverage, state: Floats, injection: Complexes, covariance: Floats | None
) -> BusEstimates:
    area = layout.network.area
    angle, magnitude = to_polar(state, coverage.angle_known, coverage.magnitude_known, coverage.reference)
    sigma = _unknown(*state.shape)
    if covariance is not None:
        sigma = np.sqrt(np.maximum(diagonal_of(layout.pattern, covariance), 0)) * ~coverage.held
        sigma *= np.stack([np.where(coverage.angle_known, 180 / np.pi, np.nan), magnitude], axis=1)
    table = BusEstimates(
        id=area.grid.buses.id,
        area=area.grid.buses.area if area.districts is None else area.districts,
        observable=coverage.angle_known,
        vm_pu=magnitude,
        va_deg=angle,
        vm_sigma_pu=sigma[:, 1],
        va_sigma_deg=sigma[:, 0],
        p_mw=injection.real,
        q_mvar=injection.imag,
        island=coverage.island,
        filled=np.zeros(len(state), bool),
    )
    return table.take(area.own) if area.neighbours else table


def _branches(layout: Layout, flow: Complexes, state: Floats, covariance: Floats | None) -> BranchEstimates:
    grid = layout.network.area.grid
    sigma = _unknown(2, *flow.shape)
    if covariance is not None:
        flows, slots = layout.flows
        nothing = np.zeros(len(flows))
        rows = flows.fit(state, Readings(flows.part, flows.axis, nothing, nothing)).jacobian
        sigma = np.sqrt(np.maximum(rows.variances(covariance, slots)[0], 0)).reshape(sigma.shape) * grid.base_mva
        sigma[np.isnan([flow.real, flow.imag])] = np.nan
    from_bus, to_bus = layout.network.end_names
    return BranchEstimates(
        id=grid.branches.id,
        from_bus=from_bus,
        to_bus=to_bus,
        p_from_mw=flow[0].real,
        q_from_mvar=flow[0].imag,
        p_to_mw=flow[1].real,
        q_to_mvar=flow[1].imag,
        p_from_sigma_mw=sigma[0, 0],
        q_from_sigma_mvar=sigma[1, 0],
        p_to_sigma_mw=sigma[0, 1],
        q_to_sigma_mvar=sigma[1, 1],
        closed=grid.closed,
        filled=np.zeros(len(grid.closed), bool),
    )


def _meters(layout: Layout, scan: Measurements, coverage: Coverage, assessment: Assessment) -> MeterEstimates:
    rows, unknown, verdicts = slice(len(scan)), _unknown(len(scan)), assessment.verdicts
    unit, estimate = layout.meters.unit[rows], unknown
    if assessment.fit is not None:
        estimate = (assessment.target - assessment.fit.residual)[rows] / unit
        estimate[~coverage.determined[rows]] = np.nan
    return MeterEstimates(
        id=scan.id,
        value=scan.value,
        estimate=estimate,
        normalized_residual=unknown if verdicts.normalized is None else verdicts.normalized[rows],
        verdict=_spelled(verdicts.code[rows].tobytes()),
        error=unknown if verdicts.error is None else verdicts.error[rows] / unit,
    )


def _scaled(power: Complexes, base: float) -> Complexes:
    """Part by part, so that an unknown P leaves its Q alone."""
    return np.asarray((power.view(np.float64) * base).view(np.complex128))


def _unknown(*shape: int) -> Floats:
    """A view of NaNs that all areas and scans share."""
    size = math.prod(shape)
    return _nans(size.bit_length())[:size].reshape(shape)


@cache
def _nans(bits: int) -> Floats:
    nans = np.full(2**bits, np.nan)
    nans.setflags(write=False)
    return nans


@lru_cache(maxsize=1)
def _spelled(verdicts: bytes) -> Texts:
    """Most scans have the verdicts of the one before, and a column is read-only, so it can be shared."""
    return VERDICT_NAMES.take(np.frombuffer(verdicts, np.int8))
