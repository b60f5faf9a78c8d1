"""Today's nodes start on a release's folders, serve all that it stored there, and carry on."""

import pytest

from tests.promises import http_surface, sites
from tests.promises.comparison import BLURRED, COURSE, TOLERANCE, assert_none, broken_promises, losses
from tests.promises.releases import RELEASES
from tests.promises.running import ask, command, read_json, running

pytestmark = pytest.mark.xdist_group("promises")


def assert_whole_and_carries_on(nodes, before):
    assert_none(losses(before, sites.served(nodes), "node"))

    reading = before["1"]["readings"][-1]
    assert ask(nodes["1"], "POST", "/v1/measurements", json=[reading | {"time": None}])["accepted"] == 1
    [held] = [row for row in ask(nodes["1"], "GET", "/v1/measurements") if row["id"] == reading["id"]]
    assert held["time"] != reading["time"]
    run = ask(nodes["2"], "POST", "/v1/runs")["run"]
    for name, node in nodes.items():
        estimate = ask(node, "GET", "/v1/estimate")
        assert estimate["run"] == run
        assert_none(losses(before[name]["results"][-1], estimate, f"{name}'s new estimate", COURSE, TOLERANCE, BLURRED))
        # Unordered, since this machine's clock may be behind that of the one that made the record.
        runs = {summary["run"] for summary in ask(node, "GET", "/v1/estimates")["estimates"]}
        assert runs == {run, *(summary["run"] for summary in before[name]["summaries"])}


def test_a_deployment_carries_on_and_its_nodes_offer_all_that_they_did(stored, copy_of):
    with running(site := copy_of(stored / "plain")) as nodes:
        assert_whole_and_carries_on(nodes, read_json(stored / "read/plain.json.gz"))
        assert_none(broken_promises(read_json(stored / "surface/service.json"), http_surface.service(site, nodes)))


def test_settings_mean_what_they_did(stored):
    assert_none(losses(read_json(stored / "read/settings.json.gz"), sites.settings(stored)))


def test_a_new_node_links_to_an_old_card(stored, tmp_path):
    sites.join("1", stored / "inputs", tmp_path)
    command("link", tmp_path / "1", stored / "joined/2/card.json")
    card, [(file, settings)] = read_json(stored / "joined/2/card.json"), sites.settings(tmp_path).items()
    assert settings["peers"]["2"]["url"] == card["url"]
    assert (tmp_path / file).with_name(settings["peers"]["2"]["ca"]).read_text() == card["ca"]


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_a_deployment_with_tls_carries_on_when_some_certificates_are_renewed(version, written_by, copy_of):
    site = copy_of(written_by(version) / "tls")
    old = {file: file.read_bytes() for file in (site / "area-1").glob("tls.*")}
    command("renew", site)
    assert (site / "area-1/tls.crt").read_bytes() != old[site / "area-1/tls.crt"]
    for file, content in old.items():
        file.write_bytes(content)
    with running(site) as nodes:
        assert_whole_and_carries_on(nodes, read_json(written_by(version) / "read/tls.json.gz"))


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_joined_nodes_carry_on_when_one_is_linked_again(version, written_by, copy_of):
    site = copy_of(written_by(version) / "joined")
    # Node 2 keeps the token that the release derived, so today's must be the same.
    command("link", site / "1", site / "2/card.json")
    with running(site) as nodes:
        assert_whole_and_carries_on(nodes, read_json(written_by(version) / "read/joined.json.gz"))
