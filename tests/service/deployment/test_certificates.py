import base64
import ipaddress
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store

from tests.platforms.marks import assert_private, needs_modes
from tests.service.harness import tieline
from tieline.service.deployment import read_nodes
from tieline.service.deployment.certificates import FILES
from tieline.service.settings import read_folder
from tieline.service.tls import read_certificates

HOSTS = {"1": "north.example", "2": "192.0.2.7", "3": "[2001:db8::7]", "4": "north.example"}
ADDRESSES = [f"--address={name}={host}:900{name}" for name, host in HOSTS.items()]
needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")


def contents(directory):
    files = (path for path in directory.rglob("*") if path.is_file())
    return {path.relative_to(directory).as_posix(): path.read_bytes() for path in files}


def openssl(*arguments):
    subprocess.run(["openssl", *map(str, arguments)], check=True, capture_output=True)


def own_authority(directory, kind, usage="keyCertSign"):
    ca, key = directory / "own.crt", directory / "own.key"
    extension = "-addext", f"keyUsage=critical,{usage}"
    openssl("req", "-x509", "-newkey", kind, "-nodes", "-subj", "/CN=Own", *extension, "-keyout", key, "-out", ca)
    return ca, key


def ready_made(site, directory):
    directory.mkdir()
    for path in site.glob("*/tls.*"):
        shutil.copy(path, directory / f"{path.parent.name}{path.suffix}")
    return directory


def test_each_node_is_certified_for_its_real_address(split):
    site = split("--tls", *ADDRESSES)
    policy = PolicyBuilder().store(Store(read_certificates(site / "operator" / "ca.crt")))
    subjects = {"1": x509.DNSName("north.example")}
    subjects |= {name: x509.IPAddress(ipaddress.ip_address(HOSTS[name].strip("[]"))) for name in "23"}
    for name, subject in subjects.items():
        [certificate] = read_certificates(site / f"area-{name}" / "tls.crt")
        assert policy.build_server_verifier(subject).verify(certificate, [])[0] == certificate
        folder = read_folder(site / f"area-{name}")
        assert (folder.settings.host, folder.settings.port) == (
            {"1": "*", "2": "0.0.0.0", "3": "::"}[name],
            9000 + int(name),
        )
        assert all(peer.url == f"https://{HOSTS[other]}:900{other}" for other, peer in folder.peers.items())


@needs_modes
def test_keys_and_tokens_are_private_and_the_authoritys_key_is_in_one_place(split):
    site = split("--tls", "--coordinator")
    files = contents(site)
    assert [name for name, content in files.items() if files["ca.key"] in content] == ["ca.key"]
    tokens = [token.encode() for entry in read_nodes(site).values() for token in (entry.token, entry.read_token)]
    for name, content in files.items():
        if any(secret in content for secret in [b"PRIVATE KEY", b"kind: Secret", *tokens]):
            assert (site / name).stat().st_mode & 0o777 == 0o600, name


@needs_openssl
@pytest.mark.parametrize("kind", ["rsa:2048", "ed25519"])
def test_the_users_authority_signs_and_its_key_is_not_copied(split, tmp_path, kind):
    ca, key = own_authority(tmp_path, kind)
    ca.write_bytes(ca.read_bytes() + key.read_bytes())
    site = split("--ca", ca, "--ca-key", key)
    assert not any(key.read_bytes() in content for content in contents(site).values())
    assert "give --ca-key" in tieline("renew", site).stderr
    assert tieline("renew", site, "--ca-key", key).exit_code == 0
    for holder, purpose in ("area-1", "sslserver"), ("area-1", "sslclient"), ("operator", "sslclient"):
        openssl("verify", "-x509_strict", "-purpose", purpose, "-CAfile", ca, site / holder / "tls.crt")


@needs_openssl
def test_an_authority_that_cannot_serve_is_named(tmp_path):
    ca, key = own_authority(tmp_path, "ed25519", usage="digitalSignature")
    openssl("pkey", "-in", key, "-aes128", "-passout", "pass:test", "-out", tmp_path / "locked.key")
    openssl("genpkey", "-algorithm", "ed25519", "-out", tmp_path / "other.key")
    for file, cause in ("own.key", "own.crt"), ("locked.key", "encrypted"), ("other.key", "not the key of"):
        result = tieline("split", "ieee14", "--out", tmp_path / "site", "--ca", ca, "--ca-key", tmp_path / file)
        assert (result.exit_code, cause in result.stderr, (tmp_path / "site").exists()) == (2, True, False)


def test_ready_made_certificates_are_checked_against_each_address(split, tmp_path):
    first = split("--tls", *ADDRESSES, out="first")
    flags = "--ca", first / "operator" / "ca.crt", "--certificates", ready_made(first, tmp_path / "made")
    site = split(*flags, *ADDRESSES)
    assert contents(site / "area-2") | {"secrets.toml": 0} == contents(first / "area-2") | {"secrets.toml": 0}
    moved = [flag.replace("192.0.2.7", "192.0.2.8") for flag in ADDRESSES]
    result = tieline("split", "ieee14", "--out", tmp_path / "moved", *flags, *moved)
    assert (result.exit_code, str(Path("made/area-2.crt")) in result.stderr, "192.0.2.8" in result.stderr) == (
        2,
        True,
        True,
    )


def test_renewal_changes_only_certificates_and_old_ones_still_work_with_new(split, tmp_path):
    site = split("--tls", *ADDRESSES)
    before, old = contents(site), shutil.copytree(site / "area-1", tmp_path / "old")
    assert tieline("renew", site).exit_code == 0
    after = contents(site)
    assert after.keys() == before.keys()
    changed = {name for name in after if after[name] != before[name]}
    assert changed == {name for name in after if name.endswith(("tls.crt", "tls.key", ".secret.yaml"))}
    assert_private(*(site / name for name in changed))
    FILES.within(site / "area-3").check("2001:db8::7", FILES.within(old))
    secret = yaml.safe_load(after["kubernetes/area-1.secret.yaml"])
    assert base64.b64decode(secret["data"]["tls.crt"]) == after["area-1/tls.crt"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (ADDRESSES, "add --tls, or --allow-plain-http"),
        (ADDRESSES[:3], "node '4' has no address"),
        ([*ADDRESSES, "--address=5=a:1"], "there is no node '5'"),
        ([*ADDRESSES, ADDRESSES[0]], "each node once"),
        ([*ADDRESSES[:3], "--address=4=north.example:9001"], "are both at"),
        ([*ADDRESSES[:3], "--address=4=localhost:9001"], "could not reach"),
        ([*ADDRESSES, "--port=1"], "leave out --port"),
        *(([f"--address=1={text}"], "not an address") for text in ["a", "a:0", "a b:1", "0.0.0.0:1", "1.2.3.999:1"]),
        (["--ca=x"], "either --ca-key or --certificates"),
        (["--ca-key=x"], "takes --ca"),
        (["--interval=0"], "interval_seconds"),
        (["--interval=nan"], "interval_seconds"),
    ],
)
def test_wrong_flags_write_nothing(tmp_path, flags, cause):
    result = tieline("split", "ieee14", "--out", tmp_path / "site", *flags)
    assert (result.exit_code, cause in result.stderr, (tmp_path / "site").exists()) == (2, True, False), result.output


def test_flags_reach_every_node(split):
    site = split("--interval", 2.5, "--allow-faults", "--allow-plain-http", *ADDRESSES)
    for entry in read_nodes(site).values():
        settings = read_folder(site / entry.folder).settings
        assert (settings.interval_seconds, settings.allow_faults, settings.allow_plain_http) == (2.5, True, True)
        assert (settings.tls, entry.tls) == (None, None)
