"""A node's folder: `node.toml`, which users edit, and `secrets.toml`, which only its owner may read."""

import hmac
import ipaddress
import math
import ssl
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import httpx
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from tieline.mesh.http import Endpoint
from tieline.model.errors import InputError
from tieline.model.methods import Disclosure, Method
from tieline.model.options import COARSEST_RESOLUTION, NODE_RESOLUTION, Options
from tieline.service.tls import Identity

SETTINGS_FILE = "node.toml"
SECRETS_FILE = "secrets.toml"
LOOPBACK = "127.0.0.1"
LAST_PORT = 65535


def _checked_url(text: str) -> str:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL as error:
        raise ValueError(str(error)) from None
    usable = url.scheme in ("http", "https") and url.host and 0 < (url.port or 80) <= LAST_PORT
    if not usable or url.userinfo or "?" in text or "#" in text:
        raise ValueError("must be an address like http://127.0.0.1:8001")
    return text


def _checked_options(given: dict[str, Any]) -> dict[str, Any]:
    Options.of(**given)
    return given


Url = Annotated[str, AfterValidator(_checked_url)]
Token = Annotated[str, Field(pattern=r"^[A-Za-z0-9._~+/=-]{16,}$")]
FileName = Annotated[str, Field(pattern=r"^[^\x00]+$")]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Model = TypeVar("Model", bound=BaseModel)


class Strict(BaseModel):
    """Input in which a misspelt key or a value of the wrong type is an error."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Peer(Strict):
    """`ca` is the peer's authority, where that is not this node's."""

    url: Url
    ca: FileName | None = None


class Tls(Strict):
    ca: FileName
    certificate: FileName
    key: FileName

    def within(self, folder: Path) -> Identity:
        return Identity(folder / self.ca, folder / self.certificate, folder / self.key)


class Settings(Strict):
    """`node.toml`. Only an area has the files `area` and `measurements`. `roster` names every area."""

    format: Literal[1]
    name: str = Field(min_length=1)
    host: str = Field(default=LOOPBACK, min_length=1)
    port: int = Field(ge=1, le=LAST_PORT)
    interval_seconds: Seconds | None = None
    stale_seconds: Seconds | None = None
    reading_seconds: Seconds | None = None
    skew_seconds: Seconds = 10.0
    link_seconds: Seconds = 3.0
    run_seconds: Seconds = 120.0
    allow_faults: bool = False
    allow_plain_http: bool = False
    disclose: Disclosure = "equivalent"
    resolution: float = Field(default=NODE_RESOLUTION, ge=0, le=COARSEST_RESOLUTION)
    methods: Annotated[list[Method], Field(min_length=1)] | None = None
    area: FileName | None = None
    measurements: FileName | None = None
    database: FileName = "node.db"
    history_runs: int = Field(default=100_000, ge=1)
    history_days: float = Field(default=30.0, gt=0)
    history_megabytes: float = Field(default=1000.0, gt=0)
    log_level: Literal["debug", "info", "warning", "error"] | None = None
    roster: list[str] = []
    options: Annotated[dict[str, Any], AfterValidator(_checked_options)] | None = None
    tls: Tls | None = None
    peers: dict[str, Peer] = {}

    @property
    def estimate_lifetime(self) -> float:
        """The age at which an estimate is stale."""
        return self.stale_seconds or (max(5.0, 3 * self.interval_seconds) if self.interval_seconds else 60.0)

    @property
    def reading_lifetime(self) -> float:
        """The age at which a reading is no longer used. Readings age out only under timed scans."""
        return (self.reading_seconds or max(60.0, 5 * self.interval_seconds)) if self.interval_seconds else math.inf


class Secrets(Strict):
    """`secrets.toml`. Both ends of a link hold the same token for it."""

    format: Literal[1]
    operator: Token = Field(repr=False)
    reader: Token | None = Field(default=None, repr=False)
    links: dict[str, Token] = Field(default={}, repr=False)

    @property
    def noise_key(self) -> bytes:
        """The same after a restart, since noise that is drawn anew averages away. No peer holds what it comes from."""
        return hmac.digest(self.operator.encode(), b"tieline noise", "sha256")


@dataclass(frozen=True)
class NodeFolder:
    """All that a node is told when it starts. `tls` is what its listener speaks, or None for plain HTTP."""

    path: Path
    settings: Settings
    secrets: Secrets
    peers: dict[str, Endpoint]
    tls: ssl.SSLContext | None


def read_folder(path: Path, overlay: str | None = None) -> NodeFolder:
    """`overlay` names a file in the folder whose keys take the place of those in `node.toml`."""
    settings = read_settings(path, overlay)
    secrets = read_file(path / SECRETS_FILE, Secrets, tomllib.loads)
    if problems := list(_unsafe_settings(settings)):
        raise InputError.listing(str(path / SETTINGS_FILE), problems)
    if missing := [name for name in settings.peers if name not in secrets.links]:
        raise InputError.listing(
            str(path / SECRETS_FILE), [f"links has no token for the peer {name!r}" for name in missing]
        )
    tokens = [secrets.operator, secrets.reader, *secrets.links.values()]
    if len(set(tokens)) < len(tokens):
        raise InputError(f"{path / SECRETS_FILE}: tokens tell callers apart, so no two may be the same")
    server, clients = None, {}
    if settings.tls:
        identity = settings.tls.within(path)
        identity.check()
        authorities = {peer.ca: path / (peer.ca or settings.tls.ca) for peer in settings.peers.values()}
        server = identity.server(authorities.values())
        clients = {name: identity.client(ca) for name, ca in authorities.items()}
    peers = {
        name: Endpoint(peer.url, secrets.links[name], clients.get(peer.ca)) for name, peer in settings.peers.items()
    }
    return NodeFolder(path, settings, secrets, peers, server)


def read_settings(path: Path, overlay: str | None = None) -> Settings:
    settings = read_file(path / SETTINGS_FILE, Settings, tomllib.loads)
    if overlay is None:
        return settings
    return read_file(path / overlay, Settings, lambda text: _overlaid(settings.model_dump(), tomllib.loads(text)))


def is_loopback(host: str) -> bool:
    """Other names are not looked up, since what they stand for can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _overlaid(under: object, over: object) -> object:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _overlaid(under.get(key), value) for key, value in over.items()}
    return over


def _unsafe_settings(settings: Settings) -> Iterator[str]:
    remedy = "or set allow_plain_http = true if something else protects the network"
    if not (settings.tls or settings.allow_plain_http or is_loopback(settings.host)):
        yield f"host {settings.host!r} is beyond loopback, where a node needs TLS; add [tls], {remedy}"
    for name, peer in settings.peers.items():
        url = httpx.URL(peer.url)
        if name == settings.name:
            yield f"node {name!r} cannot be its own peer"
        if not (url.scheme == "https" or settings.allow_plain_http or is_loopback(url.host)):
            yield f"peer {name!r} is beyond loopback, where http would expose the link's token; use https, {remedy}"
        if peer.ca and not settings.tls:
            yield f"peer {name!r} has a ca, which needs [tls]"


def read_file(path: Path, model: type[Model], parse: Callable[[str], object]) -> Model:
    """Read a file of settings, or raise one InputError for all that is wrong in it."""
    try:
        return model.model_validate(parse(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValidationError as error:
        raise input_error(str(path), error) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def input_error(source: str, error: ValidationError) -> InputError:
    """Name each wrong key, but not its value, which may be a secret."""
    problems = []
    for entry in error.errors():
        key = ".".join(part if part.isidentifier() else repr(part) for part in map(str, entry["loc"]))
        cause = "unknown key" if entry["type"] == "extra_forbidden" else entry["msg"]
        problems.append(f"{key}: {cause.removeprefix('Value error, ')}" if key else cause)
    return InputError.listing(source, problems)
