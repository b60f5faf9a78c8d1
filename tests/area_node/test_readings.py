import hashlib
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from area_node import readings as module
from area_node.readings import Readings, Receipt, TooManyError
from tieline.formats import measurement_records, read_grid
from tieline.model.area import split_grid
from tieline.model.measurements import Measurements
from tieline.service.storage.database import Database

GRID = read_grid("ieee14").with_areas(["a"] * 5 + ["b"] * 9)
AREA = split_grid(GRID)["a"]


@pytest.fixture
def started(tmp_path):
    @contextmanager
    def start(area=AREA, file=None):
        with closing(Database(tmp_path / "node.db")) as database:
            readings = Readings(area, database, 10)
            readings.take_file(file or volts(), "the file")
            yield readings

    return start


def volts(time=np.nan, bus="1", **values):
    return Measurements.of(id=list(values), kind="vm", bus=bus, value=list(values.values()), sigma=1, time=time)


def values(readings):
    return dict(zip(readings.snapshot().id, readings.snapshot().value, strict=True))


def test_readings_are_stamped_on_arrival_and_a_snapshot_stays_as_it_was(started):
    with started() as readings:
        before = time.time()
        readings.update(volts([5.0, np.nan], a=1, b=1), "test")
        first = readings.snapshot()
        assert first.time[0] == 5.0
        assert before <= first.time[1] <= time.time()
        assert readings.snapshot() is first
        readings.update(volts(b=3, a=2), "test")
        assert (first.value.tolist(), readings.snapshot().value.tolist()) == ([1, 1], [2, 3])
        assert readings.snapshot().plan == first.plan


def test_only_a_replacement_overwrites_a_newer_reading(started):
    with started() as readings:
        readings.update(volts(100, a=1, b=1, c=1), "test")
        assert readings.update(volts([99, 100, 101], a=2, b=2, c=2), "test") == Receipt(2, 3, 1, 0)
        assert values(readings) == {"a": 1, "b": 2, "c": 2}
        readings.replace(volts(50, a=3), "test")
        assert values(readings) == {"a": 3}


def test_a_reading_from_the_future_neither_lives_for_ever_nor_blocks_its_meter(started, monkeypatch):
    with started() as readings:
        now = time.time()
        assert readings.update(volts([now + 1e6, now + 9], far=1, near=1), "test") == Receipt(2, 2, 0, 1)
        assert readings.snapshot().time[0] <= time.time()
        assert readings.update(volts(far=2, near=2), "test") == Receipt(2, 2, 0, 0)
        monkeypatch.setattr(module.time, "time", lambda: now - 3600)
        assert readings.update(volts(now - 3600, far=3), "test") == Receipt(1, 2, 0, 0)


def test_every_change_is_there_after_a_restart(started):
    generator, expected = np.random.default_rng(0), {}
    for _ in range(20):
        with started() as readings:
            assert values(readings) == expected
            sent = {name: generator.random() for name in generator.permutation(["a", "b\0", "\u00e9", "d"])[:2]}
            whole = generator.random() < 0.3
            (readings.replace if whole else readings.update)(volts(**sent), "test")
            expected = sent if whole else expected | sent
            records = measurement_records(readings.snapshot())
    with started() as readings:
        assert measurement_records(readings.snapshot()) == records


def test_the_file_counts_again_only_when_edited_and_never_displaces_an_upload(started, caplog):
    with started(file=volts(a=1, b=1, c=1)) as readings:
        readings.update(volts(b=2, d=2), "test")
        records = measurement_records(readings.snapshot())
    with started(file=volts(a=1, b=1, c=1)) as readings:
        assert (measurement_records(readings.snapshot()), caplog.text) == (records, "")
    with started(file=volts(a=3, b=3, e=3)) as readings:
        assert values(readings) == {"a": 3, "b": 2, "d": 2, "e": 3}
        assert "the file has changed: 2 readings are taken, and 1 give way" in caplog.text
        readings.replace(volts(), "test")
    with started(file=volts(a=3, b=3, e=3)) as readings:
        assert values(readings) == {}


def test_meters_that_an_edited_model_has_no_place_for_are_set_aside_with_an_alarm(started):
    flow = Measurements.of(id=["flow"], kind="p", bus="1", branch="1", value=1, sigma=1)
    with started() as readings:
        readings.update(Measurements.concatenate([volts(bus=["1", "5", "5"], a=1, moved=1, b=1), flow]), "test")
    smaller = replace(GRID, branches=GRID.branches.take(GRID.branches.id != "1"))
    with started(split_grid(smaller.with_areas(["a"] * 4 + ["b"] * 10))["a"]) as readings:
        readings.update(volts(b=2), "test")
        assert values(readings) == {"a": 1, "b": 2}
        [alarm] = readings.conditions()
        assert (alarm.kind, alarm.message.endswith(": moved, flow")) == ("misfit_meters", True)
    with started() as readings:
        assert (values(readings), list(readings.conditions())) == ({"a": 1, "moved": 1, "b": 2, "flow": 1}, [])


def test_additions_cannot_grow_an_area_without_limit(started, monkeypatch):
    monkeypatch.setattr(module, "MOST_METERS", 2)
    with started() as readings:
        readings.update(volts(a=1, b=1), "test")
        with pytest.raises(TooManyError, match="3 meters"):
            readings.update(volts(a=2, c=2), "test")
        assert values(readings) == {"a": 1, "b": 1}


def test_a_source_goes_with_its_reading_and_is_there_after_a_restart(started):
    with started() as readings:
        readings.update(volts(a=1, b=1, c=1).replace(source="main"), "test")
        readings.update(volts(a=2, b=2, c=2).replace(source=["main", "spare", ""]), "test")
    with started() as readings:
        assert readings.snapshot().source.tolist() == ["main", "spare", ""]


def test_a_file_without_sources_has_the_digest_that_release_0_1_0_stored():
    """Otherwise an upgrade would take the file for edited, and bring back the meters that a PUT had removed."""
    assert volts(a=1).plan == hashlib.sha256(b"\0\1".join([b"a", b"vm", b"1", b"", b""])).digest()
