"""What stands for the grid beyond a boundary point.

pypowsybl takes one equivalent injection there, in service or not, and none if the boundary set is missing.
"""

from collections import defaultdict
from collections.abc import Collection

from tieline.formats.powsybl.cgmes.documents import key
from tieline.formats.powsybl.cgmes.model import Model, Object, flag
from tieline.formats.powsybl.cgmes.solved_state import drawn_by
from tieline.formats.powsybl.loading import Network


def set_injections(network: Network, model: Model, far: dict[str, Object], out: Collection[str]) -> set[str]:
    """Shares what injects at each point among the lines that end there, and returns what is accounted for.

    `far` is each boundary line's terminal at the boundary.
    """
    lines, injections = defaultdict(list), defaultdict(list)
    for line, terminal in far.items():
        lines[model.node(terminal)].append(line)
    for name in filter(model.injects, model.terminals):
        injections[model.node(model.terminals[name][0])].append(name)
    generating = set(network.get_boundary_lines_generation().index)
    accounted: set[str] = set()
    for node, ending in lines.items():
        # Where several lines meet, the point may be a junction, which can take nothing but the unwanted equivalents.
        there = [name for name in injections[node] if len(ending) == 1 or model[name]["class"] == "EquivalentInjection"]
        accounted.update(there)
        running = [name for name in there if name not in out and model.is_connected(name)]
        serving = [line for line in ending if key(line) not in out and flag(far[line], "connected") is not False]
        share = sum((drawn_by(model, name) for name in running), 0j) / max(len(serving), 1)
        for line in ending:
            drawn = share if line in serving else 0j
            if line in generating:
                stopped = {} if running and line in serving else {"voltage_regulator_on": False}
                network.update_boundary_lines_generation(id=line, target_p=-drawn.real, target_q=-drawn.imag, **stopped)
                drawn = 0j
            network.update_boundary_lines(id=line, p0=drawn.real, q0=drawn.imag)
    return accounted
