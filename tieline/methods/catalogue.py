"""The methods by name, and what each discloses."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from tieline.distributed.tree import Tree
from tieline.methods.admm.method import Admm
from tieline.methods.exact import Exact
from tieline.methods.falcao.method import Falcao, FalcaoDiagonal
from tieline.methods.gossip.method import Gossip
from tieline.model.measurements import Measurements
from tieline.model.options import Disclosure, Options
from tieline.model.result import Share
from tieline.network.admittances import Network


class Implementation(Protocol):
    """One node's part in a method. The object is kept from run to run, but its peers' may have been replaced."""

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Share: ...


class Entry(NamedTuple):
    make: Callable[[Network], Implementation]
    discloses: Disclosure


METHODS = {
    "exact": Entry(Exact, "equivalent"),
    # Allowed only where there is one area, so nothing leaves it.
    "central": Entry(Exact, "voltages"),
    # Each area is given a tree of its own, and sends nothing but its totals.
    "independent": Entry(Exact, "voltages"),
    "admm": Entry(Admm, "voltages"),
    "falcao": Entry(Falcao, "equivalent"),
    "falcao-diagonal": Entry(FalcaoDiagonal, "voltages"),
    "gossip": Entry(Gossip, "everything"),
    "diffusion": Entry(Gossip, "everything"),
}
