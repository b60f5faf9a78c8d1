"""An estimate as pandapower's result tables, in its signs and units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tieline.formats.tools.elements import Element
from tieline.formats.tools.pandapower.appliances import shunt_power
from tieline.formats.tools.pandapower.net import Net, in_service
from tieline.formats.tools.pandapower.network import SIDES, SWITCHED, terminal
from tieline.model.grid import Grid
from tieline.model.result import Result
from tieline.numerics.arrays import Floats

_POWERS = ["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]
_UNITS = {"p": "mw", "q": "mvar", "i": "ka", "vm": "pu", "va": "degree"}


@dataclass(frozen=True, eq=False)
class NetEstimate:
    """Tables with the net's own indices. They hold NaN wherever `result` has no estimate.

    It also answers as pandapower's `estimate` does, which gives either its success or a dictionary.
    """

    result: Result
    res_bus_est: pd.DataFrame
    res_line_est: pd.DataFrame
    res_trafo_est: pd.DataFrame
    res_trafo3w_est: pd.DataFrame
    res_impedance_est: pd.DataFrame
    res_switch_est: pd.DataFrame
    res_shunt_est: pd.DataFrame

    def __bool__(self) -> bool:
        return bool(self.result.converged)

    def __getitem__(self, key: str) -> Any:
        fields = {"success": "converged", "num_iterations": "iterations", "objective_function_value": "objective"}
        return getattr(self.result, (fields | {"time": "time"})[key])


def result_tables(document: Mapping[str, Any], grid: Grid, result: Result) -> dict[str, pd.DataFrame]:
    net, buses = Net(document, grid.name), _buses(grid, result)
    flows = _flows(result, buses)
    impedances = flows.reindex([element.name for element in net.table("impedance").values()])
    tables = {
        "bus": _own_buses(net, buses, flows),
        **{name: _branches(name, net.table(name), flows, buses) for name in SIDES},
        "impedance": impedances[[*_POWERS, "pl_mw", "ql_mvar", "i_from_ka", "i_to_ka"]],
        "switch": _switches(net, flows),
        "shunt": _shunts(net, buses),
    }
    known = 1 if result.converged else math.nan
    return {
        f"res_{name}_est": known * table.astype(float).set_axis(pd.Index(list(net.table(name)), dtype=int))
        for name, table in tables.items()
    }


def _buses(grid: Grid, result: Result) -> pd.DataFrame:
    """Every bus of the grid, by id. `shunt_error_mvar` is what its shunts were found to inject beyond their rating."""
    given = pd.DataFrame(grid.buses.columns()).set_index("id")
    found = pd.DataFrame(result.buses.columns()).set_index("id").reindex(given.index)
    # An island with no angle meter has its reference at the external grid's angle.
    references = result.reference_buses
    turns = dict(zip(found.island[references], (given.va_deg - found.va_deg)[references], strict=True))
    angle = found.va_deg + found.island.map(turns).fillna(0)
    shunts = result.parameters.take(result.parameters.name == "shunt_mvar")
    shunt_mvar = pd.Series(shunts.estimate, shunts.element).reindex(given.index).fillna(given.shunt_mvar)
    columns = {
        "vm_pu": found.vm_pu,
        "va_degree": (angle + 180) % 360 - 180,
        "p_mw": given.shunt_mw * found.vm_pu**2 - found.p_mw,
        "q_mvar": -shunt_mvar * found.vm_pu**2 - found.q_mvar,
        "base_kv": given.base_kv,
        "shunt_error_mvar": shunt_mvar - given.shunt_mvar,
    }
    return pd.DataFrame(columns)


def _flows(result: Result, buses: pd.DataFrame) -> pd.DataFrame:
    """Every branch of the grid, by id, with the columns of a line."""
    flows = pd.DataFrame(result.branches.columns()).set_index("id")
    for end in "from", "to":
        at = buses.reindex(flows[f"{end}_bus"]).set_axis(flows.index)
        apparent = np.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"])
        flows[f"i_{end}_ka"] = np.where(apparent == 0, 0, apparent / (math.sqrt(3) * at.base_kv * at.vm_pu))
        flows[f"vm_{end}_pu"], flows[f"va_{end}_degree"] = at.vm_pu, at.va_degree
    return flows.assign(
        pl_mw=flows.p_from_mw + flows.p_to_mw,
        ql_mvar=flows.q_from_mvar + flows.q_to_mvar,
        i_ka=np.maximum(flows.i_from_ka, flows.i_to_ka),
    )


def _own_buses(net: Net, buses: pd.DataFrame, flows: pd.DataFrame) -> pd.DataFrame:
    """What flows to an extended ward's inner source counts as drawn at its bus."""
    own = buses.loc[[str(index) for index in net.table("bus")], ["vm_pu", "va_degree", "p_mw", "q_mvar"]]
    wards = flows.loc[[ward.name for ward in net.table("xward").values() if in_service(ward)]]
    for total, flow in ("p_mw", "p_from_mw"), ("q_mvar", "q_from_mvar"):
        own[total] += np.bincount(own.index.get_indexer(pd.Index(wards.from_bus)), wards[flow], len(own))
    return own


def _branches(name: str, table: dict[int, Element], flows: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    sides, elements = SIDES[name], table.values()
    values: dict[tuple[str, str], Floats] = {}
    loadings = []
    for side in sides:
        rows = flows.reindex([terminal(element, side)[0] for element in elements])
        end = "from" if side == sides[0] else "to"
        values |= {(kind, side): rows[f"{kind}_{end}_{unit}"].to_numpy() for kind, unit in _UNITS.items()}
        carried = values["i", side] if name == "line" else np.hypot(values["p", side], values["q", side])
        loadings.append(carried / [_rating(element, side) or math.nan for element in elements])

    def by_side(*kinds: str) -> dict[str, Floats]:
        return {f"{kind}_{side}_{_UNITS[kind]}": values[kind, side] for side in sides for kind in kinds}

    losses = {f"{kind}l_{_UNITS[kind]}": np.sum([values[kind, side] for side in sides], axis=0) for kind in "pq"}
    columns = by_side("p", "q") | losses | by_side("i")
    if name == "line":
        columns["i_ka"] = np.maximum(values["i", "from"], values["i", "to"])
    columns |= by_side("vm", "va")
    if name == "trafo3w":
        stars = buses.reindex([f"{element.name}-star" for element in elements])
        columns |= {"va_internal_degree": stars.va_degree.to_numpy(), "vm_internal_pu": stars.vm_pu.to_numpy()}
    return pd.DataFrame(columns | {"loading_percent": 100 * np.max(loadings, axis=0)})


def _rating(element: Element, side: str) -> float:
    """A line's current or, as in pandapower's estimator, a transformer's power."""
    key = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": f"sn_{side}_mva"}[element.table]
    return element.number(key, math.nan) * element.number("df", 1) * element.number("parallel", 1)


def _switches(net: Net, flows: pd.DataFrame) -> pd.DataFrame:
    """As in pandapower, only one between buses has powers, and one at a line has the line's larger current."""
    switches = net.table("switch").values()
    table = flows.reindex([switch.name for switch in switches])
    current = table.i_ka.to_numpy(copy=True)
    for row, switch in enumerate(switches):
        if (name := SWITCHED.get(switch.text("et"))) is not None:
            current[row] = _current_at(switch, net.table(name), flows) if switch.flag("closed") else 0
    ratings = [switch.number("in_ka", math.nan) or math.nan for switch in switches]
    return table.assign(i_ka=current, loading_percent=100 * current / ratings)[["i_ka", "loading_percent", *_POWERS]]


def _current_at(switch: Element, table: dict[int, Element], flows: pd.DataFrame) -> float:
    """NaN if the switch is at no end of an element in `table`."""
    if element := table.get(switch.whole("element")):
        for side in SIDES[element.table]:
            if element.whole(f"{side}_bus") == switch.whole("bus"):
                branch, end = terminal(element, side)
                return float(flows["i_ka" if element.table == "line" else ("i_from_ka", "i_to_ka")[end]][branch])
    return math.nan


def _shunts(net: Net, buses: pd.DataFrame) -> pd.DataFrame:
    """A bus's shunts in service have equal parts in an error that was found in their sum."""
    shunts = net.table("shunt").values()
    at = buses.reindex([shunt.text("bus") for shunt in shunts])
    running = np.array([in_service(shunt) for shunt in shunts], dtype=bool)
    rated = [
        shunt_power(net, shunt, kv) if in_service(shunt) else 0 for shunt, kv in zip(shunts, at.base_kv, strict=True)
    ]
    error = at.shunt_error_mvar.to_numpy() / at.index[running].value_counts().reindex(at.index).to_numpy()
    power = np.where(running, (np.array(rated, dtype=complex) - 1j * error) * at.vm_pu.to_numpy() ** 2, 0)
    return pd.DataFrame({"p_mw": power.real, "q_mvar": power.imag, "vm_pu": at.vm_pu.to_numpy()})
