"""A case's tables as a Grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from tieline.formats.files import decode
from tieline.formats.json_text import parse_json
from tieline.formats.psse import converters, injections
from tieline.formats.psse.branches import BranchReader
from tieline.formats.psse.buses import SWING_BUS, BusReader, Network
from tieline.formats.psse.raw import RawFile
from tieline.formats.psse.rawx import rawx_tables
from tieline.formats.psse.records import Record, Tables
from tieline.formats.tools.elements import read_each
from tieline.model.errors import InputError
from tieline.model.grid import Grid


def parse_raw(data: bytes, source: str) -> Grid:
    text = decode(data, source, code_page="cp1252")
    with _naming(source):
        file = RawFile(text)
    if file.version:
        return _as_version(file, file.version, source)
    grids, causes = {}, []
    for version in file.possible_versions:
        try:
            grids[version] = _as_version(file, version, source)
        except InputError as error:
            first = str(error).removeprefix(f"{source}: ").splitlines()[:2][-1].strip()
            causes.append(f"\n  as version {version}: {first}")
    unstated = f"{source}: {file.case.name}: the RAW version is not stated"
    if not grids:
        raise InputError(f"{unstated}, and none fits{''.join(causes)}")
    (version, grid), *others = grids.items()
    for rival, other in others:
        if any(getattr(grid, table).records() != getattr(other, table).records() for table in ("buses", "branches")):
            raise InputError(f"{unstated}, and may be {version} or {rival}; give it third, as in `0, 100.0, {version}`")
    return replace(grid, notes=(f"the RAW version is not stated, and was taken to be {version}", *grid.notes))


def _as_version(file: RawFile, version: int, source: str) -> Grid:
    with _naming(source):
        tables = file.tables(version)
    return _grid(tables, source)


def parse_rawx(data: bytes, source: str) -> Grid:
    document = parse_json(decode(data, source, code_page="cp1252").encode(), source)
    with _naming(source):
        tables = rawx_tables(document)
    return _grid(tables, source)


@contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _grid(tables: Tables, source: str) -> Grid:
    case = tables["caseid"][0]
    with _naming(f"{source}: {case.name}"):
        if case.whole("ic", 0) != 0:
            raise InputError("this holds changes to another case, since IC is not 0; save the whole case")
        network = Network(case.positive("sbase", 100.0))
    buses, branches = BusReader(network, tables, source), BranchReader(network)
    blocked = {line.text("name").rstrip() for line in tables["ntermdc"] if not line.values.get("mdc")}
    two_windings = [unit for unit in tables["transformer"] if not unit.values.get("kbus")]
    three_windings = [unit for unit in tables["transformer"] if unit.values.get("kbus")]
    read_each(
        source,
        (tables["impcor"], branches.add_correction),
        (tables["tapadjust"], branches.add_adjustment),
        (_by_id(tables["acline"], "ibus", "jbus", "ckt"), branches.add_line),
        (_by_id(two_windings, "ibus", "jbus", "ckt"), branches.add_transformer),
        (_by_id(three_windings, "ibus", "jbus", "kbus", "ckt"), branches.add_transformer),
        (_by_id(tables["subswd"], "isub", "inode", "jnode", "swdid"), buses.add_switch),
        (tables["sysswd"], branches.add_switching_device),
        (_by_id(tables["generator"], "ibus", "machid"), partial(injections.add_generator, network)),
        (tables["facts"], partial(converters.add_facts_device, network)),
        (tables["vscdc"], partial(converters.add_vsc_line, network)),
        (tables["twotermdc"], partial(converters.add_two_terminal_line, network)),
        (tables["ntermdcconv"], partial(converters.add_multi_terminal_converter, network, blocked)),
        (tables["indmach"], partial(injections.add_induction_machine, network)),
        (tables["gne"], partial(injections.add_gne_device, network)),
        (tables["bus"], partial(injections.add_bus_loads, network)),
        (tables["load"], partial(injections.add_load, network)),
        (tables["fixshunt"], partial(injections.add_fixed_shunt, network)),
        (tables["swshunt"], partial(injections.add_switched_shunt, network)),
    )
    buses.finish()
    # The slack makes up the balance, so it stays with the generator where the bus has nodes.
    for bus in (bus for bus in network.records if network.kind(bus) == SWING_BUS):
        network.buses[network.swing_rows.get(bus, network.rows[bus])] |= {"reference": True, "junction": False}
    # A grid names itself in its complaints, and those should name the file.
    return replace(network.grid(source, source, tables.notes), name=Path(source).stem)


def _by_id(records: list[Record], *keys: str) -> list[Record]:
    """In the order of their ids, whatever that of the file."""

    def order(value: object) -> tuple[float, str]:
        text = "" if isinstance(value, int | float) else str(value).rstrip()
        return abs(value) if isinstance(value, int | float) else 0, text.zfill(2) if text.isdecimal() else text

    return sorted(records, key=lambda record: [order(record.values.get(key)) for key in keys])
