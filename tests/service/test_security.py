"""Who a node lets in, with and without TLS."""

import json
import ssl

import httpx
import pytest

from tests.platforms.marks import needs_modes
from tests.service.harness import assert_problem, client, configure, deploy, nodes_in_threads
from tieline import InputError
from tieline.service.deployment import authority, read_nodes
from tieline.service.deployment.certificates import FILES, Certificates
from tieline.service.hazards import hazards
from tieline.service.probe import trouble
from tieline.service.settings import read_folder


@pytest.fixture(scope="module")
def secure(grid, scan, tmp_path_factory):
    directory = tmp_path_factory.mktemp("secure")
    deploy(grid.with_areas(["1"] * 5 + ["2"] * 9), scan, directory, coordinator=False, tls=Certificates())
    with nodes_in_threads(directory) as clients:
        yield directory, clients


@pytest.fixture
def folder(grid, tmp_path):
    deploy(grid, None, tmp_path, tls=Certificates())
    return tmp_path / "area-1"


def test_nodes_estimate_over_mutual_tls(secure):
    directory, nodes = secure
    assert read_folder(directory / "area-1").peers["2"].url.startswith("https://")
    summary = nodes["1"].post("/v1/runs").json()
    assert (summary["converged"], summary["areas"]) == (True, ["1", "2"])
    assert trouble("readyz", directory / "area-1") is None
    assert trouble("absent", directory / "area-1") == "/absent answered 404"


def test_a_read_only_token_opens_every_route_that_reads_and_no_other(secure):
    directory, nodes = secure
    entry = read_nodes(directory)["1"]
    paths = nodes["1"].get("/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path] if path.startswith("/v1")]
    assert {"get", "post", "put"} <= {method for method, _ in routes}
    with client(entry.url, entry.read_token, entry.endpoint.tls) as reader:
        for method, path in routes:
            with reader.stream(method, path) as response:
                assert response.status_code in ((200, 404) if method == "get" else (403,)), (method, path)
        assert_problem(reader.post("/v1/runs"), 403, "read-only")


def test_a_links_token_opens_nothing_without_a_certificate_from_the_authority(secure, folder):
    directory, _ = secure
    link, ca = read_folder(directory / "area-2").peers["1"], directory / "area-2" / FILES.ca
    with client(link.url, link.token, link.tls) as peer:
        assert peer.post("/v1/exchange", content=b"?").status_code not in (401, 403)
        assert_problem(peer.get("/v1/estimate"), 403)
    for url, tls in [
        (link.url, ssl.create_default_context(cafile=ca)),
        (link.url, FILES.within(folder).client(ca)),
        (link.url.replace("https", "http"), None),
    ]:
        with client(url, link.token, tls) as stranger, pytest.raises((httpx.TransportError, ssl.SSLError)):
            stranger.post("/v1/exchange", content=b"?")


def test_a_caller_believes_only_its_authority_and_the_right_host(secure, folder):
    directory, _ = secure
    entry, own = read_nodes(directory)["1"], FILES.within(directory / "area-2")
    for url, tls in (
        (entry.url, own.client(folder / FILES.ca)),
        (entry.url.replace("127.0.0.1", "localhost"), own.client()),
    ):
        with client(url, tls=tls) as caller, pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
            caller.get("/healthz")


@pytest.mark.parametrize(
    "keys",
    [
        {"host": "0.0.0.0"},
        {"host": "::"},
        {"host": "localhost.example"},
        {"peers": {"2": {"url": "http://192.0.2.1:8002"}}},
        {"peers": {"2": {"url": "http://127.0.0.1.example"}}},
    ],
)
def test_plain_http_stays_on_loopback_unless_it_is_allowed(grid, tmp_path, keys):
    deploy(grid, None, tmp_path)
    configure(tmp_path / "area-1", **keys)
    with pytest.raises(InputError, match=r"beyond loopback.*allow_plain_http"):
        read_folder(tmp_path / "area-1")
    configure(tmp_path / "area-1", allow_plain_http=True)
    assert read_folder(tmp_path / "area-1").tls is None


def test_tls_on_the_listener_does_not_excuse_a_plain_link(folder):
    configure(folder, host="0.0.0.0")
    assert read_folder(folder).tls
    configure(folder, peers={"2": {"url": "http://192.0.2.1:8002"}})
    with pytest.raises(InputError, match="expose the link's token"):
        read_folder(folder)


@pytest.mark.parametrize(
    ("file", "source", "cause"),
    [
        ("tls.crt", None, r"tls\.crt: cannot be read"),
        ("tls.key", None, r"tls\.key: cannot be read"),
        ("ca.crt", None, r"ca\.crt: cannot be read"),
        ("ca.crt", "area-1/node.toml", r"ca\.crt: not a certificate"),
        ("tls.key", "area-1/node.toml", r"tls\.key: .*not a private key"),
        ("tls.key", "area-2/tls.key", r"tls\.key: this is not the key of .*tls\.crt"),
        ("ca.crt", "area-2/tls.crt", r"tls\.crt: not valid for a TLS server under .*ca\.crt"),
    ],
)
def test_a_wrong_tls_file_is_named(folder, file, source, cause):
    (folder / file).unlink()
    if source:
        (folder / file).write_bytes((folder.parent / source).read_bytes())
    with pytest.raises(InputError, match=cause):
        read_folder(folder)


def test_a_certificate_is_warned_of_before_it_expires_and_refused_after(folder, monkeypatch):
    def last_for(days):
        monkeypatch.setattr(authority, "CERTIFICATE_DAYS", days)
        signer = authority.Authority.read(folder / FILES.ca, folder.parent / "ca.key")
        for name, content in zip([FILES.certificate, FILES.key], signer.issue("a", ["a"]), strict=True):
            (folder / name).write_bytes(content)

    assert list(hazards(read_folder(folder))) == []
    last_for(10)
    [warning] = hazards(read_folder(folder))
    assert "valid only until" in warning
    last_for(0.5)
    with pytest.raises(InputError, match=r"tls\.crt: the certificate expired on .*renew"):
        read_folder(folder)


@needs_modes
@pytest.mark.parametrize("file", ["secrets.toml", "tls.key"])
def test_a_secret_that_others_can_read_is_warned_of(folder, file):
    (folder / file).chmod(0o640)
    [warning] = hazards(read_folder(folder))
    assert f"{file} is open to others" in warning


def test_nodes_json_names_the_operators_files_relative_to_itself(folder):
    tls = json.loads((folder.parent / "nodes.json").read_text())["1"]["tls"]
    assert tls == {"ca": "operator/ca.crt", "certificate": "operator/tls.crt", "key": "operator/tls.key"}
