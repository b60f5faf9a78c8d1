"""Seeded schedules of faults. `python -m benchmarks.failures --seed N` replays one."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.mesh.simulator.schedule import LINK_FAULTS, NODE_FAULTS, Schedule
from tests.mesh.simulator.trial import Trial
from tieline.distributed.held_equivalents import Correction, HeldLink
from tieline.mesh import runs, session
from tieline.mesh.channels import Channels
from tieline.network.bus_branch import Assumptions

SCHEDULES, QUICK = 200, 4


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= QUICK)) for seed in range(SCHEDULES)]
)
def test_results_are_central_nothing_is_left_and_all_recover(seed):
    judge = Trial(seed).play().judge
    assert not judge.violations
    assert judge.counts["against dense"] >= 6
    assert judge.counts["links compared"] >= 10


@pytest.mark.slow
def test_the_schedules_hold_every_kind_of_fault_both_noticed_and_silent():
    kinds = {(episode.kind, episode.silent) for seed in range(SCHEDULES) for episode in Schedule(seed).episodes}
    assert kinds == {(kind, silent) for kind in (*LINK_FAULTS, *NODE_FAULTS) for silent in (False, True)}


@pytest.mark.slow
def test_a_seed_replays_identically_in_any_process():
    seed = next(s for s in range(10**4) if any(request.options.method == "admm" for request in Schedule(s).requests))
    digest = Trial(seed).play().digest
    assert digest == Trial(seed).play().digest != Trial(0).play().digest
    for hashing in "1", "2":
        replay = subprocess.run(
            [sys.executable, "-m", "benchmarks.failures", "--seed", str(seed)],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hashing},
            capture_output=True,
            text=True,
            check=True,
        )
        assert replay.stdout.endswith(f"digest {digest}\n")


def late_messages_pass_for_new(monkeypatch):
    monkeypatch.setattr(session, "answers", lambda *_: True)


def the_network_is_kept_when_a_status_changes(monkeypatch):
    monkeypatch.setattr(Assumptions, "same_as", lambda *_: True)


def a_failed_link_is_never_tried_again(monkeypatch):
    probe = Channels.probe
    monkeypatch.setattr(
        Channels, "probe", lambda self, peers, wait: probe(self, [p for p in peers if p not in self.down()], wait)
    )


def a_forsaken_member_waits_for_ever(monkeypatch):
    monkeypatch.setattr(session, "_FORSAKEN", 1e9)
    monkeypatch.setattr(
        runs, "asyncio", type("asyncio", (), vars(asyncio) | {"timeout": lambda _: asyncio.timeout(None)})
    )


def a_correction_is_taken_twice(monkeypatch):
    reported = HeldLink.reported

    def twice(link, sent):
        return reported(link.corrected(sent.matrix) if isinstance(sent.matrix, Correction) else link, sent)

    monkeypatch.setattr(HeldLink, "reported", twice)


def a_failure_is_never_retrieved(monkeypatch):
    monkeypatch.setattr(Channels, "notify", Channels.request)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "symptom"),
    [
        (late_messages_pass_for_new, "wrong"),
        (the_network_is_kept_when_a_status_changes, "wrong"),
        (a_failed_link_is_never_tried_again, "recovery"),
        (a_forsaken_member_waits_for_ever, "leak"),
        (a_correction_is_taken_twice, "apart"),
        (a_failure_is_never_retrieved, "error"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, symptom):
    plant(monkeypatch)
    seeds = range(SCHEDULES)
    if plant is late_messages_pass_for_new:
        seeds = [seed for seed in seeds if any(episode.replay for episode in Schedule(seed).episodes)]
    assert any(kind == symptom for seed in seeds for kind, _ in Trial(seed).play().judge.violations)
