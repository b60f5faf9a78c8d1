"""Findings about which of an area's meters are wrong."""

from collections.abc import Callable

import numpy as np

from tieline.bad_data.common_mistakes import common_mistakes
from tieline.bad_data.events import Kind
from tieline.bad_data.rotations import turns
from tieline.bad_data.verdicts import BAD, Verdicts
from tieline.model.measurements import KINDS, Measurements
from tieline.model.result import Finding
from tieline.model.wording import listed
from tieline.network.layout import Layout
from tieline.network.meters import POWER, Fit, Meters
from tieline.numerics.arrays import Codes, Flags, Floats, Integers
from tieline.wls.residuals import CLEARLY, Residuals

_SEVERAL = 5
_FAILURES: dict[int, str] = {
    Kind.DEAD: "reads zero throughout, and seems to be dead",
    Kind.FROZEN: "has stopped moving, and seems to be frozen",
    Kind.LATE: "shows the powers of another moment, and seems to be late or frozen",
    Kind.FAILED: "disagrees with the other meters as a whole",
}
# By degrees, and how near to one of them a turn must be.
_WIRING = {
    30: "from wiring between two phases, and not to neutral",
    120: "from wiring to the wrong phase",
    180: "from wiring with the polarity reversed",
}
_NEAR_WIRING = 3.0


def meter_findings(scan: Measurements, verdicts: Verdicts, size: Floats, says: Callable[[int], str]) -> list[Finding]:
    """One for each bad or suspect meter that has a `size`, largest first. `says` goes on from its reading."""
    return [
        Finding(
            "bad_meter" if verdicts.code[row] == BAD else "suspect_meter",
            scan.id[row],
            f"meter {scan.id[row]} reads {scan.value[row]:.5g} {KINDS[scan.kind[row]].unit}, {says(row)}",
        )
        for row in _worst_first(verdicts, size)
    ]


def residual_findings(
    meters: Meters, scan: Measurements, verdicts: Verdicts, residuals: Residuals, removed: Flags, fate: str = "removed"
) -> list[Finding]:
    """The same from normalised residuals, after any mistake that most of the `removed` meters fit."""
    error, normalized = verdicts.error, residuals.normalized
    assert error is not None

    def says(row: int) -> str:
        off = error[row] / meters.unit[row]
        return (
            f"{abs(off):.3g} {KINDS[scan.kind[row]].unit} {'above' if off > 0 else 'below'} what the others imply "
            f"(normalised residual {normalized[row]:.1f}); it {'was ' + fate if removed[row] else 'is still in use'}"
        )

    if not len(rows := _worst_first(verdicts, normalized)):
        return []
    shared = _shared_mistake(meters, scan, rows[removed[rows]], residuals, error)
    return (shared + _flipped_pairs(meters, scan, rows[removed[rows]], residuals, error)) + meter_findings(
        scan, verdicts, normalized, says
    )


def source_findings(layout: Layout, scan: Measurements, fit: Fit, blame: Codes, left_out: bool) -> list[Finding]:
    """One for each source or area that is blamed as a whole."""
    names, area, findings = layout.identities, layout.network.area, list[Finding]()
    if not len(rows := np.flatnonzero((blame >= Kind.DEAD) & (names.source >= 0))):
        return findings
    fate, turn = "left out" if left_out else "still in use", turns(layout, fit, blame == Kind.ROTATED)
    late, rows = rows[blame[rows] == Kind.OUT_OF_STEP], rows[blame[rows] != Kind.OUT_OF_STEP]
    for name in dict.fromkeys(
        (area.grid.buses.area if area.districts is None else area.districts)[layout.meters.bus[late]]
    ):
        message = f"the readings of area {name} agree with each other, but are of another moment than its neighbours'"
        findings.append(Finding("area_out_of_step", name, f"{message}; they are {fate}"))
    for first in np.unique(names.source[rows]).tolist():
        own = rows[names.source[rows] == first]
        (element, source), kind = names.source_name(first), blame[own[0]]
        meters = f"{listed('meter', 'meters', scan.id[own])} {'is' if len(own) == 1 else 'are'} {fate}"
        if kind == Kind.ROTATED:
            message = f"the angles of {source} {_turned(np.angle(turn[first], deg=True))}; {meters}"
            findings.append(Finding("rotated_phasors", element, message))
        else:
            findings.append(Finding("failed_source", element, f"{source} {_FAILURES[kind]}; {meters}"))
    return findings


def ambiguous_flows(layout: Layout, ammeters: Flags) -> list[Finding]:
    ids = layout.network.area.grid.branches.id
    return [
        Finding(
            "ambiguous_flow",
            name,
            f"the meters fit either direction of flow in branch {name}; an ammeter shows neither",
        )
        for name in ids[np.unique(layout.terminals[np.flatnonzero(ammeters)].indices % len(ids))]
    ]


def _turned(degrees: float) -> str:
    words = f"{'lead' if degrees > 0 else 'lag'} the rest by {abs(degrees):.1f} degrees"
    wiring = [cause for angle, cause in _WIRING.items() if abs(abs(degrees) - angle) < _NEAR_WIRING]
    return f"{words}, as {wiring[0] if wiring else 'if its clock were wrong'}"


def _worst_first(verdicts: Verdicts, size: Floats) -> Integers:
    rows = np.flatnonzero(verdicts.flagged & ~np.isnan(size))
    return rows[np.argsort(-size[rows], kind="stable")]


def _shared_mistake(
    meters: Meters, scan: Measurements, rows: Integers, residuals: Residuals, error: Floats
) -> list[Finding]:
    """A mistake that only some meters of a class share shows in the ratio of their readings to their estimates."""
    if len(rows) < _SEVERAL:
        return []
    reading = scan.value[rows] * meters.unit[rows]
    noise = CLEARLY * np.sqrt(residuals.variance[rows]) / residuals.scale[rows]
    for mistake in common_mistakes(meters):
        corrected = reading * np.broadcast_to(mistake.factor, len(meters))[rows]
        expected = reading - error[rows]
        fits = rows[mistake.meters[rows] & (np.abs(corrected - expected) < noise) & (np.abs(expected) > noise)]
        if len(fits) >= max(_SEVERAL, len(rows) / 2):
            message = f"for {listed('meter', 'meters', scan.id[fits])}, the likely cause is that {mistake.cause}"
            return [Finding(mistake.kind, None, message)]
    return []


def _flipped_pairs(
    meters: Meters, scan: Measurements, rows: Integers, residuals: Residuals, error: Floats
) -> list[Finding]:
    """A P and a Q at one place, each of which is out by twice its reading."""
    twice, noise = (
        2 * scan.value[rows] * meters.unit[rows],
        CLEARLY * np.sqrt(residuals.variance[rows]) / residuals.scale[rows],
    )
    rows = rows[(meters.quantity[rows] == POWER) & (np.abs(error[rows] - twice) < noise + 0.1 * np.abs(twice))]
    pairs = [rows[meters.site[rows] == site] for site in np.flatnonzero(np.bincount(meters.site[rows]) == 2)]
    return [
        Finding(
            "flipped_sign",
            scan.id[pair.min()],
            f"meters {' and '.join(scan.id[np.sort(pair)])} both have the wrong sign",
        )
        for pair in pairs
    ]
