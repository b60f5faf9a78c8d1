"""Lines, switching devices between buses, and transformers.

In PSS/E each winding is an ideal transformer from its bus, with the impedance between them. The magnetising admittance
lies at the first bus. Our branch has one ratio, at its from-end, with all else behind it.
"""

from collections import defaultdict
from math import inf, isclose, remainder
from typing import NamedTuple

import numpy as np

from tieline.formats.psse.buses import Network
from tieline.formats.psse.records import Record
from tieline.formats.tools.assembly import quadrature, star_of
from tieline.model.errors import InputError

_LEAST_REACTANCE = 1e-6
_NEGLIGIBLE = 1e-8  # per unit
_WINDINGS_OUT = {0: (1, 2, 3), 1: (), 2: (2,), 3: (3,), 4: (1,)}  # by a three-winding transformer's status


class _Winding(NamedTuple):
    """`ratio` is per unit of the bus's base voltage. `ratios` and `shifts` are the ranges of its tap changer."""

    ratio: float
    shift: float
    correction: complex = 1
    rating: float = 0.0
    ratios: tuple[float, float, float] = (0.0, inf, 0.0)  # least, most and step
    shifts: tuple[float, float] = (-inf, inf)


class BranchReader:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._corrections: dict[int, dict[float, complex]] = defaultdict(dict)
        self._adjustments: dict[tuple[int, int, str], Record] = {}

    def add_correction(self, point: Record) -> None:
        if factor := point.pair("refact", "imfact"):  # zeros fill the rest of a table's line
            self._corrections[point.whole("itable")][point.number("tap", 0.0)] = factor

    def add_adjustment(self, record: Record) -> None:
        """In old versions a transformer is a line with a ratio, and this is its tap changer."""
        self._adjustments[record.bus(), record.bus("jbus"), record.label("ckt").strip()] = record

    def add_line(self, line: Record) -> None:
        network, first, second, circuit = self._network, line.bus(), line.bus("jbus"), line.label("ckt")
        if not network.has_buses(line, first, second):
            return
        impedance, charging = complex(line.number("rpu", 0.0), line.number("xpu")), 0.5j * line.number("bpu", 0.0)
        if line.values.get("bp") == 1 and line.text("met").strip() in ("1", "2"):
            network.note(line, "is bypassed, and so has no impedance")
            impedance = 0j
        winding = _Winding(line.number("ratio", 0.0) or 1.0, line.number("angle", 0.0), rating=_rating(line, "rate1"))
        if changer := self._adjustments.get((first, second, circuit.strip())):
            low, high = changer.number("rmi", 0.51), changer.number("rma", 1.5)
            if 0 < low < high < 2:
                winding = winding._replace(ratios=(low, high, changer.number("step", 0.0)))
            winding = self._corrected(changer, "tab", winding)
        name = f"{'T' if line.number('ratio', 0.0) else 'L'}-{first}-{second}-{circuit}"
        earth = line.pair("gi", "bi") * winding.ratio**2 + charging, line.pair("gj", "bj") + charging
        ends = self._ends(first, second, circuit)
        name, impedance = network.unique(line, "branch", name), impedance * winding.correction
        self._add(line, name, ends, impedance, earth, winding, line.in_service())

    def add_switching_device(self, device: Record) -> None:
        network, first, second = self._network, device.bus(), device.bus("jbus")
        if network.has_buses(device, first, second):
            circuit = device.label("ckt").strip() or "1"
            network.add_branch(
                network.unique(device, "branch", f"S-{first}-{second}-{circuit}"),
                self._ends(first, second, circuit),
                1j * device.number("xpu", 0.0),
                in_service=device.in_service(),
                rating_mva=_rating(device, "rate1"),
            )

    def add_transformer(self, unit: Record) -> None:
        network = self._network
        buses = [unit.bus(), unit.bus("jbus"), *filter(None, [unit.bus("kbus", 0)])]
        if not network.has_buses(unit, *buses):
            return
        name = network.unique(unit, "branch", "-".join(["T", *map(str, buses), unit.label("ckt")]))
        base_kvs = [network.records[bus].number("baskv", 0.0) for bus in buses]
        windings = [self._winding(unit, k, base_kv) for k, base_kv in enumerate(base_kvs, 1)]
        magnetising = self._magnetising(unit, base_kvs[0]) * windings[0].ratio ** 2
        if len(buses) == 3:
            self._add_star(unit, name, buses, windings, magnetising)
        else:
            impedance = self._impedance(unit, "1_2") * windings[0].correction
            ends = self._ends(buses[0], buses[1], unit.label("ckt"))
            self._add(unit, name, ends, impedance, (magnetising, 0), windings[0], unit.in_service(), windings[1].ratio)

    def _add_star(
        self, unit: Record, name: str, buses: list[int], windings: list[_Winding], magnetising: complex
    ) -> None:
        network = self._network
        if (status := unit.whole("stat", 1)) not in _WINDINGS_OUT:
            raise InputError(f"the status must be from 0 to 4, not {status}")
        between = np.array([self._impedance(unit, pair) for pair in ("1_2", "2_3", "3_1")])
        factors = np.array([winding.correction for winding in windings])
        # ZCOD says whether the tables scale the impedances between the buses, or those of the windings.
        before, after = (factors, 1) if unit.whole("zcod", 0) == 1 else (1, factors)
        legs = np.array(star_of(*(between * before)[[0, 2, 1]])) * after
        # On the base of a winding that has no impedance, that winding is a switch.
        base = next((winding.ratio for winding, leg in zip(windings, legs, strict=True) if abs(leg) < _NEGLIGIBLE), 1.0)
        ends = [
            network.terminal(bus, "3", unit.label("ckt"), *buses[:k], *buses[k + 1 :]) for k, bus in enumerate(buses)
        ]
        # A power flow starts the star from its nearest bus, since the voltage saved for it is often stale.
        least = min(range(3), key=lambda k: (k + 1 in _WINDINGS_OUT[status], abs(legs[k])))
        near, (ratio, shift, *_) = network.buses[ends[least]], windings[least]
        stored = {"vm_pu": near["vm_pu"] * base / ratio, "va_deg": near["va_deg"] - shift}
        star = network.add_inner_bus(f"{name}/star", ends[0], base_kv=np.nan, **stored)
        network.buses[star]["name"] = unit.text("name").strip()
        for k, (end, winding, leg) in enumerate(zip(ends, windings, legs.tolist(), strict=True), 1):
            if k in _WINDINGS_OUT[status]:
                end = network.add_inner_bus(f"{name}/{k}/open", end, area=network.buses[star]["area"])
            self._add(unit, f"{name}/{k}", (end, star), leg, (magnetising * (k == 1), 0), winding, status > 0, base)

    def _add(
        self,
        record: Record,
        name: str,
        ends: tuple[int, int],
        impedance: complex,
        earth: tuple[complex, complex],
        winding: _Winding,
        in_service: bool,
        far_ratio: float = 1.0,
    ) -> None:
        """`far_ratio`, that of an ideal transformer at the to-end, is moved across to the from-end."""
        tap, impedance = winding.ratio / far_ratio, impedance * far_ratio**2
        if not tap > 0:
            raise InputError(f"a ratio must be a positive number, not {tap:g}")
        tap = 1.0 if isclose(tap, 1, rel_tol=1e-12) else tap
        if abs(impedance) < _NEGLIGIBLE:
            impedance = 0j
            if tap != 1 or winding.shift:
                impedance = 1j * _LEAST_REACTANCE
                self._network.note(record, f"a ratio without impedance was given {_LEAST_REACTANCE:g} p.u.")
        least, most, step = (each / far_ratio for each in winding.ratios)
        self._network.add_branch(
            name,
            ends,
            impedance,
            (earth[0] / far_ratio**2, earth[1]),
            in_service=in_service,
            rating_mva=winding.rating,
            tap=tap,
            tap_min=least,
            tap_max=most,
            tap_step=step,
            shift_deg=winding.shift,
            shift_min_deg=winding.shifts[0],
            shift_max_deg=winding.shifts[1],
        )

    def _ends(self, first: int, second: int, circuit: str) -> tuple[int, int]:
        return self._network.terminal(first, "B", circuit, second), self._network.terminal(second, "B", circuit, first)

    def _winding(self, unit: Record, k: int, base_kv: float) -> _Winding:
        """CW says whether ratios are per unit of the bus's voltage, in kV, or per unit of the winding's own."""
        code, nominal_kv = _code(unit, "cw", 3), unit.number(f"nomv{k}", 0.0)
        if code == 2 and not base_kv > 0:
            raise InputError(f"winding {k} is given in kV, but its bus has no base voltage")
        scale = 1 / base_kv if code == 2 else nominal_kv / base_kv if code == 3 and nominal_kv and base_kv else 1.0
        # Cases that came from MATPOWER may have 0 for the nominal ratio.
        ratio = (unit.number(f"windv{k}", 0.0) or (base_kv if code == 2 else 1.0)) * scale
        winding = _Winding(ratio, unit.number(f"ang{k}", 0.0), rating=_rating(unit, f"wdg{k}rate1"))
        control, steps = abs(unit.whole(f"cod{k}", 0)), unit.whole(f"ntp{k}", 33) - 1
        low, high = unit.number(f"rmi{k}", 0.0), unit.number(f"rma{k}", 0.0)
        if control in (1, 2) and 0 < low * scale <= ratio <= high * scale and low < high and steps > 0:
            step = (high - low) * scale / steps
            # A ratio that was saved between two steps was not moved by steps.
            stepped = abs(remainder(ratio - low * scale, step)) < 1e-5
            winding = winding._replace(ratios=(low * scale, high * scale, step * stepped))
        elif control in (3, 5) and low <= winding.shift <= high and low < high:
            winding = winding._replace(shifts=(low, high))
        return self._corrected(unit, f"tab{k}", winding)

    def _corrected(self, record: Record, key: str, winding: _Winding) -> _Winding:
        """With the factor that an impedance correction table gives, at the saved ratio or shift."""
        if not (number := record.whole(key, 0)):
            return winding
        if number not in self._corrections:
            self._network.note(record, f"its impedance is not corrected, since the case has no table {number}")
            return winding
        taps, factors = zip(*sorted(self._corrections[number].items()), strict=True)
        # Taps that are far from 1 are degrees, unless they could be ratios and the winding has a range of those.
        of_ratios = (taps[0] >= 0.5 and taps[-1] <= 1.5) or (taps[0] > 0 and winding.ratios[0] > 0)
        at = winding.ratio if of_ratios else winding.shift
        return winding._replace(correction=complex(np.interp(at, taps, factors)))

    def _impedance(self, unit: Record, pair: str) -> complex:
        """CZ says whether it is on the system's base, on the windings', or a load loss in watts and a magnitude."""
        code, base_mva = _code(unit, "cz", 3), self._network.base_mva
        resistance, reactance = unit.number(f"r{pair}", 0.0), unit.number(f"x{pair}")
        own_mva = base_mva if code == 1 else unit.positive(f"sbase{pair}", base_mva)
        if code == 3:
            resistance /= 1e6 * own_mva
            if resistance > abs(reactance):
                raise InputError(f"the load loss r{pair} needs a larger impedance than x{pair} gives")
            reactance = quadrature(reactance, resistance)
        return complex(resistance, reactance) * base_mva / own_mva

    def _magnetising(self, unit: Record, base_kv: float) -> complex:
        """CM says whether it is on the system's base, or a no-load loss in watts and an exciting current."""
        given, base_mva = unit.pair("mag1", "mag2"), self._network.base_mva
        if _code(unit, "cm", 2) == 1 or not given:
            return given
        conductance = given.real / 1e6 / base_mva
        susceptance = -abs(quadrature(given.imag * unit.positive("sbase1_2", base_mva) / base_mva, conductance))
        nominal_kv = unit.number("nomv1", 0.0)
        return complex(conductance, susceptance) * ((base_kv / nominal_kv) ** 2 if base_kv and nominal_kv else 1)


def _code(unit: Record, key: str, most: int) -> int:
    if not 1 <= (code := unit.whole(key, 1)) <= most:
        raise InputError(f"{key} must be from 1 to {most}, not {code}")
    return code


def _rating(record: Record, key: str) -> float:
    """No estimate needs one, so one that cannot be read, such as a row of stars, is unknown."""
    rating = record.values.get(key)
    return float(rating) if isinstance(rating, int | float) and 0 < rating < inf else 0.0
