"""New certificates under the same authority, so that nodes can take them up one at a time."""

import tempfile
from datetime import datetime
from pathlib import Path

from cryptography import x509

from tieline.formats.files import rename, write_text
from tieline.model.errors import InputError
from tieline.service.deployment.certificates import AUTHORITY_KEY, FILES, OPERATOR, Certificates
from tieline.service.deployment.kubernetes import MANIFESTS, secret_file, secret_text
from tieline.service.deployment.nodes import read_nodes
from tieline.service.tls import read_certificates


def renew_certificates(directory: Path, ca_key: Path | None = None, ready_made: Path | None = None) -> datetime:
    """Give each node and the operator a new certificate and key, and return when the first will expire."""
    folders = [entry.folder for entry in read_nodes(directory).values()]
    ca = directory / OPERATOR / FILES.ca
    if not ca.exists():
        raise InputError(f"{directory}: this deployment has no certificates")
    if not (ca_key or ready_made or (ca_key := directory / AUTHORITY_KEY).exists()):
        raise InputError(f"{ca_key}: the authority's key is not there; give --ca-key or --certificates")
    hosts = {folder: _hosts(directory / folder / FILES.certificate) for folder in folders}
    try:
        with tempfile.TemporaryDirectory(prefix=".renew-", dir=directory) as temporary:
            Certificates(ca, ca_key, ready_made).write(Path(temporary), hosts)
            for holder in *folders, OPERATOR:
                for name in FILES.key, FILES.certificate:
                    rename(Path(temporary, holder, name), directory / holder / name)
        for folder in folders:
            if (secret := directory / MANIFESTS / secret_file(folder)).exists():
                write_text(secret, secret_text(directory / folder))
    except OSError as error:
        raise InputError(f"{directory}: cannot write certificates there: {error.strerror}") from None
    return min(FILES.within(directory / holder).expiry for holder in (*folders, OPERATOR))


def _hosts(path: Path) -> list[str]:
    for extension in read_certificates(path)[0].extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            return [str(name.value) for name in extension.value if isinstance(name, x509.DNSName | x509.IPAddress)]
    raise InputError(f"{path}: the certificate names no host")
