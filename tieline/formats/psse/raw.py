"""RAW text, as tables of records.

A file is a line that identifies the case, two titles, and then sections in a fixed order. A line that holds only 0
ends a section, and Q ends them all. Commas or blanks part the fields, an empty field has its default, and a slash
begins a comment.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from tieline.formats.names import shown
from tieline.formats.psse.layouts import VERSIONS, layout, sections
from tieline.formats.psse.records import TEXT_FIELDS, Record, Tables, values_of
from tieline.model.errors import InputError

# A field keeps its opening quote, to tell text from a number. The quote in O'HARE does not close a name.
_QUOTED = r"'(?:[^']|'(?=[^\s,/\d]))*+"
_FIELDS = r"""\s*+(?:({})'|("[^"]*+)"|([^\s,/'"][^\s,/]*+)|(?=,)|(.+))\s*+,?"""
_FIELD = re.compile(_FIELDS.format(_QUOTED))
# Where a line's quotes do not pair up, as with 'FARMERS' MILL', a name runs to the last quote before a comma.
_FIELD_TO_COMMA = re.compile(_FIELDS.format(r"'[^,/]{0,80}(?='\s{0,80}(?:[,/]|$))|" + _QUOTED))
_VERSION_IN_COMMENT = re.compile(r"PSS\W{0,2}(?:R|tm)?\W?E[- ](\d\d)\b", re.IGNORECASE)
_HINTS = {"OF TRANSFORMER ADJUSTMENT": (26, 23), "OF TRANSFORMER DATA": (33, 31, 30)}  # in the sections' comments
_SETTING = re.compile(r"\s*+([A-Za-z]{2}|/|$)")
# A switched shunt's layout changed even within a version, so it is told by the place of its one text.
_SHUNT_VERSIONS = {5: 29, 6: 30, 8: 32}
_DATA = re.compile(r"""[-.\d]|['"](?!\s*end of)""", re.IGNORECASE)
_UNUSED = "area", "zone", "owner", "iatrans", "droop"
_TERMINALS = {"B": "jbus eqid", "2": "jbus eqid", "3": "jbus kbus eqid"}

Fields = list[str | None]


class _Line(NamedTuple):
    number: int
    fields: Fields

    @property
    def ends_section(self) -> bool:
        """A zone or an owner may have the number 0, and then has a name."""
        return self.fields[0] == "0" and not any(_DATA.match(field or "") for field in self.fields[1:2])

    @property
    def ends_file(self) -> bool:
        return self.fields in (["Q"], ["q"])


class RawFile:
    """`version` is None if the file does not state it, and `possible_versions` has one of each likely layout."""

    def __init__(self, text: str) -> None:
        lines = enumerate(re.split(r"\r\n?|\n", text.replace("\N{NO-BREAK SPACE}", " ")), 1)
        texts = [(number, line) for number, line in lines if not line.lstrip().startswith("@!")]
        at = next((at for at, (_, line) in enumerate(texts) if line.strip()[:1] not in ("", "/")), None)
        if at is None:
            raise InputError("not a PSS/E case: the file is empty")
        self.case, self.version = _identification(*texts[at])
        hinted = (versions for words, versions in _HINTS.items() if words in text.upper())
        self.possible_versions = next(hinted, (33, 31, 30, 26, 23))
        # Some programs leave out the titles.
        for _ in range(2):
            at += at + 1 < len(texts) and not _is_bus(texts[at + 1][1])
        # The solver's settings, which begin with a word, do not bear on the network.
        while at + 1 < len(texts) and (self.version or 0) >= 34 and _SETTING.match(texts[at + 1][1]):
            at += 1
        self._texts, self._last = texts[at + 1 :], texts[-1][0]

    def tables(self, version: int) -> Tables:
        tables = _Sections(self._texts, self._last, version).tables
        tables["caseid"] = [self.case]
        return tables


class _Sections:
    def __init__(self, texts: Sequence[tuple[int, str]], last: int, version: int) -> None:
        self._lines = (_Line(number, fields) for number, text in texts if (fields := _split(number, text)))
        self._last, self._version = last, version
        self._ahead = next(self._lines, None)
        self.tables = Tables()
        # The end of the settings, which some programs leave out.
        if version >= 34 and self._ahead and self._ahead.ends_section:
            self._ahead = next(self._lines, None)
        self._read_all()

    def _read_all(self) -> None:
        order = sections(self._version)
        for at, table in enumerate(order):
            if self._ahead is None:
                cause = f"the file ends before its {table} data, with no Q; it may have been cut short"
                if "area" in order[at + 1 :]:  # the branches come before the areas
                    raise InputError(f"line {self._last}: {cause}")
                if "swshunt" in order[at:]:
                    self.tables.notes.append(f"line {self._last}: {cause}")
                return
            for line in self._section(table):
                self._record(table, line)
        with suppress(InputError):
            while self._ahead and (self._ahead.ends_section or self._ahead.ends_file):
                self._ahead = next(self._lines, None)
        if self._ahead:
            self.tables.notes.append(f"line {self._ahead.number}: this and what follows lie past the end of the data")

    def _section(self, table: str) -> Iterator[_Line]:
        """The first line of each record."""
        while not (self._ahead and self._ahead.ends_file):
            if (line := self._take(table)).ends_section:
                return
            yield line

    def _take(self, table: str) -> _Line:
        if (line := self._ahead) is None:
            raise InputError(f"line {self._last}: the file ends within its {table} data; it may have been cut short")
        self._ahead = next(self._lines, None)
        return line

    def _continuation(self, table: str) -> _Line:
        line = self._take(table)
        if line.fields == ["0"] or line.ends_file:
            raise InputError(f"line {line.number}: the {table} data end in the middle of a record")
        return line

    def _record(self, table: str, first: _Line) -> None:
        if table == "impcor":
            return self._correction_table(first)
        if table == "gne":
            return self._gne_device(first)
        record = self._add(table, first)
        if table == "ntermdc":
            for _ in range(_count(record, "nconv")):
                self._add("ntermdcconv", self._continuation(table), name=record.text("name"))
            for _ in range(_count(record, "ndcbs") + _count(record, "ndcln")):
                self._continuation(table)
        elif table == "sub":
            substation = record.values.get("isub")
            for part in "subnode", "subswd":
                for line in self._section(part):
                    self._add(part, line, isub=substation)
            for line in self._section("subterm"):
                kind = "".join(filter(None, _unquoted(line.fields[2:3]))).strip().upper()
                names = f"ibus inode type {_TERMINALS.get(kind, 'eqid')}".split()
                values = self._values("subterm", names, line) | {"isub": substation}
                self.tables["subterm"].append(Record("line", line.number, values))
        return None

    def _add(self, table: str, first: _Line, **values: object) -> Record:
        version = self._version
        if table == "swshunt" and version < 35:
            quoted = (at for at, field in enumerate(first.fields) if field and field[0] in "'\"")
            version = _SHUNT_VERSIONS.get(next(quoted, 0), version)
        for at, names in enumerate(layout(table, version)):
            if at == 4 and not values.get("kbus"):  # a transformer of two windings has a line less
                break
            values |= self._values(table, names, self._continuation(table) if at else first)
        self.tables[table].append(record := Record("line", first.number, values))
        return record

    def _values(self, table: str, names: Sequence[str], line: _Line) -> dict[str, object]:
        """A record that does not fit its section's layout shows a section missing, or another version."""
        fields = line.fields
        misfit = table in _UNUSED and len(fields) > len(names) + 4
        for name, field in zip(names, fields, strict=False):
            if field and field[0] in "'\"" and name not in TEXT_FIELDS:
                misfit |= not re.fullmatch(r"\s*[-+.\d]+\s*", field[1:])
        if misfit:
            raise InputError(f"line {line.number}: this is not how version {self._version} lays out {table} data")
        return values_of(names, _unquoted(fields[: len(names)]))

    def _correction_table(self, first: _Line) -> None:
        """A record for each point, as in RAWX. From version 34, factors are complex and a table has many lines."""
        names = ("tap", "refact", "imfact")[: 3 if self._version >= 34 else 2]
        fields = first.fields[1:]
        if self._version == 34 and len(fields) % 3:
            raise InputError(f"line {first.number}: in version 34 each point is a tap and the two parts of a factor")
        # A line that begins a table has one field more, its number.
        while len(names) == 3 and self._ahead and len(self._ahead.fields) % 3 == 0 and not self._ahead.ends_section:
            fields += self._take("impcor").fields
        for at in range(0, len(fields), len(names)):
            values = values_of(("itable", *names), [first.fields[0], *fields[at : at + len(names)]])
            self.tables["impcor"].append(Record("line", first.number, values))

    def _gne_device(self, first: _Line) -> None:
        """Its first line counts its buses, and then its reals, integers and texts, which go ten to a line."""
        fields = _unquoted(first.fields)
        terminals = _count(Record("line", first.number, values_of(["nterm"], fields[2:])), "nterm", 1)
        buses = [f"bus{k + 1}" for k in range(min(terminals, len(fields)))]
        values = values_of(["name", "model", "nterm", *buses, "nreal", "nintg", "nchar"], fields)
        values |= values_of(["stat"], self._take("gne").fields)
        self.tables["gne"].append(record := Record("line", first.number, values))
        for _ in range(sum(-(-_count(record, key) // 10) for key in ("nreal", "nintg", "nchar"))):
            self._take("gne")


def _split(number: int, text: str) -> Fields:
    """None stands for an empty field."""
    fields: Fields = []
    pattern = _FIELD_TO_COMMA if text.count("'") % 2 and "," in text else _FIELD
    for single, double, bare, rest in pattern.findall(text.strip()):
        if rest.startswith("/"):
            break
        if rest:
            raise InputError(f"line {number}: a quote is not closed: {shown(rest)}")
        fields.append(single or double or bare or None)
    return fields


def _unquoted(fields: Fields) -> Fields:
    return [field[1:] if field and field[0] in "'\"" else field for field in fields]


def _count(record: Record, key: str, default: int = 0) -> int:
    try:
        return max(record.whole(key, default), 0)
    except InputError as error:
        raise InputError(f"{record.name}: {error}") from None


def _identification(number: int, text: str) -> tuple[Record, int | None]:
    data, _, comment = text.partition("/")
    case = Record("line", number, values_of(("ic", "sbase", "rev"), _split(number, data.partition("'")[0])))
    if case.values.get("ic", 0) not in (0, 1) or any(isinstance(value, str) for value in case.values.values()):
        raise InputError(f"line {number}: not a PSS/E case, whose first line is like `0, 100.0, 33`")
    stated = _VERSION_IN_COMMENT.search(comment)
    version = case.values.get("rev") or (int(stated[1]) if stated else None)
    if version is not None and version // 1 not in VERSIONS:
        known = "versions 23 to 26 and 29 to 36"
        raise InputError(f"line {number}: RAW version {version:g} cannot be read; save the case as one of {known}")
    return case, None if version is None else int(version)


def _is_bus(text: str) -> bool:
    """Whether this is a bus's record, and so no title: a number, with a name and a type where some version has them."""
    try:
        fields = _split(0, text)
    except InputError:
        return False
    words = [at for at, field in enumerate(fields) if field and not re.fullmatch(r"[-+]?[.\d]+([Ee][-+]?\d+)?", field)]
    kind = fields[1:2] if words == [9] else fields[3:4] if words == [1] else []
    return kind in (["1"], ["2"], ["3"], ["4"]) and (fields[0] or "").isdecimal()
