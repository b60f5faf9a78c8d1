"""Real messages of every kind, and ways to spoil them."""

import asyncio
import math
from functools import cache

import msgspec
import numpy as np
from msgspec.msgpack import Ext

from tests.mesh.harness import Mesh
from tieline.mesh import wire
from tieline.mesh.channels import Timing
from tieline.mesh.link import LinkError
from tieline.mesh.wire import encode, read_header
from tieline.model.options import Options
from tieline.simulation.meters import corrupt

_STRANGERS = [None, True, -1, 0, 2**31, 2**63 - 1, 2**64 - 1, math.nan, math.inf, 1e300, "", "2", b"x", [], [[]], {}]


def body(payload):
    """The message as plain lists, its tag first."""
    return msgspec.msgpack.decode(wire._split(payload)[2])


def form(value):
    """Types and sizes, without the values."""
    if isinstance(value, Ext):
        return value.code, wire._read_varints(value.data, 0, value.code // 8)[0]
    if isinstance(value, dict):
        return form(list(value.items()))
    if isinstance(value, bytes):
        return len(value)
    return [form(part) for part in value] if isinstance(value, list | tuple) else type(value)


def truncated(payload, random):
    return payload[: random.randrange(len(payload))]


def flipped(payload, random):
    at = random.randrange(len(payload))
    return payload[:at] + bytes([payload[at] ^ 1 << random.randrange(8)]) + payload[at + 1 :]


def misbuilt(payload, random):
    """As a faulty peer would send it: intact on the wire, with one part of the wrong type, size or value."""
    return encode(read_header(payload), _spoilt(body(payload), random), wire._split(payload)[1])


def _spoilt(value, random):
    if isinstance(value, Ext):
        return _spoilt_array(value, random)
    if isinstance(value, dict) and value and random.random() < 0.8:
        key = random.choice(list(value))
        return value | {key: _spoilt(value[key], random)}
    if isinstance(value, list) and value and random.random() < 0.95:
        at = random.randrange(len(value) > 1 and isinstance(value[0], str), len(value))
        part = [_spoilt(value[at], random)] if random.random() < 0.85 else [value[at]] * random.choice([0, 2])
        return [*value[:at], *part, *value[at + 1 :]]
    if isinstance(value, bytes) and value and random.random() < 0.7:
        return random.choice([truncated, flipped])(value, random)
    alike = [stranger for stranger in _STRANGERS if type(stranger) is type(value)]
    return random.choice(alike if alike and random.random() < 0.6 else _STRANGERS)


def _spoilt_array(array, random):
    rank, code = divmod(array.code, 8)
    shape, start = wire._read_varints(array.data, 0, rank)
    shape, entries, count = tuple(shape), bytes(array.data[start:]), math.prod(shape)
    match random.randrange(7):
        case 0:
            return random.choice(_STRANGERS)
        case 1:
            code = random.choice([0, 1, 2, 3, 7, -100])
        case 2:
            shape = random.choice([(2**32 - 1,) * rank, (count,), (*shape, 1), shape[::-1], (1,) * 15, ()])
        case 3:
            shape, entries = random.choice([(0,) * rank, (0, 2**32 - 1), (2**32 - 1, 0)]), b""
        case 4 if rank:
            shape, entries = (2 * shape[0], *shape[1:]), 2 * entries
        case _ if count:
            values = np.frombuffer(entries, ["<f8", "<i8", "<u4", "<f4"][code]).copy()
            whole = [-1, 2**40, 2**63 - 1, -(2**63)], [0, 1, 2**32 - 1]
            extremes = [[math.nan, math.inf, -1e300], *whole, [math.nan, math.inf, -1e38]][code]
            values[random.randrange(count)] = random.choice(extremes)
            entries = values.tobytes()
    return Ext(8 * len(shape) + code, wire._varints(shape) + entries)


def _gross_errors(mesh):
    return corrupt(mesh.scan, 3)[0]


def _other_sigmas(mesh):
    return mesh.scan.replace(sigma=mesh.scan.sigma * (1 + mesh.nodes["4"].area.own_meters(mesh.scan)))


def _few_meters(mesh):
    return mesh.scan.take(np.arange(len(mesh.scan)) % 5 == 0)


def _tie_open_and_clocks_apart(mesh):
    area = mesh.nodes["4"].area
    tie = area.grid.branches.take(area.is_tie)
    bus = area.grid.buses.id[[min(tie.from_bus[0], tie.to_bus[0])]]
    status = mesh.scan.of(id=["s"], kind="status", bus=bus, branch=tie.id[:1], value=0, sigma=np.nan)
    return status.concatenate([mesh.scan.replace(time=100.0 * area.own_meters(mesh.scan)), status])


# Between them, these runs send every kind of message.
RUNS = {
    "exact": (Options(), None),
    "bad data": (Options(), _gross_errors),
    "unobservable": (Options(), _few_meters),
    "borders": (Options(bad_data="off"), _tie_open_and_clocks_apart),
    "slow": (Options(), None),
    "blurred": (Options(resolution=0.03), None),
    "objection": (Options(resolution=0.03), _other_sigmas),
    "admm": (Options(method="admm", max_rounds=5), None),
    "admm with a link down": (Options(method="admm", max_rounds=20), None),
    "falcao": (Options(method="falcao"), None),
    "falcao-diagonal": (Options(method="falcao-diagonal", max_rounds=3), None),
    "gossip": (Options(method="gossip", max_rounds=2), None),
}


def prepared(run, carry=lambda link, peer, payload: link.links.request(peer, payload)):
    """A mesh with the readings of one of `RUNS`, and a function that makes that run. `carry` moves each request."""

    async def meddle(link, peer, payload):
        if run == "slow":
            await asyncio.sleep(1.5 * (peer == "4"))
        elif run == "admm with a link down" and {link.name, peer} == {"2", "4"}:
            raise LinkError("down")
        return await carry(link, peer, payload)

    options, readings = RUNS[run]
    mesh = Mesh(meddle=meddle, timing=Timing(skew_seconds=10))
    if run == "objection":
        carrying, mesh.meddle = mesh.meddle, None
        mesh.loop.complete(mesh.nodes["1"].run(options))
        mesh.meddle, mesh.seen, mesh.published = carrying, [], []
    mesh.scan = readings(mesh) if readings else mesh.scan
    return mesh, lambda: mesh.loop.complete(mesh.nodes["1"].run(options))


@cache
def messages(run):
    """That run's messages by kind."""
    mesh, go = prepared(run)
    go()
    found = {}
    for *_, payload in mesh.seen:
        found.setdefault(body(payload)[0], []).append(payload)
    return found
