"""A Compose file that runs a deployment's folders in place, and answers at the addresses of `nodes.json`."""

import os
import sys
from pathlib import Path
from typing import Any

import yaml

from tieline.service.deployment.addresses import Address
from tieline.service.deployment.containers import DATA, IMAGE, OVERLAY, START_SECONDS, Container, probe_command
from tieline.service.probe import local_host
from tieline.service.settings import is_loopback

COMPOSE_FILE = "docker-compose.yml"
_HEADING = f"""\
# A container for each node. Build the image first, from the root of Tieline's source:
#
#   docker build -f services/Dockerfile -t {IMAGE} .
#
# TIELINE_IMAGE names another image, and TIELINE_USER another owner of the folders, as UID:GID.
"""


def write_compose(directory: Path, containers: list[Container]) -> None:
    document = {"services": {container.name: _service(container) for container in containers}}
    (directory / COMPOSE_FILE).write_bytes((_HEADING + yaml.safe_dump(document, sort_keys=False)).encode())


def _service(container: Container) -> dict[str, Any]:
    settings = container.settings
    # A published port reaches no loopback listener, and nodes with real addresses are on separate machines.
    bridged = is_loopback(settings.host) and (settings.tls or settings.allow_plain_http)
    overlay = OVERLAY if bridged else ()
    published = f"{Address(local_host(settings.host), settings.port)}:{settings.port}"
    return {
        "image": f"${{TIELINE_IMAGE:-{IMAGE}}}",
        "command": [*container.command, *overlay],
        "user": f"${{TIELINE_USER:-{_owner()}}}",
        "volumes": [f"./{container.name}:{DATA}"],
        **({"ports": [published]} if bridged else {"network_mode": "host"}),
        "restart": "unless-stopped",
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "healthcheck": {
            "test": ["CMD", *probe_command("readyz"), *overlay],
            "interval": "10s",
            "timeout": "10s",
            "start_period": f"{START_SECONDS}s",
        },
    }


def _owner() -> str:
    """Files on Windows have no such owner, so there it is the image's own user."""
    if sys.platform == "win32":
        return "10001:10001"
    return f"{os.getuid()}:{os.getgid()}"
