"""Changes of the model, as the areas agree on them, and between a stored area's rows and its bus-branch model's."""

from collections.abc import Iterable

import numpy as np

from tieline.bad_data.events import Change, Kind
from tieline.distributed.tree import Tree, gather_largest
from tieline.model.area import Area, digest
from tieline.network.bus_branch import BusBranchModel

_MOST = 1000


def is_shared(area: Area, change: Change) -> bool:
    return Kind.STATUS <= change.kind != Kind.SHUNT and change.element in area.tie_names


async def announced(tree: Tree, area: Area, own: Iterable[Change], most: int = _MOST) -> list[Change]:
    """Those of all areas, in one order. A tie line's holds for both neighbours. Another area's has the element -1."""
    ties = {row: int.from_bytes(digest(name, 6)) for row, name in area.tie_names.items()}
    mine = -1 - (tree.members.index(tree.name) << 32)
    keys = {(ties[one.element] if is_shared(area, one) else mine - one.element, one.kind): one for one in own}
    table = await gather_largest(tree, "model", np.array(list(keys), float).reshape(-1, 2), most)
    rows = {key: row for row, key in ties.items()}
    named = dict.fromkeys((int(key), int(kind)) for key, kind in np.nan_to_num(table).tolist())
    return [
        keys.get((key, kind)) or Change(kind, rows.get(key, -1) if kind != Kind.SHUNT else -1) for key, kind in named
    ]


def in_stored_area(model: BusBranchModel, change: Change) -> Change:
    """A gauge stands for its switch, and a bus for its section with the largest shunt."""
    grid, (kind, element) = model.stored.grid, change
    if kind < Kind.STATUS:
        return change
    if kind == Kind.SHUNT:
        return Change(kind, int(np.abs(grid.buses.shunt_mvar * (model.row == element)).argmax()))
    return Change(kind, int(model.explicit[element - len(grid.branches)])) if element >= len(grid.branches) else change


def in_model(model: BusBranchModel, change: Change) -> Change:
    kind, element = change
    if kind == Kind.SHUNT:
        return Change(kind, int(model.row[element]))
    gauge = np.flatnonzero(model.explicit == element)
    return Change(kind, len(model.merged) + int(gauge[0])) if len(gauge) else change
