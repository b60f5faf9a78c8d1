"""From the unit that a meter reports in to its kind's default unit."""

import math
import re

import numpy as np

from tieline.formats.headers import aliases
from tieline.formats.names import MISSING, shown, squeezed
from tieline.formats.tables import Sheet
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import KINDS
from tieline.numerics.arrays import Floats

_SPELLINGS = aliases(
    pu="per_unit", deg="degree degrees °", rad="radian radians", v="volt volts", a="amp amps", mvar="mvr"
)
_PREFIXES = {"M": 1.0, "k": 1e-3, "": 1e-6, "G": 1e3}


def unit_factors(sheet: Sheet, grid: Grid, kind: list[str], bus: list[str]) -> Floats:
    """What to multiply the values by, and the sigmas, given the `unit` column and the units in the header."""
    value, sigma = sheet.units.get("value", ""), sheet.units.get("sigma", "")
    if not (value or sigma or any(sheet.columns["unit"])):  # saves 17% of the benchmark's CSV upload
        return np.ones((2, len(kind)))
    # Without a base voltage the factors that need one come out as NaN.
    levels = np.where((grid.buses.base_kv > 0) & (grid.buses.base_kv < math.inf), grid.buses.base_kv, 0)
    base_kv = dict(zip(grid.bus_row, levels.tolist(), strict=True))
    cases = list(zip(kind, sheet.columns["unit"], map(base_kv.get, bus), strict=True))
    factors, causes = dict.fromkeys(cases, (1.0, 1.0)), {}
    for case in factors:
        name, unit, level = case
        if name in KINDS and level is not None:
            table = _units(name, level or math.nan, grid.base_mva)
            try:
                own = _factor(name, unit, value or sigma, table)
                factors[case] = own, _factor(name, "", sigma, table) if sigma and (value or unit) else own
            except InputError as error:
                causes[case] = str(error)
    sheet.report_each(cases, causes)
    return np.array(list(map(factors.__getitem__, cases))).reshape(-1, 2).T


def _units(kind: str, base_kv: float, base_mva: float) -> dict[str, float]:
    """The default comes first. Volts are line to line, amperes per line, and power is three-phase."""
    quantity, part, default = KINDS[kind]
    if quantity == "status":
        return {}
    if part == "angle":
        return {"deg": 1.0, "rad": 180 / math.pi}
    if quantity == "voltage":
        return {"pu": 1.0, "kV": 1 / base_kv, "V": 1e-3 / base_kv}
    if quantity == "current":
        per_kiloampere = math.sqrt(3) * base_kv / base_mva
        return {"pu": 1.0, "kA": per_kiloampere, "A": 1e-3 * per_kiloampere}
    if quantity == "power":
        return {prefix + default.removeprefix("M"): factor for prefix, factor in _PREFIXES.items()} | {"pu": base_mva}
    return {"ratio": 1.0, "pu": 1.0}


def _factor(kind: str, unit: str, in_header: str, table: dict[str, float]) -> float:
    """A header may list units for several kinds, as in `kV/MW`, and its `MW` also stands for `Mvar`."""
    stated = unit.strip().lower() not in MISSING
    if not table and stated:
        raise InputError("a status has no unit")
    if not table or not (stated or in_header):
        return 1.0
    listed = {_spelled(part) for part in re.split(r"[/,;|]| or ", in_header)}
    if not listed & {name.lower() for name in table} - {"pu"}:
        listed |= {name[:-1] + "var" for name in listed if name.endswith("w")}
    offered = [name for name in table if name.lower() in listed]
    chosen = [name for name in table if name.lower() == _spelled(unit)] if stated else offered
    if not chosen:
        typed = f"unit {shown(unit)}" if stated else f"the header's unit {shown(in_header)}"
        raise InputError(f"{typed} does not suit kind {kind}, which takes {', '.join(table)}")
    if stated and offered and chosen[0] not in offered:
        raise InputError(f"the unit is {chosen[0]} here but {offered[0]} in the header")
    # In `pu/MW` the per-unit values are the voltages.
    if len(chosen) > 1 and chosen != [next(iter(table)), "pu"]:
        raise InputError(f"the header's unit could be {' or '.join(chosen)}; add a unit column")
    if math.isnan(table[chosen[0]]):
        raise InputError(f"{chosen[0]} needs the bus's base voltage, which the grid does not give")
    return table[chosen[0]]


def _spelled(unit: str) -> str:
    return _SPELLINGS.get(squeezed(unit), squeezed(unit))
