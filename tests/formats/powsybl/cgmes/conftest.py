import pytest

from tests.formats.powsybl.samples import Cgmes


@pytest.fixture(params=[False, True], ids=["bus-branch", "node-breaker"])
def model(request):
    return Cgmes(node_breaker=request.param)
