"""What a source says, and the network that pypowsybl makes of it does not."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

Side = tuple[str, str]  # an element's id, and "1", "2", "3" or `FAR`; "" if it has one terminal
FAR = "_Boundary"  # the side of a boundary line that is at the boundary


@dataclass(frozen=True)
class Amendments:
    """Elements are known by pypowsybl's ids."""

    out_of_service: Collection[str] = frozenset()
    # Boundary lines with half of their admittance at each end. pypowsybl keeps the whole at the near end.
    pi_lines: Collection[str] = frozenset()
    open_at_boundary: Collection[str] = frozenset()
    # The node at which each boundary line ends.
    boundary_nodes: Mapping[str, str] = field(default_factory=dict)
    # The MVA that an element draws, in place of pypowsybl's schedule.
    powers: Mapping[str, complex] = field(default_factory=dict)
    # In kV and degrees. If given, they replace all of pypowsybl's.
    voltages: Mapping[Side, tuple[float, float]] | None = None
    # Injections that pypowsybl dropped: each one's id, a terminal at its node, and the MVA that it draws.
    restored: Collection[tuple[str, Side, complex]] = ()
    # The degrees by which a transformer's winding lags through its vector group.
    lags: Mapping[Side, float] = field(default_factory=dict)
