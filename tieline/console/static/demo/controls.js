// Every fault and setting, as ordinary form controls.

import { card, el, fill } from "../dom.js";
import { nodeName } from "../format.js";
import { showRefusal } from "./suggestions.js";

const MOST_OFFERED = 40;
const METHODS = {
  exact: "Areas exchange blurred equivalents and rounded vectors, and reach the central estimate in a few steps.",
  admm: "Neighbours trade only their shared buses' voltages, over many rounds.",
  falcao: "Each area solves alone, fast decoupled, and the boundary is then joined.",
  "falcao-diagonal": "As falcao, with only variances sent: lighter, and approximate.",
  gossip: "Random pairs average their whole gain matrices. Very slow on a large grid.",
  diffusion: "Random pairs average first-order steps. Very slow on a large grid.",
  independent: "No cooperation. Its errors leave out the angles between areas, which it cannot know.",
};

export function controls(world, demo) {
  const method = el(
    "select",
    { "aria-label": "Method", onchange: ({ target: { value } }) => demo.change(() => ({ method: value })) },
    Object.keys(world.methods).map((name) => el("option", name)),
  );
  const meaning = el("p.muted");
  const sliders = [
    slider(demo, "Loss", "loss", { max: 50, step: 5 }, 100, "%"),
    slider(demo, "Delay", "delay_ms", { max: 500, step: 10 }, 1, " ms"),
  ];
  const boxes = world.nodes.map((name) =>
    el("input", { type: "checkbox", onchange: () => demo.toggle("offline", name) }),
  );
  const { buses, branches } = world.drawing;
  const lines = branches.filter(({ closed }) => closed);
  const meter = picker(
    demo,
    "corrupted",
    "Meter",
    "Corrupt",
    world.meters.map(([id, bus]) => [id, `at bus ${bus}`]),
    world.examples.meter,
  );
  const line = picker(
    demo,
    "opened",
    "Line",
    "Open",
    lines.map(({ id, start, end }) => [id, `bus ${buses[start].id} to ${buses[end].id}`]),
    world.examples.line,
  );
  const group = (title, ...content) => el("fieldset", el("legend", title), content);
  const element = card(
    "Break it your own way",
    el(
      "div.knobs",
      group("Method", method, meaning),
      group(
        "Every link",
        sliders.map((part) => part.element),
      ),
      group(
        "Off the network",
        el(
          "div.boxes",
          world.nodes.map((name, place) => el("label", boxes[place], nodeName(name))),
        ),
      ),
      group(`Add ${world.corruption_sigmas} sigmas to a meter`, meter.element),
      group("Open a line unannounced", line.element),
    ),
  );

  function show(state) {
    const { conditions, pending } = state;
    fill(meaning, METHODS[conditions.method]);
    for (const part of [...sliders, meter, line]) part.show(state);
    if (pending && element.contains(document.activeElement)) return;
    method.value = conditions.method;
    world.nodes.forEach((name, place) => (boxes[place].checked = conditions.offline.includes(name)));
  }

  // A bus that is chosen on the diagram offers one of its meters and one of its lines.
  function suggest(bus) {
    meter.offer(world.meters.find(([, at]) => at === bus)?.[0]);
    line.offer(lines.find(({ start, end }) => buses[start].id === bus || buses[end].id === bus)?.id);
  }

  return { element, show, suggest };
}

function slider(demo, title, key, range, scale, unit) {
  const value = el("span");
  const tell = () => fill(value, input.value + unit);
  const onchange = () => demo.change(() => ({ [key]: input.value / scale }));
  const input = el("input", {
    type: "range",
    min: 0,
    ...range,
    "aria-label": `${title} (${unit.trim()})`,
    oninput: tell,
    onchange,
  });
  let shown;

  // Only a new value moves it, so that a scan does not take it out of the hand that is dragging it.
  function show({ conditions }) {
    if (shown !== (shown = conditions[key])) input.value = shown * scale;
    tell();
  }

  return { element: el("label.slider", el("span", title), input, value), show };
}

function picker(demo, key, title, verb, choices, example) {
  const options = el("datalist", { id: `${key}-choices` });
  const place = el("p.muted");
  const input = el("input", {
    "aria-label": title,
    list: options.id,
    required: true,
    autocomplete: "off",
    oninput: narrow,
  });
  const [chosen, refusal] = [el("div.controls"), el("p.refusal", { role: "alert" })];
  let shown;

  function narrow() {
    const matching = choices.filter(([id]) => id.includes(input.value)).slice(0, MOST_OFFERED);
    fill(
      options,
      matching.map(([id, label]) => el("option", { value: id, label })),
    );
    fill(place, choices.find(([id]) => id === input.value)?.[1] ?? "Type an id, or click a bus.");
  }

  function offer(id) {
    input.value = id ?? input.value;
    narrow();
  }

  function onsubmit(event) {
    event.preventDefault();
    const id = input.value;
    demo.change((now) => ({ [key]: [...new Set([...now[key], id])] }), key);
  }

  function show(state) {
    showRefusal(refusal, state, key);
    if (shown === (shown = JSON.stringify(state.conditions[key]))) return;
    const undo = (id) => demo.toggle(key, id, key).then(() => input.focus());
    const chip = (id) =>
      el("button.chip", { "aria-label": `Restore ${title.toLowerCase()} ${id}`, onclick: () => undo(id) }, `${id} ✕`);
    fill(chosen, state.conditions[key].map(chip));
  }

  offer(example);
  return {
    element: [el("form.picker", { onsubmit }, input, options, el("button", verb)), place, chosen, refusal],
    show,
    offer,
  };
}
