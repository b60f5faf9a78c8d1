"""A network's solved state, where it differs from the schedule. The stored voltages belong to the former."""

from cmath import isfinite

from tieline.formats.powsybl.loading import Network, listed, rows

_INJECTIONS = "loads", "generators", "batteries", "static_var_compensators"
_CONVERTERS = "vsc_converter_stations", "lcc_converter_stations"


def terminal_powers(network: Network) -> dict[str, complex]:
    """What each element draws, if the solution reached its bus."""
    buses = network.get_buses()
    energised = set(buses.index[buses["v_mag"] > 0])
    return {
        element["id"]: power
        for kind in (*_INJECTIONS, *_CONVERTERS)
        for element in rows(getattr(network, f"get_{kind}")())
        if element["bus_id"] in energised and isfinite(power := complex(element["p"], element["q"]))
    }


def take_solved_positions(network: Network) -> list[str]:
    """Moves taps and shunts to where the power flow left them, and says which moved."""
    if moved := moved_by_solution(network):
        network.apply_solved_tap_position_and_section_count_values()
    return listed("these taps and shunts stand at their solved positions, not their scheduled ones", moved)


def moved_by_solution(network: Network) -> list[str]:
    tables = (
        (network.get_ratio_tap_changers(all_attributes=True), "tap", "solved_tap_position"),
        (network.get_phase_tap_changers(all_attributes=True), "tap", "solved_tap_position"),
        (network.get_shunt_compensators(all_attributes=True), "section_count", "solved_section_count"),
    )
    # Where none is solved, the difference is NaN.
    moved = (row["id"] for table, now, solved in tables for row in rows(table) if abs(row[solved] - row[now]) > 0)
    return list(dict.fromkeys(moved))
