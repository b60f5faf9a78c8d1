"""What a Compose file and Kubernetes manifests share: a node's folder, mounted at /data of the project's image.

In a container's own network a node listens on every interface, and its peers go by their folders' names. The
overlay says only that, so that `node.toml` stays the one place for all other settings.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tieline.model.area import COORDINATOR
from tieline.service.deployment.addresses import Address
from tieline.service.deployment.certificates import FILES
from tieline.service.deployment.files import settings_text, write_private
from tieline.service.probe import EVERY_INTERFACE
from tieline.service.settings import Settings, read_settings

IMAGE = "tieline"
DATA = "/data"
OVERLAY_FILE = "container.toml"
OVERLAY = "--overlay", OVERLAY_FILE
# On another processor than the image's, the kernels are compiled again before a node is ready.
START_SECONDS = 600


@dataclass(frozen=True)
class Container:
    """A node, and its peers, by the names of their folders. `settings` are without the overlay."""

    name: str
    settings: Settings
    peers: list[str]

    @property
    def command(self) -> list[str]:
        return ["tieline-coordinator" if self.settings.name == COORDINATOR else "tieline-area", DATA]


def probe_command(route: str) -> list[str]:
    return ["python", "-m", "tieline.service.probe", route, DATA]


def write_overlays(directory: Path, folders: Mapping[str, str], certified: bool) -> list[Container]:
    settings = {name: read_settings(directory / folder) for name, folder in folders.items()}
    urls = {name: Address(folder, settings[name].port).url(certified) for name, folder in folders.items()}
    containers = []
    for name, folder in folders.items():
        peers = settings[name].peers
        overlay: dict[str, Any] = {"format": 1, "host": EVERY_INTERFACE, "peers": {p: {"url": urls[p]} for p in peers}}
        if certified and not settings[name].tls:
            overlay["tls"] = FILES.model_dump()
        write_private(directory / folder / OVERLAY_FILE, settings_text(overlay))
        containers.append(Container(folder, settings[name], [folders[peer] for peer in peers]))
    return containers
