// A result's findings, worst first.
//
//   findings({ onSelect(finding)?, selectable(finding)? }) -> { element, show(list) }
//   toneOf(finding) -> bad, warn or quiet
//
// Findings of one kind keep their order, in which the worst meter already comes first.

import { badge, el, fill } from "./dom.js";
import { number } from "./format.js";

const BAD = [
  "not_converged",
  "isolated",
  "widespread_errors",
  "failed_source",
  "rotated_phasors",
  "area_out_of_step",
  "wrong_status",
  "wrong_parameter",
  "faulty_sensor",
  "bad_meter",
];
// Three warnings come before the others, which may be one for each of many meters.
const FIRST = [...BAD, "search_cut_short", "suspect_status", "ambiguous_flow"];
const QUIET = ["estimated_status", "at_limit", "filled", "tracked", "dead", "unobservable_alone", "suggested_meter"];
const STEP = 30;

export function findings({ onSelect, selectable = () => true } = {}) {
  const element = el("div.findings", { tabindex: 0, role: "group", "aria-label": "Findings, worst first" });
  let most = STEP;
  let shown;

  function show(list) {
    const sorted = [...list].sort((a, b) => rank(a) - rank(b));
    const first = sorted.slice(0, most);
    if (shown === (shown = JSON.stringify([first, list.length]))) return;
    const more = () => {
      most += STEP;
      show(list);
      element.focus();
    };
    fill(
      element,
      list.length ? el("ul", first.map(item)) : el("p.empty", "Nothing to report."),
      list.length > most && el("button", { onclick: more }, `Show more (${number(list.length - most)} left)`),
    );
  }

  function item(finding) {
    const { kind, message } = finding;
    const name = finding.element;
    const link = onSelect && selectable(finding) && el("button.link", { onclick: () => onSelect(finding) }, name);
    const subject = name != null && (link || el("b", name));
    return el(
      "li",
      { "data-kind": kind },
      el("div", badge(toneOf(finding), kind.replaceAll("_", " ")), subject),
      el("p", message),
    );
  }

  return { element, show };
}

// A kind that is not listed is a warning.
export function toneOf({ kind }) {
  return BAD.includes(kind) ? "bad" : QUIET.includes(kind) ? "quiet" : "warn";
}

function rank({ kind }) {
  if (FIRST.includes(kind)) return FIRST.indexOf(kind);
  return FIRST.length + 1 + QUIET.indexOf(kind);
}
