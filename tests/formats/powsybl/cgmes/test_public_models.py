"""The ReliCapGrid models, against their own SV profiles. These are read here without the reader's help."""

import zipfile
from collections import defaultdict
from xml.etree import ElementTree

import numpy as np
import pytest

import tieline
from tests.formats.powsybl.samples import noted
from tieline.formats.balance import mismatches
from tieline.model.matrices import admittances
from tieline.model.measurements import Measurements
from tieline.simulation.power_flow import power_flow

pytestmark = pytest.mark.slow
AREAS = {
    "Belgovia": "Belgovia",
    "CGM": "Belgovia Britheim Espheim Espheim-Svedala Galia Nordheim Nordheim-Galia Svedala",
}


@pytest.fixture(scope="module", params=AREAS)
def public(request, shared):
    path = shared / "data" / "relicapgrid" / f"relicap_{request.param}.zip"
    objects = defaultdict(dict)
    with zipfile.ZipFile(path) as archive:
        for element in (
            element for name in archive.namelist() for element in ElementTree.fromstring(archive.read(name))
        ):
            values = {
                entry.tag.split("}")[1]: entry.text or "".join(entry.attrib.values()).lstrip("#_") for entry in element
            }
            objects["".join(element.attrib.values()).lstrip("#_")] |= values
    return request.param, tieline.read_grid(path), objects


def solved_flows(objects):
    flows = defaultdict(list)
    for values in objects.values():
        if terminal := objects.get(values.get("SvPowerFlow.Terminal")):
            power = complex(float(values["SvPowerFlow.p"]), float(values["SvPowerFlow.q"]))
            flows[terminal.get("Terminal.ConductingEquipment")].append(power)
    return flows


def test_each_line_carries_its_solved_flow(public):
    _, grid, objects = public
    buses, branches, flows = grid.buses, grid.branches, solved_flows(objects)
    voltage = buses.vm_pu * np.exp(1j * np.radians(buses.va_deg))
    ours = voltage[branches.from_bus] * (admittances(grid).from_end @ voltage).conj() * grid.base_mva
    stored = (voltage[branches.from_bus] != 1) & (voltage[branches.to_bus] != 1)
    lines = [
        row
        for row in np.flatnonzero(stored & np.isin(branches.id, list(flows)))
        if "ACLineSegment.x" in objects.get(branches.id[row], ())
    ]
    assert len(lines) >= 10
    errors = [np.abs(ours[row] - np.array(flows[branches.id[row]])).min() for row in lines]
    # The SV gives six digits, and a short line magnifies their rounding.
    assert (errors < 0.01 + 1e-5 * grid.base_mva / np.hypot(branches.r_pu, branches.x_pu)[lines]).all()


def test_buses_balance_except_beside_phase_shifters_that_have_left_their_neutral_step(public):
    """The tool that solved these varies a shifter's reactance along a curve of its own."""
    _, grid, _ = public
    found, branches = mismatches(grid), grid.branches
    shifting = grid.closed & (branches.shift_deg != 0)
    beside = set(grid.buses.name[branches.from_bus[shifting]]) | set(grid.buses.name[branches.to_bus[shifting]])
    assert {grid.buses.name[grid.bus_row[bus]] for bus in found.bus[np.abs(found.excess) > found.tolerance]} <= beside
    assert np.nanmax(np.abs(found.excess)) < 8
    assert not noted(grid, "left out")


def test_the_grid_is_estimated_across_its_own_areas(public):
    name, grid, _ = public
    assert grid.areas == tuple(AREAS[name].split())
    truth, branches = power_flow(grid), grid.branches
    power = truth[branches.from_bus] * (admittances(grid).from_end @ truth).conj() * grid.base_mva
    live = np.abs(truth) > 0
    meters = [
        ("vm", bus, "", abs(voltage), 0.01) for bus, voltage in zip(grid.buses.id[live], truth[live], strict=True)
    ]
    for row in np.flatnonzero(grid.closed & ~branches.is_switch & live[branches.from_bus]):
        at = grid.buses.id[branches.from_bus[row]], branches.id[row]
        meters += [("p", *at, power[row].real, 1), ("q", *at, power[row].imag, 1)]
    columns = dict(zip(("kind", "bus", "branch", "value", "sigma"), zip(*meters, strict=True), strict=True))
    scan = Measurements.of(id=range(len(meters)), **columns)
    shared, central = (tieline.estimate(grid, scan, bad_data="off", **how) for how in ({}, {"method": "central"}))
    assert shared.converged
    np.testing.assert_allclose(shared.buses.vm_pu[live], np.abs(truth[live]), atol=1e-6, rtol=0)
    phasors = (result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg)) for result in (shared, central))
    np.testing.assert_allclose(*phasors, atol=1e-8, rtol=0)
