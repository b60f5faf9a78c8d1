"""One node's folder."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w
from pydantic import ValidationError

from tieline.formats import write_area, write_measurements
from tieline.mesh.http import Endpoint
from tieline.model.area import COORDINATOR, Area
from tieline.model.measurements import Measurements
from tieline.model.methods import Disclosure
from tieline.service.deployment.addresses import Address
from tieline.service.deployment.certificates import FILES, OPERATOR_FILES, Certificates
from tieline.service.deployment.files import settings_text, write_private
from tieline.service.deployment.nodes import Entry
from tieline.service.settings import SECRETS_FILE, SETTINGS_FILE, Peer, Secrets, Settings, input_error


@dataclass(frozen=True)
class Terms:
    """What every node of a deployment is told alike."""

    disclose: Disclosure = "equivalent"
    interval_seconds: float | None = None
    allow_faults: bool = False
    allow_plain_http: bool = False
    tls: Certificates | None = None


def new_token() -> str:
    return secrets.token_hex(24)


def write_folder(
    folder: Path,
    area: Area,
    scan: Measurements | None,
    address: Address,
    roster: Sequence[str],
    peers: Mapping[str, Endpoint],
    terms: Terms,
) -> Entry:
    """Everything but the certificates. Of `scan` it takes only the area's own meters."""
    own = scan.take(area.own_meters(scan)) if scan is not None else None
    try:
        settings = Settings(
            format=1,
            name=area.name,
            host=address.listen,
            port=address.port,
            interval_seconds=terms.interval_seconds,
            allow_faults=terms.allow_faults,
            allow_plain_http=terms.allow_plain_http,
            disclose=terms.disclose,
            area=None if area.name == COORDINATOR else "area.json",
            measurements="measurements.csv" if own is not None and len(own) else None,
            roster=list(roster),
            tls=FILES if terms.tls else None,
            peers={name: Peer(url=peer.url) for name, peer in peers.items()},
        )
    except ValidationError as error:
        raise input_error(f"node {area.name!r}", error) from None
    links = {name: peer.token for name, peer in peers.items()}
    tokens = Secrets(format=1, operator=new_token(), reader=new_token(), links=links)

    folder.mkdir(mode=0o700)
    write_private(folder / SETTINGS_FILE, settings_text(settings.model_dump(exclude_none=True)))
    write_private(folder / SECRETS_FILE, tomli_w.dumps(tokens.model_dump()))
    if settings.area:
        write_area(area, folder / settings.area)
    if settings.measurements and own is not None:
        write_measurements(own, folder / settings.measurements)
    return Entry(
        folder=folder.name,
        url=address.url(terms.tls is not None),
        token=tokens.operator,
        read_token=tokens.reader,
        tls=OPERATOR_FILES if terms.tls else None,
    )
