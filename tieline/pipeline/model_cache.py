"""An area's models, each with the work that methods have done on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tieline.distributed.tree import Tree
from tieline.methods.catalogue import METHODS, Method
from tieline.model.area import Area
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Share
from tieline.model_errors.evidence import Evidence, TestedShare
from tieline.network.bus_branch import Assumptions, Model
from tieline.network.parameters import Belief, Parameter
from tieline.numerics.compile import Numbers
from tieline.pipeline.expansion import Expansion

# The stored model, a corrected one, and one on trial.
_KEPT = 3


@dataclass(eq=False)
class _Place:
    model: Model
    expansion: Expansion
    idle: dict[str, Method] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Attempt:
    """An estimate under some assumptions. `changes` are the extra states of the area's own unknown parameters."""

    model: Model
    share: Share
    changes: Mapping[Parameter, Belief]
    evidence: Evidence | None


class Workbench:
    """Only an area whose assumptions or meter plan have changed prepares its structure again. Runs may overlap."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self._places: list[_Place] = []

    def model(self, scan: Measurements, assumptions: Assumptions) -> Model:
        return self._place(scan, assumptions).model

    async def attempt(
        self,
        tree: Tree,
        scan: Measurements,
        assumptions: Assumptions,
        options: Options,
        cold: bool,
        beliefs: Mapping[Parameter, Belief] | None = None,
    ) -> Attempt:
        place = self._place(scan, assumptions)
        # Two runs at once each get a method object of their own, and one that is cut short takes its object along.
        method = place.idle.pop(options.method, None) or METHODS[options.method].make(place.model.network)
        share = await method.run(tree, place.model.readings(scan, beliefs or {}), options, cold)
        place.idle[options.method] = method
        changes = place.expansion.changes(share.buses)
        evidence = share.evidence if isinstance(share, TestedShare) else None
        return Attempt(place.model, place.expansion.expand(share, len(scan), tree.members), changes, evidence)

    def at_sections(self, voltage: Numbers) -> Numbers:
        """The latest model's voltages, by the area's own rows."""
        return voltage.take(self._places[0].model.row)

    def _place(self, scan: Measurements, assumptions: Assumptions) -> _Place:
        places = self._places
        for place in places:
            if place.model.plan == scan.plan and place.model.assumptions.same_as(assumptions):
                break
        else:
            model = Model(self.area, scan, assumptions)
            place = _Place(model, Expansion(model))
        if not places or places[0] is not place:
            self._places = [place, *(other for other in places if other is not place)][:_KEPT]
        return place
