"""What programs can use without a running node. Each function gives subjects, with a list of facts about each."""

import argparse
import inspect
import json
import pkgutil
import re
import runpy
import warnings
from contextlib import suppress
from importlib.util import find_spec
from unittest import mock

from typer.main import get_command

import tieline
from tests.promises.running import PROJECT, TREE, command, read_json
from tieline.cli import app


def python(inputs):
    import pandapower as pp

    surface = {f"tieline.{name}": [] for name in tieline.__all__}
    for name in tieline.__all__:
        # The constructors of the other classes are not public.
        if inspect.isfunction(value := getattr(tieline, name)) or name in ("Client", "Estimator"):
            surface[f"tieline.{name}"] = signature(value)
        elif issubclass(value, Exception):
            surface[f"tieline.{name}"] = [
                f"is a {c.__name__}" for c in value.__mro__[:-2] if c.__module__ == "builtins"
            ]
    grid = tieline.read_grid(inputs / "grid.json")
    scan = tieline.read_measurements(inputs / "scan.csv", grid)
    for flag in get_command(app).commands["estimate"].params:
        name = flag.opts[0].lstrip("-").replace("-", "_")
        with suppress(tieline.InputError, TypeError):  # not every flag is an option
            tieline.Estimator(grid, **{name: flag.default})
            surface["tieline.Estimator"].append(f"takes the option {name}")
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 0)
    of_net = tieline.estimate_pandapower(net)
    for table in "res_bus_est", "res_line_est", "res_trafo_est", "res_trafo3w_est":
        surface[f"estimate_pandapower().{table} frame"] = [f"has {column}" for column in getattr(of_net, table)]
    result, linear = tieline.estimate(grid, scan), tieline.estimate_linear(inputs / "linear.json")
    for name, answer in ("Result.to_dict()", result.to_dict()), ("Result.summary()", result.summary()):
        surface[f"JSON of {name}"] = keys(answer)
    objects = {"Grid": grid, "Measurements": scan, "Result": result, "Estimator": tieline.Estimator(grid)}
    return surface | members(objects | {"estimate_linear()": linear, "estimate_pandapower()": of_net})


def signature(function):
    facts = []
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            facts.append(f"takes any {parameter.kind.description} arguments")
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts.append(f"takes {name} in place {place}")
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts.append(f"takes {name} by name")
        required = parameter.default is parameter.empty
        facts.append(f"requires {name}" if required else f"defaults {name} to {parameter.default!r}")
    return facts


def members(objects):
    """Every attribute, and theirs in turn. `public_part` leaves those that a release has documented."""
    surface = {}
    for owner, value in objects.items():
        for name in [name for name in dir(value) if not name.startswith("_")]:
            member, subject = getattr(value, name), f"{owner}.{name}"
            surface[f"attribute {subject}"] = signature(member) if inspect.ismethod(member) else []
            member = member[0] if isinstance(member, list | tuple) and member else member
            if type(member).__module__.startswith("tieline.") and subject.count(".") < 2:
                surface |= members({subject: member})
    return surface


def public_part(surface):
    """Without the attributes that the manual's Python page, and the pages on its answers, do not name."""
    pages = "python", "results", "files", "http-api", "linear-networks", "other-tools"
    text = "".join((TREE / "docs" / f"{page}.md").read_text(encoding="utf-8") for page in pages)
    examples = re.findall(r"```python.*?```", text, flags=re.DOTALL)
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    named = {*re.findall(r"[\w-]+", " ".join(spans)), *re.findall(r"\.(\w+)", " ".join(examples))}
    namesakes = ["attribute Grid.closed"]  # the manual's `closed` is a column of results
    return {
        subject: facts
        for subject, facts in surface.items()
        if subject not in namesakes
        if not subject.startswith("attribute ") or set(subject.split(".")[1:]) <= named
    }


def commands(_):
    group = get_command(app)
    surface = {"tieline": [f"takes {flag}" for flag in group.context_settings["help_option_names"]]}
    for name, subcommand in group.commands.items():
        facts = surface[f"tieline {name}"] = []
        arguments = [parameter for parameter in subcommand.params if parameter.param_type_name == "argument"]
        for parameter in subcommand.params:
            flags = [*parameter.opts, *parameter.secondary_opts]
            names = [f"argument {arguments.index(parameter) + 1}"] if parameter in arguments else flags
            values = 0 if getattr(parameter, "is_flag", False) else parameter.nargs
            choices = parameter.type_descriptor.choices or ()
            facts += _parameter(names, values, parameter.required, parameter.default, choices)
            facts += [f"takes {names[0]} repeatedly"] * parameter.multiple
    for script in sorted(PROJECT["scripts"].keys() - {"tieline"}):
        surface[script] = _parsed_by(pkgutil.resolve_name(PROJECT["scripts"][script]))
    probe = "tieline.service.probe"
    with warnings.catch_warnings(action="ignore"):  # that the module has been imported already
        surface[f"python -m {probe}"] = _parsed_by(lambda: runpy.run_module(probe, run_name="__main__"))
    if find_spec("tieline.cli.__main__"):
        surface["python -m tieline.cli"] = []
    return surface


def _parsed_by(main):
    """Stop a program where it would read its arguments, and look at its parser."""
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with stop as parse, suppress(SystemExit):
        main()
    actions = parse.call_args.args[0]._actions
    arguments = [action for action in actions if not action.option_strings]
    facts = []
    for action in actions:
        names = action.option_strings or [f"argument {arguments.index(action) + 1}"]
        values = 1 if action.nargs in (None, "?") else action.nargs
        facts += _parameter(names, values, action.required, action.default, action.choices or ())
    return facts


def _parameter(names, values, required, default, choices):
    first = max(names, key=lambda name: name.startswith("--"))
    return [
        *(f"takes {name} (values: {values})" for name in names),
        *(f"allows {first} {choice}" for choice in choices),
        f"requires {first}" if required else f"defaults {first} to {default}",
    ]


def answers(inputs):
    """The keys that the commands print. `command` holds them to their exit statuses."""
    grid, scan = inputs / "grid.json", inputs / "scan.csv"
    lines = {
        "estimate": [grid, scan],
        "observe": [grid, inputs / "few.csv"],
        "place": [grid],
        "compare": [grid, "--methods", "exact"],
        "disclosure": [grid, scan],
        "linear": [inputs / "linear.json", "--robust", "greedy", "--threshold", 1],
    }
    command("estimate", grid, inputs / "plan.csv", status=1)
    command("estimate", grid, inputs / "absent.csv", status=2)
    printed = {name: json.loads(command(name, *rest, "--json")) for name, rest in lines.items()}
    return {f"tieline {name} --json": keys(answer) for name, answer in printed.items()}


def keys(value):
    return sorted({f"gives {path.lstrip('.')}" for path in _paths(value, "")})


def _paths(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _paths(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _paths(inner, f"{path}[]")


def installation(_):
    cases = read_json(TREE / "cases/index.json")["cases"]
    names = [name for case in cases for name in [case["name"], *case["aliases"]]]
    surface = {f"case {name}": [f"has {len(tieline.read_grid(name).buses)} buses"] for name in names}
    for file in (TREE / "cases/linear").glob("*.json"):
        tieline.read_linear(file.stem)
        surface[f"linear case {file.stem}"] = []
    surface |= {f"plan {file.stem} of {file.parent.name}": [] for file in (TREE / "cases").glob("*/*.csv")}
    surface |= {f"script {name}": [] for name in PROJECT["scripts"]}
    return surface | {f"extra {name}": [] for name in PROJECT["optional-dependencies"] if name != "dev"}
