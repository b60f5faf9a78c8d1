"""What a later release must keep. It may add to anything, so only what is lost or changed counts."""

import math

# They tell the course of a run, or are wording. Where an answer is worked out anew, only the key must stay.
COURSE = frozenset({"run", "time", "seconds", "iterations", "rounds", "messages", "bytes", "message"})
# MW are the largest unit, and an estimate may move within its tolerance.
TOLERANCE = 1e-4
# Between nodes at the default resolution, these may move by this share.
BLURRED, BLUR = ("vm_sigma_pu", "va_sigma_deg", "_sigma_mw", "_sigma_mvar", "normalized_residual"), 0.03


def broken_promises(release, today):
    """Compare two surfaces. Each maps a subject, such as a command, to a list of facts about it."""
    broken = []
    for subject, facts in release.items():
        if subject not in today:
            broken.append(f"{subject}: gone")
            continue
        for fact in sorted(set(facts) ^ set(today[subject])):
            # A requirement is the one kind of fact that may go and may not come.
            if fact.startswith("requires ") != (fact in facts):
                broken.append(f"{subject}: {'no longer' if fact in facts else 'now'} {fact}")
    return broken


def losses(old, new, place="", free=frozenset(), tolerance=1e-12, blurred=()):
    """Compare two JSON values. The keys in `free` may have any value, and `blurred` gives endings of keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place}/{key}: gone" for key in old if key not in new]
        for key in [key for key in old if key in new and key not in free]:
            value = new[key]
            if key in ("findings", "alarms") and isinstance(value, list):
                kinds = {row.get("kind") for row in old[key]}
                found += [f"{place}/{key}: no {kind}" for kind in sorted(kinds - {row.get("kind") for row in value})]
                value = [row for row in value if row.get("kind") in kinds]
            found += losses(old[key], value, f"{place}/{key}", free, tolerance, blurred)
        return found
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return [f"{place}: had {len(old)} entries, has {len(new)}"]
        return [
            loss for k in range(len(old)) for loss in losses(old[k], new[k], f"{place}/{k}", free, tolerance, blurred)
        ]
    if {type(old), type(new)} <= {int, float}:
        same = math.isclose(old, new, rel_tol=BLUR if place.endswith(blurred) else tolerance, abs_tol=tolerance)
    else:
        same = type(old) is type(new) and old == new
    return [] if same else [f"{place}: was {old!r:.100}, is {new!r:.100}"]


def assert_none(problems):
    assert not problems, "\n".join([f"{len(problems)} differences from the release:", *problems[:40]])
