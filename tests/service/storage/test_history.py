import asyncio
import math
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import tieline
from tieline.model.result import BusEstimates, Finding, Noise, Round
from tieline.service.storage.blobs import as_table, pack_columns, unpack_columns
from tieline.service.storage.database import Database, StorageError
from tieline.service.storage.history import History, Position, Published, Retention
from tieline.service.storage.recorder import MOST_WAITING, Recorder

ROOMY = Retention(1000, math.inf, math.inf)


@pytest.fixture(scope="module")
def result(grid, scan):
    return tieline.estimate(grid, scan, method="central")


@pytest.fixture
def database(tmp_path):
    with closing(Database(tmp_path / "node.db")) as database:
        yield database


def published(result, run, newest=True, age=0):
    return Published(replace(result, run=str(run)), [], newest, time.time() - age)


def runs(history):
    everything = {"after": Position(0, 0), "before": Position(2**62, 0), "limit": 1000, "bus": None}
    return [entry["run"] for entry in history.page(newest_first=False, **everything)[0]]


def test_a_result_comes_back_exactly_with_its_true_age(database, result):
    result = replace(result, objective=math.nan, findings=[Finding("dead", "a'\0\n\u00e9", "text")])
    stored = Published(result, [Round("step", 2, 90, math.inf, 0.5)], True, time.time() - 3600)
    History(database, ROOMY).add(stored)
    found = History(database, ROOMY).latest()
    assert (found.result.to_dict(), found.run_record()) == (result.to_dict(), stored.run_record())
    assert 3600 <= found.age_seconds < 4200


def test_a_result_keeps_its_noise_and_one_stored_without_has_the_stated(database, result):
    history = History(database, ROOMY)
    history.add(published(replace(result, noise=Noise(1.3, 0.017, 0.004)), 1))
    assert history.latest().result.noise == Noise(1.3, 0.017, 0.004)
    with database.write("history") as connection:
        connection.execute("UPDATE results SET summary = json_remove(summary, '$.noise')")
    assert history.latest().result.noise == Noise()
    [entry], _ = history.page(after=Position(0, 0), before=Position(2**62, 0), newest_first=True, limit=1, bus=None)
    assert entry["noise"] == {"meter_scale": 1.0, "admittance_share": 0.0, "timing_share": 0.0}


def test_a_run_published_twice_is_kept_once_and_a_slow_one_is_not_the_latest(database, result):
    history = History(database, ROOMY)
    for entry in published(result, "a"), published(replace(result, rounds=99), "a"), published(result, "slow", False):
        history.add(entry)
    assert runs(history) == ["a", "slow"]
    assert (history.latest().result.run, history.latest().result.rounds, history.find("b")) == ("a", 99, None)


def test_results_go_by_count_and_by_age_but_the_latest_estimate_stays(database, result):
    history = History(database, Retention(3, 100, math.inf))
    for run in range(5):
        history.add(published(result, run, age=200))
    assert runs(history) == ["2", "3", "4"]
    history.add(published(result, "slow", newest=False))
    assert runs(history) == ["4", "slow"]
    history.add(published(result, "new"))
    assert runs(history) == ["slow", "new"]


def test_the_file_stays_within_its_bytes(database, result):
    history = History(database, Retention(1000, math.inf, 200_000))
    for run in range(100):
        history.add(published(result, run))
    kept = runs(history)
    assert len(kept) > 10
    assert kept == [str(run) for run in range(100 - len(kept), 100)]
    database.close()
    assert database.size() < 200_000 + 3 * 4096  # a row and its index entries take whole pages


def test_a_table_opens_after_its_class_has_gained_or_lost_a_column(result):
    columns = result.buses.columns() | {"withdrawn": result.buses.vm_pu}
    del columns["q_mvar"]
    table = as_table(BusEstimates, unpack_columns(pack_columns(columns)))
    assert table.records() == result.buses.replace(q_mvar=np.nan).records()
    with pytest.raises(StorageError, match="damaged"):
        unpack_columns(pack_columns(columns)[:-1])


def test_the_last_results_wait_for_a_full_disk_and_the_rest_are_counted(database, result):
    async def record():
        recorder = Recorder(History(database, ROOMY))
        database._writer.execute("PRAGMA max_page_count = 1")
        for run in range(MOST_WAITING + 3):
            recorder.add(published(result, run))
        await recorder.settled()
        assert (runs(recorder.history), recorder.dropped, list(database.failures)) == ([], 3, ["history"])
        assert (await recorder.find("3")).result.run == "3"
        database._writer.execute("PRAGMA max_page_count = 10000")
        await recorder.close()
        assert (runs(recorder.history), database.failures) == ([str(run + 3) for run in range(MOST_WAITING)], {})

    asyncio.run(record())
