// What all other nodes together can work out of an area's interior, under the chosen method.

import { el, fill } from "../dom.js";
import { areaName, counted, number } from "../format.js";

const WHO =
  "The listener is all other nodes together. It knows the area's model and meters, and each injection to 20%. " +
  "Its doubt is 1 if it learns no more, and 0 if it learns the injection.";
const WORST_CASE = " For this method it is granted the most that the messages could reveal.";
const GIVEN_AWAY =
  "The voltages on this area's border all but fix what lies behind them, so any joint estimate gives it away.";
const RETRY_MS = 2000;

export function listener() {
  const element = el("div.listener");
  const answers = new Map();
  let wanted, asking, drawn;

  // One question at a time, so that slow answers do not use up the browser's connections.
  async function ask(query) {
    asking = true;
    const answer = await fetch(`demo/listener?${query}`)
      .then((reply) => (reply.ok ? reply.json() : null))
      .catch(() => null);
    if (answer) answers.set(query, answer);
    else await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    asking = false;
    show(wanted.area, wanted.method);
  }

  function show(area, method) {
    wanted = { area, method };
    const query = String(new URLSearchParams(wanted));
    const answer = answers.get(query);
    if (!answer && !asking) ask(query);
    if (drawn === (drawn = answer ?? query)) return;
    fill(
      element,
      el("h3", `What a listener learns of ${areaName(area)} under ${method}`),
      answer ? doubts(answer) : el("p.muted", "Working it out…"),
    );
  }

  return { element, show };
}

function doubts({ doubt_left, doubt_left_by_answer, buses, worst_case, note }) {
  if (doubt_left == null) return el("p", `There is no figure: ${note}.`);
  const bar = (kind, title, doubt) =>
    el(
      "div",
      el("p.amount", el("span", title), el("strong", number(doubt, 2))),
      el("div.track", el(`div.bar.${kind}`, { style: { width: `${100 * doubt}%` } })),
    );
  const over = counted(buses, "interior injection");
  return [
    el(
      "div.doubts",
      bar("sent", "Doubt left by the messages", doubt_left),
      bar("raw", "By the published answer alone", doubt_left_by_answer),
      bar("raw", "By the raw meters", 0),
    ),
    doubt_left_by_answer < 0.1 && el("p", GIVEN_AWAY),
    el(
      "p.muted",
      `${WHO}${worst_case ? WORST_CASE : ""} Each figure is the median of ${over}, after one scan with no faults.`,
    ),
  ];
}
