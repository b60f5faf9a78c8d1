"""Deployments: having them written, giving their nodes a history, and reading all that they hold."""

import csv
import re

from tests.promises.running import ask, command, free_port
from tieline.service.settings import read_settings

AREAS = {"1": range(1, 6), "2": range(6, 15)}
SITES = "plain", "tls", "joined"


def write_site(kind, inputs, site):
    site.mkdir()
    if kind == "joined":
        for name in AREAS:
            join(name, inputs, site)
        command("link", site / "1", site / "2/card.json")
        command("link", site / "2", site / "1/card.json")
    else:
        folder_flags = {"plain": ["--coordinator", "--allow-plain-http"], "tls": ["--tls"]}[kind]
        names = [*AREAS, "coordinator"] if kind == "plain" else AREAS
        addresses = [f"--address={name}=127.0.0.1:{free_port()}" for name in names]
        given = inputs / "grid.json", inputs / "scan.csv"
        command("split", *given, "--out", site, "--allow-faults", *folder_flags, *addresses)
    for file in site.rglob("node.toml"):
        # By default, the first new result would drop a history that is over 30 days old.
        file.write_text("history_days = 36500\n" + re.sub(r"(?m)^history_days .*\n", "", file.read_text()))


def join(name, inputs, site):
    with (inputs / "scan.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    own = [row for row in rows if int(row[header.index("bus")]) in AREAS[name]]
    scan = site / f"scan-{name}.csv"
    scan.write_text("".join(",".join(row) + "\n" for row in [header, *own]))
    address = f"127.0.0.1:{free_port()}"
    command("join", name, inputs / "grid.json", scan, "--address", address, "--out", site / name, "--allow-faults")


def make_history(nodes):
    """A run that fails, one with area 2 cut off, and one after uploads. The bad meter leaves an alarm standing."""
    assert not ask(nodes["1"], "POST", "/v1/runs", json={"method": "admm", "max_rounds": 1})["converged"]
    peers = [link["peer"] for link in ask(nodes["2"], "GET", "/v1/links")["links"]]
    for peer in peers:
        ask(nodes["2"], "PUT", f"/v1/links/{peer}", json={"down": True})
    assert ask(nodes["1"], "POST", "/v1/runs", json={"bad_data": "report"})["missing_areas"] == ["2"]
    for peer in peers:
        ask(nodes["2"], "PUT", f"/v1/links/{peer}", json={})
    for name, buses in AREAS.items():
        first = ask(nodes[name], "GET", "/v1/measurements")[0]
        changed = first | {"value": first["value"] + first["sigma"], "time": None}
        added = {"id": "uploaded", "kind": "vm", "bus": str(buses[0]), "value": 1.06, "sigma": 0.05}
        assert ask(nodes[name], "POST", "/v1/measurements", json=[changed, added])["accepted"] == 2
    summary = ask(nodes["2"], "POST", "/v1/runs")
    assert (summary["converged"], summary["missing_areas"], summary["bad_data_detected"]) == (True, [], True)


def served(nodes):
    """All that the nodes' databases hold, through the API."""
    return {name: _served(name, node) for name, node in nodes.items()}


def _served(name, node):
    query = {"order": "oldest"} | ({"bus": AREAS[name][0]} if name in AREAS else {})
    summaries = ask(node, "GET", "/v1/estimates", params=query)["estimates"]
    runs = [summary["run"] for summary in summaries]
    alarms = ask(node, "GET", "/v1/alarms")["alarms"]
    return {
        "summaries": summaries,
        "results": [ask(node, "GET", f"/v1/estimates/{run}") for run in runs],
        "runs": [ask(node, "GET", f"/v1/runs/{run}") for run in runs],
        "latest": {"run": ask(node, "GET", "/v1/estimate")["run"]},
        "readings": ask(node, "GET", "/v1/measurements") if name in AREAS else [],
        # The others depend on the clock and the links, not on what is stored.
        "alarms": [{"kind": alarm["kind"]} for alarm in alarms if alarm["kind"] not in ("stale_estimate", "lost_peer")],
    }


def settings(folder):
    """What each node takes its settings to be, defaults included, on its host and in a container."""
    return {
        file.relative_to(folder).as_posix(): read_settings(file.parent, file.name).model_dump(mode="json")
        for file in sorted([*folder.rglob("node.toml"), *folder.rglob("container.toml")])
    }
