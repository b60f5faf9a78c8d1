"""Readers and writers. Whatever is wrong with a file is an InputError that names the place and the cause."""

from tieline.formats.area_json import read_area, write_area
from tieline.formats.cases import bundled_cases, bundled_plan
from tieline.formats.grids import read_grid, write_grid
from tieline.formats.measurements import (
    measurement_records,
    parse_measurements,
    read_measurements,
    read_series,
    write_measurements,
)
from tieline.formats.partitions import read_partition, write_partition

__all__ = [
    "bundled_cases",
    "bundled_plan",
    "measurement_records",
    "parse_measurements",
    "read_area",
    "read_grid",
    "read_measurements",
    "read_partition",
    "read_series",
    "write_area",
    "write_grid",
    "write_measurements",
    "write_partition",
]
