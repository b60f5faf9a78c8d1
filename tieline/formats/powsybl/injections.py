"""Loads, shunts, and everything that becomes a generator. pypowsybl counts a terminal's power into its element."""

from collections.abc import Iterator
from math import acos, inf, isfinite, tan

import numpy as np

from tieline.formats.powsybl.amendments import Amendments
from tieline.formats.powsybl.loading import Network, Row, listed, rows
from tieline.formats.powsybl.sections import Sections
from tieline.formats.tools.assembly import table_of
from tieline.model.grid import Generators
from tieline.numerics.arrays import Integers

DC_GRID_CONVERTERS = "VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER"
_UNBOUNDED = 1e30  # pypowsybl writes the largest float for no limit


def read_injections(
    network: Network, sections: Sections, boundaries: dict[str, int], amendments: Amendments, group: Integers
) -> tuple[Generators, list[str]]:
    """The generators. Loads and shunts are added to `sections`, whose rows closed switches join by `group`."""
    units, notes = _generators(network, sections, boundaries, amendments)
    _add_shunts(network, sections)
    loads = _add_loads(network, sections, boundaries, amendments)
    # An idle generator stands for loads that are idle or cancel, lest `zero_injection` take their bus for empty.
    for bus_of in np.arange(len(group)), group:
        total = np.zeros(len(group), complex)
        np.add.at(total, bus_of, [bus["load"] for bus in sections.buses])
        injecting = {bus_of[unit["bus"]] for unit in units if unit["in_service"]}
        for row, name in loads.items():
            if not total[bus_of[row]] and bus_of[row] not in injecting:
                units.append({"id": name.strip(), "bus": row, "regulates": False, "in_service": True})
                injecting.add(bus_of[row])
    return table_of(Generators, units), notes


def _add_shunts(network: Network, sections: Sections) -> None:
    for shunt in rows(network.get_shunt_compensators(all_attributes=True)):
        row, attached = sections.injection(shunt)
        sections.buses[row]["shunt"] += attached * complex(_known(shunt["g"]), shunt["b"]) * sections.base_kv(row) ** 2


def _add_loads(
    network: Network, sections: Sections, boundaries: dict[str, int], amendments: Amendments
) -> dict[int, str]:
    """Returns the first load in service at each bus that has any."""
    loads = []
    for load in rows(network.get_loads(all_attributes=True)):
        row, attached = sections.injection(load)
        if attached:
            scheduled = complex(_known(load["p0"]), _known(load["q0"]))
            loads.append((load["id"], row, amendments.powers.get(load["id"], scheduled)))
    for line in rows(network.get_boundary_lines()):
        if line["id"] in boundaries:
            loads.append((line["id"], boundaries[line["id"]], complex(_known(line["p0"]), _known(line["q0"]))))
    for busbar in rows(network.get_busbar_sections(all_attributes=True)):
        sections.terminal(busbar)
    solved_as = {bus["solved_as"]: row for row, bus in reversed(list(enumerate(sections.buses)))}
    for bus in rows(network.get_buses(all_attributes=True)):
        if power := complex(_known(bus["fictitious_p0"]), _known(bus["fictitious_q0"])):
            loads.append((bus["id"], solved_as[bus["id"]], power))
    loads += [(name, sections.sides[side], power) for name, side, power in amendments.restored]
    loads += [(name, row, 0j) for name, row in _beside_dc_grids(network, sections)]
    first: dict[int, str] = {}
    for name, row, power in loads:
        sections.buses[row]["load"] += power
        sections.buses[row]["junction"] = False
        first.setdefault(row, name)
    return first


def _beside_dc_grids(network: Network, sections: Sections) -> Iterator[tuple[str, int]]:
    """An id and a row for each bus at which a DC grid's converter may stand. pypowsybl says little of these."""
    kinds = network.get_identifiables()["type"]
    if converters := set(kinds.index[kinds.isin(DC_GRID_CONVERTERS)]):
        ends = [end for end in rows(network.get_terminals()) if end["element_id"] in converters and end["connected"]]
        solved_as = {end["bus_id"]: end["element_id"] for end in ends}
        for row, bus in enumerate(sections.buses):
            if bus["id"] in converters:
                yield bus["id"], row
            elif bus["solved_as"] in solved_as and not bus["junction"]:
                yield f"{solved_as[bus['solved_as']]}/{bus['id']}", row


def _generators(
    network: Network, sections: Sections, boundaries: dict[str, int], amendments: Amendments
) -> tuple[list[Row], list[str]]:
    units: list[Row] = []
    remote: list[str] = []
    implausible: list[str] = []
    levels = network.get_buses()["voltage_level_id"].to_dict()

    def add(unit: Row, p_mw: float, q_mvar: float, regulates: bool = False) -> None:
        row, attached = (boundaries[unit["id"]], True) if unit["id"] in boundaries else sections.injection(unit)
        vm_pu, target = unit.get("target_v", 0) / sections.base_kv(row), unit.get("regulated_bus_id")
        if regulates and unit.get("connected") and target and target != unit["bus_id"]:
            remote.append(unit["id"])
            local = unit.get("equivalent_local_target_v", inf) / sections.base_kv(row)
            far = unit["target_v"] / sections.levels[levels[target]]["nominal_v"]
            vm_pu = _known(local, sections.buses[row]["vm_pu"], far)
        if regulates and not 0.5 < vm_pu < 1.5:
            implausible.append(unit["id"])
            regulates = False
        low, high = unit.get("min_q_at_target_p", -inf), unit.get("max_q_at_target_p", inf)
        values = {"id": unit["id"].strip(), "bus": row, "in_service": attached and unit.get("connected", True)}
        if values["in_service"] and unit["id"] in amendments.powers and unit["id"] not in boundaries:
            p_mw, q_mvar = 0 - amendments.powers[unit["id"]].real, 0 - amendments.powers[unit["id"]].imag
        elif regulates:
            # Its reactive power is a result, and has no schedule to keep.
            q_mvar = _known(0 - unit.get("q", inf), q_mvar)
        values |= {"p_mw": _known(p_mw), "q_mvar": _known(q_mvar), "regulates": regulates}
        values["vm_pu"] = vm_pu if regulates else 1.0
        values["q_min_mvar"] = low if abs(low) < _UNBOUNDED else -inf
        values["q_max_mvar"] = high if abs(high) < _UNBOUNDED else inf
        units.append(values)

    for unit in rows(network.get_generators(all_attributes=True)):
        add(unit, unit["target_p"], unit["target_q"], unit["voltage_regulator_on"])
    for unit in rows(network.get_batteries(all_attributes=True)):
        add(unit, unit["target_p"], unit["target_q"])
    for unit in rows(network.get_static_var_compensators(all_attributes=True)):
        holds_voltage = unit["regulation_mode"] == "VOLTAGE"
        q_mvar = -unit["q" if holds_voltage else "target_q"] if unit["regulating"] else 0.0
        add(unit, 0.0, q_mvar, unit["regulating"] and holds_voltage)
    for unit in rows(network.get_boundary_lines_generation()):
        if unit["id"] in boundaries:
            add(unit, unit["target_p"], unit["target_q"], unit["voltage_regulator_on"])

    links = rows(network.get_hvdc_lines())
    stations = {
        station["id"]: station
        for frame in (network.get_vsc_converter_stations, network.get_lcc_converter_stations)
        for station in rows(frame(all_attributes=True))
    }
    out = amendments.out_of_service
    parts = "id", "converter_station1_id", "converter_station2_id"
    running = [link for link in links if not any(link[part] in out for part in parts)]
    scheduled = {name: p_mw for link in running for name, p_mw in _link_powers(link, stations).items()}
    for name, station in stations.items():
        p_mw = scheduled.get(name, 0.0)
        if "power_factor" in station:
            add(station, p_mw, -abs(p_mw * tan(acos(station["power_factor"]))))
        else:
            add(station, p_mw, station["target_q"], station["voltage_regulator_on"])

    notes = listed("these regulate a remote bus, and in our power flow hold their own", remote)
    notes += listed("these do not regulate, since their voltage targets are outside 0.5 to 1.5 p.u.", implausible)
    notes += listed("DC links are injections at their converters", [link["id"] for link in links])
    return units, notes


def _link_powers(link: Row, stations: dict[str, Row]) -> dict[str, float]:
    """What each converter injects, after its own losses and the line's."""
    ends = link["converter_station1_id"], link["converter_station2_id"]
    rectifier, inverter = ends if link["converters_mode"].startswith("SIDE_1_RECTIFIER") else ends[::-1]
    if not (link["connected1"] and link["connected2"]):
        return {}
    sent = link["target_p"] * (1 - stations[rectifier]["loss_factor"] / 100)
    arriving = sent - link["r"] * (sent / link["nominal_v"]) ** 2
    return {rectifier: -link["target_p"], inverter: arriving * (1 - stations[inverter]["loss_factor"] / 100)}


def _known(*values: float) -> float:
    """The first that is a finite number, or 0."""
    return next(filter(isfinite, values), 0.0)
