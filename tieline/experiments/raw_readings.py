"""What it costs to ship the readings themselves, and why a small grid cannot beat that."""

from tieline.distributed.tree import Proceed
from tieline.mesh.wire import Header, encode
from tieline.model.grid import Grid

BYTES_A_READING = 8
EMPTY_MESSAGE_BYTES = len(encode(Header(bytes(8), 0, 0), Proceed()))
# However short the border, a steady scan of method exact puts at least this on each link of its tree.
LEAST_BYTES_A_LINK = 800


def why_too_small(grid: Grid, coordinator: bool, meters: int, messages: int, size: int) -> str:
    """For a scan of so many messages and bytes. It is empty if that saved bytes, or if the grid's size is no excuse."""
    raw, links = BYTES_A_READING * meters, len(grid.areas) - 1 + coordinator
    if len(grid.areas) == 1 or not 0 < raw < min(size, LEAST_BYTES_A_LINK * links):
        return ""
    start, end, area = grid.branches.from_bus, grid.branches.to_bus, grid.buses.area
    tie = area[start] != area[end]
    return (
        f"This grid is too small to save bytes. Its {meters:,} readings take {raw:,} bytes, and a scan's "
        f"{messages:,} messages would take {EMPTY_MESSAGE_BYTES * messages:,} even if they were empty. "
        f"What they carry grows with the borders, where {len({*start[tie], *end[tie]}):,} of the {len(area):,} "
        "buses lie. Large areas save bytes, since most of their readings are far from any border."
    )
