"""Power-system state estimation across control centres. Only the names in `__all__` are public.

The packages, each of which imports only those below it:

    cli, console, client, service   commands, pages, and both ends of the HTTP API
    experiments, api, placement     estimates in one process, comparisons of them, and PMU placement
    simulation, mesh                simulated meters; nodes, links and messages
    pipeline        one scan from end to end, in `participant` and `scan`
    methods         the ways that areas work together: exact, ADMM (its update is `admm.consensus`), Falcao's, gossip
    robust          Huber, LAV, SHGM and LMS
    bad_data        the chi-square test, the largest normalised residual, and verdicts
    model_errors    topology errors and parameter errors, both found by `lagrange_multipliers`
    observability   rank, observable islands, and restoration
    wls             weighted least squares by Gauss-Newton
    distributed     the tree of a run, and Schur complements over it
    network, formats    an area's h(x) and topology processor; readers and writers
    model, numerics     plain tables; compiled kernels
"""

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
    "api": ("Estimator", "estimate", "estimate_pandapower"),
    "api.linear": ("estimate_linear",),
    "client": ("Client", "NodeError"),
    "console.result_files": ("write_result",),
    "formats": ("read_grid", "read_measurements", "read_series"),
    "formats.linear_json": ("read_linear",),
    "model.errors": ("InputError",),
    "model.grid": ("Grid",),
    "model.measurements": ("Measurements",),
    "model.result": ("Result",),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"tieline.{home}"), name)
    raise AttributeError(f"module 'tieline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
