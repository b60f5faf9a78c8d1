"""Messages as bytes: a fixed header, MessagePack, and a CRC-32 of both. Memory and HTTP links carry the same bytes.

A message that answers a question repeats the question's CRC in its header. So an answer that was meant for a node
before it restarted cannot pass for the answer to what it asks now.
"""

import math
import struct
from functools import cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from zlib_ng.zlib_ng import crc32

from tieline.distributed.tree import Message
from tieline.mesh.link import ProtocolError

PROTOCOL = 1

_HEADER = struct.Struct("<B8sHI4s")
_CHECK_BYTES = 4
# An array is an extension value, whose code is its place here: its rank, its shape, then its entries.
_DTYPES: list[np.dtype[Any]] = [np.dtype("<f8"), np.dtype("<i8"), np.dtype("<u4"), np.dtype("<f4")]


class Header(NamedTuple):
    """`sequence` counts a link's requests within one attempt at a run; a reply repeats its request's header."""

    run: bytes
    attempt: int
    sequence: int


def encode(header: Header, message: Message, question: bytes = b"") -> bytes:
    head, body = _HEADER.pack(PROTOCOL, *header, question[-_CHECK_BYTES:]), _ENCODER.encode(message)
    return b"".join((head, body, _check(body, crc32(head))))


def answers(payload: bytes, question: bytes) -> bool:
    return payload[_HEADER.size - _CHECK_BYTES : _HEADER.size] == question[-_CHECK_BYTES:]


def read_header(payload: bytes) -> Header:
    if payload and payload[0] != PROTOCOL:
        raise ProtocolError(f"the message is in protocol version {payload[0]}, and this node speaks {PROTOCOL}")
    if len(payload) <= _HEADER.size + _CHECK_BYTES:
        raise ProtocolError("the message is cut short")
    return Header(*_HEADER.unpack_from(payload)[1:-1])


def read_kind(payload: bytes) -> str:
    """The class of a message that this node encoded. Its fields are skipped."""
    parts = _decoder(list[msgspec.Raw]).decode(memoryview(payload)[_HEADER.size : -_CHECK_BYTES])
    return msgspec.msgpack.decode(parts[0], type=str)


def decode(payload: bytes, kind: Any) -> Any:
    """The message after the header, which must be of the class, or union of classes, `kind`."""
    content = memoryview(payload)[:-_CHECK_BYTES]
    if _check(content) != payload[-_CHECK_BYTES:]:
        raise ProtocolError("the message is malformed: its checksum does not match")
    try:
        return _decoder(kind).decode(content[_HEADER.size :])
    except (msgspec.DecodeError, ValueError, TypeError, IndexError, struct.error, RecursionError) as error:
        raise ProtocolError(f"the message is malformed: {error}") from None


def _check(content: bytes | memoryview, so_far: int = 0) -> bytes:
    return crc32(content, so_far).to_bytes(_CHECK_BYTES, "little")


def _pack(array: Any) -> msgspec.msgpack.Ext:
    shape = struct.pack(f"<B{array.ndim}I", array.ndim, *array.shape)
    return msgspec.msgpack.Ext(_DTYPES.index(array.dtype), b"".join((shape, np.ascontiguousarray(array).data)))


def _unpack(code: int, data: memoryview) -> Any:
    shape = struct.unpack_from(f"<{data[0]}I", data, 1)
    entries = np.frombuffer(data[1 + 4 * len(shape) :], _DTYPES[code])
    if len(entries) != math.prod(shape):
        raise ValueError("an array's length does not match its shape")
    return entries.reshape(shape).copy()


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, ext_hook=_unpack, dec_hook=lambda _, value: value)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_pack)
