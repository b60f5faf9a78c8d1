"""The SV profile's voltages and powers, terminal by terminal."""

from cmath import isfinite

from tieline.formats.powsybl.amendments import FAR, Side
from tieline.formats.powsybl.cgmes.model import Model, Object, power
from tieline.formats.powsybl.loading import Network, rows

_BRANCHES = "LINE", "SWITCH", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER"
_SIDES = {f"CGMES.Terminal{side}": side for side in ("1", "2", "3", FAR)}


def terminals_of(network: Network, model: Model) -> dict[Side, Object]:
    """The model's terminal at each side of each of pypowsybl's elements."""
    terminals = {}
    for alias in rows(network.get_aliases()):
        side = _SIDES.get(alias["alias_type"])
        if side == FAR or (side and alias["type"] in _BRANCHES):
            terminals[alias["id"], side] = model[alias["alias"]]
        elif side == "1" and alias["type"] != "GROUND":
            terminals[alias["id"], ""] = model[alias["alias"]]
    return terminals


def voltages(model: Model, terminals: dict[Side, Object]) -> dict[Side, tuple[float, float]]:
    """pypowsybl keeps one voltage for all the nodes that closed switches join, in service or not."""
    return {side: voltage for side, terminal in terminals.items() if (voltage := model.voltage(terminal))}


def powers(model: Model, terminals: dict[Side, Object]) -> dict[str, complex]:
    """What each injection draws. pypowsybl takes that for zero if the SSH lacks some other value of the same object."""
    drawn = {}
    for name, terminal in ((name, terminal) for (name, side), terminal in terminals.items() if not side):
        if (solved := _solved_power(model, terminal)) is not None:
            drawn[name] = solved
        # A converter's schedule is its link's.
        elif isfinite(scheduled := power(model[name])) and "ratedUdc" not in model[name]:
            drawn[name] = scheduled
    return drawn


def drawn_by(model: Model, name: str) -> complex:
    """As solved, or else as scheduled."""
    solved, scheduled = _solved_power(model, model.terminals[name][0]), power(model[name])
    return solved if solved is not None else scheduled if isfinite(scheduled) else 0j


def _solved_power(model: Model, terminal: Object) -> complex | None:
    """What its equipment draws, if the solution reached it.

    Some tools write a flow of zero, or none, for a converter, and leave its power in the SSH.
    """
    if not model.voltage(terminal):
        return None
    flow, scheduled = model.flow(terminal), power(model[terminal["ConductingEquipment"]])
    nonzero = [value for value in (flow, scheduled) if value and isfinite(value)]
    return nonzero[0] if nonzero else 0j if flow == 0 else None
