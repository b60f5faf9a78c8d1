"""power-grid-model's JSON input datasets, with symmetric branches and sensors. Their units are SI."""

from tieline.formats.tools.power_grid_model.dataset import is_dataset
from tieline.formats.tools.power_grid_model.network import grid_of
from tieline.formats.tools.power_grid_model.sensors import scan_of

__all__ = ["grid_of", "is_dataset", "scan_of"]
