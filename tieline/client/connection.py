"""Requests to one node. Whatever goes wrong with one is a NodeError."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
import msgspec
import numpy as np
from pydantic import ValidationError

from tieline.model.errors import InputError
from tieline.service.settings import Seconds, Strict, Token, Url, input_error
from tieline.service.tls import Identity

JSON = "application/json"
# A node breaks a stream's silence this often.
_STREAM_SILENCE_SECONDS = 10.0
_QUOTED_CHARACTERS = 200

Answer = TypeVar("Answer")


class NodeError(Exception):
    """A request failed, and `detail` says why. `status` is the HTTP status, or None if no usable answer came."""

    def __init__(self, status: int | None, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail

    def __str__(self) -> str:
        return self.detail if self.status is None else f"{self.detail} (status {self.status})"


class _Arguments(Strict):
    url: Url
    token: Token | None
    timeout: Seconds
    run_timeout: Seconds


class Connection:
    def __init__(self, url: str, token: str | None, tls: Identity | None, timeout: float, run_timeout: float) -> None:
        try:
            _Arguments(url=url, token=token, timeout=timeout, run_timeout=run_timeout)
        except ValidationError as error:
            raise input_error("the client", error) from None
        if tls and httpx.URL(url).scheme != "https":
            raise InputError(f"the client: TLS files are of no use with {url}; use https")
        self.url, self.timeout, self.run_timeout = url.rstrip("/"), timeout, run_timeout
        headers = {"authorization": f"Bearer {token}"} if token else {}
        # A proxy named in the environment would be handed the token.
        self._http = httpx.Client(headers=headers, verify=tls.client() if tls else True, trust_env=False)

    def ask(
        self,
        method: str,
        path: str,
        read: Callable[[Any], Answer],
        body: bytes | None = None,
        *,
        media_type: str = JSON,
        query: dict[str, Any] | None = None,
        seconds: float | None = None,
    ) -> Answer:
        """What `read` makes of the answer's JSON."""
        headers = {} if body is None else {"content-type": media_type}
        with self._open(method, path, seconds or self.timeout, content=body, headers=headers, params=query) as response:
            content = response.read()
        with self._reading(path):
            return read(json.loads(content))

    def stream(self, path: str, read: Callable[[str, Any], Answer | None]) -> Iterator[Answer]:
        """What `read` makes of each server-sent event's name and JSON, unless that is None."""
        with self._open("GET", path, self.timeout + _STREAM_SILENCE_SECONDS) as response:
            if not response.headers.get("content-type", "").startswith("text/event-stream"):
                raise NodeError(None, f"the answer from {self.url}{path} is not a stream of events")
            frame: dict[str, str] = {}
            for line in response.iter_lines():
                if line:
                    name, _, value = line.partition(":")
                    frame[name] = value.strip()
                    continue
                with self._reading(path):
                    event = read(frame.get("event", ""), json.loads(frame["data"])) if "data" in frame else None
                if event is not None:
                    yield event
                frame = {}

    def close(self) -> None:
        self._http.close()

    @contextmanager
    def _open(self, method: str, path: str, seconds: float, **request: Any) -> Iterator[httpx.Response]:
        timeout = httpx.Timeout(seconds, connect=self.timeout)
        try:
            with self._http.stream(method, self.url + path, timeout=timeout, **request) as response:
                if not response.is_success:
                    raise NodeError(response.status_code, _detail(response))
                yield response
        except httpx.InvalidURL as error:
            raise InputError(f"the request to {self.url} cannot be made: {error}") from None
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise NodeError(None, f"the node at {self.url} cannot be reached: {error}") from error
        except httpx.TimeoutException as error:
            raise NodeError(None, f"the node at {self.url} was silent for {seconds:g} s") from error
        except (httpx.HTTPError, OSError) as error:
            # Under TLS 1.3 a refused certificate shows only as a connection that closes.
            hint = "if it is running, check that the scheme and the TLS files are its own"
            raise NodeError(None, f"the node at {self.url} broke off the connection ({error}); {hint}") from error

    @contextmanager
    def _reading(self, path: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, LookupError, AttributeError, msgspec.ValidationError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise NodeError(None, f"the answer from {self.url}{path} cannot be read: {cause}") from error


def segment(name: str) -> str:
    """A name as one part of a path. Dots are quoted too, or `..` would be resolved."""
    return quote(str(name), safe="").replace(".", "%2E")


def encode(content: object) -> bytes:
    """JSON that keeps NaN and infinity, so that the node judges the very value that was given."""
    try:
        return json.dumps(content, default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"the request cannot be sent: {error}") from None


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return math.nan if np.isnat(value) else str(value)
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"{value!r:.60} is not text, a number or a time")


def _detail(response: httpx.Response) -> str:
    """A proxy's error need not be a problem document."""
    response.read()
    try:
        return str(response.json()["detail"])
    except (ValueError, TypeError, KeyError):
        return response.text.strip()[:_QUOTED_CHARACTERS] or response.reason_phrase
