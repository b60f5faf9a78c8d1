// The diagram of the whole grid, with the control centres and their links laid over it.

import { diagram } from "../diagram.js";
import { el, svg } from "../dom.js";
import { centres } from "./centres.js";
import { withHeadroom } from "./placing.js";

export function network(world, demo, onSelect) {
  const drawing = withHeadroom(world.drawing);
  const links = centres(world, drawing, demo);
  const picture = diagram(drawing, { onSelect, overlay: links.draw });
  const meterBus = new Map(world.meters);
  const key = (kind, text) =>
    el("span", svg("svg.link-key", { viewBox: "0 0 24 8" }, svg(`path.wire.${kind}`, { d: "M2 4H22" })), text);
  const hint = el(
    "div.legend.hint",
    el("b", "Click a link to cut or heal it, or a control centre to unplug it."),
    key("busy", "link in use"),
    key("idle", "spare"),
    key("down", "down"),
  );
  const element = el("section.card.map", { "aria-label": "The grid and its control centres" }, hint, picture.element);
  element.classList.toggle("geographic", drawing.geographic);
  let shown;

  function show(state) {
    links.show(state);
    picture.redraw();
    if (!state.scan || shown === (shown = state.scan)) return;
    const results = Object.values(state.scan.areas);
    const blamed = results.flatMap(({ findings }) => findings).filter(({ kind }) => /^(bad|suspect)_meter$/.test(kind));
    // A tie line is in the results of both its areas, and one that is cut off may not know its flow.
    const branches = results
      .flatMap((result) => result.branches)
      .sort((a, b) => (a.p_from_mw != null) - (b.p_from_mw != null));
    picture.show({
      buses: results.flatMap((result) => result.buses),
      branches,
      marked: blamed.map((finding) => meterBus.get(finding.element)),
      areas: new Map(drawing.areas.map(({ name }) => [name, standing(name, state.scan)]).filter(([, tone]) => tone)),
    });
  }

  function find({ kind, element: id }) {
    if (/source|phasors/.test(kind)) return picture.select(drawing.buses.find((bus) => bus.id === id)?.id ?? null);
    const branch = /status|branch|parameter|flow/.test(kind) && drawing.branches.find((line) => line.id === id);
    picture.select(branch ? drawing.buses[branch.start].id : /meter|sensor/.test(kind) ? meterBus.get(id) : null);
  }

  return { element, show, find };
}

function standing(name, { groups }) {
  const group = groups.find(({ areas }) => areas.includes(name));
  if (!group?.converged) return { tone: "bad", text: "no estimate" };
  if (!group.missing_areas.length) return null;
  if (group.areas.length === 1) return { tone: "bad", text: "alone" };
  const parties = groups.filter(({ areas }) => areas.length > 1);
  return parties.length > 1 ? { tone: "warn", text: `group ${parties.indexOf(group) + 1}` } : null;
}
