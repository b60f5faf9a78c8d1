"""Files and archives, as the texts that pypowsybl expects."""

import codecs
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tieline.formats.files import decode, read_bytes
from tieline.formats.names import shown
from tieline.formats.powsybl.amendments import Amendments
from tieline.formats.powsybl.cgmes.reader import read_cgmes
from tieline.formats.powsybl.loading import load
from tieline.formats.powsybl.network import convert
from tieline.formats.powsybl.solution import take_solved_positions, terminal_powers
from tieline.model.errors import InputError
from tieline.model.grid import Grid

_MOST_UNPACKED = 2**31
_DEEPEST_ARCHIVE = 3


def read_cgmes_folder(path: str) -> Grid:
    entries = *Path(path).glob("*"), *Path(path).glob("*/*")
    if not (files := sorted(file for file in entries if _is_profile(file.name) and file.is_file())):
        raise InputError(f"{path}: is a directory with no CGMES files (.xml or .zip); name a grid's own file")
    return _cgmes(((file.name, read_bytes(file)) for file in files), path)


def _parse_zip(data: bytes, source: str) -> Grid:
    return _cgmes([(Path(source).name, data)], source)


def _parse_xml(data: bytes, source: str) -> Grid:
    text = _xml_text(data, source)
    if "iec.ch/TC57" in text[:5000] and "/schema/iidm/" not in text[:5000]:
        raise InputError(f"{source}: this is one file of a CGMES model; give the folder or zip that holds them all")
    return _convert({"grid.xiidm": text}, source, "XIIDM")


def _parse_ucte(data: bytes, source: str) -> Grid:
    lines = [line for line in re.split(r"\r\n?|\n", decode(data, source, code_page="cp1252")) if line.strip()]
    if not lines or not lines[0].startswith("##C"):
        raise InputError(f"{source}: not a UCTE file, whose first line is like ##C 2007.05.01")
    # pypowsybl fails on an unknown node without naming it.
    block, nodes, ends = "", set(), set()
    for line in lines:
        if line.startswith("##"):
            block = line[2:4].strip()
        elif block.startswith(("N", "Z")):
            nodes.add(line[:8].strip())
        elif block in ("L", "T"):
            ends |= {line[:8].strip(), line[9:17].strip()}
    if unknown := sorted(ends - nodes):
        raise InputError.listing(source, [f"a branch ends at {shown(node)}, which is not a node" for node in unknown])
    return _convert({"grid.uct": "\n".join(lines) + "\n"}, source, "UCTE")


def _convert(files: Mapping[str, str], source: str, form: str) -> Grid:
    network, notes = load(files, source, form)
    if form == "UCTE":
        amendments = Amendments(pi_lines=set(network.get_boundary_lines().index))
    else:
        amendments, notes = Amendments(powers=terminal_powers(network)), [*take_solved_positions(network), *notes]
    grid = convert(network, source, notes, amendments)
    return replace(grid, name=Path(source).stem)


def _cgmes(files: Iterable[tuple[str, bytes]], source: str) -> Grid:
    texts: dict[str, str] = {}
    for name, data in _unpacked(files, source):
        text = _xml_text(data, f"{source}: {name}")
        # Each authority's archive may bring its own copy of the boundary.
        if text not in texts.values():
            stem = PurePosixPath(name).stem
            texts[f"{stem}_{len(texts)}.xml" if f"{stem}.xml" in texts else f"{stem}.xml"] = text
    if not texts:
        raise InputError(f"{source}: holds no CGMES files (.xml); name any other grid by its own file")
    return replace(read_cgmes(texts, source), name=Path(source).stem)


def _unpacked(files: Iterable[tuple[str, bytes]], source: str) -> Iterator[tuple[str, bytes]]:
    """The files, with archives opened: CGMES models are often a zip of zips."""
    room = _MOST_UNPACKED
    waiting = [(name, data, 0) for name, data in files]
    while waiting:
        name, data, depth = waiting.pop(0)
        if not name.lower().endswith(".zip"):
            yield name, data
            continue
        if depth == _DEEPEST_ARCHIVE:
            raise InputError(f"{source}: archives are nested more than {_DEEPEST_ARCHIVE} deep")
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [entry for entry in archive.infolist() if _is_profile(PurePosixPath(entry.filename).name)]
                room -= sum(entry.file_size for entry in members)
                if room >= 0:
                    waiting += [(entry.filename, archive.read(entry), depth + 1) for entry in members]
        except (zipfile.BadZipFile, zlib.error, RuntimeError, OSError, EOFError, ValueError) as error:
            raise InputError(f"{source}: {name} cannot be unpacked: {error}") from None
        if room < 0:
            raise InputError(f"{source}: unpacks to more than {_MOST_UNPACKED // 2**30} GiB")


def _is_profile(name: str) -> bool:
    return name.lower().endswith((".xml", ".zip")) and not name.startswith(".")


def _xml_text(data: bytes, source: str) -> str:
    """The document, declared as the UTF-8 in which it is handed on."""
    declared = re.match(rb"<\?xml[^>]*encoding=.((?:windows-|cp|iso-8859-)\d+)", data, re.IGNORECASE)
    try:
        code_page = codecs.lookup(declared[1].decode()).name if declared else "cp1252"
    except LookupError:
        raise InputError(f"{source}: its encoding is unknown; save the file as UTF-8") from None
    body = re.sub(r"\A\s*<\?xml[^>]*>", "", decode(data, source, code_page))
    return f'<?xml version="1.0" encoding="UTF-8"?>{body}'


POWSYBL_READERS: dict[str, Callable[[bytes, str], Grid]] = {
    ".zip": _parse_zip,
    **dict.fromkeys((".xiidm", ".iidm", ".xml"), _parse_xml),
    **dict.fromkeys((".uct", ".ucte"), _parse_ucte),
}
