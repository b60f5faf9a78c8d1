"""One visit to every pocket at an estimate, which gathers their decisions into a proposal for the next."""

from dataclasses import dataclass, field

from tieline.bad_data.candidates import Candidates
from tieline.bad_data.decisions import Decision, decide
from tieline.bad_data.events import Change, Doubt, Kind, Rivals
from tieline.bad_data.linearisation import Linearisation
from tieline.bad_data.pockets import Located, Pockets
from tieline.distributed.tree import Tree, total
from tieline.model.options import Options
from tieline.model.result import Noise
from tieline.numerics.arrays import Codes, Flags, Floats

# Shares of the hottest meter's heat, whose error distorts the linear model for the rest. A sweep goes no further
# down: for meters, for meters in the flat model, and for events that need another model.
_DEPTH, _FLAT_DEPTH, _MODEL_DEPTH = 0.2, 0.3, 0.4
_MOST_VISITS = 5


def silenced(blame: Codes, options: Options) -> Flags:
    """The meters of failed sources, if they are left out even where some buses then become unobservable."""
    return (blame >= Kind.DEAD) & (options.capabilities.generalised and options.bad_data == "remove")


@dataclass
class Proposal:
    """`released` meters have been taken out of the `blame` by their own test."""

    blame: Codes
    changes: dict[Change, Rivals] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    released: Flags | bool = False


@dataclass(frozen=True, eq=False)
class Sweep:
    """`blame` is the estimate's own, and `price` that of a bad meter. Pockets take the `removed` meters back.

    `pinned` ones are never cleared of blame, and only `reporting` ones take their source's. `clear` is filled in.
    """

    tree: Tree
    linear: Linearisation
    candidates: Candidates
    options: Options
    price: float
    blame: Codes
    removed: Flags
    pinned: Flags
    reporting: Flags
    clear: Flags

    async def run(self, proposal: Proposal, noise: Noise, heat: Floats, worst: float, least: float = 0.0) -> bool:
        """Visit the meters that have heat, until a pocket of any area calls for a change. Say whether one did.

        `worst` is the highest heat of all areas, or 0 for a review. An event must take `least` off the objective.
        """
        shared, heat = await self.linear.elimination.shared_covariance(self.tree), heat.copy()
        pockets = Pockets(self.tree, self.linear, self.candidates, self.removed, self.pinned, noise, shared)
        depth, last = (_FLAT_DEPTH if self.linear.flat else _DEPTH) * (worst > 0), worst <= 1
        for _ in range(_MOST_VISITS):
            before, found = proposal.blame.copy(), []
            for pocket in await pockets.around(heat * (heat >= depth * worst)):
                raised = max(depth * pocket.heat, 1) ** 2 * max(self.price, least)
                decision = decide(pocket, self.candidates, self.price, raised, self.options.parameters == "track", last)
                if not (decision.remodels and pocket.heat < _MODEL_DEPTH * worst):
                    core = pocket.meters[pocket.core]
                    heat[core] = heat[pocket.leader] = 0
                    self.clear[core] = decision.clear and not self.linear.flat
                    # A meter that merely fits is released by its own test.
                    if decision.remodels or decision.blame[self.blame[pocket.meters] == 0].any():
                        proposal.blame[core[~self.pinned[core]]] = Kind.NONE
                    found.append((pocket, decision))
            for pocket, decision in found:
                self._add(proposal, pocket, decision)
            differs = (proposal.blame > 0) != (before > 0)
            differs |= silenced(proposal.blame, self.options) > silenced(before, self.options)
            own = [bool(proposal.changes) or differs.any(), heat.max(initial=0)]
            changed, left = (await total(self.tree, "bad data", peaks=own)).peaks
            if changed or not left:
                break
            worst = min(worst, left)
        return bool(changed)

    def _add(self, proposal: Proposal, pocket: Located, decision: Decision) -> None:
        names, blame, whole = self.linear.layout.identities, decision.blame, silenced(decision.blame, self.options)
        proposal.blame[pocket.meters[blame > 0]] = blame[blame > 0]
        for source, kind in set(zip(names.source[pocket.meters[whole]].tolist(), blame[whole].tolist(), strict=True)):
            concerned = self.linear.layout.meters.absolute | (kind != Kind.ROTATED)
            proposal.blame[(names.source == source) & self.reporting & concerned] = kind
        proposal.changes |= decision.changes
        if decision.doubt:
            proposal.doubts.append(decision.doubt)
            if whole.any():
                proposal.changes[Change(Kind.FAILED, int(pocket.meters[whole][0]))] = decision.doubt.changes
