"""A comparison as one HTML file that needs no network. It is built as a tree, so users' text stays text."""

import json
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from plotly.offline import get_plotlyjs

from tieline.console.comparison_charts import chart, colour
from tieline.console.comparison_table import (
    BESIDE_RAW_HEADINGS,
    HEADINGS,
    MEANING,
    Heading,
    beside_raw_cells,
    beside_raw_meaning,
    cells,
    setting,
)
from tieline.console.page import document, policy_tag, tag
from tieline.experiments.comparison import Comparison, MethodRun
from tieline.model.methods import DISCLOSED

_STYLE = """
:root { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #f5f6f8 }
body { max-width: 76rem; margin: 2.5rem auto; padding: 0 1.25rem; overflow-wrap: break-word }
h1 { margin: 0; font-size: 1.9rem; letter-spacing: -0.02em; line-height: 1.2 }
h2 { margin: 0; font-size: 1.05rem }
p { margin: 0.3rem 0 0.6rem; color: #5b6572 }
section { margin-top: 1rem; padding: 1.1rem 1.25rem; min-width: 0; background: #fff; border: 1px solid #e1e4e9;
  border-radius: 10px; break-inside: avoid }
.row { display: grid; column-gap: 1rem; grid-template-columns: repeat(auto-fit, minmax(min(100%, 28rem), 1fr)) }
.row.narrow { grid-template-columns: repeat(auto-fit, minmax(min(100%, 15rem), 1fr)) }
.narrow h2 { font-size: 0.85rem; font-weight: 500; color: #5b6572 }
.narrow strong { display: block; font-size: 1.6rem; letter-spacing: -0.02em }
.narrow p { margin: 0; font-size: 0.9rem }
.scroll { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: 0.45rem 0.6rem; text-align: left; border-bottom: 1px solid #e8ebef }
thead th { font-size: 0.85rem; font-weight: 500; color: #5b6572; border-color: #5b6572 }
tbody th { font-weight: 600 }
tbody tr:last-child { background: #f5f6f8 }
.number { text-align: right }
.dot { display: inline-block; width: 0.65rem; height: 0.65rem; margin-right: 0.5rem; border-radius: 50% }
.level { padding: 0.1rem 0.55rem; border-radius: 1rem; font-size: 0.85rem }
.voltages { background: #dcf3e7; color: #11593a } .equivalent { background: #deedfb; color: #124a78 }
.everything { background: #fdeecf; color: #6f4700 } .readings { background: #fbe1de; color: #8c2115 }
.failed { color: #b3261e; font-weight: 600 }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: 0.4rem 1rem; margin: 0.8rem 0 0 }
dd { margin: 0; color: #5b6572 }
.chart { height: 27rem }
"""
_DRAW = """
for (const chart of document.querySelectorAll(".chart")) {
  const { data, layout } = JSON.parse(chart.dataset.figure);
  if (chart.clientWidth < 700) layout.legend = { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" };
  Plotly.newPlot(chart, data, layout, { responsive: true, displayModeBar: false });
}
"""


def comparison_report(found: Comparison, source: str) -> str:
    """`source` says where the scan came from."""
    title = f"Methods compared on {found.grid}"
    scripts = get_plotlyjs(), _DRAW
    levels = _terms([(_level(level), meaning) for level, meaning in DISCLOSED.items()])
    notes = _terms([(entry.method, entry.note) for entry in found.methods if entry.note])
    body = [
        tag("h1", title),
        tag("p", setting(found, source)),
        tag("div", *_headlines(found), classes="row narrow"),
        tag("section", tag("div", _table(found), classes="scroll"), notes),
        tag(
            "section",
            tag("h2", "Beside the raw readings"),
            tag("div", _beside_raw(found), classes="scroll"),
            *(tag("p", text) for text in beside_raw_meaning(found)),
        ),
        *_charts(found),
        tag(
            "div",
            tag("section", tag("h2", "What leaves an area"), levels),
            tag("section", tag("h2", "How to read the figures"), tag("p", MEANING)),
            classes="row",
        ),
        *(tag("script", script) for script in scripts),
    ]
    return document(title, [policy_tag(*scripts), tag("style", _STYLE)], body)


def _headlines(found: Comparison) -> Iterator[Element]:
    """Methods that only report their totals would win on traffic, so those without a course do not compete."""

    def card(heading: str, value: str, detail: str) -> Element:
        return tag("section", tag("h2", heading), tag("strong", value), tag("p", detail))

    def result(entry: MethodRun) -> str:
        return f"to within {entry.error_to_central:.0e} p.u."

    if rivals := [
        entry for entry in found.methods if entry.status == "converged" and entry.course[:-1] and entry.bytes
    ]:
        nearest = min(rivals, key=lambda entry: entry.course[-1].error)
        yield card("Nearest the central estimate", nearest.method, result(nearest))
        quickest = min(rivals, key=lambda entry: entry.course[-1].rounds)
        yield card(
            "Fewest rounds to a joint estimate", quickest.method, f"{quickest.rounds:,} rounds, {result(quickest)}"
        )
        lightest = min(rivals, key=lambda entry: entry.course[-1].bytes)
        yield card("Fewest bytes to a joint estimate", lightest.method, f"{lightest.bytes:,} bytes, {result(lightest)}")
    yield card("Shipping the raw meters instead", f"{found.raw_bytes:,} bytes", "and every reading is disclosed")


def _table(found: Comparison) -> Element:
    rows = []
    for entry, (method, level, status, *numbers) in zip([*found.methods, None], cells(found), strict=True):
        outcome = tag("td", status, classes="failed" if entry and entry.status != "converged" else "")
        rows.append(_row(entry, method, [tag("td", _level(level)), outcome], numbers))
    return _headed(HEADINGS, rows)


def _beside_raw(found: Comparison) -> Element:
    rows = zip([*found.methods, None], beside_raw_cells(found), strict=True)
    return _headed(BESIDE_RAW_HEADINGS, [_row(entry, method, [], numbers) for entry, (method, *numbers) in rows])


def _row(entry: MethodRun | None, method: str, words: list[Element], numbers: list[str]) -> Element:
    dot = tag("span", classes="dot", style=f"background: {colour(method) if entry else 'none'}")
    figures = [tag("td", number, classes="number") for number in numbers]
    return tag("tr", tag("th", dot, method, scope="row"), *words, *figures)


def _headed(headings: list[Heading], rows: list[Element]) -> Element:
    names = [
        tag("th", f"{entry.name} ({entry.unit})" if entry.unit else entry.name, classes="number" * entry.numeric)
        for entry in headings
    ]
    return tag("table", tag("thead", tag("tr", *names)), tag("tbody", *rows))


def _charts(found: Comparison) -> Iterator[Element]:
    captions = {
        "rounds": "What counts on slow links. A dot marks a result, and a cross a run that gave none. "
        "Below the dotted line, if the truth is known, the meters' noise outweighs what is left.",
        "bytes": "What counts on thin links: all messages' bodies, on all links together.",
    }
    for against in "rounds", "bytes":
        heading = f"Error against {against}"
        if figure := chart(found, against):
            drawn = tag(
                "div", classes="chart", role="img", **{"aria-label": heading, "data-figure": json.dumps(figure)}
            )
            yield tag("section", tag("h2", heading), tag("p", captions[against]), drawn)
        else:
            yield tag("section", tag("h2", heading), tag("p", "Nothing travelled, or there is no estimate to compare."))


def _level(level: str) -> Element:
    return tag("span", level, classes=f"level {level}")


def _terms(entries: list[tuple[Element | str, str]]) -> Element:
    return tag("dl", *(part for term, meaning in entries for part in (tag("dt", term), tag("dd", meaning))))
