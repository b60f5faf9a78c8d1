"""Tables and documents as bytes.

A document is JSON in zlib. A table is a MessagePack map from each column's name to its type and its bytes: `text`
and a document, or a NumPy type such as `<f8` and the raw values. So a blob can be read without the class that
wrote it.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from tieline.model.table import Table
from tieline.service.storage.database import StorageError

Columns = dict[str, NDArray[Any]]
Kind = TypeVar("Kind", bound=Table)

_TEXT = "text"


def pack_document(document: object) -> bytes:
    return zlib.compress(json.dumps(document, separators=(",", ":")).encode(), 1)


def unpack_document(blob: bytes) -> Any:
    try:
        return json.loads(zlib.decompress(blob))
    except (zlib.error, ValueError) as error:
        raise StorageError(f"a stored record is damaged: {error}") from None


def pack_columns(columns: Mapping[str, NDArray[Any]]) -> bytes:
    return msgspec.msgpack.encode(
        {
            name: (_TEXT, pack_document(values.tolist()))
            if values.dtype == object
            else (values.dtype.str, values.tobytes())
            for name, values in columns.items()
        }
    )


def unpack_columns(blob: bytes) -> Columns:
    try:
        return {
            name: np.array(unpack_document(data), dtype=object) if kind == _TEXT else np.frombuffer(data, kind)
            for name, (kind, data) in msgspec.msgpack.decode(blob, type=dict[str, tuple[str, bytes]]).items()
        }
    except (msgspec.DecodeError, TypeError, ValueError) as error:
        raise StorageError(f"a stored table is damaged: {error}") from None


def as_table(kind: type[Kind], columns: Columns) -> Kind:
    """A column that was added to the class since these were stored takes its fill."""
    return kind.of(**{entry.name: columns[entry.name] for entry in fields(kind) if entry.name in columns})
