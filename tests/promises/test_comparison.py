"""The checks notice what they are there to notice."""

import shutil

import pytest

from tests.promises import files, surface
from tests.promises.comparison import broken_promises, losses
from tests.promises.releases import RECORDS
from tests.promises.running import read_json

RECORD = RECORDS / "0.1.0"


def damaged(folder, name, old, new, tmp_path):
    file = shutil.copytree(RECORD / folder, tmp_path / folder) / name
    assert old in file.read_text(encoding="utf-8")
    file.write_text(file.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8")
    return file.parent


def test_a_removed_flag_and_a_removed_command_are_named():
    release, today = read_json(RECORD / "surface/commands.json"), read_json(RECORD / "surface/commands.json")
    today["tieline split"].remove("takes --tls (values: 0)")
    del today["tieline renew"]
    assert broken_promises(release, today) == [
        "tieline renew: gone",
        "tieline split: no longer takes --tls (values: 0)",
    ]


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (lambda grid, cold=False, more=1: None, []),
        (lambda grid=None, cold=False: None, []),
        (lambda grid, cold=True: None, ["run: no longer defaults cold to False"]),
        (lambda grid, *, cold=False: None, ["run: no longer takes cold in place 1"]),
        (lambda grid, /, cold=False: None, ["run: no longer takes grid by name"]),
        (lambda grid, cold=False, *, more: None, ["run: now requires more"]),
    ],
)
def test_a_function_may_only_come_to_take_more(today, broken):
    release = surface.signature(lambda grid, cold=False: None)
    assert broken_promises({"run": release}, {"run": surface.signature(today)}) == broken


def test_a_grid_that_lost_a_value_is_named(tmp_path):
    inputs = damaged("inputs", "every-key.json", '"tap": 1.05,', "", tmp_path)
    lost = losses(read_json(RECORD / "read/inputs.json.gz"), files.read_inputs(inputs))
    assert lost == ["/every-key.json/branches/tap/0: was 1.05, is 1.0"]


def test_a_result_that_lost_a_column_is_named(tmp_path):
    results = damaged("results", "result.csv", "vm_pu", "vm", tmp_path)
    assert files.lost_results(RECORD / "results", results)[0] == "result.csv/columns/vm_pu: gone"


def test_keys_and_kinds_of_finding_may_come_but_not_go():
    old = {"seconds": 1, "findings": [{"kind": "dead"}]}
    assert (
        losses(old, {"seconds": 2, "more": 3, "findings": [{"kind": "new"}, {"kind": "dead"}]}, free={"seconds"}) == []
    )
    assert losses(old, {"findings": [{"kind": "new"}]}, free={"seconds"}) == [
        "/seconds: gone",
        "/findings: no dead",
        "/findings: had 1 entries, has 0",
    ]
