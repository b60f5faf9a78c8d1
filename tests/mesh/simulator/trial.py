"""One schedule, played by the real `Node` and `Scans`. docs/testing.md states what is checked."""

import asyncio
import gc
import hashlib
from bisect import bisect
from collections import Counter
from functools import partial
from random import Random
from unittest.mock import patch

from tests.mesh.simulator.judge import Judge
from tests.mesh.simulator.network import FreezingLoop, Network, Process
from tests.mesh.simulator.schedule import NODE_FAULTS, Schedule
from tieline.distributed.blurred_elimination import BlurredElimination
from tieline.mesh.node import Node
from tieline.mesh.runs import RunError
from tieline.mesh.scans import Scans
from tieline.model.area import Area
from tieline.model.options import NODE_RESOLUTION
from tieline.numerics.blas import one_thread

# Long enough for the last repeat to arrive, and for a chain of forsaken nodes to give up in turn.
_QUIET_SECONDS = 100


class Trial:
    """After `play`, `judge.violations` says what went wrong, and `digest` is that of every event and its time."""

    def __init__(self, seed, show=None):
        self.schedule, self.struck = Schedule(seed), Counter()
        self._random, self._show, self._trace = Random(f"{seed} play"), show, hashlib.sha256()
        self._loop = FreezingLoop()
        self.judge = Judge(self.schedule, self._loop.time)
        self._network = Network(self.schedule, self._random, self._note, self.struck)
        self._lives, self._timed = [], False

    @property
    def digest(self):
        return self._trace.hexdigest()

    def play(self):
        self._loop.set_exception_handler(
            lambda _, context: self.judge.object("error", f"{context['message']}: {context.get('exception')!r}")
        )
        # An exception that nobody retrieved shows when its future is collected, and young objects are collected fast.
        gc.disable()
        try:
            # The number of BLAS threads decides the last digits, and so the digest.
            with one_thread(), patch.object(BlurredElimination, "_round", self._watched(BlurredElimination._round)):
                self._loop.complete(self._play())
            self._lives.clear()
            self._network.processes.clear()
            gc.collect(0)
        finally:
            gc.enable()
            self._loop.close()
        self.judge.check_results()
        return self

    def _watched(self, play_round):
        async def watched(elimination, tree, *arguments):
            outcome = await play_round(elimination, tree, *arguments)
            self.judge.compare_links(elimination, tree)
            return outcome

        return watched

    async def _play(self):
        schedule = self.schedule
        for name in schedule.peers:
            self._boot(name)
        faults = [self._disturb(episode) for episode in schedule.episodes if episode.kind in NODE_FAULTS]
        await asyncio.gather(asyncio.sleep(schedule.healed), *faults, *map(self._request, schedule.requests))
        while self.judge.awaits_recovery():
            await asyncio.sleep(schedule.interval / 4)
        for process in self._network.processes.values():
            if process.tasks[0].done():
                self.judge.object("error", f"the scans of {process.name} ended: {process.tasks[0].exception()!r}")
            process.tasks[0].cancel()
        await asyncio.sleep(_QUIET_SECONDS + schedule.timing.run_seconds * bool(schedule.requests))
        left = [task.get_coro().__qualname__ for task in asyncio.all_tasks() - {asyncio.current_task()}]
        left += ["a timer" for timer in self._loop._scheduled if not timer.cancelled()]
        left += ["a session" for life in self._lives if life.node.runs._leading or life.node.runs._working]
        if left:
            self.judge.object("leak", ", ".join(sorted(left)))

    def _boot(self, name):
        schedule, process = self.schedule, Process(name, self._network)
        area = schedule.world.areas.get(name)
        process.node = node = Node(
            area or Area.empty(),
            peers=schedule.peers[name],
            links=process,
            publish=partial(self._publish, name),
            timing=schedule.timing,
            roster=list(schedule.world.areas),
            floor=NODE_RESOLUTION,
            compute=self.judge.compute,
            clock=self._loop.time,
            entropy=self._name_run,
            **({"readings": partial(self._read, name)} if area else {}),
        )
        node.run = partial(self._lead, process, node.run)
        process.tasks.append(process.start(Scans(node, schedule.interval, schedule.options).run()))
        self._network.processes[name] = process
        self._lives.append(process)

    def _read(self, name):
        return self.schedule.world.readings[name][bisect(sorted(self.schedule.changes[name]), self._loop.time())]

    def _name_run(self, size):
        run = self._random.randbytes(size)
        self.judge.begun[run.hex()] = self._loop.time(), self._timed
        return run

    async def _lead(self, process, run, options, cold=False, interval=None):
        deadline, self._timed = self._loop.time() + self.schedule.timing.run_seconds, interval is not None
        self._note("leads", process.name, "a scan" if interval else options.method)
        try:
            await run(options, cold, interval)
        except RunError:
            self.struck["deadline"] += 1
        except Exception as error:
            self.judge.object("error", f"a run of {process.name} raised {error!r}")
        finally:
            if self._loop.time() > max(deadline, process.thaws) + 1e-6:
                self.judge.object("deadline", f"a run of {process.name} was due to end at {deadline:.3f}")

    async def _request(self, request):
        await asyncio.sleep(request.at)
        process = self._network.processes[request.node]
        await process.awake()
        if not process.dead:
            self.struck["request"] += 1
            process.tasks.append(process.start(process.node.run(request.options, request.cold)))

    async def _disturb(self, episode):
        await asyncio.sleep(episode.start)
        if (process := self._network.processes[episode.node]).dead:
            return
        self._note(episode.kind, episode.node)
        self.struck[episode.kind] += 1
        if episode.kind == "freeze":
            process.thaws = max(process.thaws, episode.end)
            return
        process.dead, process.silent = True, episode.silent
        for task in process.tasks:
            task.cancel()
        await process.node.close()
        await asyncio.sleep(episode.end - self._loop.time())
        self._note("boots", episode.node)
        self._boot(episode.node)
        if episode.replay:
            self._network.replay(episode.node)

    def _publish(self, name, result):
        self._note("publishes", name, result.run, result.areas, result.converged, result.buses.va_deg.tobytes())
        self.judge.published.append((self._loop.time(), name, result))

    def _note(self, *event):
        self._trace.update(repr((self._loop.time(), event)).encode())
        if self._show:
            self._show(self._loop.time(), *event)
