import shutil
from functools import cache

import pytest

from tests.promises.releases import RECORDS, RELEASES, in_history, write_with
from tests.promises.running import move_to_free_ports


@pytest.fixture(scope="session")
def written_by(tmp_path_factory):
    """Gives the folder that a release, taken from the history, has just filled."""

    @cache
    def written(version):
        if not in_history(version):
            pytest.skip(f"the commit of {version}, {RELEASES[version]}, is not in this checkout's history")
        write_with(version, folder := tmp_path_factory.mktemp("written"))
        return folder

    return written


@pytest.fixture(
    params=[
        *(pytest.param((version, True), id=f"{version}-record") for version in RELEASES),
        *(pytest.param((version, False), id=f"{version}-history", marks=pytest.mark.slow) for version in RELEASES),
    ]
)
def stored(request, written_by):
    """What a release wrote. Tests must not change it."""
    version, recorded = request.param
    return RECORDS / version if recorded else written_by(version)


@pytest.fixture
def copy_of(tmp_path):
    """Gives a copy of a site that can be started."""

    def copied(site):
        move_to_free_ports(copy := shutil.copytree(site, tmp_path / site.name))
        return copy

    return copied
