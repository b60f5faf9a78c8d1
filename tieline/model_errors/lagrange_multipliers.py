"""The test for topology and parameter errors: normalised Lagrange multipliers.

"This status or parameter is as stored" is a constraint on the estimate. If the error would move the meters along the
columns h, its multipliers are lambda = h^T r, with covariance C = h^T (I - H G^-1 H^T) h. Giving the constraint up
reduces the objective by lambda^T C^-1 lambda, the square of the normalised multiplier. An element is a suspect if that
beats any one bad meter. Random readings give C roughly for all elements, and the likeliest are then worked out exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.relay import pass_across
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Array, Message, Tree, gather_largest, shaped, total
from tieline.model.area import Area, digest
from tieline.model_errors.hypotheses import HYPOTHESES, OF_A_BUS, STATUS, WIDTH, Patterns, Sensitivities
from tieline.numerics.arrays import Complexes, Floats
from tieline.wls.residuals import MARGIN, Residuals

_DRAWS, _MOST_EXAMINED = 24, 20
# A rough reduction may fall this far short of the true one.
_ROUGH = 0.4
# Shares of a hypothesis's own normalised size: by which a meter is involved in it, and which it may leave unexplained.
_INVOLVED, _LEFT = 0.1, 0.3
# With less of its length left, a direction is one that the states absorb.
_ABSORBED = 1e-22
# Under blur: the error that responses are refined to, and the stiffness above which they need that. Refined ones reveal
# more, and every false alarm comes this far. The flat model's are always refined: its equivalents are no secret.
_ERROR, _STIFF = 0.01, 1e4


class Suspect(NamedTuple):
    """Every node has the same list. `key` names the element to all; `element` is its row here, or -1."""

    reduction: float
    hypothesis: int
    key: int
    element: int


class TieMultipliers(Message, frozen=True, tag="Pulls"):
    """The multipliers at the sender's end of some tie lines, as pairs of floats. Its tag is fixed by the protocol."""

    keys: Array
    values: Array


async def nominate(tree: Tree, area: Area, own: Sequence[tuple[float, int, int]], most: int) -> list[Suspect]:
    """The highest of all areas' (score, hypothesis, element). Both neighbours recognise a tie line."""
    ties = {row: _tie_key(name) for row, name in area.tie_names.items()}
    mine = -1 - (tree.members.index(tree.name) << 32)

    def key(hypothesis: int, element: int) -> int:
        return mine - element if hypothesis == OF_A_BUS else ties.get(element, mine - element)

    rows = np.array([(score, kind, key(kind, element)) for score, kind, element in own], float).reshape(-1, 3)
    tie_rows, suspects = {key: row for row, key in ties.items()}, dict[tuple[int, int], Suspect]()
    for score, kind, name in np.nan_to_num(await gather_largest(tree, "bad data", rows, most)).tolist():
        hypothesis, name = int(kind) % len(HYPOTHESES), int(name)
        count = len(area.grid.buses if hypothesis == OF_A_BUS else area.grid.branches)
        element = mine - name if 0 <= mine - name < count else tie_rows.get(name, -1)
        suspects.setdefault((hypothesis, name), Suspect(score, hypothesis, name, element))
    return list(suspects.values())


async def find_suspects(
    tree: Tree, elimination: Elimination, meters: Sensitivities, residuals: Residuals, floor: float
) -> list[Suspect]:
    """Those that remove more than `floor` squared from the objective. `elimination` holds the fit's factor."""
    patterns = {
        hypothesis: meters.patterns(hypothesis) for hypothesis in ([STATUS] if meters.flat else range(len(HYPOTHESES)))
    }
    weighted = residuals.weighted_residual * (meters.scale > 0)
    normalized = np.nan_to_num(residuals.normalized) * (meters.scale > 0)
    rough = await _rough_reductions(tree, elimination, meters, weighted, patterns)
    nearby = await _largest_nearby(tree, elimination, meters, normalized)
    own = []
    for hypothesis, reduction in rough.items():
        elements = patterns[hypothesis].elements
        rival = nearby[elements] if hypothesis == OF_A_BUS else nearby[meters.meters.network.ends[:, elements]].max(0)
        score = reduction / (rival**2 + floor**2)
        for k in np.flatnonzero((reduction > _ROUGH * floor**2) & (reduction > _ROUGH * rival**2)).tolist():
            own.append((score[k], hypothesis, int(elements[k])))
    if not (suspects := await nominate(tree, meters.meters.network.area, own, _MOST_EXAMINED)):
        return []

    columns = np.zeros((len(suspects), WIDTH, len(weighted)))
    for place, (_, hypothesis, _, element) in zip(columns, suspects, strict=True):
        for k in np.flatnonzero(patterns[hypothesis].elements == element).tolist() if hypothesis in patterns else ():
            place[:] = meters.columns(hypothesis, element, patterns[hypothesis].currents[:, :, k])
    lengths = (columns * columns).sum(axis=2)
    moves = await _absorb(tree, elimination, meters, columns.reshape(len(suspects) * WIDTH, -1))
    # The columns now hold only what the states cannot absorb.
    parts = np.hstack([columns @ columns.transpose(0, 2, 1), (columns @ weighted)[:, None], lengths[:, None]])
    parts = np.array((await total(tree, "model", parts.ravel().tolist())).sums).reshape(parts.shape)
    covariance, multipliers, lengths = parts[:, :WIDTH], parts[:, WIDTH], parts[:, -1]
    seen = np.einsum("sii->si", covariance) > _ABSORBED * lengths
    sizes, reductions = _multiplier_test(multipliers * seen, covariance * seen[:, None] * seen[:, :, None])

    # Each suspect must beat the worst meter that it involves, and leave none of them large.
    peaks, per_sigma = [], np.divide(normalized, np.abs(weighted), out=np.zeros(len(weighted)), where=weighted != 0)
    moves = moves.reshape(len(suspects), WIDTH, -1, 2)
    for suspect, size, reduction, column, move in zip(suspects, sizes, reductions, columns, moves, strict=True):
        shift = size @ column
        involved = np.abs(shift) * per_sigma > _INVOLVED * np.sqrt(max(reduction, 0))
        peaks += [normalized[involved].max(initial=0), (np.abs(weighted - shift) * per_sigma)[involved].max(initial=0)]
        asked = suspect.hypothesis == STATUS and suspect.element >= 0
        peaks.append(asked and meters.still_carries(suspect.element, size, -np.tensordot(size, move, 1)))
    single, leftover, carries = np.reshape((await total(tree, "model", peaks=peaks)).peaks, (-1, 3)).T
    beats = reductions > np.maximum(single, floor) ** 2 + MARGIN
    explains = (leftover**2 < np.maximum(floor**2, _LEFT**2 * reductions)) & (carries == 0)
    return [suspects[k]._replace(reduction=float(reductions[k])) for k in np.flatnonzero(beats & explains)]


def _multiplier_test(multipliers: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """For stacks of lambda and C: the errors' sizes C^-1 lambda, and the reductions lambda^T C^-1 lambda."""
    sigma = np.sqrt(np.einsum("...ii->...i", covariance))
    scale = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    correlation = covariance * scale[..., None] * scale[..., None, :] + 1e-8 * np.eye(sigma.shape[-1])
    sizes = np.linalg.solve(correlation, (multipliers * scale)[..., None])[..., 0] * scale
    return sizes, (sizes * multipliers).sum(axis=-1)


async def _rough_reductions(
    tree: Tree, elimination: Elimination, meters: Sensitivities, weighted: Floats, patterns: dict[int, Patterns]
) -> dict[int, Floats]:
    area = meters.meters.network.area
    # Peers who knew these readings could work an area's true equivalent out of the responses.
    seed = list(tree.blur.secret) if tree.blur.resolution else tree.members.index(tree.name)
    readings = np.random.default_rng(seed).standard_normal((1 + _DRAWS, len(weighted)))
    readings[0] = weighted
    readings *= meters.scale > 0
    await _absorb(tree, elimination, meters, readings)
    by_place = [meters.multipliers_by_place(one) for one in readings]
    at_bus, at_terminal = (np.stack(part) for part in zip(*by_place, strict=True))
    await _share_ties(tree, area, at_terminal)
    reductions = {}
    for hypothesis, (elements, currents) in patterns.items():
        ends = at_bus[:, None, elements] if hypothesis == OF_A_BUS else at_terminal[:, :, elements]
        multipliers = np.stack([(ends * pattern).real.sum(axis=1).T for pattern in currents], axis=1)
        drawn = multipliers[:, :, 1:]
        covariance = drawn @ drawn.transpose(0, 2, 1) / (_DRAWS - len(currents) - 1)
        reductions[hypothesis] = _multiplier_test(multipliers[:, :, 0], covariance)[1]
    return reductions


async def _absorb(tree: Tree, elimination: Elimination, meters: Sensitivities, readings: Floats) -> Floats:
    """Turn weighted readings into the residuals that they would leave. Returns how they would move the state."""
    rows, scale = meters.jacobian, meters.scale
    right = np.stack([rows.transposed_times(scale * one) for one in readings])
    moves = await elimination.responses(
        tree, "model", right, _ERROR if meters.flat or elimination.stiffness > _STIFF else None
    )
    for one, move in zip(readings, moves, strict=True):
        one -= scale * rows.times(move)
    return moves


async def _share_ties(tree: Tree, area: Area, at_terminal: Complexes) -> None:
    """Fill in the far ends of the tie lines."""
    branches, by_area = area.grid.branches, dict[str, dict[int, tuple[int, int]]]()
    for row, name in area.tie_names.items():
        end = int(area.own[branches.to_bus[row]])
        other = area.grid.buses.area[(branches.from_bus if end else branches.to_bus)[row]]
        by_area.setdefault(other, {})[_tie_key(name)] = end, row
    sent = []
    for other, ties in by_area.items():
        end, row = np.array(list(ties.values())).T
        values = np.ascontiguousarray(at_terminal[:, end, row].T).view(float)
        sent.append((other, TieMultipliers(np.array(list(ties)), values)))
    for other, message in (await pass_across(tree, "model", TieMultipliers, sent)).items():
        keys, values = message.keys, message.values
        if shaped(keys, np.int64, keys.size) and shaped(values, float, keys.size, 2 * len(at_terminal)):
            for key, multiplier in zip(keys.tolist(), values.view(complex), strict=True):
                if place := by_area.get(other, {}).get(key):
                    at_terminal[:, 1 - place[0], place[1]] = multiplier


async def _largest_nearby(tree: Tree, elimination: Elimination, meters: Sensitivities, normalized: Floats) -> Floats:
    """By bus, the largest normalised residual of any area's meters that depend on it."""
    at_bus = meters.meters.largest_by_bus(np.ceil(np.minimum(normalized, 1e12) * 100).astype(np.int64))
    (at_bus,) = await highest_by_group(tree, elimination.boundary, np.arange(len(at_bus)), at_bus)
    return np.asarray(at_bus / 100)


def _tie_key(name: str) -> int:
    return int.from_bytes(digest(name, 6))
