"""An estimate as pandapower's result tables, in its signs and units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tieline.formats.tools.elements import Element
from tieline.formats.tools.pandapower.net import Net
from tieline.formats.tools.pandapower.network import SIDES, terminal
from tieline.model.grid import Grid
from tieline.model.result import Result
from tieline.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class NetEstimate:
    """Tables with the net's own indices. They hold NaN wherever `result` has no estimate."""

    result: Result
    res_bus_est: pd.DataFrame
    res_line_est: pd.DataFrame
    res_trafo_est: pd.DataFrame
    res_trafo3w_est: pd.DataFrame


def result_tables(document: Mapping[str, Any], grid: Grid, result: Result) -> dict[str, pd.DataFrame]:
    net, buses = Net(document, grid.name), _buses(grid, result)
    own = buses.loc[[str(index) for index in net.table("bus")], ["vm_pu", "va_degree", "p_mw", "q_mvar"]]
    tables = {"res_bus_est": own.set_axis(pd.Index(list(net.table("bus")), dtype=int))}
    flows = pd.DataFrame(result.branches.columns()).set_index("id")
    for name in SIDES:
        tables[f"res_{name}_est"] = _branches(name, net.table(name), flows, buses)
    return tables if result.converged else {name: table * math.nan for name, table in tables.items()}


def _buses(grid: Grid, result: Result) -> pd.DataFrame:
    given = pd.DataFrame(grid.buses.columns()).set_index("id")
    found = pd.DataFrame(result.buses.columns()).set_index("id").reindex(given.index)
    # An island with no angle meter has its reference at the external grid's angle.
    references = result.reference_buses
    turns = dict(zip(found.island[references], (given.va_deg - found.va_deg)[references], strict=True))
    angle = found.va_deg + found.island.map(turns).fillna(0)
    columns = {
        "vm_pu": found.vm_pu,
        "va_degree": (angle + 180) % 360 - 180,
        "p_mw": given.shunt_mw * found.vm_pu**2 - found.p_mw,
        "q_mvar": -given.shunt_mvar * found.vm_pu**2 - found.q_mvar,
        "kv": given.base_kv * found.vm_pu,
    }
    return pd.DataFrame(columns)


def _branches(name: str, table: dict[int, Element], flows: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    sides, elements = SIDES[name], table.values()
    power: dict[str, Floats] = {}
    voltage: dict[str, Floats] = {}
    current, loadings = {}, []
    for side in sides:
        rows = flows.reindex([terminal(element, side)[0] for element in elements])
        end = "from" if side == sides[0] else "to"
        at = buses.reindex(rows[f"{end}_bus"])
        real, reactive = rows[f"p_{end}_mw"].to_numpy(), rows[f"q_{end}_mvar"].to_numpy()
        power |= {f"p_{side}_mw": real, f"q_{side}_mvar": reactive}
        apparent = np.hypot(real, reactive)
        current[f"i_{side}_ka"] = np.where(apparent == 0, 0, apparent / (math.sqrt(3) * at.kv.to_numpy()))
        carried = current[f"i_{side}_ka"] if name == "line" else apparent
        loadings.append(carried / [_rating(element, side) or math.nan for element in elements])
        voltage |= {f"vm_{side}_pu": at.vm_pu.to_numpy(), f"va_{side}_degree": at.va_degree.to_numpy()}
    losses = {
        "pl_mw": np.sum([power[f"p_{side}_mw"] for side in sides], axis=0),
        "ql_mvar": np.sum([power[f"q_{side}_mvar"] for side in sides], axis=0),
    }
    if name == "line":
        current["i_ka"] = np.maximum(*current.values())
    columns = power | losses | current | voltage | {"loading_percent": 100 * np.max(loadings, axis=0)}
    return pd.DataFrame(columns, index=pd.Index(list(table), dtype=int))


def _rating(element: Element, side: str) -> float:
    """A line's current or, as in pandapower's estimator, a transformer's power."""
    key = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": f"sn_{side}_mva"}[element.table]
    return element.number(key, math.nan) * element.number("df", 1) * element.number("parallel", 1)
