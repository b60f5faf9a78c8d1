"""Which class carries out each method. What each can do is in `model/methods.py`."""

from collections.abc import Callable
from typing import Protocol

from tieline.bad_data.verdicts import Assessment
from tieline.distributed.tree import Tree
from tieline.methods.admm.method import Admm
from tieline.methods.exact import Exact
from tieline.methods.falcao.method import Falcao, FalcaoDiagonal
from tieline.methods.gossip.method import Diffusion, Gossip
from tieline.model.measurements import Measurements
from tieline.model.methods import Method
from tieline.model.options import Options
from tieline.network.admittances import Network


class Implementation(Protocol):
    """One node's part in a method. The object is kept from run to run, but its peers' may have been replaced."""

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Assessment: ...


IMPLEMENTATIONS: dict[Method, Callable[[Network], Implementation]] = {
    "exact": Exact,
    "central": Exact,
    "independent": Exact,
    "admm": Admm,
    "falcao": Falcao,
    "falcao-diagonal": FalcaoDiagonal,
    "gossip": Gossip,
    "diffusion": Diffusion,
}
