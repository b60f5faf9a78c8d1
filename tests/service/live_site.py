"""A deployment whose nodes are processes that a test may signal, and the central estimates to judge them by."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime

import numpy as np

import tieline
from tests.service.harness import PATIENCE_SECONDS, configure, deploy, eventually
from tieline.api import warm_up
from tieline.model.area import split_grid
from tieline.service.server import FOLLOW_PARENT
from tieline.simulation.meters import simulate

# Bad-data tests would make the comparison depend on each group's threshold.
OPTIONS = {"bad_data": "off"}


class Site:
    """IEEE 14's four areas, whose tie lines make the ring 1-2-4-3, and a coordinator."""

    def __init__(self, directory, interval):
        self.grid, self.directory, self.timed = tieline.read_grid("ieee14"), directory, interval is not None
        self.areas, self.scan, self._seed = split_grid(self.grid), simulate(self.grid), 0
        self._entries = deploy(self.grid, self.scan, directory, interval_seconds=interval, allow_faults=True)
        self.processes, self.nodes = {}, {}
        for entry in self._entries.values():
            configure(directory / entry.folder, options=OPTIONS, reading_seconds=1e6, log_level="info")

    def start(self, name):
        folder, service = self._entries[name].folder, "coordinator" if name == "coordinator" else "area_node"
        with (self.directory / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-m", service, self.directory / folder],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {FOLLOW_PARENT: "1", "OPENBLAS_NUM_THREADS": "1"},
            )

    def stop(self, name, number=None):
        """Its exit status. By default it is killed."""
        process = self.processes.pop(name)
        process.send_signal(number or signal.SIGKILL)
        try:
            return process.wait(PATIENCE_SECONDS)
        finally:
            process.kill()
            process.communicate()

    def restore(self):
        """Every node running and ready, with no fault on any link."""
        for name in self._entries.keys() - self.processes.keys():
            self.start(name)
        for name, node in self.nodes.items():
            self.processes[name].send_signal(signal.SIGCONT)
            eventually(lambda name=name: self._is_ready(name))
            for peer in node.links():
                node.set_fault(peer)

    def send_new_scan(self):
        """No earlier estimate can then pass for a new one."""
        self._seed += 1
        self.scan = simulate(self.grid, seed=self._seed)
        for name, area in self.areas.items():
            self.nodes[name].send(self.scan.take(area.own_meters(self.scan)))

    def assert_central(self, areas, root=None):
        """Each of the areas comes to publish the central estimate of their meters. Gives those results.

        On request, one run must do it. Under timed scans, nothing is asked of the nodes.
        """
        if self.timed:
            now = datetime.now(UTC)
            results = {name: self._next_result(name, areas, now) for name in areas}
        else:
            run = self.nodes[root or areas[0]].run(**OPTIONS).run
            results = {name: self.nodes[name].estimate() for name in areas}
            assert {result.run for result in results.values()} == {run}
        for result in results.values():
            self.assert_is_central(result, areas)
        return results

    def assert_is_central(self, result, areas):
        assert (result.converged, result.areas) == (True, areas), result.findings
        assert result.missing_areas == [name for name in self.areas if name not in areas]
        meters = np.isin(self.scan.id, np.concatenate([self._meters_of(name) for name in areas]))
        central = tieline.estimate(self.grid, self.scan.take(meters), method="central", **OPTIONS)
        rows = [self.grid.bus_row[bus] for bus in result.buses.id]
        assert np.isfinite(result.buses.vm_pu).all()
        np.testing.assert_allclose(_voltages(result), _voltages(central)[rows], rtol=0, atol=1e-6)
        np.testing.assert_allclose(result.objective, central.objective, rtol=1e-6)

    def result(self, name, run):
        """A run's root publishes before the other nodes do."""
        eventually(lambda: run in (past.run for past in self.nodes[name].history()))
        return self.nodes[name].result(run)

    def log(self, name):
        """Every whole line, each of which must be JSON."""
        return list(map(json.loads, (self.directory / f"{name}.log").read_text().split("\n")[:-1]))

    def _meters_of(self, name):
        return self.scan.id[self.areas[name].own_meters(self.scan)]

    def _is_ready(self, name):
        assert self.processes[name].poll() is None, (self.directory / f"{name}.log").read_text()
        with suppress(tieline.NodeError):
            return self.nodes[name].ready()

    def _next_result(self, name, areas, since):
        """A timed scan by just these areas, begun no earlier than `since`."""
        node = self.nodes[name]
        run = eventually(lambda: next((past.run for past in node.history(since=since) if past.areas == areas), None))
        return node.result(run)


@contextmanager
def running_site(directory, interval):
    warm_up()  # once here, or each node would compile the kernels at the same time
    site = Site(directory, interval)
    with ExitStack() as stack:
        stack.callback(lambda: [site.stop(name) for name in list(site.processes)])
        for name in ["coordinator", *site.areas]:
            node = tieline.Client.from_deployment(directory, name, timeout=PATIENCE_SECONDS)
            site.nodes[name] = stack.enter_context(node)
        yield site


def _voltages(result):
    return result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))
