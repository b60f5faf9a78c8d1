"""The releases whose promises hold. To add one, give it a line here and run `scripts/record-release VERSION`."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASES = {
    "0.1.0": "d3429fddf4f496dbe0c29af65c576fc983f7d0b8",
}

ROOT = Path(__file__).resolve().parents[2]
RECORDS = Path(__file__).with_name("records")
# Left out are keys, the databases of nodes that need them, files that name this machine, and the large HTML report.
RECORDED = re.compile(
    r"(inputs|surface)/.*|results/.*(?<!html)|read/(inputs|case|settings|plain)\.json\.gz"
    r"|plain/.*\.(json|toml|csv|db)|.*/(node\.toml|container\.toml|card\.json)"
)


def in_history(version):
    look = ["git", "-C", ROOT, "cat-file", "-e", f"{RELEASES[version]}^{{commit}}"]
    return bool(shutil.which("git")) and subprocess.run(look, capture_output=True).returncode == 0


def unpack(version, tree):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASES[version]], stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x", "-C", tree, "--exclude=tests"], input=archive.stdout, check=True)


def write_with(version, folder):
    """Unpack a release from the history, and have it fill `folder`. It uses this environment's libraries."""
    with tempfile.TemporaryDirectory() as tree:
        unpack(version, tree)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([tree, str(ROOT)])}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each node would compile the source anew
        subprocess.run([sys.executable, "-P", "-m", "tests.promises.write", tree, folder], env=environment, check=True)


def recorded_files(folder):
    names = [file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()]
    return sorted(filter(RECORDED.fullmatch, names))


if __name__ == "__main__":
    if len(sys.argv) != 2 or (version := sys.argv[1]) not in RELEASES:
        sys.exit(f"usage: scripts/record-release VERSION, one of {', '.join(RELEASES)} in tests/promises/releases.py")
    with tempfile.TemporaryDirectory() as written:
        write_with(version, written)
        shutil.rmtree(RECORDS / version, ignore_errors=True)
        for name in recorded_files(Path(written)):
            (RECORDS / version / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(Path(written, name), RECORDS / version / name)
