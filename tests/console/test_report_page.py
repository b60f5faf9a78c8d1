import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

import tieline
from tests.console.browser import BROWSER_TEST, LAPTOP, PHONE
from tests.console.marked_up import AREA, BRANCH, BUS, INJECTED, METER, marked_up_grid, with_meter
from tieline.console.comparison_report import comparison_report
from tieline.experiments.comparison import compare
from tieline.model.result import Finding, Noise
from tieline.simulation.meters import simulate

pytestmark = BROWSER_TEST


@pytest.fixture
def report(tab, tmp_path):
    def opened(grid, scan, size=LAPTOP, **options):
        result = tieline.estimate(grid, scan, **options)
        tieline.write_result(result, tmp_path / "report.html", grid, scan)
        return tab.open((tmp_path / "report.html").as_uri(), size), result

    return opened


def column(page, label, place=1):
    return page.get_by_role("table", name=label).locator(f"tbody td:nth-child({place})")


def test_names_are_text_and_the_bad_meter_comes_first(report):
    grid = marked_up_grid()
    page, _ = report(grid, with_meter(simulate(grid, "full", seed=1), 60))
    expect(page.get_by_role("status")).to_contain_text(METER)
    expect(page.locator("h1")).to_have_text(f"Estimate of {BRANCH}")
    expect(page.locator(".region").last).to_have_text(f"Area {AREA}")
    expect(column(page, "Buses").first).to_have_text(BUS)
    page.get_by_role("tab", name="Branches").click()
    expect(column(page, "Branches").first).to_have_text(BRANCH)
    page.get_by_role("tab", name="Meters").click()
    expect(column(page, "Meters").first).to_have_text(METER)
    expect(column(page, "Meters", 6).first).to_have_text("MW")
    page.locator(".findings").get_by_role("button", name=METER).click()
    expect(page.get_by_role("region", name="Bus", exact=True)).to_contain_text(BUS)
    assert page.locator(INJECTED).count() == 0


def test_the_policy_stops_any_other_script(report, tab):
    grid = tieline.read_grid("ieee14")
    page, _ = report(grid, simulate(grid, "full", seed=1))
    page.evaluate("document.body.append(Object.assign(document.createElement('script'), {text: 'window.ran = 1'}))")
    assert page.evaluate("window.ran") is None
    assert any("script-src" in problem for problem in tab.close())
    tab.allow("script-src")


def test_tables_sort_search_and_turn_from_the_keyboard(report):
    grid = tieline.read_grid("ieee118")
    page, result = report(grid, simulate(grid, "full", seed=1))
    rising = result.buses.id[np.argsort(result.buses.vm_pu)].tolist()
    page.get_by_role("button", name="Voltage").press("Enter")
    expect(column(page, "Buses")).to_have_text(rising[:15])
    expect(column(page, "Buses", 2).first).to_contain_text(f"{result.buses.vm_pu.min():.4f} ± 0.00")
    page.get_by_role("button", name="Next").press("Enter")
    expect(column(page, "Buses")).to_have_text(rising[15:30])
    page.get_by_role("button", name="Voltage").press("Space")
    expect(column(page, "Buses").first).to_have_text(rising[-1])
    page.get_by_label("Search buses").fill("pokagon")
    expect(column(page, "Buses")).to_have_text(["2"])
    page.get_by_role("tab", name="Buses").press("ArrowRight")
    expect(page.get_by_role("table", name="Branches")).to_be_visible()


def test_the_diagram_zooms_and_selects_by_keyboard_and_pointer(report):
    grid = tieline.read_grid("ieee14")
    page, result = report(grid, simulate(grid, "full", seed=1))
    canvas, panel = page.get_by_role("application"), page.get_by_role("region", name="Bus", exact=True)
    label = page.locator(".region").first
    expect(label).to_have_attribute("style", re.compile("translate"))
    fitted = label.get_attribute("style")
    canvas.press("+")
    expect(label).not_to_have_attribute("style", fitted)
    canvas.press("0")
    expect(label).to_have_attribute("style", fitted)
    for key in "nnnp":
        canvas.press(key)
    expect(panel).to_contain_text(f"{result.buses.vm_pu[1]:.4f}")
    # Zoomed far in, the chosen bus is in the middle.
    for key in [*"+++++++", "n", "Escape"]:
        canvas.press(key)
    expect(panel).to_contain_text("Choose a bus")
    canvas.click()
    expect(panel).to_contain_text(f"{result.buses.vm_pu[2]:.4f}")


def test_a_partial_estimate_and_a_failed_one_are_announced(report):
    grid = tieline.read_grid("ieee14")
    scan = simulate(grid, "full", seed=1)
    page, _ = report(grid, scan.take(~(np.isin(scan.bus, ["7", "8"]) & np.isin(scan.branch, ["", "14"]))))
    expect(page.locator("[data-kind=partial]")).to_contain_text("1 bus: 8")
    page, result = report(grid, scan, method="admm", max_rounds=2)
    assert not result.converged
    expect(page.get_by_role("status")).to_have_attribute("data-tone", "bad")
    expect(page.get_by_role("status")).to_contain_text("No estimate")


def test_a_warning_of_any_kind_keeps_the_banner_from_green(tab, tmp_path):
    grid = tieline.read_grid("ieee14")
    sound = tieline.estimate(grid, simulate(grid, "full", seed=1))
    for kind, tone in ("suggested_meter", "good"), ("a_kind_of_the_future", "warn"):
        tieline.write_result(replace(sound, findings=[Finding(kind, None, "words")]), tmp_path / "r.html", grid)
        expect(tab.open((tmp_path / "r.html").as_uri()).get_by_role("status")).to_have_attribute("data-tone", tone)


def test_a_fitted_noise_is_a_figure_and_no_trouble(tab, tmp_path):
    grid = tieline.read_grid("ieee14")
    sound = tieline.estimate(grid, simulate(grid, "full", seed=1))
    for noise, texts in (Noise(), []), (Noise(1.3, 0.017, 0.004), [re.compile(r"1\.3 .*ces 1\.7%, timing 0\.4%")]):
        tieline.write_result(replace(sound, noise=noise), tmp_path / "r.html", grid)
        page = tab.open((tmp_path / "r.html").as_uri())
        expect(page.get_by_role("status")).to_have_attribute("data-tone", "good")
        expect(page.locator(".figures > div", has_text="Noise")).to_have_text(texts)


def test_events_are_announced_and_lead_to_their_places(tab, tmp_path):
    grid = tieline.read_grid("ieee14")
    scan = simulate(grid, "full", seed=1)
    scan = scan.replace(source=np.where(scan.bus == "9", METER, ""))
    elements = {
        "failed_source": METER,
        "rotated_phasors": "12",
        "area_out_of_step": "2",
        "search_cut_short": None,
        "suspect_status": "3",
        "ambiguous_flow": "20",
    }
    findings = [Finding(kind, element, f"about {kind}") for kind, element in reversed(elements.items())]
    tieline.write_result(replace(tieline.estimate(grid, scan), findings=findings), tmp_path / "r.html", grid, scan)
    page = tab.open((tmp_path / "r.html").as_uri())
    expect(page.locator(".findings li p")).to_have_text([f"about {kind}" for kind in elements])
    for kind in elements:
        expect(page.locator(f".banner [data-kind={kind}]")).to_contain_text(f"about {kind}")
    for kind, bus in ("failed_source", "9"), ("rotated_phasors", "12"), ("ambiguous_flow", "13"):
        page.locator(f".findings [data-kind={kind}]").get_by_role("button").click()
        expect(page.get_by_role("region", name="Bus", exact=True).locator("p b")).to_have_text(bus)
    assert page.locator(INJECTED).count() == 0


def test_a_large_grid_makes_a_small_document_that_fits_a_phone(report):
    grid = tieline.read_grid("activsg2000")
    page, _ = report(grid, simulate(grid, "full", seed=1), PHONE)
    expect(page.locator(".region:visible")).to_have_count(8)
    assert page.locator("*").count() < 1500
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_a_comparison_draws_its_charts_under_the_same_policy(tab, tmp_path):
    grid = tieline.read_grid("ieee14")
    found = compare(
        grid, simulate(grid, "full", seed=1), None, ["exact"], coordinator=False, links="ties", most_seconds=600
    )
    (tmp_path / "c.html").write_text(comparison_report(found, "a scan"), encoding="utf-8")
    expect(tab.open((tmp_path / "c.html").as_uri()).locator(".chart .scatterlayer")).to_have_count(2)
