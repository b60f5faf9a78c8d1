"""An area's page, the coordinator's and the API's manual, against real nodes."""

import asyncio
from contextlib import ExitStack, asynccontextmanager

import pytest
from fastapi import FastAPI, Request
from playwright.sync_api import expect

from tests.console.browser import BROWSER_TEST, PHONE
from tests.console.marked_up import AREA, BRANCH, BUS, INJECTED, METER, marked_up_grid, with_meter
from tests.service.harness import configure, deploy, nodes_in_threads, put_scan, served
from tieline.console.forwarding import forward, node_path
from tieline.mesh.http import HttpClient
from tieline.simulation.meters import simulate

pytestmark = BROWSER_TEST
AWAY = "ERR_CONNECTION", "ERR_INCOMPLETE_CHUNKED_ENCODING", "ERR_EMPTY_RESPONSE", "status of 503"


class Site:
    """Two areas and a coordinator. AREA can be stopped and started again."""

    def __init__(self, directory, stack):
        grid = marked_up_grid()
        self.directory, self.running = directory, stack.enter_context(ExitStack())
        scan = simulate(grid, "full", seed=1)
        self.own = scan.take(grid.buses.area[[grid.bus_row[bus] for bus in scan.bus]] == AREA)
        self.entries = deploy(grid, with_meter(scan, 0), directory, allow_faults=True)
        for entry in self.entries.values():
            configure(directory / entry.folder, skew_seconds=3600)
        self.nodes = stack.enter_context(nodes_in_threads(directory, without=[AREA]))
        self.start(stale_seconds=3600)

    def start(self, **settings):
        self.running.close()
        configure(self.directory / self.entries[AREA].folder, **settings)
        self.nodes |= self.running.enter_context(nodes_in_threads(self.directory, without=["2", "coordinator"]))

    def run(self, leader=AREA):
        self.nodes[leader].post("/v1/runs").raise_for_status()

    def cut(self, down):
        for peer in "2", "coordinator":
            self.nodes[AREA].put(f"/v1/links/{peer}", json={"down": down}).raise_for_status()

    def open(self, tab, name=AREA, **options):
        page = tab.open(f"{self.entries[name].url}/", **options)
        page.get_by_label("Token").fill(self.entries[name].read_token)
        page.keyboard.press("Enter")
        return page


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


@pytest.fixture
def tab(site, tab):
    """Closed before the nodes stop."""
    yield tab
    assert tab.close() == []


def test_nothing_shows_without_the_token_which_stays_out_of_addresses(site, tab):
    site.run()
    tab.allow("status of 401")
    entry, asked = site.entries[AREA], []
    page = tab.open(f"{entry.url}/")
    page.on("request", lambda request: asked.append(request.url))
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type("not-the-token\n")
    expect(page.get_by_role("alert")).to_contain_text("refused")
    assert "onerror" not in page.content()
    page.get_by_label("Token").fill(entry.read_token)
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_attribute("data-tone", "good")
    page.reload()
    expect(page.get_by_role("table", name="Buses").locator("tbody tr")).to_have_count(5)
    assert not any(entry.read_token in url for url in [*asked, page.url])
    assert page.evaluate("localStorage.length + document.cookie.length") == 0
    page.get_by_role("button", name="Sign out").press("Enter")
    expect(page.get_by_label("Token")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0


def test_the_page_follows_runs_and_shows_names_as_text(site, tab):
    page, fetched = site.open(tab), []
    page.on("request", lambda request: fetched.append(request.url))
    banner = page.get_by_role("status")
    expect(banner).to_contain_text("No estimate yet")
    site.run()
    expect(banner).to_have_attribute("data-tone", "good")
    put_scan(site.nodes[AREA], with_meter(site.own, 60))
    site.run()
    expect(banner).to_contain_text(METER)
    expect(page.locator(".findings li").first).to_contain_text(METER)
    expect(page.locator("h1")).to_have_text(f"Area {AREA}")
    assert not any("plotly" in url for url in fetched)

    page.get_by_role("application").press("n")
    expect(page.get_by_role("region", name="Bus", exact=True)).to_contain_text(BUS)
    expect(page.locator(".history .point")).to_have_count(2)
    site.run()
    expect(page.locator(".history .point")).to_have_count(3)
    page.get_by_role("tab", name="Buses").press("ArrowRight")
    expect(page.get_by_role("table", name="Branches")).to_contain_text(BRANCH)
    assert page.locator(INJECTED).count() == 0


def test_an_area_that_is_cut_off_says_so_until_it_is_healed(site, tab):
    page = site.open(tab, size=PHONE)
    banner = page.get_by_role("status")
    site.cut(True)
    site.run()
    expect(banner.locator("li").first).to_contain_text("Isolated")
    expect(banner).to_contain_text("Missing area 2")
    expect(page.locator(".region[data-area='2']")).to_contain_text("missing")
    expect(page.get_by_role("table", name="Links").locator(".badge")).to_have_text(["down", "down"])
    page.get_by_role("table", name="Links").scroll_into_view_if_needed()
    expect(banner).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    site.cut(False)
    site.run()
    expect(banner).to_have_attribute("data-tone", "good")


def test_a_lost_node_and_an_old_estimate_are_stale_and_the_page_reconnects(site, tab):
    tab.allow(*AWAY)
    site.run()
    page = site.open(tab)
    banner = page.get_by_role("status")
    expect(banner).to_have_attribute("data-tone", "good")
    site.running.close()
    expect(banner.locator("[data-kind=lost]")).to_contain_text("Stale")
    expect(banner).to_have_attribute("data-tone", "bad")
    site.start()
    expect(banner).to_have_attribute("data-tone", "good")
    site.start(stale_seconds=3)
    site.run()
    expect(banner.locator("[data-kind=stale]")).to_be_visible()
    expect(banner.locator("[data-kind=lost]")).to_have_count(0)


def test_the_coordinator_shows_links_runs_and_traffic(site, tab):
    site.run("coordinator")
    page = site.open(tab, "coordinator")
    links, runs = page.get_by_role("table", name="Links"), page.get_by_role("table", name="Runs")
    expect(links).to_contain_text(f"Area {AREA}")
    expect(links.locator(".badge")).to_have_text(["up", "up"])
    site.run("coordinator")
    expect(runs.locator(".badge")).to_have_text(["Sound", "Sound"])
    latest = site.nodes["coordinator"].get("/v1/estimate").json()
    size = latest["traffic"]["bytes"]
    expect(runs.locator("tbody tr").first).to_contain_text(f"{size} B" if size < 1000 else f"{size / 1000:.1f} kB")
    expect(page.get_by_role("region", name="Traffic by run").locator(".point")).to_have_count(2)
    expect(page.get_by_role("region", name="by round").locator(".point")).to_have_count(latest["rounds"])
    assert page.locator(f"canvas, {INJECTED}").count() == 0


def test_the_manual_needs_no_internet_and_can_call_the_node(site, tab):
    page = tab.open(f"{site.entries[AREA].url}/docs")
    expect(page.get_by_text("/v1/drawing")).to_be_visible()
    page.get_by_text("/healthz").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text("alive")


def test_behind_a_proxy_that_adds_the_token_the_page_asks_for_none(site, tab):
    site.run()
    client = HttpClient({AREA: site.entries[AREA].endpoint})

    @asynccontextmanager
    async def lifespan(app):
        yield
        await client.close()

    proxy = FastAPI(lifespan=lifespan)
    proxy.state.stopping = asyncio.Event()

    @proxy.get("/nodes/{path:path}")
    async def node(request: Request):
        return await forward(request, client, proxy.state.stopping)

    with served(proxy) as url:
        page = tab.open(f"{url}{node_path(AREA)}/")
        expect(page.get_by_role("table", name="Buses")).to_contain_text(BUS)
        page.close()
