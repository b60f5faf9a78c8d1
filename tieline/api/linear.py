"""Estimates of networks that are not power grids, in one process. The areas are joined by links in memory."""

import math
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from typing import TypeVar, get_args

import numpy as np

from tieline.bad_data.chi_square import poor_fit
from tieline.distributed.tree import Tree
from tieline.formats.linear_json import LinearSource, read_linear
from tieline.mesh.channels import Channels, Timing
from tieline.mesh.memory import MemoryLinks, VirtualLoop
from tieline.mesh.opening import Open
from tieline.mesh.routing import centre, joined_up
from tieline.mesh.runs import Part, Runs
from tieline.mesh.session import Session
from tieline.methods.linear.area import LinearShare, estimate_area
from tieline.methods.linear.solver import MAX_ROUNDS
from tieline.model.errors import InputError
from tieline.model.linear import LinearArea, LinearNetwork, LinearResult, SensorEstimates, StateEstimates
from tieline.model.options import Options, Robust
from tieline.model.result import Finding, Traffic, no_estimate
from tieline.model.wording import some_of

Value = TypeVar("Value")


def estimate_linear(
    network: LinearSource,
    *,
    robust: Robust = "off",
    threshold: float | None = None,
    penalty: float | None = None,
    max_rounds: int | None = None,
) -> LinearResult:
    """Estimate a linear network by ADMM between its areas. `network` is whatever `read_linear` takes or gives.

    `robust` is "bad-data" for a few wrong readings, and "greedy" or "relaxed" for sensors that have stopped seeing
    a state. Bad input raises `InputError`. Without an estimate, the result's `converged` is false.
    """
    if not isinstance(robust, str) or robust not in get_args(Robust):
        raise InputError(f"robust must be one of {', '.join(get_args(Robust))}, not {robust!r}")
    options = Options(method="admm", threshold=threshold, penalty=penalty, max_rounds=max_rounds)
    if threshold is not None and robust == "off":
        raise InputError("threshold has no effect unless robust is bad-data, greedy or relaxed")
    network = read_linear(network)
    shares, rounds, traffic = run_areas(network, options, partial(estimate_area, robust=robust))
    return _merge(network, shares, robust, options, rounds, traffic)


def run_areas(
    network: LinearNetwork, options: Options, task: Callable[[Tree, LinearArea, Options], Awaitable[Value]]
) -> tuple[list[Value], int, Traffic]:
    """Each area's outcome of one run, with the run's rounds and traffic."""
    outcomes: dict[str, Value] = {}

    def enter(area: LinearArea, session: Session, order: Open) -> Part[Session]:
        async def work(_: object) -> Session:
            outcomes[area.id] = await task(session, area, order.options)
            return session

        return Part(work)

    graph = _links(network)
    nodes: dict[str, Runs[Session]] = {}
    channels = {name: Channels(peers, MemoryLinks(name, nodes), Timing()) for name, peers in graph.items()}
    nodes |= {area.id: Runs(area.id, channels[area.id], partial(enter, area)) for area in network.areas}
    with closing(VirtualLoop()) as loop:
        session = loop.complete(nodes[centre(graph)].lead(options))
    if missing := graph.keys() - set(session.members):
        raise RuntimeError(f"areas {sorted(missing)} dropped out of a run in memory, which is a bug")
    # Both ends of a link count its traffic.
    costs = (link.traffic for name in graph for peer, link in channels[name].states.items() if name < peer)
    traffic = sum(costs, Traffic())
    rounds = len(session.rounds) if traffic.messages else 0
    return [outcomes[area.id] for area in network.areas], rounds, traffic


def _links(network: LinearNetwork) -> dict[str, list[str]]:
    """Areas that share a state are linked."""
    holders = network.holders()
    sharing = {area.id: {holder for state in area.states for holder in holders[state]} for area in network.areas}
    return joined_up({name: sorted(others - {name}) for name, others in sharing.items()})


def _merge(
    network: LinearNetwork, shares: list[LinearShare], robust: Robust, options: Options, rounds: int, traffic: Traffic
) -> LinearResult:
    row = {state: k for k, state in enumerate(network.holders())}
    copies = np.array([row[state] for area in network.areas for state in area.states])
    values = np.bincount(copies, np.concatenate([share.values for share in shares])) / np.bincount(copies)
    observable = np.bincount(copies, ~np.concatenate([share.observable for share in shares])) == 0
    states = StateEstimates.of(id=list(row), observable=observable, value=values)
    converged = shares[0].converged and bool(observable.any())
    objective = sum(share.objective for share in shares) if converged else math.nan
    freedom = round(sum(share.redundancy for share in shares))

    findings = [finding for share in shares for finding in share.findings]
    # Bad readings keep some pull on the others, whose residuals then no longer follow the chi-square law.
    if not (findings and robust == "bad-data"):
        findings += poor_fit(objective, freedom, advice="some readings, sigmas or entries of H are wrong")
    detected = bool(findings)
    if len(hidden := states.id[~observable]):
        findings.append(Finding("unobservable", None, f"the readings do not determine {some_of(hidden)}"))
    if not converged:
        why = "the readings determine no state"
        if observable.any():
            why = f"ADMM did not converge within {options.max_rounds or MAX_ROUNDS} rounds; "
            why += "raise max_rounds, or leave out penalty" if options.penalty else "raise max_rounds"
        findings.append(no_estimate(why))
    return LinearResult(
        robust=robust,
        converged=converged,
        observable=bool(observable.all()),
        areas=[area.id for area in network.areas],
        iterations=shares[0].iterations,
        rounds=rounds,
        traffic=traffic,
        objective=objective,
        degrees_of_freedom=freedom,
        bad_data_detected=detected,
        states=states,
        sensors=SensorEstimates.concatenate([share.sensors for share in shares]),
        faults=[fault for share in shares for fault in share.faults],
        findings=findings,
    )
