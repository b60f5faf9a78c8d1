"""Every node's folder at once, by someone who holds the whole grid."""

from pathlib import Path
from typing import Any

from tieline.mesh.http import Endpoint
from tieline.mesh.resolver import LOCALHOST
from tieline.mesh.routing import link_graph
from tieline.model.area import COORDINATOR, Area, split_grid
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.options import LinkGraph
from tieline.service.deployment.addresses import Addresses, folder_names
from tieline.service.deployment.certificates import Certificates
from tieline.service.deployment.compose import write_compose
from tieline.service.deployment.containers import write_overlays
from tieline.service.deployment.files import staged
from tieline.service.deployment.folders import Terms, new_token, write_folder
from tieline.service.deployment.kubernetes import write_manifests
from tieline.service.deployment.nodes import Entry, read_nodes, write_nodes
from tieline.service.settings import is_loopback


def write_deployment(
    grid: Grid,
    scan: Measurements | None,
    directory: Path,
    *,
    coordinator: bool,
    addresses: Addresses,
    links: LinkGraph = "ties",
    containers: bool = False,
    **settings: Any,
) -> dict[str, Entry]:
    """Write every node's folder and `nodes.json`, or nothing. Whatever is in `directory` stays as it is.

    `settings` are the fields of `Terms`. `containers` adds a Compose file and Kubernetes manifests.
    """
    terms, areas = Terms(**settings), split_grid(grid)
    peers = link_graph(areas, coordinator, links)
    folders = folder_names(peers)
    address = dict(zip(peers, addresses(folders), strict=True))
    exposed = [place for place in address.values() if not (is_loopback(place.host) and is_loopback(place.listen))]
    if exposed and not (terms.tls or terms.allow_plain_http):
        raise InputError(
            f"{exposed[0]} is beyond loopback, where a node needs TLS; "
            "add --tls, or --allow-plain-http if something else protects the network"
        )
    # In a cluster every node is beyond loopback, so it needs a certificate even if it has no use for one here.
    certificates = terms.tls or (Certificates() if containers and not terms.allow_plain_http else None)
    tokens = {frozenset((name, peer)): new_token() for name in peers for peer in peers[name]}

    with staged(directory) as staging:
        nodes = {}
        for name, folder in folders.items():
            linked = {
                peer: Endpoint(address[peer].url(terms.tls is not None), tokens[frozenset((name, peer))])
                for peer in peers[name]
            }
            area = Area.empty() if name == COORDINATOR else areas[name]
            nodes[name] = write_folder(staging / folder, area, scan, address[name], list(areas), linked, terms)
        write_nodes(staging, nodes)
        if certificates:
            hosts = {folder: [address[name].host] for name, folder in folders.items()}
            if containers:
                hosts = {folder: [*own, folder, "localhost", *LOCALHOST] for folder, own in hosts.items()}
            certificates.write(staging, hosts)
        if containers:
            located = write_overlays(staging, folders, certified=certificates is not None)
            write_compose(staging, located)
            write_manifests(staging, located)
    return read_nodes(directory)
