"""The sections of each RAW version, and the fields on each line of their records.

A record's fields are listed up to the last that is used. `-` stands for a number that is not, and `text` for a text.
"""

from functools import cache

VERSIONS = (23, 24, 25, 26, *range(29, 37))

Layout = tuple[tuple[str, ...], ...]


def _rates(first: str, version: int) -> str:
    return first + " -" * (11 if version >= 34 else 2)


def _winding(k: int, version: int) -> str:
    node = "-" if version >= 35 else ""
    return f"windv{k} nomv{k} ang{k} {_rates(f'wdg{k}rate1', version)} cod{k} - {node} rma{k} rmi{k} - - ntp{k} tab{k}"


def _by_version(version: int, layouts: dict[int, str]) -> str:
    """Each layout is keyed by the first version that has it."""
    return layouts[max(first for first in layouts if first <= version)]


@cache
def sections(version: int) -> tuple[str, ...]:
    early = "tapadjust area twotermdc swshunt impcor ntermdc msline zone iatrans owner facts"
    middle = "transformer area twotermdc vscdc swshunt impcor ntermdc msline zone iatrans owner facts"
    late = "transformer area twotermdc vscdc impcor ntermdc msline zone iatrans owner facts swshunt gne indmach"
    orders = {
        23: f"bus generator acline {early}",
        24: f"bus load generator acline {early}",
        29: f"bus load generator acline {middle}",
        31: f"bus load fixshunt generator acline {late}",
        34: f"bus load fixshunt generator acline sysswd {late} sub",
        36: f"bus load fixshunt droop generator swdratesets acline sysswd {late} loadtype interface itfelmt sub",
    }
    return tuple(_by_version(version, orders).split())


@cache
def layout(table: str, version: int) -> Layout:
    """Empty for a table whose records are not looked at."""
    line, rates, ends = "ibus jbus ckt rpu xpu bpu", _rates("rate1", version), "gi bi gj bj stat"
    load, facts = "ibus loadid stat - - pl ql ip iq yp yq", "name ibus jbus mode pdes qdes vset shmx - - - - - - -"
    machine = "ibus machid pg qg qt qb vs ireg"
    converter = "ip{0} nb{0} anmx{0} anmn{0} rc{0} xc{0} ebas{0} tr{0} tap{0}"
    source = "ibus{0} type{0} mode{0} dcset{0} acset{0} aloss{0} bloss{0} minloss{0} - - - maxq{0} minq{0} vsreg{0}"
    layouts = {
        "bus": {
            23: "ibus ide pl ql gl bl area vm va name baskv",
            24: "ibus name baskv ide gl bl area - vm va",
            31: "ibus name baskv ide area - - vm va",
        },
        "load": {23: load, 34: f"{load} - - - dgenp dgenq dgenm"},
        "fixshunt": {23: "ibus shntid stat gl bl"},
        "generator": {
            23: f"{machine} - - - - - - stat - pt pb",
            31: f"{machine} - - - - - - stat - pt pb - - - - - - - - wmod",
            35: f"{machine} - - - - - - - stat - pt pb - - - - - - - - - wmod",
        },
        "acline": {
            23: f"{line} {rates} ratio angle {ends}",
            29: f"{line} {rates} {ends}",
            34: f"{line} name {rates} {ends}",
            36: f"{line} name {rates} {ends} bp met",
        },
        "tapadjust": {23: "ibus jbus ckt - rma rmi - - step tab"},
        "sysswd": {23: f"ibus jbus ckt xpu {rates} stat", 36: "ibus jbus ckt xpu text stat"},
        "transformer": {
            23: "ibus jbus kbus ckt cw cz cm mag1 mag2 - name stat" + (" -" * 8 + " vecgrp zcod") * (version >= 34)
            + " | r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 | "
            + " | ".join(_winding(k, version) for k in (1, 2, 3))
        },
        "twotermdc": {23: f"name mdc rdc setvl vschd - rcomp | {converter.format('r')} | {converter.format('i')}"},
        "vscdc": {23: f"name mdc rdc | {source.format(1)} | {source.format(2)}"},
        "ntermdc": {23: "name nconv ndcbs ndcln mdc"},
        "ntermdcconv": {23: "ib"},
        "facts": {23: f"{facts} set1 set2", 30: f"{facts} - set1 set2 - fcreg"},
        "swshunt": {
            23: "ibus - - - - binit",
            29: "ibus - - - - rmidnt binit",
            30: "ibus - - - - - rmidnt binit",
            32: "ibus - - stat - - - - rmidnt binit",
            35: "ibus shntid - - stat - - - - - rmidnt binit",
        },
        "indmach": {23: "ibus imid stat"},
        "sub": {23: "isub"},
        "subnode": {23: "inode name ibus stat"},
        "subswd": {23: "inode jnode swdid name - stat"},
        "droop": {23: "text - - - - - - - - -"},
        "area": {23: "- - - - text"},
        "zone": {23: "- text"},
        "owner": {23: "- text"},
        "iatrans": {23: "- - text -"},
    }  # fmt: skip
    if table not in layouts:
        return ()
    return tuple(tuple(fields.split()) for fields in _by_version(version, layouts[table]).split("|"))
