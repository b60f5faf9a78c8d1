"""The demo as a visitor uses it. All tests share one, whose area 3 and bus 12 are named with markup."""

import re
from contextlib import ExitStack
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from tests.console.browser import BROWSER_TEST, PHONE
from tests.mesh.harness import fit_noise
from tests.service.harness import client, deploy, nodes_in_threads, served
from tieline.console.demo.app import demo_app
from tieline.formats import read_grid
from tieline.model.result import Noise
from tieline.simulation.field import Field

pytestmark = BROWSER_TEST
MARKUP = "<img src=x>"


class Demo:
    """The page's server, which can be stopped and started again while the nodes stay up."""

    def __init__(self, grid, nodes):
        self.grid, self.nodes, self.serving, self.url = grid, nodes, ExitStack(), ":0"

    def start(self):
        app = demo_app(Field(self.grid, ordinary=False), self.nodes, print)
        self.url = self.serving.enter_context(served(app, int(self.url.rpartition(":")[2].strip("/"))))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    grid, directory = read_grid("ieee14"), tmp_path_factory.mktemp("demo")
    ids, areas = grid.buses.id.copy(), grid.buses.area.copy()
    ids[ids == "12"] = areas[areas == "3"] = MARKUP
    grid = replace(grid, buses=grid.buses.replace(id=ids, area=areas))
    running = Demo(grid, deploy(grid, None, directory, allow_faults=True))
    with nodes_in_threads(directory), running.serving:
        running.start()
        yield running


@pytest.fixture
def page(demo, tab):
    with client(demo.url) as http:
        http.delete("/demo/conditions").raise_for_status()
        http.patch("/demo/conditions", json={"method": "exact"}).raise_for_status()
    opened = tab.open(demo.url)
    expect(opened.locator("body[data-state=settled] .figures")).to_be_visible()
    return opened


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def links_of(page, area):
    links = page.get_by_role("button", name=re.compile(f"^Cut the link .*Area {area}"))
    links.first.wait_for(state="attached")  # they are drawn a frame after the figures
    return links.all()


def figure(page, label):
    return float(page.locator(".figures > div", has_text=label).locator("strong").inner_text().split()[0])


def settled(page):
    expect(page.locator("body")).to_have_attribute("data-state", "settled")


def test_a_fitted_noise_is_among_the_figures(page, monkeypatch):
    fit_noise(monkeypatch, lambda *_: Noise(1.3, 0.017, 0.004))
    expect(page.locator(".figures > div", has_text="Noise")).to_contain_text("admittances 1.7%, timing 0.4%")
    monkeypatch.undo()
    expect(page.locator(".figures > div", has_text="Noise")).to_have_count(0)


def test_an_area_whose_links_are_cut_is_marked_alone_until_they_are_healed(page):
    label, groups = page.locator('.region[data-area="4"]'), page.get_by_role("table", name="Groups").locator("tbody tr")
    *first, last = links = links_of(page, "4")
    assert len(links) == 3
    for link in first:
        link.click()
        expect(link).to_have_attribute("aria-pressed", "true")
    settled(page)
    expect(groups).to_have_count(1)
    last.click()
    expect(label).to_contain_text("alone")
    expect(page.locator(".banner")).to_contain_text("Area 4 is alone")
    expect(groups.last).to_contain_text("converged, area 4 alone")
    assert figure(page, "Off the central answer") < 1e-6
    for link in links:
        link.click()
    expect(label).to_have_text("Area 4")
    expect(groups).to_have_count(1)
    expect(page.locator(".handle.down")).to_have_count(0)


def test_links_centres_and_sliders_work_from_the_keyboard(page, demo):
    link = links_of(page, "1")[0]
    link.press("Enter")
    button(page, "Take Coordinator off the network").press("Space")
    page.get_by_label("Delay (ms)").press("ArrowRight")
    expect(page.get_by_role("checkbox", name="Coordinator")).to_be_checked()
    expect(page.get_by_role("table", name="Groups").locator("tbody td").nth(2)).to_have_text("1")
    settled(page)
    expect(page.get_by_label("Delay (ms)")).to_be_focused()
    with client(demo.url) as http:
        faults = {link["peer"]: link["fault"] for link in http.get("/nodes/1/v1/links").json()["links"]}
    assert faults["2"] == faults["coordinator"] == {"down": True, "loss": 0, "delay_ms": 10}
    button(page, "Heal everything").press("Enter")
    expect(link).to_have_attribute("aria-pressed", "false")
    expect(page.get_by_label("Delay (ms)")).to_have_value("0")


def test_a_corrupted_meter_is_named_and_its_markup_stays_text(page):
    meter = f"vm:{MARKUP}"
    page.get_by_role("combobox", name="Meter").fill(meter)
    button(page, "Corrupt").click()
    expect(page.locator(".findings [data-kind=bad_meter]", has_text=meter)).to_be_visible()
    expect(page.locator(".banner")).to_contain_text(meter)
    page.get_by_role("combobox", name="Area").select_option(MARKUP)
    expect(page.locator(".message")).to_contain_text(f"What left Area {MARKUP}")
    expect(page.locator(".listener")).to_contain_text(f"learns of Area {MARKUP} under exact")
    assert page.locator("img").count() == 0
    button(page, f"Restore meter {meter}").click()
    expect(page.locator(".findings")).not_to_contain_text(meter)


def test_a_line_opened_unannounced_is_found_and_one_that_strands_a_bus_is_refused(page, tab):
    line = page.get_by_role("combobox", name="Line")
    button(page, "Open a line unannounced").click()
    expect(page.locator(".findings [data-kind=wrong_status] button")).to_have_text(line.input_value())
    assert figure(page, "Off the truth") < 0.02
    tab.allow("status of 422")
    line.fill("14")
    button(page, "Open").click()
    expect(page.locator(".knobs")).to_contain_text("bus 8 would be cut off")


def test_another_method_sends_other_messages(page):
    message = page.locator(".message")
    expect(message).to_contain_text("Gradient to Coordinator")
    page.get_by_role("combobox", name="Method").select_option("admm")
    expect(message).to_contain_text("States to Area")
    expect(message).to_contain_text("none found")
    page.locator(".thirds").scroll_into_view_if_needed()
    expect(page.locator(".cost")).to_contain_text("Method admm")
    expect(page.get_by_role("img", name="Largest step by round").locator(".point").nth(5)).to_be_attached()


def test_the_page_says_why_no_bytes_are_saved_and_what_the_listener_learns(page):
    expect(page.locator(".cost")).to_contain_text(
        re.compile("times the raw meters. .* too small .* 11 of the 14 buses")
    )
    page.get_by_role("combobox", name="Area").select_option("2")
    doubts = page.locator(".listener strong")
    expect(doubts).to_have_text(["0.71", "0.71", "0.00"])
    page.get_by_role("combobox", name="Method").select_option("falcao")
    expect(doubts).to_have_text(["0.00", "0.71", "0.00"])
    expect(page.locator(".listener")).to_contain_text("granted the most")
    page.get_by_role("combobox", name="Area").select_option("4")
    expect(page.locator(".listener")).to_contain_text("no interior to hide")


def test_it_fits_a_phone_and_leads_to_the_nodes_own_pages(page):
    page.set_viewport_size(PHONE)
    page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
    page.get_by_role("link", name="Area 2").click()
    expect(page.locator(".region").first).to_be_attached()
    expect(page.locator("h1")).to_contain_text("2")


def test_the_page_reconnects_by_itself(page, demo, tab):
    tab.allow("ERR_CONNECTION_REFUSED", "ERR_CONNECTION_RESET", "status of 503")
    page.get_by_role("button", name="Isolate area").click()
    expect(page.locator(".banner")).to_contain_text("is alone")
    demo.serving.close()
    expect(page.locator(".banner")).to_contain_text("The demo does not answer")
    demo.start()
    settled(page)
    expect(page.locator(".banner")).not_to_contain_text("The demo does not answer")
    expect(page.locator(".handle.down")).to_have_count(0)
