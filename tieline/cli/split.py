"""`tieline split`."""

from pathlib import Path
from typing import Annotated

import typer

from tieline.cli.arguments import AreasOption, GridArgument, LinksOption, load_grid
from tieline.cli.deploying import (
    AllowFaultsOption,
    CaKeyOption,
    CaOption,
    CertificatesOption,
    DiscloseOption,
    IntervalOption,
    OutOption,
)
from tieline.cli.printing import Column, counted, say, table
from tieline.model.errors import InputError

_FIRST_PORT = 8001


def split(
    grid: GridArgument,
    out: OutOption,
    measurements: Annotated[
        Path | None, typer.Argument(metavar="[MEASUREMENTS]", help="Readings to start with. Each goes to its own area.")
    ] = None,
    areas: AreasOption = None,
    coordinator: Annotated[bool, typer.Option("--coordinator", help="Add a coordinator.")] = False,
    links: LinksOption = "ties",
    disclose: DiscloseOption = "equivalent",
    interval: IntervalOption = None,
    allow_faults: AllowFaultsOption = False,
    port: Annotated[
        int | None,
        typer.Option(metavar="N", help=f"The first of a run of ports on loopback; {_FIRST_PORT} by default."),
    ] = None,
    address: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HOST:PORT", help="Where others reach a node. Give it for every node, or for none."),
    ] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Use mutual TLS, and make the certificates.")] = False,
    ca: CaOption = None,
    ca_key: CaKeyOption = None,
    certificates: CertificatesOption = None,
    allow_plain_http: Annotated[
        bool, typer.Option("--allow-plain-http", help="Do without TLS beyond loopback, as inside a VPN.")
    ] = False,
) -> None:
    """Write a private folder for each area's service, a Compose file and Kubernetes manifests."""
    from tieline.api import with_areas
    from tieline.formats import read_measurements
    from tieline.service.deployment import NODES_FILE, ports_from, write_deployment
    from tieline.service.deployment.addresses import named_addresses
    from tieline.service.deployment.certificates import Certificates

    if address and port is not None:
        raise InputError("--address gives each node its port, so leave out --port")
    source = Certificates(ca, ca_key, certificates)
    network = with_areas(load_grid(grid), areas)
    nodes = write_deployment(
        network,
        None if measurements is None else read_measurements(measurements, network),
        out,
        coordinator=coordinator,
        addresses=named_addresses(address) if address else ports_from(_FIRST_PORT if port is None else port),
        links=links,
        containers=True,
        disclose=disclose,
        interval_seconds=interval,
        allow_faults=allow_faults,
        allow_plain_http=allow_plain_http,
        tls=source if tls or ca else None,
    )
    folders = Column("Folder", [out / entry.folder for entry in nodes.values()])
    say(table([Column("Node", nodes), folders, Column("URL", [entry.url for entry in nodes.values()])]))
    say(f"\nWrote {counted(len(nodes), 'node')}. The operators' tokens are in {out / NODES_FILE}.")
