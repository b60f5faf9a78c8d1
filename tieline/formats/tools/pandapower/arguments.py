"""The arguments of pandapower's own `estimate`, as Tieline's options."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from tieline.formats.names import shown
from tieline.model.errors import InputError
from tieline.model.grid import Grid

_IN_ORDER = (
    *("algorithm", "init", "tolerance", "maximum_iterations"),
    *("zero_injection", "fuse_buses_with_bb_switch", "debug_mode"),
)
# What each algorithm can minimise both there and here, with its default first.
_ESTIMATORS = {
    "wls": ("wls",),
    "wls_with_zero_constraint": ("wls",),
    "irwls": ("wls", "shgm", "huber"),
    "opt": ("wls", "lav", "huber"),
    "lp": ("lav",),
}
_MEANINGLESS = {
    "a": "the threshold of the robust estimators is fixed at 1.34 sigmas",
    "opt_method": "each estimator has its own solver",
    "debug_mode": "the result's findings say what went wrong",
}


class Arguments(NamedTuple):
    """`zero_injection` is one of pandapower's rules for choosing buses, or their ids."""

    options: dict[str, Any]
    zero_injection: str | list[str]
    maximum_iterations: int | None


def translated(grid: Grid, by_position: Sequence[Any], by_name: Mapping[str, Any]) -> Arguments:
    """Whatever is not pandapower's passes into `options` as it is."""
    given = _named(by_position, by_name)
    for name, reason in _MEANINGLESS.items():
        if (value := given.pop(name, None)) is not None and value is not False:
            raise InputError(f"{name} has no meaning in Tieline, where {reason}; leave it out")
    if isinstance(given.get("estimator"), str):
        given["estimator"] = given["estimator"].lower()
    if "algorithm" in given:
        algorithm = _choice("algorithm", given.pop("algorithm"), _ESTIMATORS)
        estimator = given.setdefault("estimator", _ESTIMATORS[algorithm][0])
        _choice(f"with algorithm {algorithm}, estimator", estimator, _ESTIMATORS[algorithm])

    # These three choose how pandapower reaches an answer that Tieline reaches without them.
    _choice("init", given.pop("init", "flat"), ("flat", "slack", "results"))
    _rule_or_buses(grid, "fuse_buses_with_bb_switch", given.pop("fuse_buses_with_bb_switch", None), ("all",))
    _check_angles(grid, given.pop("calculate_voltage_angles", True))

    most = given.pop("maximum_iterations", None)
    if most is not None and not (_is_whole(most) and most > 0):
        raise InputError(f"maximum_iterations must be a whole number from 1 up, not {shown(most)}")
    # True and False are Tieline's own values.
    wanted = None if isinstance(given.get("zero_injection"), bool) else given.pop("zero_injection", None)
    rules = "aux_bus", "no_inj_bus", "zero_pwr_bus", "auto"
    return Arguments(given, _rule_or_buses(grid, "zero_injection", wanted, rules), most)


def _named(by_position: Sequence[Any], by_name: Mapping[str, Any]) -> dict[str, Any]:
    if len(by_position) > len(_IN_ORDER):
        raise InputError(f"only these may follow the net by position: {', '.join(_IN_ORDER)}")
    given = dict(zip(_IN_ORDER, by_position, strict=False))
    if twice := given.keys() & by_name.keys():
        raise InputError(f"{min(twice)} is given both by position and by name")
    if isinstance(given.get("zero_injection"), bool):
        raise InputError(
            "true or false after maximum_iterations could be zero_injection or, as in older pandapower, "
            "calculate_voltage_angles; give it by name"
        )
    return given | dict(by_name)


def _choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {shown(value)}")
    return value


def _rule_or_buses(grid: Grid, name: str, value: object, rules: Collection[str]) -> str | list[str]:
    if value is None:
        return []
    if isinstance(value, str):
        return _choice(name, value, rules)
    if not isinstance(value, Iterable) or not all(map(_is_whole, indices := list(value))):
        raise InputError(f"{name} must be {', '.join(rules)}, None or a list of bus indices, not {shown(value)}")
    buses = list(dict.fromkeys(map(str, indices)))
    if absent := [bus for bus in buses if bus not in grid.bus_row]:
        raise InputError(f"{name} names bus {absent[0]}, but there is no such bus")
    return buses


def _check_angles(grid: Grid, calculated: object) -> None:
    if calculated not in (True, False):
        raise InputError(f"calculate_voltage_angles must be true or false, not {shown(calculated)}")
    if not calculated and (grid.branches.shift_deg[grid.closed].any() or grid.buses.va_deg.any()):
        raise InputError(
            "calculate_voltage_angles=False would leave out this net's phase shifts or its external grid's angle, "
            "which Tieline always applies; leave it out"
        )


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
