"""An area's models, each with the work that methods have done on it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from tieline.bad_data.events import Events, Evidence
from tieline.distributed.tree import ObjectionError, Tree
from tieline.methods.catalogue import IMPLEMENTATIONS, Implementation
from tieline.methods.exact import Exact
from tieline.model.area import Area
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Share
from tieline.network.bus_branch import Assumptions, BusBranchModel
from tieline.network.extra_states import Belief, Parameter
from tieline.numerics.arrays import Complexes
from tieline.pipeline.expansion import Expansion
from tieline.pipeline.tables import tabulated

# The stored model, a corrected one, and one on trial.
_KEPT = 3


@dataclass(eq=False)
class _Prepared:
    model: BusBranchModel
    expansion: Expansion
    idle: dict[str, Implementation] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SolvedModel:
    """An estimate under some assumptions. `changes` are the extra states of the area's own unknown parameters."""

    model: BusBranchModel
    share: Share
    changes: Mapping[Parameter, Belief]
    evidence: Evidence | None

    def changes_of(self, parameters: Iterable[Parameter]) -> dict[Parameter, Belief]:
        return {one: self.changes[one] for one in parameters if one in self.changes}


class ModelCache:
    """Only an area whose assumptions or meter plan have changed prepares its structure again. Runs may overlap."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self._recent: list[_Prepared] = []

    def model(self, scan: Measurements, assumptions: Assumptions) -> BusBranchModel:
        return self._prepared(scan, assumptions).model

    async def solve(
        self,
        tree: Tree,
        scan: Measurements,
        assumptions: Assumptions,
        options: Options,
        cold: bool,
        beliefs: Mapping[Parameter, Belief] | None = None,
        events: Events | None = None,
    ) -> SolvedModel:
        prepared = self._prepared(scan, assumptions)
        # Two runs at once each get a method object of their own, and one that is cut short takes its object along.
        method = prepared.idle.pop(options.method, None) or IMPLEMENTATIONS[options.method](prepared.model.network)
        readings = prepared.model.readings(scan, beliefs or {})
        try:
            run = partial(method.run, events=events) if isinstance(method, Exact) else method.run
            assessment = await run(tree, readings, options, cold)
        except ObjectionError:
            prepared.idle.setdefault(options.method, method)
            raise
        prepared.idle[options.method] = method
        share = tabulated(assessment, readings)
        changes, evidence = (
            prepared.expansion.changes(share.buses),
            assessment.evidence if options.capabilities.generalised else None,
        )
        return SolvedModel(prepared.model, prepared.expansion.expand(share, len(scan), tree.members), changes, evidence)

    def at_sections(self, voltage: Complexes) -> Complexes:
        """The latest model's voltages, by the area's own rows."""
        return voltage.take(self._recent[0].model.row)

    def _prepared(self, scan: Measurements, assumptions: Assumptions) -> _Prepared:
        recent = self._recent
        for prepared in recent:
            if prepared.model.plan == scan.plan and prepared.model.assumptions.same_as(assumptions):
                break
        else:
            model = BusBranchModel(self.area, scan, assumptions)
            prepared = _Prepared(model, Expansion(model))
        if not recent or recent[0] is not prepared:
            self._recent = [prepared, *(other for other in recent if other is not prepared)][:_KEPT]
        return prepared
