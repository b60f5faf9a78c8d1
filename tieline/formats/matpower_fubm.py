"""Branch columns beyond MATPOWER's 21, of which the last eight hold a power flow's and an OPF's results.

MATPOWER-FUBM adds 15 or 16, with which a branch can be a converter and the buses behind it a DC grid.
"""

import numpy as np

from tieline.model.errors import InputError
from tieline.model.wording import listed
from tieline.numerics.arrays import Flags, Floats

_STANDARD_COLUMNS = 21
# Counted from 0. Other programs put other things in the first few, so a case is FUBM's only if it has all of these.
_STATUS, _CONV, _BEQ, _K2, _GSW = 10, 25, 26, 27, 32


def extra_column_notes(branch: Floats) -> list[str]:
    """Raises if the network would be wrong without those columns."""
    columns = branch.shape[1]
    if not branch[:, _STANDARD_COLUMNS:].any():
        return []
    if columns <= _GSW:
        return [f"mpc.branch: the columns after MATPOWER's {_STANDARD_COLUMNS} are not read"]
    converter = branch[:, _CONV] != 0
    altered = (branch[:, [_BEQ, _GSW]] != 0).any(axis=1) | ~np.isin(branch[:, _K2], (0, 1))
    running = branch[:, _STATUS] != 0
    for wrong, what in (converter, "a converter to a DC grid (CONV, column 26)"), (altered, "BEQ, K2 or GSW"):
        if (wrong & running).any():
            raise InputError(
                f"{_rows(wrong & running)}: MATPOWER-FUBM's columns give {what}, which is not supported, "
                "and the network would be wrong without it"
            )
    notes = ["mpc.branch: MATPOWER-FUBM's columns are not read, so taps and shifts stay as saved"]
    if (idle := converter | altered).any():
        notes.append(f"{_rows(idle)}: out of service, and read as plain AC in spite of MATPOWER-FUBM's columns")
    return notes


def _rows(chosen: Flags) -> str:
    return f"mpc.branch, {listed('row', 'rows', (np.flatnonzero(chosen) + 1).tolist())}"
