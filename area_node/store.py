"""An area's readings in its database."""

from dataclasses import dataclass

import numpy as np

from tieline.mesh.node import NO_READINGS
from tieline.model.measurements import Measurements
from tieline.numerics.arrays import Flags
from tieline.service.storage.blobs import as_table, pack_columns, unpack_columns
from tieline.service.storage.database import Database


@dataclass(frozen=True, eq=False)
class Held:
    """Every stored reading. Those not `uploaded` came from the folder's file, whose contents `file_digest` names."""

    scan: Measurements
    uploaded: Flags
    file_digest: bytes


def load(database: Database) -> Held:
    with database.read() as cursor:
        parts = dict(cursor.execute("SELECT part, content FROM readings"))
    if not parts:
        return Held(NO_READINGS, np.zeros(0, bool), b"")
    columns = unpack_columns(parts["names"]) | unpack_columns(parts["numbers"])
    return Held(as_table(Measurements, columns), columns["uploaded"], parts["file_digest"])


def save(database: Database, held: Held, previous: Held) -> None:
    """Store `held` in place of `previous`. A scan of the same meters rewrites only their numbers."""
    columns = held.scan.columns() | {"uploaded": held.uploaded}
    names = {name: columns.pop(name) for name in list(columns) if columns[name].dtype == object}
    parts = {"numbers": pack_columns(columns)}
    if (held.scan.plan, held.file_digest) != (previous.scan.plan, previous.file_digest):
        parts |= {"names": pack_columns(names), "file_digest": held.file_digest}
    with database.write("readings") as connection:
        connection.executemany(
            "INSERT INTO readings VALUES (?, ?) ON CONFLICT (part) DO UPDATE SET content = excluded.content",
            parts.items(),
        )
