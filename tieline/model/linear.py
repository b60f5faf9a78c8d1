"""Networks that are not power grids: in each area, readings = H @ states + noise (Sihag, equation 2)."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tieline.model.options import Robust
from tieline.model.result import Finding, Traffic
from tieline.model.table import Table, column
from tieline.numerics.arrays import Flags, Floats, Texts

LINEAR_RESULT_FORMAT = 1


@dataclass(frozen=True, eq=False)
class LinearArea:
    """`matrix` is H, with a row for each sensor and a column for each state. A missing reading is NaN."""

    id: str
    states: tuple[str, ...]
    sensors: tuple[str, ...]
    matrix: Floats
    readings: Floats
    sigmas: Floats


@dataclass(frozen=True, eq=False)
class LinearNetwork:
    """Areas that name the same state share it."""

    name: str
    credit: str
    areas: tuple[LinearArea, ...]

    def holders(self) -> dict[str, list[str]]:
        """The areas that name each state, with the states in the order of their first mention."""
        holders = defaultdict(list)
        for area in self.areas:
            for state in area.states:
                holders[state].append(area.id)
        return dict(holders)


@dataclass(frozen=True, eq=False, repr=False)
class StateEstimates(Table):
    id: Texts = column(object)
    observable: Flags = column(bool)
    value: Floats = column(float, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class SensorEstimates(Table):
    """`verdict` is good, bad, faulty, suspect or unused. `error` is the reading less its estimate."""

    area: Texts = column(object)
    id: Texts = column(object)
    reading: Floats = column(float)
    estimate: Floats = column(float, np.nan)
    error: Floats = column(float, np.nan)
    verdict: Texts = column(object)


@dataclass(frozen=True)
class Fault:
    """A sensor has stopped seeing a state. It is not `certain` if another fault would explain the readings too."""

    area: str
    sensor: str
    state: str
    certain: bool


@dataclass(frozen=True, eq=False)
class LinearResult:
    """An estimate of a linear network. A value that cannot be determined is NaN here, and null in JSON."""

    robust: Robust
    converged: bool
    observable: bool
    areas: list[str]
    iterations: int
    rounds: int
    traffic: Traffic
    objective: float
    degrees_of_freedom: int
    bad_data_detected: bool
    states: StateEstimates
    sensors: SensorEstimates
    faults: list[Fault]
    findings: list[Finding]

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON holds it."""
        return {
            "format": LINEAR_RESULT_FORMAT,
            **vars(self),
            "areas": list(self.areas),
            "traffic": asdict(self.traffic),
            "objective": self.objective if math.isfinite(self.objective) else None,
            "states": self.states.records(),
            "sensors": self.sensors.records(),
            "faults": [asdict(fault) for fault in self.faults],
            "findings": [asdict(finding) for finding in self.findings],
        }
