"""What the diagram draws: `drawing(grid)` for a whole grid, `drawing(area.grid, area.name)` for one area's part."""

from dataclasses import dataclass

import numpy as np

from tieline.console.layout import HEIGHT, WIDTH, arrange
from tieline.model.grid import Grid
from tieline.numerics.arrays import Flags, Floats, Integers

_PADDING = 22.0


@dataclass(frozen=True)
class DrawnBus:
    id: str
    name: str
    area: str
    junction: bool
    x: float
    y: float


@dataclass(frozen=True)
class DrawnBranch:
    """`start` and `end` are places in the list of buses. `closed` is the stored status."""

    id: str
    start: int
    end: int
    tie: bool
    closed: bool


@dataclass(frozen=True)
class Region:
    """`outline` is a convex polygon. Of a `foreign` area there are only the far ends of tie lines."""

    name: str
    foreign: bool
    outline: list[list[float]]


@dataclass(frozen=True)
class Drawing:
    """x runs right and y down, within `width` and `height`. `dataclasses.asdict` makes it fit for JSON."""

    grid: str
    geographic: bool
    width: float
    height: float
    areas: list[Region]
    buses: list[DrawnBus]
    branches: list[DrawnBranch]


def drawing(grid: Grid, own: str | None = None) -> Drawing:
    """On the grid's coordinates if most buses have them, and else laid out, the same each time."""
    buses, branches = grid.buses, grid.branches
    number = {name: place for place, name in enumerate(grid.areas)}
    area = np.array([number[name] for name in buses.area], dtype=np.int64)
    ends = np.column_stack([branches.from_bus, branches.to_bus])
    given = np.column_stack([buses.x, -buses.y])
    known = np.isfinite(buses.x) & np.isfinite(buses.y)
    counted = known if own is None else known[buses.area == own]
    geographic = bool(2 * counted.sum() > len(counted) and np.ptp(given[known], axis=0).any())
    if geographic:
        points = _on_map(given, known, ends, np.asarray(buses.area != (own or buses.area)))
        outlines = [_outline(points[area == place]) for place in number.values()]
        width, height = points.max(axis=0) + _PADDING
    else:
        (points, outlines), width, height = arrange(area, ends), WIDTH, HEIGHT
    places = zip(buses.id, buses.name, buses.area, buses.junction.tolist(), *points.round(2).T.tolist(), strict=True)
    ties = area[ends[:, 0]] != area[ends[:, 1]]
    lines = zip(branches.id, *ends.T.tolist(), ties.tolist(), grid.closed.tolist(), strict=True)
    regions = [
        Region(name, own not in (None, name), outlines[place].round(2).tolist()) for name, place in number.items()
    ]
    return Drawing(
        grid.name,
        geographic,
        float(width),
        float(height),
        regions,
        [DrawnBus(*row) for row in places],
        [DrawnBranch(*row) for row in lines],
    )


def _on_map(given: Floats, known: Flags, ends: Integers, far: Flags) -> Floats:
    """A bus with no place goes beside its neighbours, and the far end of a tie line further out than they are."""
    points = np.where(known[:, None], given - given[known].min(axis=0), 0.0)
    points *= WIDTH / points.max()
    middle, placed = points[known].mean(axis=0), known.copy()
    here, there = np.concatenate([ends, ends[:, ::-1]]).T
    while (reaching := ~placed[here] & placed[there]).any():
        np.add.at(points, here[reaching], points[there[reaching]])
        new, count = np.unique(here[reaching], return_counts=True)
        points[new] /= count[:, None]
        placed[new] = True
    points[~placed] = middle
    outward = points[far & ~known] - middle
    points[far & ~known] += 4 * _PADDING * outward / np.maximum(np.hypot(*outward.T), 1e-9)[:, None]
    # The buses of one substation share its place, so they are set round it on a sunflower's spiral.
    site = np.unique(points.round(1), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(site, kind="stable")
    turn = np.arange(len(site)) - np.searchsorted(site[order], site[order])
    step = WIDTH / 8 / np.sqrt(len(site))
    points[order] += step * np.sqrt(turn)[:, None] * np.column_stack([np.cos(2.4 * turn), np.sin(2.4 * turn)])
    return np.asarray(points - points.min(axis=0) + _PADDING)


def _outline(points: Floats) -> Floats:
    from scipy.spatial import ConvexHull  # a node loads it only once somebody opens its console

    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    padded = (points[:, None] + _PADDING * np.column_stack([np.cos(angles), np.sin(angles)])).reshape(-1, 2)
    return np.asarray(padded[ConvexHull(padded).vertices])
