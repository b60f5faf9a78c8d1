"""Power-system state estimation across control centres. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tieline.api import Estimator, estimate, estimate_pandapower
    from tieline.api.linear import estimate_linear
    from tieline.client import Client, NodeError
    from tieline.console.result_files import write_result
    from tieline.formats import read_grid, read_measurements, read_series
    from tieline.formats.linear_json import read_linear
    from tieline.model.errors import InputError
    from tieline.model.grid import Grid
    from tieline.model.measurements import Measurements
    from tieline.model.result import Result

__all__ = [
    "Client",
    "Estimator",
    "Grid",
    "InputError",
    "Measurements",
    "NodeError",
    "Result",
    "estimate",
    "estimate_linear",
    "estimate_pandapower",
    "read_grid",
    "read_linear",
    "read_measurements",
    "read_series",
    "write_result",
]

# Loaded on first use, so that `tieline --help` does not wait for the numerical libraries.
_HOMES = {
    "Client": "client",
    "Estimator": "api",
    "Grid": "model.grid",
    "InputError": "model.errors",
    "Measurements": "model.measurements",
    "NodeError": "client",
    "Result": "model.result",
    "estimate": "api",
    "estimate_linear": "api.linear",
    "estimate_pandapower": "api",
    "read_grid": "formats",
    "read_linear": "formats.linear_json",
    "read_measurements": "formats",
    "read_series": "formats",
    "write_result": "console.result_files",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'tieline' has no attribute {name!r}")
    return getattr(import_module(f"tieline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
