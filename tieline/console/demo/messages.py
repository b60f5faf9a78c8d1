"""The messages that an area really sent, decoded for reading, and searched for what should have stayed."""

from base64 import b64decode
from collections.abc import Iterator
from typing import Any

import numpy as np

from tieline.distributed.held_equivalents import Correction, Root
from tieline.experiments.disclosure import field_names
from tieline.mesh.wire import decode
from tieline.simulation.field import Field, Moment

_VALUES_SHOWN, _BYTES_SHOWN, _PACKED_SHOWN, _READINGS_SHOWN = 8, 48, 16, 6
_MATRICES = {kind.__struct_config__.tag: kind.__name__ for kind in (Root, Correction)}


def opened_up(field: Field, moment: Moment, name: str, sent: list[dict[str, Any]]) -> dict[str, Any]:
    """What left area `name`, and what it holds. `found` counts its readings and names among the decoded values."""
    area, meters = field.areas[name], moment.scan.take(field.installed[name])
    interior = area.grid.buses.id[area.own & ~area.shared]
    messages, numbers, words = [], [np.empty(0)], set[str]()
    for sample in sent:
        if sample["payload"] is None:
            continue
        payload = b64decode(sample["payload"])
        kind, *values = decode(payload, Any)
        fields = []
        for label, value in zip(field_names(kind, len(values)), values, strict=True):
            leaves = list(_leaves(value))
            numbers += [np.ravel(leaf) for leaf in leaves if isinstance(leaf, np.ndarray | float)]
            words |= {leaf for leaf in leaves if isinstance(leaf, str)}
            if label == "matrix" and isinstance(value, list):
                leaves[0] = _MATRICES.get(leaves[0], leaves[0])
            fields.append({"name": label, "shape": _shape(value, leaves), "values": _preview(leaves)})
        start = payload[:_BYTES_SHOWN].hex(" ")
        messages.append({key: sample[key] for key in ("kind", "to", "traffic")})
        messages[-1] |= {"bytes": len(payload), "start": start, "fields": fields}
    travelled = np.concatenate(numbers)
    found = np.isin(meters.value, travelled) | np.isin(meters.value / field.grid.base_mva, travelled)
    shown = meters.take(np.unique(np.linspace(0, len(meters) - 1, min(len(meters), _READINGS_SHOWN)).astype(int)))
    return {
        "messages": messages,
        "meters": len(meters),
        "interior_buses": len(interior),
        "shared_buses": int(area.shared.sum()),
        "branches": int((~area.is_tie).sum()),
        "readings": [{key: row[key] for key in ("id", "kind", "value")} for row in shown.records()],
        "found": {"readings": int(found.sum()), "names": len(words & set(meters.id))},
    }


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | dict):
        for part in map(list, value.items()) if isinstance(value, dict) else value:
            yield from _leaves(part)
    elif value is not None:
        yield value


def _shape(value: Any, leaves: list[Any]) -> str:
    if packed := sum(len(leaf) for leaf in leaves if isinstance(leaf, bytes)):
        return f"{packed:,} bytes, packed"
    count = sum(leaf.size if isinstance(leaf, np.ndarray) else 1 for leaf in leaves)
    if isinstance(value, np.ndarray) and value.ndim > 1 and count:
        return " \N{MULTIPLICATION SIGN} ".join(map(str, value.shape)) + " numbers"
    return f"{count:,} values" if count > 1 else "" if count else "empty"


def _preview(leaves: list[Any]) -> str:
    first = [
        value
        for leaf in leaves[: _VALUES_SHOWN + 1]
        for value in (leaf.ravel()[: _VALUES_SHOWN + 1].tolist() if isinstance(leaf, np.ndarray) else [leaf])
    ]
    shown = [_written(value) for value in first[:_VALUES_SHOWN]]
    return ", ".join(shown + ["…"] * (len(first) > _VALUES_SHOWN))


def _written(value: Any) -> str:
    if isinstance(value, bytes):
        return value[:_PACKED_SHOWN].hex(" ") + " …" * (len(value) > _PACKED_SHOWN)
    return f"{value:.5g}" if isinstance(value, float) else repr(value)
