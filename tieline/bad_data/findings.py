"""Findings about which of an area's meters are wrong."""

from collections.abc import Sequence

import numpy as np

from tieline.bad_data.common_mistakes import common_mistakes
from tieline.model.measurements import KINDS, Measurements
from tieline.model.result import Finding
from tieline.model.wording import some_of
from tieline.network.meters import Meters
from tieline.numerics.compile import Numbers
from tieline.wls.residuals import Residuals

# In sigmas: a difference this large is more than noise.
CLEARLY = 4.0
_SEVERAL = 3


def meter_findings(
    meters: Meters,
    scan: Measurements,
    rows: Numbers,
    bad: Numbers,
    removed: Numbers,
    residuals: Residuals,
    error: Numbers,
) -> list[Finding]:
    """One for each bad or suspect meter, worst first, after any mistake that most of them fit."""
    rows = rows[np.argsort(-residuals.normalized[rows], kind="stable")]
    findings = _shared_mistake(meters, scan, rows[removed[rows]], residuals, error)
    for row in rows:
        unit, off = KINDS[scan.kind[row]].unit, error[row] / meters.unit[row]
        message = (
            f"meter {scan.id[row]} reads {scan.value[row]:.5g} {unit}, {abs(off):.3g} {unit} "
            f"{'above' if off > 0 else 'below'} what the others imply (normalised residual "
            f"{residuals.normalized[row]:.1f}); it {'was removed' if removed[row] else 'is still in use'}"
        )
        findings.append(Finding("bad_meter" if bad[row] else "suspect_meter", scan.id[row], message))
    return findings


def _shared_mistake(
    meters: Meters, scan: Measurements, rows: Numbers, residuals: Residuals, error: Numbers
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
            return [
                Finding(
                    mistake.kind,
                    None,
                    f"for {listed('meter', 'meters', scan.id[fits])}, the likely cause is that {mistake.cause}",
                )
            ]
    return []


def listed(one: str, several: str, names: Sequence[str] | np.ndarray) -> str:
    """As in "bus 4" or "buses 4, 7, 9 and 2 more"."""
    return f"{one if len(names) == 1 else several} {some_of(names, 12)}"
