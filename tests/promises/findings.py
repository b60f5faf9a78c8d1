"""The kinds of finding. No public name lists them, so they are provoked, or else looked for in the source."""

import re

import tieline
from tests.promises.running import TREE

_KIND = r'"([a-z_]+)"'
# A release's kinds are those that its source gives to `Finding`, and these, which it passes in variables.
_PASSED = "flipped_sign", "wrong_unit", "bad_reading", "suspect_reading"


def findings(inputs):
    grid = tieline.read_grid(inputs / "grid.json")
    scan, few, silent = (tieline.read_measurements(inputs / f"{name}.csv", grid) for name in ("scan", "few", "plan"))
    trials = {
        "a bad meter": (scan, {}),
        "a bad meter that is only reported": (scan, {"bad_data": "report"}),
        "few meters": (few, {}),
        "few meters and a fill": (few, {"fill": "two-pass"}),
        "no readings": (silent, {}),
    }
    surface = {}
    for name, (readings, options) in trials.items():
        found = tieline.estimate(grid, readings, **options).findings
        surface[f"an estimate with {name}"] = sorted({f"finds {finding.kind}" for finding in found})
    return surface | {f"finding {word}": [] for word in re.findall(_KIND, _source())}


def real_kinds(surface):
    """Without the words of the source that are no kind of finding."""
    given = re.findall(rf"Finding\(\s*{_KIND}(?: if [^,]*? else {_KIND})?", _source())
    kinds = {f"finding {kind}" for group in [*given, _PASSED] for kind in group}
    return {
        subject: facts for subject, facts in surface.items() if not subject.startswith("finding ") or subject in kinds
    }


def _source():
    return "".join(file.read_text(encoding="utf-8") for file in (TREE / "tieline").rglob("*.py"))
