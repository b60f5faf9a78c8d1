"""`python -m tieline.service.probe healthz|readyz FOLDER`: status 0 if the folder's node, on this machine, says yes.

Under mutual TLS it shows the node's own certificate. It runs every few seconds, so it loads only the standard library.
"""

import argparse
import http.client
import ssl
import sys
import tomllib
from pathlib import Path
from typing import Any

# As a `host`, all of IPv4 and all of IPv6.
EVERY_INTERFACE = "*"
_SECONDS = 5


def local_host(listening: str) -> str:
    """Where this machine reaches a listener on that interface."""
    if listening.lower() in (EVERY_INTERFACE, "0.0.0.0", "localhost"):
        return "127.0.0.1"
    return "::1" if listening == "::" else listening


def trouble(route: str, folder: Path, overlay: str | None = None) -> str | None:
    """Why the node does not answer the route with 200, or None if it does."""
    settings: dict[str, Any] = {}
    try:
        for name in filter(None, ["node.toml", overlay]):
            settings |= tomllib.loads((folder / name).read_text(encoding="utf-8-sig"))
        connection = _connection(folder, settings)
        try:
            connection.request("GET", f"/{route}")
            status = connection.getresponse().status
        finally:
            connection.close()
    except (OSError, ValueError, KeyError, http.client.HTTPException) as error:
        return f"{type(error).__name__}: {error}"
    return None if status == http.HTTPStatus.OK else f"/{route} answered {status}"


def _connection(folder: Path, settings: dict[str, Any]) -> http.client.HTTPConnection:
    host, port = local_host(settings.get("host", "127.0.0.1")), settings["port"]
    if not (tls := settings.get("tls")):
        return http.client.HTTPConnection(host, port, timeout=_SECONDS)
    context = ssl.create_default_context(cafile=folder / tls["ca"])
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.check_hostname = False  # the certificate names the node as others reach it, and no token is sent
    context.load_cert_chain(folder / tls["certificate"], folder / tls["key"])
    return http.client.HTTPSConnection(host, port, timeout=_SECONDS, context=context)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("route", choices=["healthz", "readyz"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--overlay", metavar="FILE")
    sys.exit(trouble(**vars(parser.parse_args())))
