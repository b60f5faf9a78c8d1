"""Loads that move through the day."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.numerics.arrays import Floats

# The standard deviation of the share by which a drifting load moves from one scan to the next.
DRIFT = 0.005


def daily_load(hour: float) -> float:
    """A smooth, invented curve that repeats every 24 hours: 0.7 before dawn, and 1 in the early evening."""
    daily = math.cos(2 * math.pi * (hour - 15.5) / 24)
    twice_daily = math.cos(4 * math.pi * (hour - 8.5) / 24)
    return 0.88 + 0.125 * daily + 0.058 * twice_daily


def drifting(grid: Grid, seed: int = 0) -> Iterator[Grid]:
    """The grid, and then for ever with each load moved at random by `DRIFT`."""
    random, factor = np.random.default_rng([seed, 3]), np.ones(len(grid.buses))
    while True:
        yield with_loads_moved(grid, factor)
        factor = factor * np.exp(DRIFT * random.standard_normal(len(factor)))


def with_loads_moved(grid: Grid, factor: Floats) -> Grid:
    """Each bus's load is multiplied by its own factor, and generation follows the whole load."""
    buses, generators = grid.buses, grid.generators
    whole = np.average(factor, weights=np.abs(buses.load_mw)) if buses.load_mw.any() else 1.0
    loads = buses.replace(load_mw=factor * buses.load_mw, load_mvar=factor * buses.load_mvar)
    return replace(grid, buses=loads, generators=generators.replace(p_mw=whole * generators.p_mw))


def scaled(grid: Grid, factor: float) -> Grid:
    """The same network with its loads and its scheduled generation multiplied by `factor`."""
    if not 0 <= factor <= 1e6:
        raise InputError(f"the load factor must be between 0 and a million, not {factor}")
    buses, generators = grid.buses, grid.generators
    return replace(
        grid,
        buses=buses.replace(load_mw=factor * buses.load_mw, load_mvar=factor * buses.load_mvar),
        generators=generators.replace(p_mw=factor * generators.p_mw, q_mvar=factor * generators.q_mvar),
    )
