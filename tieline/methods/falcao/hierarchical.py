"""The coupling constraints of the basic algorithm (section II.C), as an area sees them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tieline.distributed.tree import Array, Tree, shaped
from tieline.methods.falcao.frames import Frames, is_outline
from tieline.methods.falcao.hub import Letter, consult, is_hub
from tieline.methods.falcao.local import ANGLE, LocalEstimator
from tieline.methods.falcao.multipliers import Multipliers
from tieline.model.result import Finding
from tieline.network.admittances import Network
from tieline.numerics.arrays import Floats
from tieline.observability.coverage import Coverage


class Hierarchical:
    """`coverage` is the area's own at first, and after `introduce` that of all areas together."""

    def __init__(self, network: Network, local: LocalEstimator, coverage: Coverage) -> None:
        self.area, self.local, self.coverage = network.area, local, coverage
        self.frames = Frames(network, coverage)
        self._hub: Multipliers

    async def introduce(self, tree: Tree) -> None:
        """Send what stays the same throughout the iteration."""
        await self._outline(tree, self.local.inverse())

    async def enforce(self, tree: Tree, half: int) -> None:
        """(12) and (13), or (15) and (16)."""
        shapes = (self.frames.count,), (len(self.local.shared),)
        turns, gradient = await self._ask(tree, "constraints", half, lambda all_: self._hub.solve(half, all_), *shapes)
        self.local.correct(half, gradient)
        self.frames.turn(self.local.state[:, ANGLE], turns)

    async def fill_in(self, tree: Tree) -> None:
        """Learn the shared buses that only other areas' meters see, for the sake of the tie lines' flows."""
        shared = self.local.shared
        (values,) = await self._ask(tree, "boundary", slice(2), lambda all_: self._hub.voltages(all_), (len(shared), 2))
        unseen = self.frames.of_bus[shared] < 0
        self.local.state[shared[unseen]] = values[unseen]

    def findings(self, tree: Tree) -> list[Finding]:
        return []

    async def _outline(self, tree: Tree, inverse: Floats) -> None:
        def decide(outlines: dict[str, Letter]) -> dict[str, list[Array]]:
            self._hub = Multipliers(outlines)
            return self._hub.islands()

        answer = await consult(tree, "structure", self.frames.outline(inverse), decide, is_outline, self.frames.fits)
        coverage = self.frames.joined(*answer)
        self.coverage = replace(coverage, rank=coverage.rank - (self._hub.redundancy if is_hub(tree) else 0))

    async def _ask(
        self,
        tree: Tree,
        stage: str,
        columns: int | slice,
        decide: Callable[[dict[str, Letter]], dict[str, list[Array]]],
        *shapes: tuple[int, ...],
    ) -> list[Array]:
        """Send the hub some columns of the shared buses' state, for an answer of the given shapes."""
        values = np.ascontiguousarray(self.local.state[self.local.shared, columns])

        def fits(answer: list[Array]) -> bool:
            pairs = zip(answer, shapes, strict=False)
            return len(answer) == len(shapes) and all(shaped(array, float, *shape) for array, shape in pairs)

        question = Letter(tree.name, [values])
        return await consult(tree, stage, question, decide, lambda sent: self._hub.fits(sent, *values.shape[1:]), fits)
