"""RAWX, which is JSON, as tables of records."""

from tieline.formats.psse.layouts import sections
from tieline.formats.psse.records import Record, Tables, values_of
from tieline.model.errors import InputError

# Besides the sections of RAW: their inner parts, and the solver's settings.
_KNOWN = (
    *("caseid", "iatransfer", "ntermdcconv", "ntermdcbus", "ntermdclink", "subnode", "subswd", "subterm"),
    *("general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "swdratnam"),
)


def rawx_tables(document: object) -> Tables:
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict) or "caseid" not in network:
        raise InputError("not a RAWX file, whose `network` holds `caseid` and other tables")
    tables = Tables()
    for name, table in network.items():
        fields, data = (table.get("fields"), table.get("data", [])) if isinstance(table, dict) else (None, None)
        if not (isinstance(fields, list) and isinstance(data, list) and all(isinstance(key, str) for key in fields)):
            raise InputError(f"{name}: a table must hold the lists `fields` and `data`")
        # A table that can have only one row holds it bare.
        rows = data if all(isinstance(row, list) for row in data) else [data]
        names = [key.lower() for key in fields]
        rows = [[str(cell) if isinstance(cell, list | dict) else cell for cell in row] for row in rows]
        tables[name] = [Record(f"{name} row", at, values_of(names, row)) for at, row in enumerate(rows, 1)]
        if rows and name not in (*_KNOWN, *sections(36)):
            tables.notes.append(f"not read: the table {name}")
    if not tables["caseid"]:
        raise InputError("caseid: the table is empty")
    return tables
