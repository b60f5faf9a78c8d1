"""Lines, transformers and switches, from ohms and siemens to per unit.

In pypowsybl's transformer the voltage at side 1 is multiplied by `rho` at the angle `alpha`; then come the whole
magnetising admittance and the impedance. A three-winding transformer is three of these, each with side 2 at the star.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from math import inf, isclose, nan

import numpy as np

from tieline.formats.powsybl.amendments import FAR, Amendments
from tieline.formats.powsybl.boundaries import boundary_points
from tieline.formats.powsybl.loading import Network, Row, listed, rows
from tieline.formats.powsybl.sections import Sections
from tieline.formats.tools.assembly import table_of
from tieline.model.grid import Branches

BASE_MVA = 100.0
_LEAST_REACTANCE = 1e-6
_NEGLIGIBLE = 1e-8  # per unit; pypowsybl's own load flow takes less for no impedance
_WINDINGS = {"": "", "ONE": "1", "TWO": "2", "THREE": "3"}

_End = tuple[int, bool]  # a row of the bus table, and whether the branch is attached to it


class BranchReader:
    """Reading adds star points, boundary nodes and loose ends to `sections`."""

    def __init__(self, network: Network, sections: Sections, amendments: Amendments) -> None:
        self._amendments = amendments
        self._network, self._sections = network, sections
        self._rows: list[Row] = []
        self._stiffened: list[str] = []
        self._crowded: list[str] = []
        self.boundaries: dict[str, int] = {}
        self._lines()
        self._boundary_lines()
        self._transformers()
        self._switches()
        self._join_boundary_buses()
        self.table = table_of(Branches, self._rows)
        self.notes = listed(f"a ratio without impedance was given {_LEAST_REACTANCE:g} p.u.", self._stiffened)
        self.notes += listed("more than two lines meet at these boundary points", self._crowded)

    def _lines(self) -> None:
        for line in rows(self._network.get_lines(all_attributes=True)):
            ends = self._sections.terminal(line, "1"), self._sections.terminal(line, "2")
            shunts = complex(line["g1"], line["b1"]), complex(line["g2"], line["b2"])
            self._add(line["id"], *ends, complex(line["r"], line["x"]), shunts)

    def _boundary_lines(self) -> None:
        """The halves of a tie line meet at a junction. A line with no partner ends at a bus of its own."""
        sections, amendments = self._sections, self._amendments
        points = boundary_points(self._network, sections, amendments)
        uses = Counter([*(point.key for point in points), *(bus["id"] for bus in sections.buses)])
        for point in points:
            name = point.key if point.key and uses[point.key] == 1 else f"{point.id}/boundary"
            first = point.lines[0]
            near = sections.buses[sections.terminal(first)[0]]
            row = sections.add(name, point.key, near["base_kv"], near["area"], point.junction)
            if len(point.lines) > 2:
                self._crowded.append(name)
            if point.junction:
                sections.buses[row] |= {"vm_pu": near["vm_pu"], "va_deg": near["va_deg"]}
            else:
                self.boundaries[first["id"]] = row
            if amendments.voltages is not None:
                sections.store_voltage(row, *amendments.voltages.get((first["id"], FAR), (nan, nan)))
            elif not point.junction:
                sections.store_voltage(row, first["boundary_v_mag"], first["boundary_v_angle"])
            for line in point.lines:
                self._boundary_line(line, row)

    def _boundary_line(self, line: Row, point: int) -> None:
        near, whole = self._sections.terminal(line), complex(line["g"], line["b"])
        shunts = (whole / 2, whole / 2) if line["id"] in self._amendments.pi_lines else (whole, 0j)
        reaches = line["id"] not in self._amendments.open_at_boundary
        # One that is open at both ends has a loose end too, at the near one.
        row = self._add(line["id"], near, (point, reaches or not near[1]), complex(line["r"], line["x"]), shunts)
        row["in_service"] &= reaches or near[1]

    def _join_boundary_buses(self) -> None:
        """Lines of one model that end at the same node have a bus each, so switches make them meet."""
        first: dict[str, int] = {}
        for line, row in self.boundaries.items():
            if (node := self._amendments.boundary_nodes.get(line)) and first.setdefault(node, row) != row:
                self._add(f"{line.strip()}/boundary-switch", (first[node], True), (row, True))

    def _transformers(self) -> None:
        sections, network, added = self._sections, self._network, {}
        for unit in rows(network.get_2_windings_transformers(all_attributes=True)):
            first, second = sections.terminal(unit, "1"), sections.terminal(unit, "2")
            added[unit["id"], ""] = self._winding(unit["id"], unit, "", first, second)
        for unit in rows(network.get_3_windings_transformers(all_attributes=True)):
            name, ends = unit["id"].strip(), {side: sections.terminal(unit, side) for side in "123"}
            # On this base the winding of least impedance has no ratio, so it can be a switch if it has none.
            least = min(ends, key=lambda side: abs(complex(unit[f"r{side}"], unit[f"x{side}"])))
            near = sections.buses[ends[least][0]]
            area = sections.buses[ends["1"][0]]["area"]
            star = sections.add(f"{name}/star", unit["name"], near["base_kv"] * unit[f"rho{least}"], area, True)
            sections.buses[star] |= {"vm_pu": near["vm_pu"], "va_deg": near["va_deg"] + self._alpha(unit, least)}
            for side, end in ends.items():
                added[unit["id"], side] = self._winding(f"{name}/{side}", unit, side, end, (star, True))
        for key, now, steps in _tap_steps(network, "ratio", "rho"):
            taps = np.sort(added[key]["tap"] * now / steps)
            gaps = np.diff(taps)
            even = np.allclose(gaps, gaps[0], rtol=1e-3, atol=0)
            added[key] |= {"tap_min": taps[0], "tap_max": taps[-1], "tap_step": gaps.mean() if even else 0.0}
        for key, now, steps in _tap_steps(network, "phase", "alpha"):
            shifts = added[key]["shift_deg"] + now - steps
            added[key] |= {"shift_min_deg": shifts.min(), "shift_max_deg": shifts.max()}

    def _winding(self, name: str, unit: Row, side: str, first: _End, second: _End) -> Row:
        r, x, g, b = (unit[f"{part}{side}_at_current_tap"] for part in "rxgb")
        rho, alpha = unit[f"rho{side}"], self._alpha(unit, side)
        row = self._add(name, first, second, complex(r, x), (complex(g, b), 0j), rho, alpha)
        row["in_service"] &= unit["id"] not in self._amendments.out_of_service
        return row

    def _alpha(self, unit: Row, side: str) -> float:
        """With the shift of the vector group."""
        lags = [self._amendments.lags.get((unit["id"], end), 0.0) for end in side or "12"]
        return float(unit[f"alpha{side}"] + lags[0] - sum(lags[1:]))

    def _switches(self) -> None:
        for switch in rows(self._network.get_switches(all_attributes=True)):
            first, second = (self._sections.terminal(switch, side)[0] for side in "12")
            self._add(switch["id"], (first, not switch["open"]), (second, not switch["open"]))
        for name, first, second in self._sections.links:
            self._add(name, (first, True), (second, True))

    def _add(
        self,
        name: str,
        first: _End,
        second: _End,
        ohms: complex = 0j,
        siemens: tuple[complex, complex] = (0j, 0j),
        rho: float = 1.0,
        alpha: float = 0.0,
    ) -> Row:
        sections, available, name = self._sections, name not in self._amendments.out_of_service, name.strip()
        ends, attached = [first[0], second[0]], [first[1], second[1]]
        if attached.count(False) == 1:
            # Open at one end, it still draws its charging current at the other.
            loose = attached.index(False)
            base_kv, area = sections.base_kv(ends[loose]), sections.buses[ends[1 - loose]]["area"]
            ends[loose] = sections.add(f"{name}/open", "", base_kv, area, True)
        from_kv, to_kv = map(sections.base_kv, ends)
        base_ohms, tap = to_kv**2 / BASE_MVA, to_kv / (from_kv * rho) if rho else inf
        impedance, tap = ohms / base_ohms, 1.0 if isclose(tap, 1, rel_tol=1e-12) else tap
        if abs(impedance) < _NEGLIGIBLE:
            impedance = 0j
            if tap != 1 or alpha:
                impedance = 1j * _LEAST_REACTANCE
                self._stiffened.append(name)
        row = {"id": name, "from_bus": ends[0], "to_bus": ends[1], "in_service": available and any(attached)}
        row |= {"r_pu": impedance.real, "x_pu": impedance.imag, "tap": tap, "shift_deg": 0 - alpha}
        for end, shunt in zip(("from", "to"), siemens, strict=True):
            row |= {f"g_{end}_pu": shunt.real * base_ohms, f"b_{end}_pu": shunt.imag * base_ohms}
        self._rows.append(row)
        return row


def _tap_steps(network: Network, kind: str, quantity: str) -> Iterator[tuple[tuple[str, str], float, np.ndarray]]:
    """For each tap changer that can move: its winding, and the quantity now and at every position."""
    steps: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for step in rows(getattr(network, f"get_{kind}_tap_changer_steps")()):
        steps[step["id"], _WINDINGS[step["side"]]][step["position"]] = step[quantity]
    for changer in rows(getattr(network, f"get_{kind}_tap_changers")()):
        key = changer["id"], _WINDINGS[changer["side"]]
        if len(steps[key]) > 1:
            yield key, steps[key][changer["tap"]], np.array(list(steps[key].values()))
