// Whether to trust the estimate, at a glance.
//
//   banner() -> { element, show(troubles, allClear) }   `allClear` is the text when there are no troubles
//   troublesOf(result) -> [{ kind, tone, title, detail }]   worst first; `result` is as in JSON, its lists optional
//   namedTroubles(findings) -> the same, for the kinds of finding that have a line of their own
//
// `tone` is bad, warn or quiet. The element has the worst as `data-tone`, and each trouble its `data-kind`.

import { el, fill } from "./dom.js";
import { toneOf } from "./findings.js";
import { counted, number, someOf } from "./format.js";

const TONES = ["bad", "warn", "quiet"];
const WRONG_MODEL = ["wrong_status", "wrong_parameter", "tie_line_mismatch"];
const TITLES = {
  widespread_errors: "Widespread errors",
  failed_source: "Failed source",
  rotated_phasors: "Rotated phasors",
  area_out_of_step: "Area out of step",
  suspect_status: "Suspect status",
  ambiguous_flow: "Ambiguous flow",
  search_cut_short: "Search cut short",
};

export function banner() {
  const element = el("div.banner", { role: "status" });
  let shown;

  function show(troubles, allClear = "") {
    const lines = troubles.length
      ? [...troubles].sort((a, b) => TONES.indexOf(a.tone) - TONES.indexOf(b.tone))
      : [{ kind: "good", tone: "good", title: "Estimate is sound", detail: allClear }];
    // A screen reader speaks every change, so the same words are not written twice.
    if (shown === (shown = JSON.stringify(lines))) return;
    element.dataset.tone = lines[0].tone;
    const line = ({ kind, title, detail }) => el("li", { "data-kind": kind }, el("strong", title), " ", detail);
    fill(element, el("ul", lines.map(line)));
  }

  return { element, show };
}

export function troublesOf(result) {
  const { findings = [], buses = [], measurements = [] } = result;
  const troubles = [];
  const add = (kind, tone, title, detail) => troubles.push({ kind, tone, title, detail });
  const found = (...kinds) => findings.filter((finding) => kinds.includes(finding.kind));

  if (!result.converged) {
    add("not_converged", "bad", "No estimate", found("not_converged")[0]?.message ?? "The run did not converge.");
  } else if (result.stale) {
    add("stale", "bad", "Stale", "No new estimate has come in time. The grid may have moved since.");
  }
  for (const { message } of found("isolated").slice(0, 1)) add("isolated", "bad", "Isolated", message);
  if (result.missing_areas.length) {
    const title = `Missing ${result.missing_areas.length > 1 ? "areas" : "area"} ${someOf(result.missing_areas)}`;
    add("missing_area", "warn", title, "The estimate was made without those meters.");
  }
  if (result.converged && !result.observable) {
    const unseen = buses.filter((bus) => !bus.observable).map((bus) => bus.id);
    const place = unseen.length ? `${counted(unseen.length, "bus", "buses")}: ${someOf(unseen)}` : "buses elsewhere";
    add("partial", "warn", "Partial", `The meters do not determine ${place}.`);
  }
  for (const { message } of found("old_readings").slice(0, 1)) add("old_readings", "warn", "Old readings", message);
  const wrong = found(...WRONG_MODEL);
  if (wrong.length) add("wrong_model", "warn", "Model error", wrong[0].message);
  troubles.push(...namedTroubles(findings));
  const blamed = measurements
    .filter(({ verdict }) => verdict === "bad" || verdict === "suspect")
    .sort((a, b) => Math.abs(b.normalized_residual) - Math.abs(a.normalized_residual))
    .map(({ id }) => id);
  if (result.bad_data_detected || blamed.length) {
    const detail = blamed.length
      ? `${counted(blamed.length, "meter is", "meters are")} bad or suspect: ${someOf(blamed)}.`
      : "It was detected, but no meter of this result is blamed.";
    add("bad_data", "warn", "Bad data", detail);
  }
  const doubt = findings.find((finding) => toneOf(finding) !== "quiet");
  if (doubt && !troubles.length) add("doubt", "warn", "See the findings", doubt.message);
  return troubles;
}

export function namedTroubles(findings) {
  return Object.entries(TITLES).flatMap(([kind, title]) => {
    const [first, ...others] = findings.filter((finding) => finding.kind === kind);
    const more = others.length ? ` (and ${number(others.length)} more)` : "";
    return first ? [{ kind, tone: "warn", title, detail: first.message + more }] : [];
  });
}
