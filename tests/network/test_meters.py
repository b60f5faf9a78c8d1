import pytest

import tieline
from tieline.model.area import Area
from tieline.network.admittances import Network
from tieline.network.layout import Layout


@pytest.mark.parametrize("kind", ["status", "tap", "shift"])
def test_a_kind_with_no_function_of_the_state_is_not_taken_for_a_voltage(kind):
    grid = tieline.read_grid("ieee14")
    scan = tieline.Measurements.of(id=["m"], kind=kind, bus="1", branch="1", value=1.0, sigma=0.01)
    with pytest.raises(NotImplementedError, match=f"kind {kind} has no function"):
        Layout(Network(Area.whole(grid, "all")), scan, zero_injection=False)
