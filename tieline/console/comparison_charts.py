"""A comparison's charts, as figures for plotly.js. It reads labels as markup, so they hold no user's text."""

from typing import Any, Literal

from tieline.experiments.comparison import Comparison, MethodRun
from tieline.model.methods import METHODS

# Okabe and Ito's colours, which stay distinct to colour-blind readers, and one more.
_COLOURS = ["#0072b2", "#1c2430", "#8a8f98", "#d55e00", "#009e73", "#56b4e9", "#cc79a7", "#e69f00", "#6f4ec2"]
_INK, _MUTED, _RULE = "#1c2430", "#5b6572", "#e8ebef"
# A logarithmic axis has no place for an error of 0, nor a use for that of a run which blew up.
_LEAST, _MOST = 1e-15, 10.0


def colour(method: str) -> str:
    return _COLOURS[list(METHODS).index(method) % len(_COLOURS)]


def chart(found: Comparison, against: Literal["rounds", "bytes"]) -> dict[str, Any] | None:
    """Error to the central estimate, or None if no method has any to show."""
    if not (shown := [entry for entry in found.methods if any(point.rounds for point in entry.course)]):
        return None
    axis = {"type": "log", "gridcolor": _RULE, "linecolor": _MUTED, "showline": True, "automargin": True}
    across = {"title": {"text": against.capitalize()}, "tickformat": "~s", "minorloglabels": "complete"}
    layout: dict[str, Any] = {
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": _INK},
        "margin": {"l": 60, "r": 12, "t": 10, "b": 45},
        "xaxis": axis | across,
        "yaxis": axis | {"title": {"text": "Error to the central estimate (p.u.)"}, "exponentformat": "power"},
        "showlegend": True,
        "hovermode": "closest",
        "shapes": [],
    }
    if noise := found.central_error_to_truth:
        layout["shapes"].append(_rule("y", max(noise, _LEAST), "dot", "central to truth"))
    if against == "bytes":
        layout["shapes"].append(_rule("x", found.raw_bytes, "dash", "raw meters"))
    return {"data": [_line(entry, against) for entry in shown], "layout": layout}


def _line(entry: MethodRun, against: str) -> dict[str, Any]:
    """It ends in a dot if the method converged, and in a cross if not."""
    return {
        "name": entry.method,
        "x": [getattr(point, against) for point in entry.course],
        "y": [min(max(point.error, _LEAST), _MOST) for point in entry.course],
        "customdata": entry.course,
        "mode": "lines+markers",
        "cliponaxis": False,
        "line": {"color": colour(entry.method), "width": 2},
        "marker": {
            "size": [0] * (len(entry.course) - 1) + [11],
            "symbol": "circle" if entry.status == "converged" else "x",
            "opacity": 1,
            "line": {"width": 0},
        },
        "hovertemplate": "%{customdata[2]:.1e} p.u.<br>round %{customdata[0]:,}<br>%{customdata[1]:,} bytes",
    }


def _rule(axis: str, value: float, dash: str, name: str) -> dict[str, Any]:
    """A line at one value of an axis. It is named in the legend, since a label would cover the curves."""
    other = "y" if axis == "x" else "x"
    ends = {f"{axis}0": value, f"{axis}1": value, f"{other}0": 0, f"{other}1": 1, f"{other}ref": "paper"}
    line = {"color": _MUTED, "width": 1, "dash": dash}
    return {"type": "line", "layer": "below", "line": line, "name": name, "showlegend": True, **ends}
