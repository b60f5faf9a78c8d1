"""What stands for the grid beyond a boundary point.

pypowsybl takes one equivalent injection there, in service or not, and none if the boundary set is missing.
"""

from collections import defaultdict
from collections.abc import Collection

from tieline.formats.powsybl.cgmes.documents import key
from tieline.formats.powsybl.cgmes.model import Model, Object
from tieline.formats.powsybl.cgmes.solved_state import drawn_by
from tieline.formats.powsybl.loading import Network


def set_injections(network: Network, model: Model, far: dict[str, Object], out: Collection[str]) -> set[str]:
    """Gives a line that ends alone at a point all that injects there, and returns what is accounted for.

    `far` is each boundary line's terminal at the boundary.
    """
    lines, injections = defaultdict(list), defaultdict(list)
    for line, terminal in far.items():
        lines[model.node(terminal)].append(line)
    for name in filter(model.injects, model.terminals):
        injections[model.node(model.terminals[name][0])].append(name)
    generating = set(network.get_boundary_lines_generation().index)
    accounted = set()
    for node, (line, *others) in lines.items():
        if others:
            # The grid beyond is in the model, so its equivalents are not wanted.
            accounted |= {name for name in injections[node] if model[name]["class"] == "EquivalentInjection"}
            continue
        accounted |= set(injections[node])
        running = [
            name for name in injections[node] if name not in out and key(line) not in out and model.is_connected(name)
        ]
        drawn = sum((drawn_by(model, name) for name in running), 0j)
        if line in generating:
            stopped = {} if running else {"voltage_regulator_on": False}
            network.update_boundary_lines_generation(id=line, target_p=-drawn.real, target_q=-drawn.imag, **stopped)
            drawn = 0j
        network.update_boundary_lines(id=line, p0=drawn.real, q0=drawn.imag)
    return accounted
