"""`nodes.json`: all that an operator's tool needs to call each node."""

import json
from collections.abc import Mapping
from pathlib import Path

from pydantic import Field, RootModel

from tieline.mesh.http import Endpoint
from tieline.model.errors import InputError
from tieline.service.deployment.files import write_private
from tieline.service.settings import FileName, Strict, Tls, Token, Url, read_file

NODES_FILE = "nodes.json"


class Entry(Strict):
    """A node in `nodes.json`. `token` is its operator's, and so are the certificate and key of `tls`."""

    folder: FileName
    url: Url
    token: Token = Field(repr=False)
    read_token: Token | None = Field(default=None, repr=False)
    tls: Tls | None = None

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.url, self.token, self.tls.within(Path()).client() if self.tls else None)


def read_nodes(directory: Path) -> dict[str, Entry]:
    """With TLS files that can be opened from anywhere. In the file they are relative to `directory`."""
    nodes = read_file(directory / NODES_FILE, RootModel[dict[str, Entry]], json.loads).root
    if not nodes:
        raise InputError(f"{directory / NODES_FILE}: there are no nodes")
    for name, entry in nodes.items():
        if entry.tls:
            files = {key: str(directory.absolute() / file) for key, file in entry.tls.model_dump().items()}
            nodes[name] = entry.model_copy(update={"tls": Tls(**files)})
    return nodes


def write_nodes(directory: Path, nodes: Mapping[str, Entry]) -> None:
    listing = {name: entry.model_dump(exclude_none=True) for name, entry in nodes.items()}
    write_private(directory / NODES_FILE, json.dumps(listing, indent=2, ensure_ascii=False) + "\n")
