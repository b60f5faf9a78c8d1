"""The methods by name, and what each can do. Code that all of them share asks this table, and never tests a name."""

from typing import Literal, NamedTuple, get_args

Method = Literal["exact", "central", "independent", "admm", "falcao", "falcao-diagonal", "gossip", "diffusion"]
# What may leave an area, least first.
Disclosure = Literal["voltages", "equivalent", "everything"]
DISCLOSURES: tuple[Disclosure, ...] = get_args(Disclosure)
DISCLOSED: dict[Disclosure, str] = {
    "voltages": "at most the shared buses' voltages, their multipliers or variances, and scalar sums",
    "equivalent": "the area's equivalent over its shared buses, their voltages, and scalar sums",
    "everything": "the gain matrix and the gradient over all of the area's buses, and their names",
}

_OF_EVERY_METHOD = "method", "bad_data", "threshold", "tolerance", "uncertainty", "noise"


class Capabilities(NamedTuple):
    discloses: Disclosure
    default_tolerance: float
    # The options that it takes, beyond those of every method.
    options: tuple[str, ...]
    estimators: tuple[str, ...] = ("wls",)
    solvers: tuple[str, ...] = ("normal",)
    # It can take switches' flows and parameters as states, and so find topology and parameter errors.
    generalised: bool = False
    # It needs every meter in one place.
    pooled: bool = False
    # Each area estimates by itself, and sends nothing but its totals.
    alone: bool = False

    def takes(self, option: str, value: object) -> bool:
        if values := {"estimator": self.estimators, "solver": self.solvers}.get(option):
            return value in values
        return option in _OF_EVERY_METHOD or option in self.options


_EXACT = Capabilities(
    "equivalent",
    1e-8,
    ("zero_injection", "parameters", "limits", "fill", "resolution"),
    estimators=("wls", "huber", "lav", "shgm"),
    solvers=("normal", "orthogonal"),
    generalised=True,
)
METHODS: dict[str, Capabilities] = {
    "exact": _EXACT,
    "central": _EXACT._replace(
        discloses="voltages", estimators=(*_EXACT.estimators, "lms"), solvers=(*_EXACT.solvers, "hachtel"), pooled=True
    ),
    "independent": _EXACT._replace(discloses="voltages", alone=True),
    "admm": Capabilities("voltages", 1e-6, ("max_rounds", "penalty"), estimators=("wls", "huber")),
    "falcao": Capabilities("equivalent", 1e-8, ("max_rounds", "scheme", "tracking")),
    "falcao-diagonal": Capabilities("voltages", 1e-8, ("max_rounds", "scheme", "tracking")),
    "gossip": Capabilities("everything", 1e-6, ("max_rounds", "exchanges", "seed", "reweight")),
    "diffusion": Capabilities("everything", 1e-3, ("max_rounds", "exchanges", "seed")),
}
