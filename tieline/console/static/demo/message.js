// A message that really left an area in the latest scan, decoded, beside what stayed there.

import { card, el, fill } from "../dom.js";
import { areaName, bytes, counted, nodeName, number } from "../format.js";
import { listener } from "./listener.js";

const MEANINGS = new Map([
  [
    "Gradient",
    "Which way the area's meters pull its shared buses, rounded to a few bits each. A matrix comes only when due: " +
      "first a Root, the area's equivalent at a state that depends on no reading, and later a blurred Correction.",
  ],
  [
    "Move",
    "The step at the shared buses, rounded, for the areas below this one. A matrix, when due, updates their " +
      "equivalent of the grid outside them.",
  ],
  [
    "Equivalent",
    "The area's network and meters, reduced to their effect on its shared buses. " +
      "In whole numbers it only tests observability, and holds no reading.",
  ],
  ["Groups", "Which of the shared buses are joined through this area, and each such group's totals."],
  ["Step", "The solution at the shared buses, for the areas below this one."],
  ["Outline", "The names of the shared buses, and which of them the area's equivalent couples."],
  ["Objection", "Something that this run took over from the last is no longer so. It does not say what, or where."],
  ["Open", "A run begins: its tree of nodes, and its options."],
  ["Tally", "Whether the run converged here, its share of the objective, any fitted noise, and its traffic."],
  ["Closing", "The run is over: the totals of all areas."],
  ["Proceed", "Nothing to say: it only asks for the next message, or acknowledges one."],
  ["States", "The area's view of the voltages that it shares with this neighbour."],
  ["Survey", "Who this node's peers are, and whether its meters have changed."],
  ["Totals", "Sums and maxima, such as the objective."],
]);
const UNITS = { vm: ["p.u.", 4], p: ["MW", 2], q: ["Mvar", 2] };

export function message(world) {
  const area = el(
    "select",
    { "aria-label": "Area", onchange: draw },
    world.nodes.slice(0, -1).map((name) => el("option", { value: name }, areaName(name))),
  );
  const kind = el("select", { "aria-label": "Kind of message", onchange: () => draw((wanted = kind.value)) });
  const [left, stayed] = [el("div.left"), el("div.stayed")];
  const learnt = listener();
  const origin = el("span.muted", "The node kept these bytes as they crossed its link.");
  const element = card(
    "A real message, decoded",
    el("div.controls", area, kind, origin),
    el("div.halves.message", left, stayed),
    learnt.element,
  );
  let scan, chosenMethod, wanted, offered;

  function draw() {
    const sent = new Map(Object.entries(scan?.sent ?? {})).get(area.value);
    const messages = sent?.messages ?? [];
    const kinds = messages.map((entry) => entry.kind);
    if (offered !== (offered = kinds.join()))
      fill(
        kind,
        kinds.map((name) => el("option", name)),
      );
    const first = [wanted, "Gradient", "Equivalent", "States"]
      .map((name) => messages.find((entry) => entry.kind === name))
      .find(Boolean);
    const chosen = first ?? [...messages].sort((a, b) => b.traffic.bytes - a.traffic.bytes)[0];
    kind.hidden = origin.hidden = !chosen;
    if (chosen && kind.value !== chosen.kind) kind.value = chosen.kind;
    const method = scan?.groups[0]?.method;
    fill(
      left,
      el("h3", `What left ${areaName(area.value)}`),
      chosen ? decoded(chosen, method, world.methods[method]) : el("p.empty", "Nothing in this scan."),
    );
    fill(stayed, el("h3", "What stayed"), sent && kept(sent, method));
    learnt.show(area.value, chosenMethod);
  }

  function show(state) {
    if (scan === state.scan && chosenMethod === state.conditions.method) return;
    [scan, chosenMethod] = [state.scan, state.conditions.method];
    draw();
  }

  return { element, show };
}

function decoded({ kind, to, bytes: size, traffic, fields, start }, method, discloses) {
  const rows = fields.map(({ name, shape, values }) => [
    el("dt", name, el("small", shape)),
    el("dd", el("code", values)),
  ]);
  return [
    el(
      "p",
      el("b", `${kind} to ${nodeName(to)}, ${bytes(size)}`),
      traffic.messages > 1 && `, the longest of ${number(traffic.messages)}`,
      ". ",
      MEANINGS.get(kind),
    ),
    el("dl.fields", rows, el("dt", "on the wire", el("small", "first bytes")), el("dd", el("code.muted", start))),
    el("p.muted", `Method ${method} discloses ${discloses}.`),
  ];
}

function kept({ meters, interior_buses, branches, readings, found, messages }, method) {
  const reading = ({ id, kind, value }) =>
    el("li", el("code", id), el("span", `${number(value, UNITS[kind][1])} ${UNITS[kind][0]}`));
  // Gossip sends the gain over every bus, with their names.
  const model = /gossip|diffusion/.test(method)
    ? ""
    : `, the names of ${counted(interior_buses, "interior bus", "interior buses")}, and the data of ${counted(branches, "line")}`;
  const leaked = found.readings + found.names;
  return [
    el("p", el("b", counted(meters, "meter")), ` with their readings${model}. For example:`),
    el("ul.readings", readings.map(reading)),
    messages.length > 0 &&
      el(
        "p",
        el(`span.badge.${leaked ? "bad" : "good"}`, leaked ? `${number(leaked)} found` : "none found"),
        ` The demo searched one message of each kind, ${number(messages.length)} in all, for these meters' names and, among the numbers that are not packed, their readings.`,
      ),
    el(
      "p.muted",
      "This is not encryption. What a neighbour who knows the area's model can still work out is shown below.",
    ),
  ];
}
