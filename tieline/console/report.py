"""One estimate as one HTML file that needs no network: the views of an area's page, with their data inside."""

import json
import re
from dataclasses import asdict

from tieline.console.drawing import drawing
from tieline.console.page import STATIC, document, masthead, policy_tag, tag
from tieline.model.grid import Grid
from tieline.model.measurements import KINDS, Measurements
from tieline.model.result import Result

_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w-]+\.js)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export (?=(?:async function|function|const) (\w+))", re.MULTILINE)


def report(result: Result, grid: Grid, scan: Measurements | None) -> str:
    """The areas are the result's, which need not be the grid's own. The scan gives the meters' places and units."""
    areas = dict(zip(result.buses.id, result.buses.area, strict=True))
    grid = grid.with_areas([areas.get(bus, area) for bus, area in zip(grid.buses.id, grid.buses.area, strict=True)])
    rows = () if scan is None else zip(scan.id, scan.kind, scan.bus, scan.branch, scan.source, strict=True)
    sites = [
        {"id": name, "kind": kind, "unit": KINDS[kind].unit, "bus": bus, "branch": branch}
        | ({"source": source} if source else {})
        for name, kind, bus, branch, source in rows
    ]
    content = {"drawing": asdict(drawing(grid)), "result": result.to_dict(), "sites": sites, "credit": grid.credit}
    # With no "<" in it, no name can end the element or open a comment.
    data = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    script, title = _linked("report.js"), f"Estimate of {grid.name}"
    head = policy_tag(script), tag("style", (STATIC / "console.css").read_text(encoding="utf-8"))
    body = (
        masthead(title),
        tag("main", tag("noscript", "This report needs JavaScript.")),
        tag("script", data, type="application/json", id="data"),
        tag("script", script, type="module"),
    )
    return document(title, head, body)


def _linked(entry: str) -> str:
    """The console's modules as one script, since a page that is opened from the disk can import none.

    Each module keeps its own scope, and follows those that it imports. Only named imports are understood.
    """
    parts: dict[str, str] = {}

    def add(name: str) -> None:
        source = (STATIC / name).read_text(encoding="utf-8")
        for _, needed in _IMPORT.findall(source):
            if needed not in parts:
                add(needed)
        body = _EXPORT.sub("", _IMPORT.sub(r'const \1 = modules["\2"];', source))
        parts[name] = f'modules["{name}"] = (() => {{\n{body}return {{ {", ".join(_EXPORT.findall(source))} }};\n}})();'

    add(entry)
    return "\n".join(["const modules = {};", *parts.values()])
