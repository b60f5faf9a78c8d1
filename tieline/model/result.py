"""What an estimate gives. A value that cannot be determined is NaN here, and null in JSON."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from tieline.model.table import Table, column
from tieline.numerics.arrays import Flags, Floats, Integers, Texts

RESULT_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class BusEstimates(Table):
    """`p_mw` and `q_mvar` are generation less load.

    Buses with the same `island` number form an observable island; 0 is a bus of which nothing is known.
    A row that is `filled`, here or among the branches, has values that come from the schedule.
    """

    id: Texts = column(object)
    area: Texts = column(object)
    observable: Flags = column(bool)
    vm_pu: Floats = column(float, np.nan)
    va_deg: Floats = column(float, np.nan)
    vm_sigma_pu: Floats = column(float, np.nan)
    va_sigma_deg: Floats = column(float, np.nan)
    p_mw: Floats = column(float, np.nan)
    q_mvar: Floats = column(float, np.nan)
    island: Integers = column(np.int64, 0)
    filled: Flags = column(bool, False)


@dataclass(frozen=True, eq=False, repr=False)
class BranchEstimates(Table):
    """Flows are positive into the branch. `closed` is the status that the estimate used."""

    id: Texts = column(object)
    from_bus: Texts = column(object)
    to_bus: Texts = column(object)
    p_from_mw: Floats = column(float, np.nan)
    q_from_mvar: Floats = column(float, np.nan)
    p_to_mw: Floats = column(float, np.nan)
    q_to_mvar: Floats = column(float, np.nan)
    p_from_sigma_mw: Floats = column(float, np.nan)
    q_from_sigma_mvar: Floats = column(float, np.nan)
    p_to_sigma_mw: Floats = column(float, np.nan)
    q_to_sigma_mvar: Floats = column(float, np.nan)
    closed: Flags = column(bool, True)
    filled: Flags = column(bool, False)


@dataclass(frozen=True, eq=False, repr=False)
class MeterEstimates(Table):
    """In each meter's default unit. `verdict` is good, bad, suspect, critical or unused.

    `error` is by how much a bad or suspect meter reads above what the others imply.
    """

    id: Texts = column(object)
    value: Floats = column(float)
    estimate: Floats = column(float, np.nan)
    normalized_residual: Floats = column(float, np.nan)
    verdict: Texts = column(object)
    error: Floats = column(float, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class ParameterEstimates(Table):
    """The parameters that were estimated. `name` is a column of the grid's branches or, for a shunt, its buses."""

    element: Texts = column(object)
    name: Texts = column(object)
    stored: Floats = column(float)
    estimate: Floats = column(float, np.nan)
    sigma: Floats = column(float, np.nan)


NO_PARAMETERS = ParameterEstimates.of(element=[], name=[], stored=[])


@dataclass(frozen=True)
class Finding:
    """Something that an operator should look at. `element` is the id of a bus, branch, meter or area."""

    kind: str
    element: str | None
    message: str


# The kinds of finding that explain many wrong readings by one fault.
COMMON_CAUSES = "failed_source", "rotated_phasors", "area_out_of_step"


def no_estimate(cause: str) -> Finding:
    return Finding("not_converged", None, f"there is no estimate: {cause}")


@dataclass(frozen=True)
class Noise:
    """The noise that tests and error bars assume. The default is the stated sigmas, and nothing else.

    Each meter's sigma is `meter_scale` times the stated one. Each branch's admittance is off by `admittance_share` of
    itself, and each power reading by `timing_share` of itself for not being read at the same instant as the others.
    """

    meter_scale: float = 1.0
    admittance_share: float = 0.0
    timing_share: float = 0.0


@dataclass(frozen=True, eq=False)
class Share:
    """One area's part of an estimate. Objectives and degrees of freedom add up over a run's areas."""

    converged: bool
    observable: bool
    iterations: int
    objective: float
    degrees_of_freedom: int
    bad_data_detected: bool
    reference_buses: list[str]
    buses: BusEstimates
    branches: BranchEstimates
    measurements: MeterEstimates
    findings: list[Finding]
    parameters: ParameterEstimates = field(default=NO_PARAMETERS, kw_only=True)
    noise: Noise = field(default=Noise(), kw_only=True)


@dataclass(frozen=True)
class Traffic:
    """Requests and replies both count as messages. Bytes are their bodies, without HTTP's headers."""

    messages: int = 0
    bytes: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(self.messages + other.messages, self.bytes + other.bytes)


@dataclass(frozen=True)
class Round:
    """One exchange up and down the tree. `objective` and `step` are None outside the iteration."""

    stage: str
    messages: int
    bytes: int
    objective: float | None = None
    step: float | None = None


@dataclass(frozen=True, eq=False)
class Summary:
    """A run as a whole. `time` is its start, in ISO 8601 UTC."""

    run: str
    time: str
    method: str
    estimator: str
    converged: bool
    observable: bool
    areas: list[str]
    missing_areas: list[str]
    reference_buses: list[str]
    iterations: int
    rounds: int
    seconds: float
    traffic: Traffic
    objective: float
    degrees_of_freedom: int
    noise: Noise = field(default=Noise(), kw_only=True)
    bad_data_detected: bool

    def summary(self) -> dict[str, Any]:
        """The result without its lists, fit for JSON."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(Summary)}
        values |= {name: list(value) for name, value in values.items() if isinstance(value, list)}
        objective = self.objective if math.isfinite(self.objective) else None
        values |= {"traffic": asdict(self.traffic), "noise": asdict(self.noise), "objective": objective}
        return {"format": RESULT_FORMAT, **values}


@dataclass(frozen=True, eq=False)
class Result(Summary):
    """An estimate of a whole grid, or a node's part of one. Table columns are NumPy arrays."""

    buses: BusEstimates
    branches: BranchEstimates
    measurements: MeterEstimates
    findings: list[Finding]
    parameters: ParameterEstimates = field(default=NO_PARAMETERS, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON holds it."""
        return self.summary() | {
            "buses": self.buses.records(),
            "branches": self.branches.records(),
            "measurements": self.measurements.records(),
            "findings": [asdict(finding) for finding in self.findings],
            "parameters": self.parameters.records(),
        }
