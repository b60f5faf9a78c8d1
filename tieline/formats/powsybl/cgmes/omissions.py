"""What a model lacks, and what pypowsybl leaves out of it."""

from cmath import isnan
from collections import defaultdict
from collections.abc import Iterable

from tieline.formats.powsybl.amendments import FAR, Side
from tieline.formats.powsybl.cgmes.documents import key
from tieline.formats.powsybl.cgmes.model import Model, Object, flag, number, power
from tieline.formats.powsybl.cgmes.solved_state import drawn_by
from tieline.formats.powsybl.loading import Network, listed
from tieline.model.wording import some_of

# These carry no current of their own.
_NODES = "BusbarSection", "Junction"


def missing_boundary(model: Model) -> str:
    """The cause, if the model refers to nodes or base voltages that no file defines."""
    wanted = {model.node(terminal) for terminals in model.terminals.values() for terminal in terminals}
    # The TP may mention a boundary's connectivity node, but only its definition says where it lies.
    missing = {node for node in wanted if not model[node].keys() & {"ConnectivityNodeContainer", "BaseVoltage", "name"}}
    bases = set()
    for values in model.objects.values():
        if values["class"] in ("VoltageLevel", "TopologicalNode", "PowerTransformerEnd", "ACLineSegment"):
            bases.add(values.get("BaseVoltage", ""))
    if not (missing := (missing | (bases - model.objects.keys())) - {""}):
        return ""
    return (
        "the boundary set (EQ_BD, and TP_BD in CGMES 2.4) is missing or is not this model's, "
        f"for no file defines these nodes or base voltages: {some_of(sorted(missing), 3)}"
    )


def missing_profile(model: Model) -> str:
    """The cause, if the model cannot be read for want of its own files."""
    if not model.terminals:
        return "the CGMES model has no EQ file, which gives its equipment"
    if not any(model.node(terminal) for terminals in model.terminals.values() for terminal in terminals):
        return "the CGMES model has no TP file, which gives the buses of a bus-branch model"
    return ""


def dropped(network: Network, model: Model) -> list[str]:
    """The equipment that the network does not have."""
    present = {key(name) for name in (*network.get_identifiables().index, *network.get_aliases()["alias"])}

    def matters(name: str) -> bool:
        bypassed = "open" in model[name] and len({model.node(terminal) for terminal in model.terminals[name]}) == 1
        return model[name].get("class") not in _NODES and not bypassed

    return sorted(filter(matters, model.terminals.keys() - present))


def restore(model: Model, names: Iterable[str], terminals: dict[Side, Object]) -> list[tuple[str, Side, complex]]:
    """Those of these that only inject, each with a terminal of the network at its node, and its power."""
    # A terminal that is not connected stands behind a switch of pypowsybl's own.
    attached = [side for side, end in terminals.items() if side[1] != FAR and flag(end, "connected") is not False]
    at_node = {model.node(terminals[side]): side for side in attached}
    nodes = {name: model.node(model.terminals[name][0]) for name in names if model.injects(name)}
    running = (name for name, node in nodes.items() if node in at_node and model.is_connected(name))
    return [(name, at_node[nodes[name]], drawn_by(model, name)) for name in running]


def by_class(what: str, model: Model, names: Iterable[str]) -> list[str]:
    classes = defaultdict(list)
    for name in names:
        classes[model[name].get("class", "unknown")].append(name)
    return [note for kind in sorted(classes) for note in listed(f"{what}, of class {kind}", classes[kind])]


def ignored_values(network: Network, model: Model) -> list[str]:
    """Notes on the values that pypowsybl makes up or passes over without a warning."""
    kinds = network.get_identifiables()["type"]
    injections = sorted(kinds.index[kinds.isin(["LOAD", "GENERATOR"])])
    unscheduled = [name for name in injections if key(name) in model.terminals and isnan(power(model[name]))]
    crossed = [
        model[changer.get("TransformerEnd", "")].get("PowerTransformer", name)
        for name, changer in model.objects.items()
        if 0 < number(changer, "xMax") < number(changer, "xMin")
    ]
    notes = listed("no SSH file gives the power of these", unscheduled)
    return notes + listed(
        "these phase shifters keep one reactance at every tap, as xMax is below xMin", sorted(crossed)
    )
