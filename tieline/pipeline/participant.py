"""One area's part in a run, whatever the method: agree with the neighbours, then study the scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline.distributed.tree import Alone, Totals, Tree
from tieline.model.area import Area
from tieline.model.measurements import Measurements
from tieline.model.options import COARSEST_RESOLUTION, Options
from tieline.model.result import Finding, Share
from tieline.network.bus_branch import Assumptions
from tieline.network.switching import Switching
from tieline.pipeline.memory import Memory
from tieline.pipeline.model_cache import ModelCache
from tieline.pipeline.reading_times import reading_time, skew_findings
from tieline.pipeline.scan import ScanPipeline
from tieline.pipeline.tie_lines import TieLines


class _Peaks(NamedTuple):
    """What rides on the round that opens a run. The largest of a negated time gives the oldest."""

    newest: float
    negated_oldest: float
    unknown_statuses: float
    switches: float
    resolution: float


_NOTHING = Memory()


def _kind_of(options: Options) -> object:
    return options.method, options.estimator, options.bad_data, options.parameters, options.threshold is None


@dataclass(frozen=True, eq=False)
class RunInputs:
    """What an area brings to a run. All areas' `totals` together show whether they agree."""

    switching: Switching
    assumptions: Assumptions
    memory: Memory
    time: float
    totals: Totals

    def agrees_with(self, earlier: "RunInputs") -> bool:
        """Whether the area's `totals` are what they were, but for the time of its readings."""
        now, before = (_Peaks(*one.totals.peaks)._replace(newest=0, negated_oldest=0) for one in (self, earlier))
        return now == before and self.totals.sums == earlier.totals.sums

    def resolution(self, agreed: Totals) -> float:
        """The run's. Should a peer name one that cannot be, the coarsest is safe."""
        own, highest = (_Peaks(*totals.peaks).resolution for totals in (self.totals, agreed))
        return highest if own <= highest <= COARSEST_RESOLUTION else COARSEST_RESOLUTION


class Participant:
    """`memories` are what the last run of each kind has left. A run replaces the mapping, and never changes it."""

    def __init__(self, area: Area, skew_seconds: float, floor: float = 0.0) -> None:
        self._area, self._skew_seconds, self._floor, self._tie_lines = area, skew_seconds, floor, TieLines(area)
        self._switching: Switching | None = None
        self.models, self._switches = ModelCache(area), bool(area.grid.branches.is_switch.any())
        self.memories: Mapping[object, Memory] = {}

    def prepare(self, scan: Measurements, members: Sequence[str], options: Options, cold: bool) -> RunInputs:
        switching = self._switching = Switching.of(self._area, scan, self._switching)
        remembered = None if cold or options.bad_data != "remove" else self.memories.get(_kind_of(options))
        memory = (remembered or _NOTHING).having_read(switching.analogue)
        unknown = tuple(sorted({*switching.ratios, *memory.tracked}))
        assumptions = Assumptions(switching.closed, unknown)
        time = reading_time(switching.analogue) if self._skew_seconds < np.inf else np.nan
        span = (-np.inf, -np.inf) if np.isnan(time) else (time, -time)
        peaks = _Peaks(*span, len(switching.unknown) > 0, self._switches, max(options.resolution, self._floor))
        totals = Totals.of(
            [self._tie_lines.checksum(assumptions, members), memory.checksum(self._area, members)], peaks
        )
        return RunInputs(switching, assumptions, memory, time, totals)

    def unremarkable(self, agreed: Totals) -> bool:
        """Whether the areas agree on their tie lines and the time, and know all their statuses."""
        return not (any(agreed.sums) or _Peaks(*agreed.peaks).unknown_statuses or self._skewed(agreed))

    def refusal(self, inputs: RunInputs, options: Options) -> str | None:
        if options.capabilities.generalised:
            return None
        network = self.models.model(inputs.switching.analogue, inputs.assumptions).network
        if not (network.extras or network.area.grid.buses.junction.any()):
            return None
        return (
            f"area {self._area.name} has tap or shift meters, switches whose flows are states, or junctions, "
            f"and method {options.method} can model none of them; use method exact"
        )

    async def run(
        self, tree: Tree, inputs: RunInputs, agreed: Totals, options: Options, cold: bool, timed: bool
    ) -> Share:
        switching, assumptions, findings = inputs.switching, inputs.assumptions, list[Finding]()
        (disagreement, forgotten), peaks, memory = agreed.sums, _Peaks(*agreed.peaks), inputs.memory
        if self._skewed(agreed):
            findings += await skew_findings(tree, inputs.time, self._skew_seconds)
        if options.capabilities.alone:
            tree, peaks = Alone(tree.name, tree.token), _Peaks(*inputs.totals.peaks)
        elif disagreement:
            assumptions, differences = await self._tie_lines.reconcile(tree, assumptions, switching.read)
            findings += differences
        if forgotten and not options.capabilities.alone:
            memory = memory.without_tie_lines(self._area)

        pipeline = ScanPipeline(tree, self.models, switching, options, cold, memory)
        share = await pipeline.run(assumptions, bool(peaks.unknown_statuses), bool(peaks.switches), timed)
        self.memories = {**self.memories, _kind_of(options): pipeline.memory}
        return replace(share, findings=findings + share.findings) if findings else share

    def _skewed(self, agreed: Totals) -> bool:
        peaks = _Peaks(*agreed.peaks)
        return peaks.newest + peaks.negated_oldest > self._skew_seconds
