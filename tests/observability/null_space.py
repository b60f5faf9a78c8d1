"""Observability from dense null spaces in floating point. It shares no code with the estimator."""

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

ZERO = 1e-8
TURNING = ["va", "v_re", "v_im", "ia", "i_re", "i_im"]


def decoupled(grid, plan):
    """The rows of the decoupled model over angles and then magnitudes, and the buses that each depends on."""
    size, branches = len(grid.buses), grid.branches
    voltage = np.random.default_rng(1).normal(size=(size, 2)) @ [1, 1j]
    rows, touched = np.zeros((len(plan), 2 * size)), np.zeros((len(plan), size), bool)
    for row, (kind, bus, named) in enumerate(zip(plan.kind, plan.bus, plan.branch, strict=True)):
        bus, y = grid.bus_row[bus], np.zeros(size)
        touched[row, bus] = True
        if kind[0] == "v" and not named:
            rows[row, bus + size * (kind in ("vm", "v_re"))] = 1
            continue
        incident = np.flatnonzero((branches.from_bus == bus) | (branches.to_bus == bus))
        for k in [grid.branch_row[name] for name in named.split("+")] if named else incident:
            if grid.closed[k] or kind == "va":
                far = branches.from_bus[k] + branches.to_bus[k] - bus
                y[[bus, far]] += np.array([1, -1]) / np.hypot(branches.r_pu[k], branches.x_pu[k])
                touched[row, far] = True
        current = np.r_[1j * y * voltage, y * voltage]
        polar = current * np.conj(y @ voltage)
        forms = {"p": np.r_[y, 0 * y], "va": np.r_[y, 0 * y], "q": np.r_[0 * y, y]}
        rows[row] = (forms | {"i_re": current.real, "i_im": current.imag, "im": polar.real, "ia": polar.imag})[kind]
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300), touched


def null(rows):
    return null_space(np.vstack([rows, np.zeros(rows.shape[1])]), rcond=1e-11)


def rank(rows):
    return rows.shape[1] - null(rows).shape[1]


class Seen:
    """What `rows` determine. `together[a, b]`: both magnitudes are known, and so is the angle between them."""

    def __init__(self, grid, rows):
        angle, magnitude = np.split(null(rows), 2)
        self.magnitude, self.anchored = (np.linalg.norm(part, axis=1) < ZERO for part in (magnitude, angle))
        rigid = np.linalg.norm(angle[:, None] - angle, axis=2) < ZERO
        self.together = rigid & np.outer(self.magnitude, self.magnitude)
        self.branches = self.together[grid.branches.from_bus, grid.branches.to_bus] | ~grid.closed


class Verdict:
    """For a grid whose islands are all live, and a plan with no meter on an open branch and no lone `im`."""

    def __init__(self, grid, plan):
        rows, touched = decoupled(grid, plan)
        bus, size = np.array([grid.bus_row[name] for name in plan.bus], int), len(grid.buses)
        turning = np.isin(plan.kind, TURNING) & ((plan.kind != "va") | (plan.branch == ""))
        self.used = np.ones(len(plan), bool)
        while True:
            self.seen = seen = Seen(grid, rows[self.used])
            relevant = (seen.together[bus] | ~touched).all(axis=1) & (seen.anchored[bus] | ~turning)
            if relevant[self.used].all():
                break
            self.used &= relevant
        whole, others = rank(rows[self.used]), self.used & ~np.eye(len(plan), dtype=bool)
        self.critical = np.array([rank(rows[rest]) < whole for rest in others], bool)

        links = np.zeros((size, size))
        links[grid.branches.from_bus[grid.closed], grid.branches.to_bus[grid.closed]] = 1
        count, self.electrical = connected_components(links, directed=False)
        anchored = np.unique(self.electrical[bus[turning & (plan.kind != "v_re") & rows.any(axis=1)]])
        # A meter adds at most 1 to the rank, so no restoring set can be smaller than this.
        usable = ~turning | np.isin(self.electrical[bus], anchored)
        self.missing = 2 * size - (count - len(anchored)) - rank(rows[usable])
