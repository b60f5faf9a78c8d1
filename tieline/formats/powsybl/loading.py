"""Calls into pypowsybl, whose failures become InputErrors and whose warnings become notes."""

import io
import re
import zipfile
from collections.abc import Mapping, Sequence
from itertools import filterfalse
from typing import Any

from tieline.formats.powsybl.log import captured_warnings, import_quietly
from tieline.model.errors import InputError
from tieline.model.wording import some_of

Network = Any
Row = dict[str, Any]

# Otherwise a line that is open at the boundary is opened at its other end, or in a node-breaker model not at all.
_CGMES_PARAMETERS = {"iidm.import.cgmes.disconnect-boundary-line-if-boundary-side-is-disconnected": "false"}
_MOST_WARNINGS, _MOST_EXAMPLES = 20, 5
# Headings, and warnings about what an estimate does not use or the conversion does itself.
_IRRELEVANT = re.compile(
    r"Validation warnings|Location of boundaries|Country enum|OperationalLimit|Cod fixed|candidate for merging"
    r"|Multiple unpaired|in the same region|More than two AcLineSegments"
)


def require_pypowsybl(source: str, form: str) -> Any:
    try:
        return import_quietly()
    except ImportError:
        raise InputError(f"{source}: reading {form} needs pypowsybl: pip install 'tieline[powsybl]'") from None


def load(files: Mapping[str, str], source: str, form: str) -> tuple[Network, list[str]]:
    """The network in these texts, which are keyed by file name, and what pypowsybl warned of."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name, text in files.items():
            packed.writestr(name, text)
    pypowsybl = require_pypowsybl(source, form)
    with captured_warnings() as warnings:
        try:
            if form == "CGMES":
                network = pypowsybl.network.load_from_binary_buffers([archive], _CGMES_PARAMETERS)
            else:
                network = pypowsybl.network.load_from_string(*next(iter(files.items())))
        except pypowsybl.PyPowsyblError as error:
            cause = _first_line(str(error)) or "it is damaged, and pypowsybl does not say where"
            raise InputError(f"{source}: cannot be read as {form}: {cause}") from None
    # Warnings that differ only in their ids and numbers are one note.
    kinds: dict[str, list[str]] = {}
    for warning in sorted(filterfalse(_IRRELEVANT.search, map(_first_line, warnings))):
        kinds.setdefault(re.sub(r"'[^']*'|\S*\d\S*", "", warning), []).append(warning)
    notes = [f"pypowsybl: {a}" + (f" (and {len(more)} like it)" if more else "") for a, *more in kinds.values()]
    if len(notes) > _MOST_WARNINGS:
        notes[_MOST_WARNINGS:] = [f"pypowsybl: {len(notes) - _MOST_WARNINGS} more kinds of warning"]
    return network, notes


def rows(frame: Any) -> list[Row]:
    """A data frame's rows, each with its index, in the order of their ids: pypowsybl's own differs between loads."""
    index = frame.index.names[0]
    return sorted(frame.reset_index().to_dict("records"), key=lambda row: _numbers_by_value(row[index]))


def listed(what: str, ids: Sequence[str]) -> list[str]:
    """A note on these elements, if there are any."""
    return [f"{what}: {some_of([name.strip() for name in ids], _MOST_EXAMPLES)}"] if ids else []


def _numbers_by_value(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name


def _first_line(message: str) -> str:
    """Without Java's class names and stack."""
    return re.sub(r"\b(?:[a-z]\w*\.)+\w*(?:Exception|Error):? ?", "", message.strip().partition("\n")[0])[:300]
