"""Messages as bytes: a header, MessagePack, and a CRC-32 of both. Memory and HTTP links carry the same bytes.

The header is the protocol's version, the run's eight bytes, and then the attempt and the sequence as varints. A message
that answers a question adds the question's CRC, and says so in the attempt's lowest bit. So an answer that was meant
for a node before it restarted cannot pass for the answer to what it asks now.

Every version of the protocol begins with its number, ends with the CRC, and refuses the others in the same words.
That is how a node learns which version a peer speaks.
"""

import math
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from zlib_ng.zlib_ng import crc32

from tieline.distributed.tree import Message
from tieline.mesh.link import ProtocolError

PROTOCOL = 2

_VERSION = bytes([PROTOCOL])
_RUN_END, _CHECK_BYTES, _MOST_VARINT_BYTES = 9, 4, 5
_REFUSAL = re.compile(r"is in protocol version \d+, and this node speaks (\d{1,3})\b")
# An array is an extension value: its shape as varints, then its entries. Its code gives its rank, and its place here.
_DTYPES: list[np.dtype[Any]] = [np.dtype("<f8"), np.dtype("<i8"), np.dtype("<u4"), np.dtype("<f4")]
_CODES_PER_RANK = 8
# Frequent messages have a tag of at most so many letters in place of their class's name.
_SHORT_TAG = 2


class Header(NamedTuple):
    """`sequence` counts a link's requests within one attempt at a run; a reply repeats its request's header."""

    run: bytes
    attempt: int
    sequence: int


def encode(header: Header, message: Message, question: bytes = b"") -> bytes:
    run, attempt, sequence = header
    head = b"".join((_VERSION, run, _varints((2 * attempt + bool(question), sequence)), question[-_CHECK_BYTES:]))
    body = _ENCODER.encode(message)
    return b"".join((head, body, _check(body, crc32(head))))


def answers(payload: bytes, question: bytes) -> bool:
    return _split(payload)[1] == question[-_CHECK_BYTES:]


def read_header(payload: bytes) -> Header:
    marked, sequence = _split(payload)[0]
    return Header(payload[1:_RUN_END], marked // 2, sequence)


def read_kind(payload: bytes) -> str:
    """The class of a message that this node encoded. Its fields are skipped."""
    parts = _decoder(list[msgspec.Raw]).decode(_split(payload)[2])
    return _class_name(msgspec.msgpack.decode(parts[0], type=str))


def decode(payload: bytes, kind: Any) -> Any:
    """The message after the header, which must be of the class, or union of classes, `kind`.

    With `Any` it is a list: the name of its class, and then its fields.
    """
    body = _split(payload)[2]
    if not _intact(payload):
        raise ProtocolError("the message is malformed: its checksum does not match")
    try:
        message = _decoder(kind).decode(body)
        return [_class_name(message[0]), *message[1:]] if kind is Any else message
    except (msgspec.DecodeError, ValueError, TypeError, LookupError, RecursionError) as error:
        raise ProtocolError(f"the message is malformed: {error}") from None


def other_protocol_of(payload: bytes) -> int | None:
    """The version of a message, if it is not this node's and has not merely been damaged."""
    return payload[0] if payload[:1] != _VERSION and len(payload) > _RUN_END and _intact(payload) else None


def other_protocol_in(refusal: Exception) -> int | None:
    """The version that a peer speaks, if that is why it refused a message."""
    found = _REFUSAL.search(str(refusal))
    return int(found[1]) if found and int(found[1]) != PROTOCOL else None


def _split(payload: bytes) -> tuple[Sequence[int], bytes, memoryview]:
    """The header's varints, the CRC of the question if there is one, and the body."""
    if payload and payload[0] != PROTOCOL:
        raise ProtocolError(f"the message is in protocol version {payload[0]}, and this node speaks {PROTOCOL}")
    try:
        numbers, end = _read_varints(payload, _RUN_END, 2)
    except ValueError as error:
        raise ProtocolError(f"the message is malformed: {error}") from None
    start = end + _CHECK_BYTES * (numbers[0] % 2)
    if len(payload) <= start + _CHECK_BYTES:
        raise ProtocolError("the message is cut short")
    return numbers, payload[end:start], memoryview(payload)[start:-_CHECK_BYTES]


def _class_name(tag: str) -> str:
    if len(tag) > _SHORT_TAG:
        return tag
    return next((kind.__name__ for kind in Message.__subclasses__() if kind.__struct_config__.tag == tag), tag)


def _intact(payload: bytes) -> bool:
    return _check(memoryview(payload)[:-_CHECK_BYTES]) == payload[-_CHECK_BYTES:]


def _check(content: bytes | memoryview, so_far: int = 0) -> bytes:
    return crc32(content, so_far).to_bytes(_CHECK_BYTES, "little")


def _varints(numbers: Sequence[int]) -> bytes:
    """Seven bits to a byte, the lowest first. The eighth says that more follow.

    Nearly all are one byte each. Taking those at once, here and in reading, saves over 5% of a small grid's scan.
    """
    if max(numbers, default=0) < 128:
        return bytes(numbers)
    written = bytearray()
    for number in numbers:
        rest = number
        while rest >= 128:
            written.append(128 + rest % 128)
            rest //= 128
        written.append(rest)
    return bytes(written)


def _read_varints(data: bytes | memoryview, at: int, count: int) -> tuple[Sequence[int], int]:
    """The numbers, and where they end."""
    if len(small := bytes(data[at : at + count])) == count and small.isascii():
        return small, at + count
    numbers = []
    for _ in range(count):
        number = 0
        for place, byte in enumerate(data[at : at + _MOST_VARINT_BYTES]):
            number += byte % 128 << 7 * place
            if byte < 128:
                break
        else:
            raise ValueError("a number is cut short, or too long")
        numbers.append(number)
        at += place + 1
    return numbers, at


def _pack(array: Any) -> msgspec.msgpack.Ext:
    code = _CODES_PER_RANK * array.ndim + _DTYPES.index(array.dtype)
    return msgspec.msgpack.Ext(code, b"".join((_varints(array.shape), np.ascontiguousarray(array).data)))


def _unpack(code: int, data: memoryview) -> Any:
    rank, place = divmod(code, _CODES_PER_RANK)
    shape, start = _read_varints(data, 0, rank)
    entries = np.frombuffer(data[start:], _DTYPES[place])
    if rank < 0 or len(entries) != math.prod(shape):
        raise ValueError("an array's length does not match its shape")
    return entries.reshape(tuple(shape)).copy()


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, ext_hook=_unpack, dec_hook=lambda _, value: value)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_pack)
