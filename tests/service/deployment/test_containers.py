import base64
import json
import re
import subprocess
from urllib.parse import urlsplit

import pytest
import yaml

from tests.platforms.marks import needs_shell
from tieline.formats import read_grid, write_grid, write_measurements
from tieline.service.deployment import kubernetes, read_nodes
from tieline.service.settings import read_folder
from tieline.simulation.meters import simulate

NAMES = ["${HOME} $(x)", 'a: "b"\n- c', "no", "東"]


@pytest.fixture
def odd_grid(tmp_path):
    grid = read_grid("ieee14")
    grid = grid.with_areas([NAMES[int(area) - 1] for area in grid.buses.area])
    write_grid(grid, tmp_path / "grid.json")
    write_measurements(simulate(grid), tmp_path / "scan.csv")
    return tmp_path / "grid.json", tmp_path / "scan.csv"


def manifests(site):
    documents = [doc for path in (site / "kubernetes").iterdir() for doc in yaml.safe_load_all(path.read_text())]
    by_name = {(doc["kind"], doc["metadata"]["name"]): doc for doc in documents}
    assert len(by_name) == len(documents)
    return by_name


def start_pod(objects, name, root):
    """Mount a pod's volumes under `root`, as the kubelet would, and run its init container."""
    pod = objects["StatefulSet", name]["spec"]["template"]["spec"]
    [init], volumes = pod["initContainers"], {volume["name"]: volume for volume in pod["volumes"]}
    for mount in init["volumeMounts"]:
        volume, path = volumes[mount["name"]], root / mount["mountPath"].lstrip("/")
        path.mkdir(parents=True)
        secrets = [source["secret"]["name"] for source in volume.get("projected", {}).get("sources", [])]
        for secret in [volume["secret"]["secretName"]] if "secret" in volume else secrets:
            for key, value in objects["Secret", secret]["data"].items():
                (path / key).write_bytes(base64.b64decode(value))
        if "persistentVolumeClaim" in volume:
            assert ("PersistentVolumeClaim", volume["persistentVolumeClaim"]["claimName"]) in objects
    subprocess.run([part.replace(" /", " ./") for part in init["command"]], cwd=root, check=True)
    _, folder, _, overlay = pod["containers"][0]["command"]
    return read_folder(root / folder.lstrip("/"), overlay)


@pytest.mark.slow
def test_the_manifests_fit_the_kubernetes_schema(split, odd_grid):
    from kubernetes_validate import ValidationError, validate
    from kubernetes_validate.utils import latest_version

    objects = manifests(split("--coordinator", "--tls", grid=odd_grid))
    assert {kind for kind, _ in objects} == {
        "StatefulSet",
        "Service",
        "PersistentVolumeClaim",
        "Secret",
        "NetworkPolicy",
    }
    for (kind, name), document in objects.items():
        validate(document, latest_version(), strict=True)
        label = "[a-z]([-a-z0-9]{0,50}[a-z0-9])?"
        assert re.fullmatch(rf"{label}(\.[a-z0-9]+)*" if kind == "Secret" else label, name)
    workload = objects["StatefulSet", "coordinator"]
    with pytest.raises(ValidationError):
        validate(workload | {"spec": workload["spec"] | {"replica": 1}}, latest_version(), strict=True)


@pytest.mark.parametrize("flags", [[], ["--tls"], ["--allow-plain-http"]])
@needs_shell
def test_a_pod_gets_its_folder_and_reaches_exactly_its_peers(split, odd_grid, tmp_path, flags, monkeypatch):
    monkeypatch.setattr(kubernetes, "_PART_BYTES", 100)
    site = split("--coordinator", *flags, grid=odd_grid)
    objects, nodes = manifests(site), read_nodes(site)
    assert set(nodes) == {*NAMES, "coordinator"}

    def pod_labels(folder):
        return objects["StatefulSet", folder]["spec"]["template"]["metadata"]["labels"]

    for name, entry in nodes.items():
        folder = start_pod(objects, entry.folder, tmp_path / "pods" / entry.folder)
        files = {path.name: path.read_bytes() for path in folder.path.iterdir()}
        assert files == {path.name: path.read_bytes() for path in (site / entry.folder).iterdir()}
        assert {path.stat().st_mode & 0o777 for path in folder.path.iterdir()} == {0o600}
        assert (folder.settings.name, folder.settings.host) == (name, "*")
        assert (folder.tls is None) == (flags == ["--allow-plain-http"])
        if folder.tls:
            folder.settings.tls.within(folder.path).check(entry.folder)
        for peer, endpoint in folder.peers.items():
            url = urlsplit(endpoint.url)
            service = objects["Service", url.hostname]["spec"]
            assert service["selector"] == pod_labels(nodes[peer].folder)
            assert url.port == service["ports"][0]["port"] == urlsplit(nodes[peer].url).port
            assert url.scheme == ("https" if folder.tls else "http")
        policy = objects["NetworkPolicy", entry.folder]["spec"]
        [rule] = policy["ingress"]
        assert (policy["podSelector"]["matchLabels"], rule["ports"][0]["port"]) == (
            pod_labels(entry.folder),
            folder.settings.port,
        )
        expected = [*(pod_labels(nodes[peer].folder) for peer in folder.peers), {"tieline/operator": "true"}]
        assert rule["from"] == [{"podSelector": {"matchLabels": labels}} for labels in expected]


@pytest.mark.slow
@needs_shell
def test_a_large_area_fits_in_secrets_that_kubectl_can_apply(split, tmp_path):
    write_measurements(simulate(read_grid("activsg2000"), "full"), tmp_path / "scan.csv")
    site = split("--areas", 1, grid=("activsg2000", tmp_path / "scan.csv"))
    objects = manifests(site)
    assert ("Secret", "area-1.model.1") in objects
    assert max(len(json.dumps(document)) for document in objects.values()) < 256 * 1024
    folder = start_pod(objects, "area-1", tmp_path / "pod").path
    assert (folder / "measurements.csv").read_bytes() == (site / "area-1" / "measurements.csv").read_bytes()


@pytest.mark.parametrize(
    ("flags", "bridged"),
    [
        ([], False),
        (["--tls"], True),
        (["--allow-plain-http"], True),
        (["--tls", *(f"--address={name}=192.0.2.{name}:8001" for name in "1234")], False),
    ],
)
def test_compose_answers_where_nodes_json_says(split, flags, bridged):
    site = split(*flags)
    services, nodes = yaml.safe_load((site / "docker-compose.yml").read_text())["services"], read_nodes(site)
    for entry in nodes.values():
        service, url = services[entry.folder], urlsplit(entry.url)
        assert service["volumes"] == [f"./{entry.folder}:/data"]
        folder = read_folder(site / entry.folder, *service["command"][3:])
        assert (url.scheme == "https") == bool(folder.tls)
        peers = {name: urlsplit(peer.url).hostname for name, peer in folder.peers.items()}
        if bridged:
            assert (folder.settings.host, service["ports"]) == ("*", [f"{url.netloc}:{folder.settings.port}"])
            assert peers == {name: nodes[name].folder for name in peers}
        else:
            assert service["network_mode"] == "host"
            assert peers == {name: urlsplit(nodes[name].url).hostname for name in peers}
