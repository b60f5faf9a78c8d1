"""`python -m tests.promises.write TREE FOLDER`: the release in TREE stores its files and describes itself."""

import gzip
import json
import shutil
import sys
from pathlib import Path

from tests.promises import files, http_surface, sites, surface
from tests.promises.findings import findings, real_kinds
from tests.promises.running import TREE, read_json, running

PARTS = {
    "python": surface.python,
    "commands": surface.commands,
    "answers": surface.answers,
    "findings": findings,
    "installation": surface.installation,
}


def write(folder):
    inputs = folder / "inputs"
    files.write_inputs(inputs)
    files.write_results(inputs, folder / "results")
    save(folder / "read/inputs.json.gz", files.read_inputs(inputs))
    save(folder / "read/case.json.gz", files.read_result(folder / "results/result.m"))
    parts = {name: describe(inputs) for name, describe in PARTS.items()}
    for kind in sites.SITES:
        site = folder / kind
        sites.write_site(kind, inputs, site)
        with running(site) as nodes:
            sites.make_history(nodes)
            save(folder / f"read/{kind}.json.gz", sites.served(nodes))
    (folder / "defaults").mkdir()
    (folder / "defaults/node.toml").write_text('format = 1\nname = "1"\nport = 8001\n')
    save(folder / "read/settings.json.gz", sites.settings(folder))
    # Trying the routes adds to a history, so it is done on a copy.
    copy = Path(shutil.copytree(folder / "plain", folder / "scratch"))
    with running(copy) as nodes:
        assert sites.served(nodes) == read_json(folder / "read/plain.json.gz"), "the release itself forgets"
        parts["service"] = http_surface.service(copy, nodes)
    shutil.rmtree(copy)
    for name, part in parts.items():
        public = real_kinds(surface.public_part(part))
        save(folder / f"surface/{name}.json", {subject: sorted(set(public[subject])) for subject in sorted(public)})


def save(path, content):
    """A line for each key."""
    lines = [f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in content.items()]
    path.parent.mkdir(exist_ok=True)
    text = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    path.write_bytes(gzip.compress(text, mtime=0) if path.suffix == ".gz" else text)


if __name__ == "__main__":
    tree, folder = map(Path, sys.argv[1:])
    assert tree.resolve() == TREE, f"{TREE} is running, and not the release"
    write(folder)
    ours = [
        module for name, module in sys.modules.items() if name.split(".")[0] in ("tieline", "area_node", "coordinator")
    ]
    strays = [module.__name__ for module in ours if not Path(module.__file__).resolve().is_relative_to(TREE)]
    assert not strays, f"these modules are not the release's: {strays}"
