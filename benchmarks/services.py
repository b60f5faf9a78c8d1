"""Areas as real processes: python -m benchmarks.services

Every grid is fully metered and keeps its own areas, with no coordinator. Each scan has fresh noise. It needs
Linux's /proc.
"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

import numpy as np

import tieline
from benchmarks.cases import PLAIN, matpower_grid, phasors
from benchmarks.race import heading, require_agreement, row
from benchmarks.resident import megabytes, megabytes_in
from tieline.formats import write_measurements
from tieline.mesh.http import HttpClient
from tieline.mesh.routing import centre, link_graph
from tieline.model.area import split_grid
from tieline.model.options import NODE_RESOLUTION
from tieline.service.deployment import write_deployment
from tieline.service.processes import free_ports, running_nodes
from tieline.simulation.meters import simulate

SETTLING_SCANS, TURNS = 3, 21
MEDIA_TYPES = {"csv": "text/csv", "json": "application/json"}
LOADING = {
    "Python and NumPy": "import numpy",
    "numba, with LLVM": "import numba",
    "FastAPI and uvicorn": "import fastapi, uvicorn",
    "The estimator, with what it takes from SciPy": "import tieline.api",
    "The rest of the service": "import area_node.__main__",
    "The cached kernels": "tieline.api.warm_up()",
}


class Site:
    """A grid's nodes, running. What is timed goes through the client that they use among themselves."""

    def __init__(self, grid, directory, stack):
        self.grid, self.directory, self.plan, self.areas = grid, directory, simulate(grid), split_grid(grid)
        self.root = centre(link_graph(self.areas, coordinator=False))  # as in one process
        entries = write_deployment(grid, self.plan, directory, coordinator=False, addresses=free_ports)
        started = time.perf_counter()
        self.processes = stack.enter_context(running_nodes(directory, lambda _: None))
        self.start_seconds = time.perf_counter() - started
        self.nodes = {name: stack.enter_context(tieline.Client.from_deployment(directory, name)) for name in entries}
        self._loop = stack.enter_context(asyncio.Runner())
        self._http = HttpClient({name: entry.endpoint for name, entry in entries.items()})
        stack.callback(lambda: self._loop.run(self._http.close()))

    def ask(self, node, *request, times=1):
        """The seconds that so many requests take one after another, and the last answer."""

        async def timed():
            started = time.perf_counter()
            for _ in range(times):
                answer = await self._http.ask(node, *request)
            return time.perf_counter() - started, json.loads(answer)

        return self._loop.run(timed())

    def fresh_scan(self, seed):
        scan = simulate(self.grid, self.plan, seed=seed)
        for name, area in self.areas.items():
            self.nodes[name].send(scan.take(area.own_meters(scan)))
        return scan

    def run(self, options):
        """Its seconds, the nodes' processor seconds, and its requests, the operator's among them."""
        before = self.processor_seconds()
        seconds, summary = self.ask(self.root, "POST", "/v1/runs", json.dumps(options).encode())
        return seconds, self.processor_seconds() - before, summary["traffic"]["messages"] // 2 + 1

    def difference(self, expected):
        """How far the nodes' latest estimates lie from a result for the whole grid."""
        results = [node.estimate() for node in self.nodes.values()]
        rows = [self.grid.bus_row[bus] for result in results for bus in result.buses.id]
        if len(rows) != len(expected.buses):
            raise SystemExit(f"{self.grid.name}: the nodes give {len(rows)} of {len(expected.buses)} buses")
        found = np.concatenate(list(map(phasors, results)))
        return require_agreement(f"{self.grid.name} over HTTP", found, phasors(expected)[rows])

    def processor_seconds(self):
        stats = [Path(f"/proc/{process.pid}/stat").read_text().split(")")[-1] for process in self.processes.values()]
        return sum(int(ticks) for stat in stats for ticks in stat.split()[11:13]) / os.sysconf("SC_CLK_TCK")

    def megabytes(self, name, field, file="status"):
        return megabytes(field, self.processes[name].pid, file)


@contextmanager
def deployed(case):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        yield Site(matpower_grid(case), Path(folder), stack)


def steady(site, options):
    """The nodes, one process and the empty requests take turns, and the ratio is the median over the turns."""
    estimator, turns = tieline.Estimator(site.grid, resolution=NODE_RESOLUTION, **options), []
    for seed in range(1, 1 + SETTLING_SCANS + TURNS):
        scan = site.fresh_scan(seed)
        seconds, processor, requests = site.run(options)
        started = time.perf_counter()
        expected = estimator.run(scan)
        within = time.perf_counter() - started
        empty, _ = site.ask(site.root, "GET", "/healthz", times=requests)
        turns.append((seconds, processor, within, empty, requests, seconds / (within + empty)))
    *times, requests, ratio = np.median(turns[SETTLING_SCANS:], axis=0)
    return *(round(1e3 * seconds) for seconds in times), round(requests), ratio, site.difference(expected)


def scan_table(site):
    heading(
        f"A steady scan of ACTIVSg2000 in {len(site.areas)} processes",
        *("Options", "Over HTTP, ms", "Nodes' processor time, ms", "In one process, ms", "Empty requests, ms"),
        *("Requests", "Ratio", "Difference, p.u."),
    )
    row("Default", *steady(site, {}))
    row("No tests or error bars", *steady(site, PLAIN))


def memory_table(site):
    heading("The memory of its nodes after those scans", "Area", "Buses", "Peak resident, MB", "Not from files, MB")
    for name, area in site.areas.items():
        row(name, int(area.own.sum()), *(round(site.megabytes(name, field)) for field in ("VmHWM", "RssAnon")))


def loading_table():
    heading("What a node's memory holds before its first scan", "After loading", "Resident, MB", "Not from files, MB")
    status = "print(open('/proc/self/status').read(), end='\\f')"
    code = "\n".join(f"{statement}; {status}" for statement in LOADING.values())
    printed = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True).stdout
    for label, text in zip(LOADING, printed.split("\f"), strict=False):
        row(label, round(megabytes_in(text, "VmRSS")), round(megabytes_in(text, "RssAnon")))


def upload_rate(site, name, form, meters=None, stamped=False):
    """Uploads of an area's first so many meters, one after another. Each is on the disk before it is answered."""
    file, times = site.directory / f"upload.{form}", []
    rows = np.flatnonzero(site.areas[name].own_meters(site.plan))[:meters]
    for seed in range(TURNS):
        scan = simulate(site.grid, site.plan, seed=seed).take(rows)
        if stamped:
            scan = scan.replace(time=np.round(time.time() + 1e-6 * np.arange(len(rows)), 6))
        write_measurements(scan, file)
        times.append(site.ask(name, "POST", "/v1/measurements", file.read_bytes(), MEDIA_TYPES[form])[0])
    held = {record["id"]: record["value"] for record in site.nodes[name].readings()}
    if [held[meter] for meter in scan.id] != scan.value.tolist():
        raise SystemExit(f"area {name} does not hold the readings that it was sent as {form}")
    return len(rows), 1e3 * median(times), round(len(rows) / median(times))


def upload_table(site):
    name = max(site.areas, key=lambda name: site.areas[name].own_meters(site.plan).sum())
    heading(f"Uploads to area {name}", "Form", "Readings an upload", "An upload, ms", "Readings a second")
    for form in MEDIA_TYPES:
        row(form.upper(), *upload_rate(site, name, form))
        row(f"{form.upper()}, each reading with its own time", *upload_rate(site, name, form, stamped=True))
        row(form.upper(), *upload_rate(site, name, form, 100))


def large_table(site):
    heading(f"ACTIVSg10k in {len(site.areas)} processes, with the default options", "Measure", "Figure")
    row("Until every node is ready, s", site.start_seconds)
    row("First scan, ms", round(1e3 * site.run({})[0]))
    times = []
    for seed in range(1, 1 + SETTLING_SCANS + TURNS // 3):
        scan = site.fresh_scan(seed)
        times.append(site.run({})[0])
    row("Steady scan, ms", round(1e3 * median(times[SETTLING_SCANS:])))
    row("Peak resident memory of the largest node, MB", round(max(site.megabytes(n, "VmHWM") for n in site.areas)))
    shares = [site.megabytes(name, "Pss", "smaps_rollup") for name in site.areas]
    row("Memory of all nodes, with shared pages counted once, MB", round(sum(shares)))
    row("Difference from `central`, p.u.", site.difference(tieline.estimate(site.grid, scan, method="central")))


def main():
    with deployed("case_ACTIVSg2000") as site:
        scan_table(site)
        memory_table(site)
        loading_table()
        upload_table(site)
    with deployed("case_ACTIVSg10k") as site:
        large_table(site)


if __name__ == "__main__":
    main()
