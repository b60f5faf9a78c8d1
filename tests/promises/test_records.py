"""A record is what its release writes, and nothing of the machine that made it."""

import re
import sqlite3
from contextlib import closing

import pytest

from tests.promises import files
from tests.promises.comparison import COURSE, TOLERANCE, assert_none, broken_promises, losses
from tests.promises.releases import RECORDS, RELEASES, recorded_files
from tests.promises.running import read_json

pytestmark = pytest.mark.xdist_group("promises")


def layout(database):
    with closing(sqlite3.connect(f"{database.as_uri()}?immutable=1", uri=True)) as connection:
        return connection.execute("SELECT sql, user_version FROM sqlite_master, pragma_user_version").fetchall()


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_a_record_is_true_to_its_release(version, written_by):
    record, fresh = RECORDS / version, written_by(version)
    assert recorded_files(record) == recorded_files(fresh)
    problems = files.lost_results(record / "results", fresh / "results")
    for name in recorded_files(record):
        ours, theirs = record / name, fresh / name
        if name.startswith("surface/"):
            problems += broken_promises(read_json(ours), read_json(theirs))
            problems += broken_promises(read_json(theirs), read_json(ours))
        elif name.startswith("read/") or ours.name in ("area.json", "grid.json", "converted.json"):
            free = COURSE | {"port", "url", "runs"}
            problems += losses(read_json(ours), read_json(theirs), name, free, TOLERANCE)
            problems += losses(read_json(theirs), read_json(ours), name, free, TOLERANCE)
        elif name.endswith(".db"):
            assert layout(ours) == layout(theirs), name
    assert_none(problems)


def test_the_records_are_those_of_the_releases_and_hold_no_key_or_path():
    assert {folder.name for folder in RECORDS.iterdir()} == set(RELEASES)
    forbidden = re.compile(rb"PRIVATE KEY|(?<![\w/+])/(tmp|home|root|Users|var)/")
    assert [file for file in RECORDS.rglob("*") if file.is_file() and forbidden.search(file.read_bytes())] == []
