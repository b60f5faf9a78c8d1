"""Estimates in one process: of power grids, and in `linear` of other networks."""

from tieline.api.estimator import Estimator, estimate, warm_up, with_areas
from tieline.api.pandapower import estimate_pandapower

__all__ = ["Estimator", "estimate", "estimate_pandapower", "warm_up", "with_areas"]
