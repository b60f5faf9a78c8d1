"""A pypowsybl network as a Grid."""

from collections.abc import Sequence

import numpy as np

from tieline.formats.powsybl.amendments import Amendments
from tieline.formats.powsybl.areas import level_areas
from tieline.formats.powsybl.branches import BASE_MVA, BranchReader
from tieline.formats.powsybl.injections import DC_GRID_CONVERTERS, read_injections
from tieline.formats.powsybl.loading import Network, listed, rows
from tieline.formats.powsybl.sections import Sections
from tieline.formats.powsybl.solution import moved_by_solution
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.numerics.arrays import Flags, Integers
from tieline.numerics.graphs import components

_LEFT_OUT = {
    "GROUND": "earthing points are left out",
    **dict.fromkeys(DC_GRID_CONVERTERS, "converters of a DC grid are left out, and their buses may inject"),
}


def is_network(source: object) -> bool:
    """Tells without importing pypowsybl."""
    return any(kind.__name__ == "Network" and kind.__module__.startswith("pypowsybl") for kind in type(source).__mro__)


def from_network(network: Network) -> Grid:
    """The network's working variant, as it is set: the caller may have changed it since it was solved."""
    moved = moved_by_solution(network)
    notes = listed("these taps and shunts stand at their set positions, not their solved ones", moved)
    return convert(network, network.id, notes, Amendments())


def convert(network: Network, source: str, notes: Sequence[str], amendments: Amendments) -> Grid:
    from pypowsybl import PyPowsyblError

    per_unit, network.per_unit = network.per_unit, False
    try:
        sections = Sections(network, level_areas(network), amendments)
        if not sections.buses:
            raise InputError(f"{source}: the grid has no buses")
        branches = BranchReader(network, sections, amendments)
        group = _switched_together(len(sections.buses), branches.table)
        generators, more = read_injections(network, sections, branches.boundaries, amendments, group)
        buses = _buses(sections, group)
        buses = buses.replace(reference=_references(network, sections, branches.table, generators))
        kinds = network.get_identifiables()["type"]
        more += [note for kind, why in _LEFT_OUT.items() for note in listed(why, sorted(kinds.index[kinds == kind]))]
    except PyPowsyblError as error:
        raise InputError(f"{source}: the network is incomplete: {error}") from None
    finally:
        network.per_unit = per_unit
    return Grid(buses, branches.table, generators, BASE_MVA, source, notes=(*branches.notes, *more, *notes))


def _switched_together(size: int, branches: Branches) -> Integers:
    closed = branches.is_switch & branches.in_service
    return components(size, branches.from_bus[closed], branches.to_bus[closed])


def _buses(sections: Sections, group: Integers) -> Buses:
    column = {name: np.array([bus[name] for bus in sections.buses]) for name in sections.buses[0]}
    # A node that no terminal gave a voltage has that of the nodes that it is switched to.
    known = np.isfinite(column["vm_pu"])
    vm_pu, va_deg = np.ones(len(group)), np.zeros(len(group))
    vm_pu[group[known]], va_deg[group[known]] = column["vm_pu"][known], column["va_deg"][known]
    return Buses.of(
        **{name: column[name] for name in ("id", "name", "area", "base_kv", "junction")},
        vm_pu=vm_pu[group],
        va_deg=va_deg[group],
        load_mw=column["load"].real,
        load_mvar=column["load"].imag,
        shunt_mw=column["shunt"].real,
        shunt_mvar=column["shunt"].imag,
    )


def _references(network: Network, sections: Sections, branches: Branches, generators: Generators) -> Flags:
    """In each island, its slack terminal or else the generator that comes first as a reference."""
    # Our slack bus makes up the balance, which a junction cannot.
    able = [(row, bus) for row, bus in enumerate(sections.buses) if bus["solved_as"] and not bus["junction"]]
    solved_as = {bus["solved_as"]: row for row, bus in reversed(able)}
    running = generators.take(generators.in_service)
    bus_of = dict(zip(running.id, running.bus, strict=True))
    slacks = rows(network.get_extensions("slackTerminal"))
    size = dict(zip(running.id, running.p_mw, strict=True))
    priorities = rows(network.get_extensions("referencePriorities"))
    ranked = sorted(priorities, key=lambda unit: (unit["priority"], -size.get(unit["id"].strip(), 0)))
    wanted = [bus_of.get(slack["element_id"].strip(), solved_as.get(slack["bus_id"])) for slack in slacks]
    wanted += [bus_of.get(unit["id"].strip()) for unit in ranked if unit["priority"] > 0]
    closed = branches.in_service
    island = components(len(sections.buses), branches.from_bus[closed], branches.to_bus[closed])
    reference = np.zeros(len(island), bool)
    reference[list({island[row]: row for row in reversed(wanted) if row is not None}.values())] = True
    return reference
