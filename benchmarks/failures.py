"""The mesh under seeded schedules of faults, in virtual time: python -m benchmarks.failures [SCHEDULES] [--seed N]

It exits with 1 if any schedule breaks a rule of docs/testing.md.
"""

import argparse
import gc
import logging
import sys
import time
from collections import Counter

import numpy as np

from tests.mesh.simulator.trial import Trial
from tieline.mesh.wire import Header


def show(at, *event):
    def text(part):
        if isinstance(part, Header):
            return f"{part.run.hex()}/{part.attempt}/{part.sequence}"
        return f"({len(part)} bytes)" if isinstance(part, bytes) else part

    print(f"{at:9.4f}", *map(text, event))


def replay(seed):
    trial = Trial(seed, show)
    schedule = trial.schedule
    print(schedule.peers, schedule.timing, *schedule.episodes, *schedule.requests, sep="\n")
    print(f"A scan every {schedule.interval:g} s. Healed at {schedule.healed:.4f}.")
    violations = trial.play().judge.violations
    print(*violations, f"digest {trial.digest}", sep="\n")
    return bool(violations)


def survey(first, schedules):
    counts, worst, recovery, failed = Counter(), 0.0, [], 0
    for done, seed in enumerate(range(first, first + schedules), 1):
        trial = Trial(seed).play()
        counts += trial.judge.counts + trial.struck
        worst = max(worst, trial.judge.worst)
        recovery.append((trial.judge.recovery / trial.schedule.interval, trial.judge.recovery))
        if trial.judge.violations:
            failed += 1
            print(f"seed {seed}:", *trial.judge.violations[0], flush=True)
        if seed % 100 == 0:
            gc.collect()  # a trial collects only young objects, which keeps the older ones from ever being due
        if done % 1000 == 0 or done == schedules:
            print(f"{failed} of {done} schedules failed, in {time.process_time():.0f} s of CPU.")
            print(f"  Largest error {worst:.2g}. {dict(sorted(counts.items()))}")
            for unit, values in zip(
                ("intervals", "seconds"), np.nanpercentile(recovery, [50, 99, 100], axis=0).T, strict=True
            ):
                print("  Recovery in {}: median {:.1f}, 99% {:.1f}, longest {:.1f}".format(unit, *values), flush=True)
    return bool(failed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("schedules", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed, to share the work between processes")
    parser.add_argument("--seed", type=int, help="replay this schedule alone, and show every event")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    sys.exit(survey(arguments.first, arguments.schedules) if arguments.seed is None else replay(arguments.seed))
