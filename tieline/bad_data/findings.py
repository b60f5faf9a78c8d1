"""Findings about which of an area's meters are wrong."""

from collections.abc import Callable

import numpy as np

from tieline.bad_data.common_mistakes import common_mistakes
from tieline.bad_data.verdicts import BAD, Verdicts
from tieline.model.measurements import KINDS, Measurements
from tieline.model.result import Finding
from tieline.model.wording import listed
from tieline.network.meters import Meters
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.wls.residuals import CLEARLY, Residuals

_SEVERAL = 3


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
    return shared + meter_findings(scan, verdicts, normalized, says)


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
