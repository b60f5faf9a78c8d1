"""`scripts/check-wheels`, on small projects whose packages lie in a folder."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "check-wheels"
BUT_INTEL_MACS = "manylinux2014_x86_64.manylinux_2_27_aarch64.macosx_11_0_arm64.win_amd64"
BUT_WINDOWS = "manylinux_2_28_x86_64.manylinux2014_aarch64.macosx_10_9_universal2"
ON_INTEL_MACS = "sys_platform == 'darwin' and platform_machine == 'x86_64'"
ELSEWHERE = "sys_platform != 'darwin' or platform_machine != 'x86_64'"


def publish(folder, name, version, platforms="any", needs=()):
    metadata = [
        "Metadata-Version: 2.1",
        f"Name: {name}",
        f"Version: {version}",
        *(f"Requires-Dist: {n}" for n in needs),
    ]
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-{platforms}.whl", "w") as wheel:
        wheel.writestr(f"{name}-{version}.dist-info/METADATA", "\n".join(metadata))
        wheel.writestr(f"{name}-{version}.dist-info/WHEEL", "Wheel-Version: 1.0")


def failures(folder, ranges, pins):
    """What the check says of each platform that fails it."""
    (folder / "pyproject.toml").write_text(f"[project]\ndependencies = {ranges!r}\n")
    (folder / "requirements.txt").write_text("\n".join(["# A comment.", *pins]))
    offline = os.environ | {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": folder.as_uri()}
    done = subprocess.run([sys.executable, SCRIPT, folder], env=offline, capture_output=True, text=True)
    verdicts = dict(line.split(": ", 1) for line in done.stdout.splitlines() if not line.startswith("ERROR"))
    failed = {platform: text for platform, text in verdicts.items() if text != "every dependency has a wheel"}
    assert (len(verdicts), done.returncode) == (5, bool(failed)), done.stdout + done.stderr
    return failed


def test_an_indirect_dependency_without_a_wheel_fails_its_platform(tmp_path):
    publish(tmp_path, "top", 1, needs=["native"])
    publish(tmp_path, "native", 1, BUT_WINDOWS)
    failed = failures(tmp_path, ["top"], ["top==1", "native==1"])
    assert list(failed) == ["Windows on x86-64"]
    assert "native==1" in failed["Windows on x86-64"]


def test_a_newer_release_without_a_wheel_fails_until_it_is_ruled_out(tmp_path):
    publish(tmp_path, "native", 1)
    publish(tmp_path, "native", 2, BUT_INTEL_MACS)
    pins = [f"native==1; {ON_INTEL_MACS}", f"native==2; {ELSEWHERE}"]
    assert list(failures(tmp_path, ["native"], pins)) == ["macOS on x86-64"]
    assert failures(tmp_path, ["native", f"native<2; {ON_INTEL_MACS}"], pins) == {}


def test_a_dependency_of_another_platform_needs_a_pin_and_a_wheel_of_its_newest_release(tmp_path):
    publish(tmp_path, "top", 1, needs=["colours; os_name == 'nt'", "absent; extra == 'test'"])
    publish(tmp_path, "colours", 1)
    publish(tmp_path, "colours", 2, BUT_WINDOWS)
    assert failures(tmp_path, ["top"], ["top==1"]) == {"Windows on x86-64": "requirements.txt has no pin for colours"}
    assert "colours==2" in failures(tmp_path, ["top"], ["top==1", "colours==1"])["Windows on x86-64"]
