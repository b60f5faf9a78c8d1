"""The whole interface between a node and the network."""

from typing import Protocol


class LinkError(Exception):
    """A peer could not be reached, or did not answer as the protocol requires."""


class UnreachableError(LinkError):
    """No connection could be made, so nothing was sent."""


class ProtocolError(Exception):
    """A peer's message is malformed, of another protocol version, or out of turn."""


class Links(Protocol):
    """A node's links to its peers. The caller sets time limits, by cancelling."""

    async def request(self, peer: str, payload: bytes) -> bytes:
        """Hand `payload` to the peer's `Node.receive` and return its answer, or raise LinkError."""
        ...
