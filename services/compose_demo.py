"""The two containers of docker-compose.yml that are not nodes.

`setup VOLUMES` fills a volume for each node, and one for the page, at the first start. `page FOLDER` runs the
field and the demo's page.
"""

import argparse
import shutil
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from tieline.console.demo.app import demo_app
from tieline.formats import read_grid
from tieline.model.errors import InputError
from tieline.service.deployment import NODES_FILE, Address, read_nodes, write_deployment
from tieline.service.deployment.certificates import FILES, OPERATOR, Certificates
from tieline.service.listeners import listen
from tieline.service.probe import EVERY_INTERFACE
from tieline.service.server import serve, until_stopped
from tieline.simulation.field import Field

CASE = "ieee14"
PORT = 8000


def setup(volumes: Path) -> None:
    # The list of nodes is written last, so a start that was cut short is begun again.
    listing = volumes / "demo" / NODES_FILE
    if listing.exists():
        if all(_is_certified(volumes / node.folder) for node in read_nodes(listing.parent).values()):
            print("The nodes keep their folders and tokens.")
            return
        listing.unlink()
    with tempfile.TemporaryDirectory(dir=listing.parent) as temporary:
        staging = Path(temporary)
        nodes = write_deployment(
            read_grid(CASE),
            None,
            staging,
            coordinator=True,
            addresses=_service_addresses,
            disclose="everything",
            allow_faults=True,
            tls=Certificates(),
        )
        for node in nodes.values():
            shutil.copytree(staging / node.folder, volumes / node.folder, dirs_exist_ok=True)
        shutil.copytree(staging / OPERATOR, listing.parent / OPERATOR, dirs_exist_ok=True)
        (staging / NODES_FILE).rename(listing)
    print(f"Made folders, tokens and certificates for {len(nodes)} nodes.")


def page(folder: Path) -> None:
    with until_stopped(), listen(EVERY_INTERFACE, PORT) as listeners:
        app = demo_app(Field(read_grid(CASE)), read_nodes(folder), partial(print, flush=True))
        print(f"The demo's page is at http://127.0.0.1:{PORT}", flush=True)
        serve(app, listeners)


def _is_certified(folder: Path) -> bool:
    """The authority's key is not kept, so certificates that have expired are made anew with everything else."""
    try:
        FILES.within(folder).check()
    except InputError:
        return False
    return True


def _service_addresses(folders: Mapping[str, str]) -> list[Address]:
    """Each service in the Compose file is named after its node's folder."""
    return [Address(folder, PORT, listen=EVERY_INTERFACE) for folder in folders.values()]


if __name__ == "__main__":
    jobs = {"setup": setup, "page": page}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    jobs[arguments.job](arguments.folder)
