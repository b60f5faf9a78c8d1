"""What an estimate says about the model that it was made with."""

from typing import NamedTuple

import numpy as np

from tieline.model_errors.lagrange_multipliers import Suspect
from tieline.network.meters import Meters
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.phasors import ANGLE


class Evidence(NamedTuple):
    """The first four are the whole tree's. The rest is this area's, and is worked out only if it is asked for.

    `cost` is the objective less its degrees of freedom, plus `threshold` squared for each bad meter, or infinity
    without an estimate. `failed_test` says that any test failed. `flagged` are the meters that failed one.
    """

    cost: float
    threshold: float
    failed_test: bool
    suspects: list[Suspect]
    flagged: Flags
    meters: Meters
    dead: Flags
    target: Floats
    sigma: Floats
    removed: Flags
    # The rows of the exact meters in use, and their Lagrange multipliers.
    constraints: Integers
    multipliers: Floats

    def multiplier(self, rows: Integers) -> Floats:
        """How hard each of these meters holds its quantity up, if it is exact."""
        multiplier = np.zeros(len(self.target))
        multiplier[self.constraints] = self.multipliers
        return np.asarray(multiplier[rows])

    def unexplained(self) -> float:
        """The cost of the meters that took no part because the model says that they read nothing."""
        silent = (self.meters.on_open_branch | self.dead[self.meters.bus]) & (self.sigma < np.inf)
        rows = np.flatnonzero(silent & (self.meters.part != ANGLE))
        weighted = self.target[rows] / np.maximum(self.sigma[rows], 1e-6)
        return float((np.minimum(weighted**2, self.threshold**2) - (self.sigma[rows] > 0)).sum())
