"""Where nodes are, and what their folders are called."""

import ipaddress
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from tieline.model.area import COORDINATOR
from tieline.model.errors import InputError
from tieline.service.probe import EVERY_INTERFACE
from tieline.service.settings import LAST_PORT, LOOPBACK, is_loopback

_LABEL = "[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_HOST_NAME = re.compile(rf"(?=.{{1,253}}$)({_LABEL}\.)*(?![0-9]+$){_LABEL}")


@dataclass(frozen=True)
class Address:
    """Others reach a node at `host`; it listens on the interface `listen`."""

    host: str
    port: int
    listen: str = LOOPBACK

    @classmethod
    def parse(cls, text: str) -> "Address":
        """`HOST:PORT`. Behind address translation the host is none of the machine's own, so it listens on all."""
        match = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([^:]+)):([0-9]{1,5})", text.lower())
        if not (match and _is_host(host := match[1] or match[2]) and 1 <= int(match[3]) <= LAST_PORT):
            raise InputError(f"{text!r} is not an address like north.example:8001, 10.0.0.5:8001 or [fd00::5]:8001")
        return cls(host, int(match[3]), host if is_loopback(host) else _interfaces_for(host))

    def url(self, tls: bool = False) -> str:
        return f"https://{self}" if tls else f"http://{self}"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


Addresses = Callable[[Mapping[str, str]], list[Address]]
"""Gives each node an address, from the names of the nodes and of their folders."""


def ports_from(first: int) -> Addresses:
    """A run of ports on this machine."""

    def addresses(folders: Mapping[str, str]) -> list[Address]:
        last = first + len(folders) - 1
        if first < 1 or last > LAST_PORT:
            raise InputError(f"the nodes need the ports {first} to {last}, but ports run from 1 to {LAST_PORT}")
        return [Address(LOOPBACK, port) for port in range(first, last + 1)]

    return addresses


def named_addresses(texts: Iterable[str]) -> Addresses:
    """From `NAME=HOST:PORT` for every node."""
    given: dict[str, Address] = {}
    for text in texts:
        name, _, place = text.rpartition("=")
        if not name or name in given:
            raise InputError(f"--address {text!r}: give each node once, as NAME=HOST:PORT")
        given[name] = Address.parse(place)

    def addresses(folders: Mapping[str, str]) -> list[Address]:
        problems = [f"there is no node {name!r}" for name in given if name not in folders]
        problems += [f"node {name!r} has no address" for name in folders if name not in given]
        holder: dict[Address, str] = {}
        for name, address in given.items():
            if holder.setdefault(address, name) != name:
                problems.append(f"nodes {holder[address]!r} and {name!r} are both at {address}")
        if len({is_loopback(address.host) for address in given.values()}) > 1:
            problems.append("nodes on other machines could not reach those on loopback")
        if problems:
            raise InputError.listing("--address", problems)
        return [given[name] for name in folders]

    return addresses


def folder_names(nodes: Iterable[str]) -> dict[str, str]:
    """Names that are distinct on any file system, and fit to be host names, whatever the areas are called."""
    folders: dict[str, str] = {}
    for name in nodes:
        words = re.findall("[a-z0-9]+", name.lower()[:40])
        folder = stem = name if name == COORDINATOR else "-".join(["area", *words])
        count = 1
        while folder in folders.values():
            count += 1
            folder = f"{stem}--{count}"
        folders[name] = folder
    return folders


def _interfaces_for(host: str) -> str:
    """A name may stand for addresses of either family."""
    try:
        return "::" if ipaddress.ip_address(host).version == 6 else "0.0.0.0"
    except ValueError:
        return EVERY_INTERFACE


def _is_host(host: str) -> bool:
    try:
        return not ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return bool(_HOST_NAME.fullmatch(host))
