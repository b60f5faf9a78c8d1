"""When a run can be steady, and so presume that it is like the last (see `distributed/tree.py`).

Each node remembers the last run that it finished, if nothing in it was out of the ordinary. The root opens a like run
with that run's token. A member then works from the opening totals that it remembers, the resolution among them, so an
opening that lies cannot take it below its floor.
"""

from typing import NamedTuple

from tieline.distributed.tree import Totals
from tieline.mesh.opening import Open
from tieline.model.result import Result
from tieline.pipeline.participant import RunInputs


class Precedent(NamedTuple):
    """A run, with what this area brought to it, and the totals of all areas that opened it."""

    token: int
    order: Open
    inputs: RunInputs
    agreed: Totals

    def covers(self, order: Open) -> bool:
        """Whether a run has the same tree and options, and no more to do."""
        before = self.order
        same = (order.names, order.parents, order.chosen) == (before.names, before.parents, before.chosen)
        return same and not (order.cold or order.down or order.sought)

    def totals_for(self, order: Open, inputs: RunInputs) -> Totals | None:
        """What a steady run's survey would agree on, unless this area knows better."""
        holds = order.follows == self.token and self.covers(order) and inputs.agrees_with(self.inputs)
        return self.agreed if holds else None


def sets_precedent(order: Open, resolution: float, result: Result) -> bool:
    plain = resolution > 0 and not order.options.capabilities.alone and result.estimator == "wls"
    return plain and result.converged and not (result.bad_data_detected or order.down or order.sought)
