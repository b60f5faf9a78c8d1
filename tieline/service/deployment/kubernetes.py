"""Manifests that run a deployment in one namespace.

A node's folder travels in Secrets. At each start they are copied to its volume, where the files can be the
node's alone and its database lies beside them.
"""

import base64
import io
import tarfile
from pathlib import Path
from typing import Any

import yaml

from tieline.service.deployment.certificates import FILES
from tieline.service.deployment.containers import (
    DATA,
    IMAGE,
    OVERLAY,
    OVERLAY_FILE,
    START_SECONDS,
    Container,
    probe_command,
)
from tieline.service.deployment.files import write_private
from tieline.service.settings import SECRETS_FILE, SETTINGS_FILE

MANIFESTS = "kubernetes"
Manifest = dict[str, Any]

_USER = 10001
# A Secret holds 1 MiB, but `kubectl apply` also keeps its base64 text in an annotation, which holds 256 KiB.
_PART_BYTES = 180_000
_PROBE_SECONDS = 10


def write_manifests(directory: Path, containers: list[Container]) -> None:
    """The files that hold secrets are apart from the one that users edit."""
    manifests = directory / MANIFESTS
    manifests.mkdir(mode=0o700)
    for container in containers:
        name, folder = container.name, directory / container.name
        model = _model_secrets(folder, [container.settings.area, container.settings.measurements])
        public = [_volume(name), _service(container), _policy(container), _workload(container, model)]
        (manifests / f"{name}.yaml").write_bytes(_text(public).encode())
        write_private(manifests / secret_file(name), secret_text(folder))
        if model:
            write_private(manifests / f"{name}.model.yaml", _text(model))


def secret_file(name: str) -> str:
    return f"{name}.secret.yaml"


def secret_text(folder: Path) -> str:
    """The Secret with a node's settings, tokens and certificates."""
    paths = [folder / name for name in (SETTINGS_FILE, OVERLAY_FILE, SECRETS_FILE, *FILES.model_dump().values())]
    return _text([_secret(folder.name, folder.name, {path.name: path.read_bytes() for path in paths if path.exists()})])


def _model_secrets(folder: Path, files: list[str | None]) -> list[Manifest]:
    """An area's network and first readings, as an archive in as many parts as it takes."""
    if not any(files):
        return []
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name in filter(None, files):
            content, member = (folder / name).read_bytes(), tarfile.TarInfo(name)
            member.size, member.mode = len(content), 0o600
            archive.addfile(member, io.BytesIO(content))
    whole = packed.getvalue()
    return [
        _secret(folder.name, f"{folder.name}.model.{number}", {f"part-{number:05}": whole[start : start + _PART_BYTES]})
        for number, start in enumerate(range(0, len(whole), _PART_BYTES))
    ]


def _secret(node: str, name: str, files: dict[str, bytes]) -> Manifest:
    data = {key: base64.b64encode(content).decode() for key, content in files.items()}
    return _manifest("v1", "Secret", node, name, type="Opaque", data=data)


def _volume(name: str) -> Manifest:
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "5Gi"}}}
    return _manifest("v1", "PersistentVolumeClaim", name, spec=spec)


def _service(container: Container) -> Manifest:
    spec = {"selector": _labels(container.name), "ports": [{"name": "api", "port": container.settings.port}]}
    return _manifest("v1", "Service", container.name, spec=spec)


def _policy(container: Container) -> Manifest:
    callers = [*map(_labels, container.peers), {"tieline/operator": "true"}]
    admitted = {
        "from": [{"podSelector": {"matchLabels": labels}} for labels in callers],
        "ports": [{"protocol": "TCP", "port": container.settings.port}],
    }
    spec = {"podSelector": {"matchLabels": _labels(container.name)}, "policyTypes": ["Ingress"], "ingress": [admitted]}
    return _manifest("networking.k8s.io/v1", "NetworkPolicy", container.name, spec=spec)


def _workload(container: Container, model: list[Manifest]) -> Manifest:
    """A StatefulSet, because two pods must never share one database."""
    name = container.name
    volumes: list[Manifest] = [
        {"name": "data", "persistentVolumeClaim": {"claimName": name}},
        {"name": "secret", "secret": {"secretName": name, "defaultMode": 0o440}},
    ]
    unpack = f"install -m 600 /secret/* {DATA}"
    if model:
        sources = [{"secret": {"name": part["metadata"]["name"]}} for part in model]
        volumes.append({"name": "model", "projected": {"sources": sources, "defaultMode": 0o440}})
        unpack += f"; cat /model/* | tar -xzmf - -C {DATA}"
    node = _container("node", [*container.command, *OVERLAY], volumes[:1]) | {
        "ports": [{"name": "api", "containerPort": container.settings.port}],
        "resources": {"requests": {"cpu": "100m", "memory": "512Mi"}},
        "startupProbe": _probe("readyz") | {"failureThreshold": START_SECONDS // _PROBE_SECONDS},
        "readinessProbe": _probe("readyz"),
        "livenessProbe": _probe("healthz"),
    }
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "fsGroup": _USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "initContainers": [_container("unpack", ["sh", "-ec", unpack], volumes)],
        "containers": [node],
        "volumes": volumes,
    }
    spec = {
        "serviceName": name,
        "replicas": 1,
        "selector": {"matchLabels": _labels(name)},
        "template": {"metadata": {"labels": _labels(name)}, "spec": pod},
    }
    return _manifest("apps/v1", "StatefulSet", name, spec=spec)


def _container(name: str, command: list[str], volumes: list[Manifest]) -> Manifest:
    return {
        "name": name,
        "image": IMAGE,
        "imagePullPolicy": "IfNotPresent",
        "command": command,
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": volume["name"], "mountPath": f"/{volume['name']}"} for volume in volumes],
    }


def _probe(route: str) -> Manifest:
    """A command, since the kubelet's own requests carry no certificate."""
    command = [*probe_command(route), *OVERLAY]
    return {"exec": {"command": command}, "periodSeconds": _PROBE_SECONDS, "timeoutSeconds": _PROBE_SECONDS}


def _manifest(version: str, kind: str, node: str, name: str | None = None, **content: object) -> Manifest:
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name or node, "labels": _labels(node)}, **content}


def _labels(node: str) -> dict[str, str]:
    return {"app.kubernetes.io/name": "tieline", "app.kubernetes.io/instance": node}


def _text(manifests: list[Manifest]) -> str:
    return yaml.safe_dump_all(manifests, sort_keys=False)
