"""An estimate of a pandapower net, called as pandapower's own is."""

import warnings
from typing import TYPE_CHECKING, Any

from tieline.api.estimator import estimate
from tieline.model.errors import InputError

if TYPE_CHECKING:
    from tieline.formats.tools.pandapower.results import NetEstimate


def estimate_pandapower(net: Any, *arguments: Any, store: bool = False, **options: Any) -> "NetEstimate":
    """Estimate a pandapower net from its measurement table.

    It takes the options of `estimate`, and the arguments of pandapower's `estimate`, by name or in their order:
    algorithm, init, tolerance, maximum_iterations, zero_injection, fuse_buses_with_bb_switch.
    The answer has each of pandapower's `res_*_est` tables, and the whole `result`.
    The net is left as it is, unless `store` puts those tables in it.
    """
    from tieline.formats.tools import pandapower

    if not pandapower.is_net(net):
        raise InputError(f"expected a pandapower net, not {type(net).__name__}; read a file with read_grid")
    from tieline.formats.tools.pandapower.arguments import translated
    from tieline.formats.tools.pandapower.results import NetEstimate, result_tables

    grid = pandapower.grid_of(net, "net")
    options, zero_injection, most = translated(grid, arguments, options)
    for note in grid.notes:
        warnings.warn(note, stacklevel=2)
    result = estimate(grid, pandapower.scan_of(net, grid, "net", zero_injection), **options)
    if not result.converged:
        warnings.warn("there is no estimate; the result's findings say why", stacklevel=2)
    elif most and result.iterations > most:
        warnings.warn(f"the estimate took {result.iterations} iterations, beyond maximum_iterations", stacklevel=2)
    tables = result_tables(net, grid, result)
    if store:
        net.update(tables)
    return NetEstimate(result, **tables)
