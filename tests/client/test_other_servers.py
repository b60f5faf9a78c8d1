"""The client against a later node, a proxy's errors, and no node at all."""

import json
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from fastapi import FastAPI, Response

import tieline
from tests.service.harness import served
from tieline import Client, NodeError
from tieline.service.listeners import listen, local_url
from tieline.simulation.meters import simulate

ALARM = {"kind": "later", "element": None, "message": "m", "state": "raised", "since": "2026-01-01T00:00:00Z"}


@pytest.fixture(scope="module")
def answering():
    app, answer = FastAPI(), {}
    app.get("/prefix/{path:path}")(lambda path: Response(**answer))

    @contextmanager
    def client(content, status_code=200, media_type="application/json"):
        text = content if isinstance(content, str) else json.dumps(content)
        answer.update(content=text, status_code=status_code, media_type=media_type)
        with Client(f"{url}/prefix/") as node:
            yield node

    with served(app) as url:
        yield client


@pytest.fixture(scope="module")
def document():
    grid = tieline.read_grid("ieee14")
    return tieline.estimate(grid, simulate(grid)).to_dict() | {"age_seconds": 1.5, "stale": True}


def with_more(value):
    if isinstance(value, dict):
        return {key: with_more(entry) for key, entry in value.items()} | {"later": [1]}
    return list(map(with_more, value)) if isinstance(value, list) else value


def test_later_keys_and_columns_are_left_out(answering, document):
    document = document | {"findings": [{"kind": "later", "element": None, "message": "m"}]}
    with answering(with_more(document)) as node:
        assert node.estimate().to_dict() == document


def test_empty_lists_and_a_null_objective_are_read(answering, document):
    with answering(document | {"objective": None, "buses": []}) as node:
        estimate = node.estimate()
    assert (np.isnan(estimate.objective), len(estimate.buses), estimate.buses.vm_pu.dtype) == (True, 0, float)


def test_later_events_and_comments_are_passed_over(answering):
    stream = f": hello\n\nevent: later\ndata: 1\n\nevent: alarm\ndata: {json.dumps(with_more(ALARM))}\n\nevent: cut"
    with answering(stream, media_type="text/event-stream") as node:
        assert [(event.kind, vars(event.alarms[0])) for event in node.events()] == [("alarm", ALARM)]


def test_an_answer_that_is_not_understood_is_an_error(answering, document):
    for content, words in [
        ("<html>", "cannot be read"),
        ([], "cannot be read"),
        (document | {"format": 2}, "format 2"),
        (document | {"stale": "no"}, "stale"),
        (document | {"buses": [{"id": "1"}]}, "lacks 'area'"),
    ]:
        with answering(content) as node, pytest.raises(NodeError, match=words):
            node.estimate()
    with answering("<html>") as node, pytest.raises(NodeError, match="not a stream"):
        next(node.events())


def test_a_proxys_error_keeps_its_status(answering):
    with answering("no upstream", 502) as node, pytest.raises(NodeError) as caught:
        node.ready()
    assert vars(pickle.loads(pickle.dumps(caught.value))) == {"status": 502, "detail": "no upstream"}
    with answering("", 503) as node:
        assert not node.ready()


def test_a_silent_node_and_an_absent_one_are_named():
    with listen("127.0.0.1", 0) as silent, Client(url := local_url(silent), timeout=0.1, run_timeout=0.2) as node:
        with pytest.raises(NodeError, match=rf"{url} was silent for 0\.1 s"):
            node.estimate()
        with pytest.raises(NodeError, match=r"silent for 0\.2 s"):
            node.run()
    with Client(url) as node, pytest.raises(NodeError, match=f"{url} cannot be reached") as caught:
        node.estimate()
    assert caught.value.status is None


def test_proxy_variables_are_ignored(answering, monkeypatch):
    with served(FastAPI()) as proxy:
        for name in "http_proxy", "HTTP_PROXY", "all_proxy":
            monkeypatch.setenv(name, proxy)
        for name in "no_proxy", "NO_PROXY":
            monkeypatch.delenv(name, raising=False)
        with answering({"alarms": []}) as node:
            assert node.alarms() == []
