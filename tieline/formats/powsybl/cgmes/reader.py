"""A CGMES model's files as a Grid."""

from collections.abc import Mapping

from tieline.formats.powsybl.amendments import FAR, Amendments
from tieline.formats.powsybl.cgmes.boundary_points import set_injections
from tieline.formats.powsybl.cgmes.documents import key, parse, text_of
from tieline.formats.powsybl.cgmes.magnetising import placed_as_solved
from tieline.formats.powsybl.cgmes.model import Model, flag
from tieline.formats.powsybl.cgmes.omissions import (
    by_class,
    dropped,
    ignored_values,
    missing_boundary,
    missing_profile,
    restore,
)
from tieline.formats.powsybl.cgmes.solved_state import powers, terminals_of, voltages
from tieline.formats.powsybl.cgmes.statuses import out_of_service
from tieline.formats.powsybl.cgmes.vector_groups import winding_lags
from tieline.formats.powsybl.loading import Network, listed, load, require_pypowsybl
from tieline.formats.powsybl.network import convert
from tieline.formats.powsybl.solution import take_solved_positions
from tieline.model.errors import InputError
from tieline.model.grid import Grid


def read_cgmes(texts: Mapping[str, str], source: str) -> Grid:
    """`texts` are keyed by file name."""
    require_pypowsybl(source, "CGMES")
    model, texts, notes = _parsed(texts, source)
    if cause := missing_profile(model):
        raise InputError(f"{source}: {cause}")
    if not any("SteadyStateHypothesis" in text[:10000] for text in texts.values()):
        raise InputError(f"{source}: the CGMES model has no SSH file, which gives its switch and tap positions")
    boundary = missing_boundary(model)
    try:
        network, warnings = load(texts, source, "CGMES")
    except InputError as error:
        if boundary:
            raise InputError(f"{source}: {boundary}; put it beside the other files") from error
        raise
    if boundary:
        notes.insert(0, boundary)
    notes += take_solved_positions(network)
    amendments, more = _amend(network, model, out_of_service(model, source))
    grid = convert(network, source, [*notes, *more, *warnings], amendments)
    return placed_as_solved(grid, {name.strip() for name in network.get_2_windings_transformers().index})


def _parsed(texts: Mapping[str, str], source: str) -> tuple[Model, dict[str, str], list[str]]:
    """The XML trees are large, and are let go before pypowsybl starts."""
    documents, notes = parse(texts, source)
    respelled = {document.name: text_of(document, source) for document in documents}
    return Model(documents), {name: respelled[name] for name in texts if name in respelled}, notes


def _amend(network: Network, model: Model, out: set[str]) -> tuple[Amendments, list[str]]:
    kinds = network.get_identifiables()["type"].sort_index()
    terminals = terminals_of(network, model)
    far = {line: terminal for (line, side), terminal in terminals.items() if side == FAR}
    accounted = set_injections(network, model, far, out)
    absent = [name for name in dropped(network, model) if name not in accounted and name not in out]
    restored = restore(model, absent, terminals)
    loads = {name for name, _, _ in restored}
    notes = by_class("left out", model, (name for name in absent if name not in loads))
    notes += by_class("read as a constant load", model, sorted(loads))
    lags, unshifted = winding_lags(model, kinds.index[kinds.str.endswith("WINDINGS_TRANSFORMER")])
    classes = {line: model[line].get("class") for line in far}
    transformers = [line for line, kind in classes.items() if kind == "PowerTransformer"]
    notes += listed("these transformers end at the boundary, and are read as lines without their ratio", transformers)
    amendments = Amendments(
        out_of_service={name for name in kinds.index if key(name) in out},
        pi_lines={line for line, kind in classes.items() if kind == "ACLineSegment"},
        restored=restored,
        lags=lags,
        open_at_boundary={line for line, terminal in far.items() if flag(terminal, "connected") is False},
        boundary_nodes={line: model.node(terminal) for line, terminal in far.items()},
        powers=powers(model, terminals),
        voltages=voltages(model, terminals),
    )
    return amendments, [*notes, *unshifted, *ignored_values(network, model)]
