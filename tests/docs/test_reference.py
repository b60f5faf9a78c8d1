"""What is public is what the manual names, so nothing may be missing from it."""

import inspect
import re
from dataclasses import fields
from typing import get_args

import pytest
from typer.main import get_command

import area_node.app
import tieline
from tests.docs.manual import ROOT, text_of
from tests.service.harness import deploy
from tieline.cli import app
from tieline.model.grid import Branches, Buses, Generators
from tieline.model.measurements import KINDS
from tieline.model.options import Options
from tieline.model.result import BranchEstimates, BusEstimates, MeterEstimates, ParameterEstimates
from tieline.service.settings import Settings, read_folder
from tieline.simulation.meters import simulate

COMMANDS = get_command(app).commands


def quoted(text):
    """The words that stand in code spans."""
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    return set(re.findall(r"[\w-]+", " ".join(spans)))


def names_of(*classes):
    return {entry.name for kind in classes for entry in fields(kind)}


def flags_of(command):
    return {flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_a_section_and_its_flags_are_described(name):
    introduction, *sections = text_of("docs/command-line.md").split("\n## ")
    [section] = [section for section in sections if section.startswith(f"{name}\n")]
    shared = [row for row in introduction.splitlines() if row.startswith("| `--") and f"`{name}`" in row]
    described = set(re.findall(r"--[a-z-]+", "\n".join([section, *shared])))
    if name == "estimate":
        described |= {f"--{option.replace('_', '-')}" for option in names_of(Options)}
    assert flags_of(COMMANDS[name]) - described == set()


def test_each_shared_flag_lists_the_commands_that_have_it():
    rows = re.findall(r"^\| `(--[a-z-]+).*? \| (`.*?) \|", text_of("docs/command-line.md").split("\n## ")[0], re.M)
    assert rows
    for flag, listed in rows:
        assert quoted(listed) == {name for name, command in COMMANDS.items() if flag in flags_of(command)}, flag


@pytest.mark.parametrize("option", fields(Options), ids=lambda option: option.name)
def test_an_option_is_listed_with_its_values(option):
    table = text_of("docs/results.md").split("## The result")[0].splitlines()
    [row] = [row for row in table if row.startswith("| `") and option.name in quoted(row.split("|")[1])]
    assert {value for value in get_args(option.type) if isinstance(value, str)} <= quoted(row)


def test_the_table_of_methods_says_which_options_each_takes():
    def takes(method, flag):
        name, _, value = flag.partition(" ")
        try:
            Options(method=method, **{name.replace("-", "_"): float(value) if value[:1].isdigit() else value or True})
        except tieline.InputError:
            return "no"
        return "yes"

    table = text_of("docs/methods.md").split("## What each method supports")[1].split("\n## ")[0]
    header, *rows = [line.split("|")[1:-1] for line in table.splitlines() if line.startswith("| ")]
    methods = [cell.strip(" `") for cell in header[1:]]
    [choices] = [get_args(option.type) for option in fields(Options) if option.name == "method"]
    assert methods == list(choices)
    shown = {flag: [cell.strip() for cell in row[1:]] for row in rows for flag in re.findall(r"`--(.*?)`", row[0])}
    assert shown
    assert shown == {flag: [takes(method, flag) for method in methods] for flag in shown}


def test_every_public_name_is_listed_with_its_arguments():
    page = text_of("docs/python.md")
    assert set(tieline.__all__) <= quoted(page)
    calls = {name: value for name in tieline.__all__ if inspect.isfunction(value := getattr(tieline, name))}
    methods = []
    for kind in tieline.Estimator, tieline.Client:
        calls[kind.__name__] = kind
        methods += [(name, method) for name, method in inspect.getmembers(kind, callable) if not name.startswith("_")]
    for name, call in [*calls.items(), *methods]:
        arguments = [argument for argument in inspect.signature(call).parameters if argument != "self"]
        shown = re.findall(rf"`(?:Client\.)?{name}\((.*?)\)`", page)
        assert arguments in [re.findall(r"(?<![=\w])\w+", signature) for signature in shown], name


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("results", names_of(tieline.Result, BusEstimates, BranchEstimates, MeterEstimates, ParameterEstimates)),
        ("python", names_of(tieline.Grid, tieline.Measurements)),
        ("files", names_of(Buses, Branches, Generators) | set(KINDS)),
        ("deployment", set(Settings.model_fields)),
    ],
    ids=["results", "python", "files", "deployment"],
)
def test_every_field_column_and_key_is_described(page, names):
    assert names - quoted(text_of(f"docs/{page}.md")) == set()


def test_every_kind_of_finding_is_described():
    source = "".join(map(text_of, (ROOT / "tieline").rglob("*.py")))
    kinds = set(re.findall(r'Finding\(\s*"(\w+)"', source))
    assert "bad_meter" in kinds
    assert kinds - set().union(*(quoted(text_of(page)) for page in (ROOT / "docs").glob("*.md"))) == set()


def test_the_table_of_routes_is_that_of_a_node(tmp_path):
    grid = tieline.read_grid("ieee14")
    deploy(grid, simulate(grid, "full", seed=1), tmp_path)
    paths = area_node.app.create_app(read_folder(tmp_path / "area-1")).openapi()["paths"]
    served = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    listed = re.findall(r"^\| `([A-Z]+ /.*?)` \|", text_of("docs/http-api.md"), re.MULTILINE)
    assert set(listed) == served | {"GET /"}
