"""A method for each thing that an operator does with a node."""

import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

from msgspec import convert

from tieline.client import answers
from tieline.client.answers import Alarm, Estimate, Event, FinishedRun, Link, PastSummary, Receipt
from tieline.client.connection import JSON, Connection, NodeError, encode, segment
from tieline.formats import measurement_records
from tieline.formats.files import FilePath, read_bytes
from tieline.model.errors import InputError
from tieline.model.measurements import Measurements
from tieline.model.result import Result, Round
from tieline.service.deployment import NODES_FILE, read_nodes
from tieline.service.tls import Identity

_TIMEOUT = 30.0
_RUN_TIMEOUT = 150.0  # beyond a node's default deadline, so that its own account of a late run arrives
_PAGE = 500


class Client:
    """Calls one node. A request that fails raises NodeError, and is never repeated.

    `ca`, `certificate` and `key` are the files for mutual TLS. `timeout` is the longest silence, in seconds, and
    `run_timeout` that in a run.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        ca: FilePath | None = None,
        certificate: FilePath | None = None,
        key: FilePath | None = None,
        timeout: float = _TIMEOUT,
        run_timeout: float = _RUN_TIMEOUT,
    ) -> None:
        files = [Path(file) for file in (ca, certificate, key) if file is not None]
        if len(files) not in (0, 3):
            raise InputError("the client: mutual TLS needs all three of ca, certificate and key")
        self._node = Connection(url, token, Identity(*files) if files else None, timeout, run_timeout)

    @classmethod
    def from_deployment(
        cls, path: FilePath, name: str, *, timeout: float = _TIMEOUT, run_timeout: float = _RUN_TIMEOUT
    ) -> Self:
        """The operator's client of a node in a `nodes.json`. `path` is that file or its directory."""
        directory = Path(path).parent if Path(path).name == NODES_FILE else Path(path)
        nodes = read_nodes(directory)
        if (entry := nodes.get(name)) is None:
            raise InputError(f"{directory / NODES_FILE}: there is no node {name!r}; the nodes are {list(nodes)}")
        files = entry.tls.model_dump() if entry.tls else {}
        return cls(entry.url, entry.token, **files, timeout=timeout, run_timeout=run_timeout)

    def ready(self) -> bool:
        """Whether the node has loaded its kernels."""
        try:
            return self._node.ask("GET", "/readyz", lambda probe: bool(probe["status"] == "ready"))
        except NodeError as error:
            if error.status != 503:
                raise
            return False

    def send(self, scan: Measurements | FilePath | Iterable[Mapping[str, Any]], *, replace: bool = False) -> Receipt:
        """Add or update the area's meters by id, or `replace` them all. A file is CSV unless it ends in `.json`."""
        if isinstance(scan, str | os.PathLike):
            body, media_type = read_bytes(scan), JSON if Path(scan).suffix.lower() == ".json" else "text/csv"
        else:
            body, media_type = encode(_records(scan)), JSON
        method = "PUT" if replace else "POST"
        return self._node.ask(
            method, "/v1/measurements", lambda found: convert(found, Receipt), body, media_type=media_type
        )

    def readings(self) -> list[dict[str, Any]]:
        """The readings that the area holds, as records that `send` takes."""
        return self._node.ask("GET", "/v1/measurements", lambda found: convert(found, list[dict[str, Any]]))

    def run(self, **options: Any) -> FinishedRun:
        """Estimate across all the areas that can be reached, and return once each has published."""
        read = partial(answers.read_summary, kind=FinishedRun)
        body, query = encode(options), {"findings": True}
        return self._node.ask("POST", "/v1/runs", read, body, query=query, seconds=self._node.run_timeout)

    def estimate(self) -> Estimate:
        """The node's latest result, with `age_seconds` and `stale`. Before the first, the status is 404."""
        return self._node.ask("GET", "/v1/estimate", answers.read_estimate)

    def result(self, run: str) -> Result:
        """The node's result of a past run."""
        return self._node.ask("GET", f"/v1/estimates/{segment(run)}", answers.read_result)

    def rounds(self, run: str) -> list[Round]:
        """A past run's convergence and traffic."""
        return self._node.ask("GET", f"/v1/runs/{segment(run)}", lambda found: convert(found["by_round"], list[Round]))

    def history(
        self,
        *,
        since: datetime | str | None = None,
        until: datetime | str | None = None,
        order: Literal["newest", "oldest"] = "newest",
        bus: str | None = None,
    ) -> Iterator[PastSummary]:
        """Past runs by the time of their start, fetched as they are needed. A time with no zone is in UTC."""
        given = {"since": since, "until": until, "order": order, "bus": bus, "limit": _PAGE}
        query = {
            name: value.isoformat() if isinstance(value, datetime) else value
            for name, value in given.items()
            if value is not None
        }
        while True:
            entries, cursor = self._node.ask("GET", "/v1/estimates", answers.read_page, query=query)
            yield from entries
            if cursor is None:
                return
            query["cursor"] = cursor

    def links(self) -> dict[str, Link]:
        """The node's links, by peer."""
        links = self._node.ask("GET", "/v1/links", lambda found: convert(found["links"], list[Link]))
        return {link.peer: link for link in links}

    def set_fault(self, peer: str, *, down: bool = False, loss: float = 0.0, delay_ms: float = 0.0) -> Link:
        """Replace the fault on the link to a peer. With the peer alone, heal it."""
        fault = encode({"down": down, "loss": loss, "delay_ms": delay_ms})
        return self._node.ask("PUT", f"/v1/links/{segment(peer)}", lambda found: convert(found, Link), fault)

    def alarms(self) -> list[Alarm]:
        """The alarms that stand, oldest first."""
        return self._node.ask("GET", "/v1/alarms", lambda found: convert(found["alarms"], list[Alarm]))

    def events(self) -> Iterator[Event]:
        """A `status` at once, then each `estimate` and `alarm`, until the node ends the stream."""
        return self._node.stream("/v1/events", answers.read_event)

    def close(self) -> None:
        self._node.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client of {self._node.url}>"


def _records(scan: object) -> list[dict[str, Any]]:
    if isinstance(scan, Measurements):
        return measurement_records(scan)
    if isinstance(scan, Iterable) and not isinstance(scan, Mapping | bytes):
        records = list(scan)
        if all(isinstance(record, Mapping) for record in records):
            return list(map(dict, records))
    raise InputError("expected Measurements, the name of a file, or a list of dictionaries")
