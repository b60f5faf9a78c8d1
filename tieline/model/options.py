"""The options of an estimate. They have the same names in Python, in JSON and as flags."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args, get_origin

from tieline.model.errors import InputError
from tieline.model.methods import METHODS, Capabilities, Method

Criterion = Literal["wls", "huber", "lav", "shgm", "lms"]
# Which areas can talk to each other. It belongs to a deployment, not to a run.
LinkGraph = Literal["ties", "ring", "tree", "full"]
# What is sought in a linear network: nothing, bad readings, or lost entries of H in one of two ways.
Robust = Literal["off", "bad-data", "greedy", "relaxed"]
BadData = Literal["remove", "report", "off"]
Parameters = Literal["find", "track", "off"]
NoiseModel = Literal["fitted", "stated"]
Fill = Literal["off", "one-pass", "two-pass"]
Solver = Literal["normal", "orthogonal", "hachtel"]
Scheme = Literal["S1", "S2", "S3"]

# A node's floor unless its settings give another, and the coarsest resolution at which the iteration is dependable.
NODE_RESOLUTION, COARSEST_RESOLUTION = 0.03, 0.25


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        return math.nan


def _option(default: object, meaning: str, **limits: float) -> Any:
    return field(default=default, metadata={"help": meaning, **limits})


@dataclass(frozen=True)
class Options:
    """How to estimate. Any but an option's default is refused by a method that does not take it."""

    method: Method = _option("exact", "How the areas work together.")
    estimator: Criterion = _option("wls", "What is minimised.")
    bad_data: BadData = _option("remove", "Whether to test for bad meters, and to remove them.")
    threshold: float | None = _option(
        None, "The normalised residual that makes a meter bad. By default, 1% of clean scans reach it."
    )
    solver: Solver = _option("normal", "How each step is solved.")
    tolerance: float | None = _option(
        None, "Stop when the steps still to come add up to less, in radians and p.u. 1e-8 for exact and central."
    )
    uncertainty: bool = _option(True, "Give standard deviations.")
    zero_injection: bool = _option(False, "Constrain buses with no load or generator to inject nothing.")
    parameters: Parameters = _option(
        "find", "Look for wrong taps, impedances and shunts; with track, also refine them from scan to scan."
    )
    limits: bool = _option(False, "Keep reactive power, taps and shifts within their limits.")
    fill: Fill = _option("off", "Fill the unobservable part from the scheduled loads and generation.")
    max_rounds: int | None = _option(None, "The most updates of the estimate. Each method has its own default.")
    penalty: float | None = _option(
        None, "The constant c of plain ADMM, in per unit. By default it is chosen for you, and accelerated."
    )
    scheme: Scheme = _option(
        "S3", "Join the areas in every iteration (S1), once at the end (S2), or once they are close (S3)."
    )
    tracking: bool = _option(False, "Make only one iteration, from the last run's estimate.")
    exchanges: int | None = _option(None, "Pairwise exchanges for each update. By default, gossip makes enough.")
    seed: int = _option(0, "Decides which areas exchange, and in what order.")
    reweight: bool = _option(False, "Weigh each meter by its residual in the last scan.")
    resolution: float = _option(
        0.0,
        "How closely the equivalents that areas send follow the true ones; 0 sends them as they are.",
        most=COARSEST_RESOLUTION,
    )
    noise: NoiseModel = _option(
        "fitted", "Whether tests and error bars use the fitted noise where the stated sigmas do not explain residuals."
    )

    def __post_init__(self) -> None:
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is entry.default:
                continue
            if get_origin(entry.type) is Literal:
                valid, wanted = value in get_args(entry.type), "one of " + ", ".join(get_args(entry.type))
            elif entry.type is bool:
                valid, wanted = isinstance(value, bool), "true or false"
            elif int in (entry.type, *get_args(entry.type)):
                least = int(entry.default != 0)
                valid = isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) < 2**31
                wanted = f"a whole number from {least} up"
                if valid:
                    object.__setattr__(self, entry.name, int(value))
            else:
                valid, wanted = 0 < _number(value) < 1e300, "a positive number"
                if most := entry.metadata.get("most"):
                    valid, wanted = 0 <= _number(value) <= most, f"a number from 0 to {most}"
                if valid:
                    object.__setattr__(self, entry.name, float(value))
            if not valid:
                raise InputError(f"{entry.name} must be {wanted}, not {value!r}")
            if value != entry.default and not self.capabilities.takes(entry.name, value):
                takers = " or ".join(name for name, method in METHODS.items() if method.takes(entry.name, value))
                raise InputError(f"with {entry.name} {value}, method must be {takers}, not {self.method}")
        if self.parameters == "track" and (self.estimator, self.bad_data, self.uncertainty) != ("wls", "remove", True):
            raise InputError("parameters track needs estimator wls, bad_data remove, and uncertainty")
        if self.limits and self.estimator != "wls":
            raise InputError(f"limits needs estimator wls, not {self.estimator}")
        if self.scheme == "S2" and self.max_rounds:
            raise InputError("scheme S2 joins the areas only once, so it takes no max_rounds")

    @property
    def capabilities(self) -> Capabilities:
        return METHODS[self.method]

    @property
    def finds_model_errors(self) -> bool:
        return self.capabilities.generalised and self.estimator == "wls"

    @property
    def precision(self) -> float:
        """The tolerance that applies."""
        return self.tolerance or self.capabilities.default_tolerance

    @classmethod
    def of_nodes(cls, method: str, resolution: float | None = None, **given: Any) -> "Options":
        """Those with which nodes of the default settings would run, unless `resolution` says otherwise."""
        if resolution is None and cls.of(method=method).capabilities.takes("resolution", NODE_RESOLUTION):
            resolution = NODE_RESOLUTION
        return cls.of(method=method, resolution=resolution or 0.0, **given)

    @classmethod
    def of(cls, /, **given: Any) -> "Options":
        """Build options from names that a user typed."""
        names = [entry.name for entry in fields(cls)]
        if unknown := given.keys() - set(names):
            raise InputError(f"unknown option {min(unknown)!r}; the options are {', '.join(names)}")
        return cls(**given)
