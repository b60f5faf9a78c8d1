"""What an area carries from scan to scan. Most faults last for hours, so a scan begins from the last one's events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.bad_data.events import Change, Kind, Rivals
from tieline.model.area import Area, digest
from tieline.model.measurements import Measurements
from tieline.model_errors.changes import is_shared
from tieline.network.extra_states import Belief, Parameter
from tieline.numerics.arrays import Codes, Flags, Floats

Beliefs = Mapping[Parameter, Belief]

# A reading has stopped once it has been the same in so many scans more, in each of which most others moved.
_REPEATS = 2


@dataclass(frozen=True, eq=False)
class Memory:
    """`value`, `repeats`, `blame` and `clear` are for the meters of `plan`.

    Each `adopted` change has its rivals, and `closed` are the statuses that resulted. `zoomed` switches stay explicit.
    `tracked` are the beliefs in tracked parameters.
    """

    plan: bytes = b""
    value: Floats = field(default_factory=lambda: np.zeros(0))
    repeats: Codes = field(default_factory=lambda: np.zeros(0, np.int8))
    blame: Codes = field(default_factory=lambda: np.zeros(0, np.int8))
    clear: Flags = field(default_factory=lambda: np.zeros(0, bool))
    adopted: Mapping[Change, Rivals] = field(default_factory=dict)
    closed: Flags = field(default_factory=lambda: np.zeros(0, bool))
    zoomed: frozenset[int] = frozenset()
    tracked: Beliefs = field(default_factory=dict)

    def having_read(self, scan: Measurements) -> "Memory":
        if scan.plan != self.plan:
            nothing = np.zeros(len(scan), np.int8)
            return replace(self, plan=scan.plan, value=scan.value, repeats=nothing, blame=nothing, clear=nothing > 0)
        same = scan.value == self.value
        if 2 * np.count_nonzero(same & (scan.sigma > 0)) > np.count_nonzero(scan.sigma > 0):
            return replace(self, value=scan.value)
        return replace(self, value=scan.value, repeats=(np.minimum(self.repeats, _REPEATS) + 1) * same)

    @property
    def still(self) -> Flags:
        """A reading of zero has nowhere to move."""
        return np.asarray((self.repeats >= _REPEATS) & (self.value != 0))

    @property
    def has_news(self) -> bool:
        """Whether a reading has just stopped, which may settle an old tie."""
        return bool(((self.repeats == _REPEATS) & (self.value != 0) & (self.blame < Kind.DEAD)).any())

    def checksum(self, area: Area, members: Sequence[str]) -> int:
        """All areas' add up to 0 if neighbours remember the same of their tie lines."""
        checksum, buses, branches = 0, area.grid.buses, area.grid.branches
        for kind, row in (change for change in self.adopted if is_shared(area, change)):
            near, far = sorted((branches.from_bus[row], branches.to_bus[row]), key=lambda bus: not area.own[bus])
            term = int.from_bytes(digest(f"{area.tie_names[row]} {int(kind)} {self.closed[row]}", 4))
            checksum += (term if buses.area[near] < buses.area[far] else -term) * (buses.area[far] in members)
        return checksum

    def without_tie_lines(self, area: Area) -> "Memory":
        adopted = {change: rivals for change, rivals in self.adopted.items() if not is_shared(area, change)}
        return replace(self, adopted=adopted, zoomed=self.zoomed - area.tie_names.keys())
