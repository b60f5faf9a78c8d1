"""What programs can use of running nodes: what they describe, and what they really answer."""

import json
import re
from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

import tieline
from tests.promises.running import ask, listed_nodes
from tests.promises.surface import keys, members

LOG_KEYS = "time", "level", "node", "run", "logger", "message", "alarm", "element"  # those that the manual names


def service(site, nodes):
    """Of the plain site. It adds runs and uploads to it."""
    surface = _client(site)
    for role, name in ("area", "1"), ("coordinator", "coordinator"):
        reader = listed_nodes(site)[name][1]["read_token"]
        parts = _described(nodes[name]) | _answered(nodes[name], role, reader) | _metrics(nodes[name])
        surface |= {f"{role}: {subject}": facts for subject, facts in parts.items()}
    lines = (site / "node-1.log").read_text().splitlines()
    logged = {key for line in lines if line.startswith("{") for key in json.loads(line)}
    return surface | {"the log": [f"gives {key}" for key in LOG_KEYS if key in logged]}


def _described(node):
    document, surface = ask(node, "GET", "/openapi.json"), {}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            facts = surface[f"{method.upper()} {re.sub('{.*?}', '{}', path)}"] = []
            for parameter in operation.get("parameters", []):
                if parameter["in"] != "path":
                    name = f"{parameter['in']} {parameter['name']}"
                    facts += [f"requires {name}"] * parameter.get("required", False)
                    facts += [f"takes {name}", *_schema(document, parameter["schema"], name, "takes")]
            body = operation.get("requestBody", {})
            facts += ["requires a body"] * body.get("required", False)
            for media, content in body.get("content", {}).items():
                facts += [f"takes {media}", *_schema(document, content.get("schema", {}), "body", "takes")]
            facts += [f"may answer {status}" for status in operation["responses"]]
            for media, content in operation["responses"]["200"].get("content", {}).items():
                facts += [f"gives {media}", *_schema(document, content.get("schema", {}), "", "gives")]
    return surface


def _schema(document, schema, path, verb):
    """The keys, with their values and defaults. The names of the schema's components play no part."""
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]] | schema
    yield from (f"{verb} {path} = {value}" for value in schema.get("enum", []))
    if verb == "takes":
        yield from (f"requires {path}.{key}" for key in schema.get("required", []))
        if schema.get("default") is not None:
            yield f"defaults {path} to {schema['default']}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{verb} {(inner_path := f'{path}.{key}'.lstrip('.'))}"
        yield from _schema(document, inner, inner_path, verb)
    if "items" in schema:
        yield from _schema(document, schema["items"], f"{path}[]", verb)
    for inner in [*schema.get("anyOf", []), *schema.get("oneOf", []), *schema.get("allOf", [])]:
        yield from _schema(document, inner, path, verb)


def _answered(node, role, reader):
    """Whole results are left out, since the history's are compared value by value."""
    with node.stream("GET", "/v1/events") as stream:
        summary, events, kind = ask(node, "POST", "/v1/runs"), {}, None
        for line in stream.iter_lines():
            if line.startswith("event:"):
                kind = line.removeprefix("event:").strip()
            elif line.startswith("data:") and kind in ("status", "estimate"):
                events[f"event {kind}"] = keys(json.loads(line.removeprefix("data:")))
            if "event estimate" in events or (kind and line.startswith(":")):  # a comment follows a silence
                break
    routes = ["/v1/estimate", "/v1/links", "/v1/messages", "/v1/alarms", "/healthz", "/readyz"]
    answers = {f"GET {route}": ask(node, "GET", route) for route in routes} | {"POST /v1/runs": summary}
    as_reader = {"authorization": f"Bearer {reader}"}
    others = {
        "the console": node.get("/"),
        "the API's page": node.get("/docs"),
        "a reader's request": node.get("/v1/estimate", headers=as_reader),
        "a reader's run": node.post("/v1/runs", headers=as_reader),
        "an unknown token": node.get("/v1/estimate", headers={"authorization": "Bearer unknown"}),
        "an unknown run": node.get("/v1/runs/unknown"),
        "an unknown option": node.post("/v1/runs", json={"unknown": 1}),
    }
    if role == "area":
        readings = ask(node, "GET", "/v1/measurements")
        answers["PUT /v1/measurements"] = ask(node, "PUT", "/v1/measurements", json=readings)
        others["an image"] = node.post("/v1/measurements", content=b"", headers={"content-type": "image/png"})
    surface = events | {f"the answer to {request}": keys(answer) for request, answer in answers.items()}
    for request, answer in others.items():
        facts = [f"has status {answer.status_code}", f"is {answer.headers['content-type'].partition(';')[0]}"]
        surface[f"the answer to {request}"] = facts + (keys(answer.json()) if answer.is_error else [])
    return surface


def _metrics(node):
    surface = {}
    for family in text_string_to_metric_families(node.get("/metrics").text):
        if family.name.endswith("_created"):  # the library's own, and not in the manual
            continue
        facts = surface[f"metric {family.name}"] = [f"is a {family.type}"]
        for sample in family.samples:
            facts += [f"gives {sample.name}", *(f"has the label {label}" for label in sample.labels)]
            facts += [f"has {key} {value}" for key, value in sample.labels.items() if key in ("kind", "outcome")]
    return surface


def _client(site):
    with tieline.Client.from_deployment(site, "1") as client, closing(client.events()) as events:
        run = client.run()
        with pytest.raises(tieline.NodeError) as refusal:
            client.result("unknown")
        answers = {
            "Client": client,
            "Client run()": run,
            "Client send()": client.send(client.readings()),
            "Client estimate()": client.estimate(),
            "Client history()": next(iter(client.history(bus="1"))),
            "Client result()": client.result(run.run),
            "Client rounds()": client.rounds(run.run)[0],
            "Client links()": client.links()["coordinator"],
            "Client set_fault()": client.set_fault("coordinator"),
            "Client alarms()": client.alarms()[0],
            "Client events()": next(events),
            "NodeError": refusal.value,
        }
        return members(answers)
