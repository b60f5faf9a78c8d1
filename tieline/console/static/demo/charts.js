// The errors from scan to scan, the latest run's convergence, and what it cost.

import { SERIES, chart, plain } from "../chart.js";
import { card, el, fill } from "../dom.js";
import { bytes, counted } from "../format.js";
import { groupName, timesRaw, total } from "./verdict.js";

// A logarithmic axis has no place for 0.
const LEAST = 1e-16;
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "x"];
const WHY_MORE = { exact: "A first scan, a fault or a large change of load costs more than a steady scan." };
const logarithmic = (text) => ({ type: "log", exponentformat: "power", title: { text } });
const whole = (text, values) => ({
  title: { text },
  tickformat: "d",
  dtick: Math.max(...values) - Math.min(...values) < 8 ? 1 : undefined,
});

export function charts() {
  const [errors, course, cost] = [chart("Errors by scan"), chart("Largest step by round"), el("div.cost")];
  const element = el(
    "div.thirds",
    card("Error, scan by scan", errors.element),
    card("Convergence of this scan", course.element),
    card("Bytes, against shipping the meters", cost),
  );
  let [latest, drawn, inSight] = [];

  // Plotly is large and slow, so it works only while its charts can be seen.
  new IntersectionObserver((entries) => {
    inSight = entries.at(-1).isIntersecting;
    draw();
  }).observe(element);

  function draw() {
    if (!inSight || !latest?.scan || drawn === (drawn = latest.scan)) return;
    const { history, scan } = latest;
    const numbers = history.map((point) => point.number);
    const series = (name, key, place) =>
      trace(
        name,
        numbers,
        history.map((point) => (point[key] == null ? null : Math.max(point[key], LEAST))),
        place,
      );
    errors.draw([series("to the truth", "error_to_truth", 1), series("to the central answer", "error_to_central", 0)], {
      xaxis: whole("Scan", numbers),
      yaxis: logarithmic("Largest error (p.u.)"),
    });
    const shown = scan.groups.slice(0, SERIES.length);
    const lines = shown.map((group, place) =>
      trace(
        plain(groupName(group)),
        group.course.map(([round]) => round),
        group.course.map(([, step]) => step),
        place,
      ),
    );
    course.draw(lines, {
      xaxis: whole(
        "Round",
        lines.flatMap(({ x }) => x),
      ),
      yaxis: logarithmic("Largest step (p.u. or rad)"),
      showlegend: true,
    });
  }

  function show(state) {
    latest = state;
    draw();
    if (state.scan) fill(cost, comparison(state.scan));
  }

  return { element, show };
}

function trace(name, x, y, place) {
  const marker = { symbol: SYMBOLS[place], size: x.length > 50 ? 3 : 6 };
  return {
    name,
    x,
    y,
    mode: "lines+markers",
    marker,
    line: { color: SERIES[place], width: 1.5 },
    hovertemplate: "%{x}: %{y:.1e}<extra></extra>",
  };
}

function comparison({ groups, too_small }) {
  if (!groups.length) return el("p.empty", "No run has finished.");
  const [sent, raw] = [total(groups, ({ traffic }) => traffic.bytes), total(groups, (group) => group.raw_bytes)];
  const bar = (kind, title, size, detail) => [
    el("p.amount", el("span", title), el("strong", bytes(size))),
    el(`div.bar.${kind}`, { style: { width: `${(100 * size) / Math.max(sent, raw)}%` } }),
    el("p.muted", detail),
  ];
  return [
    bar(
      "sent",
      `Method ${groups[0].method}`,
      sent,
      `${counted(
        total(groups, ({ traffic }) => traffic.messages),
        "message",
      )}, without HTTP's headers`,
    ),
    bar(
      "raw",
      "Raw meters to one place",
      raw,
      `${counted(
        total(groups, (group) => group.meters),
        "reading",
      )} of 8 bytes, one way, with no names`,
    ),
    el("p", el("b", `${timesRaw(groups)}. `), too_small || (sent > raw ? WHY_MORE[groups[0].method] : null)),
  ];
}
