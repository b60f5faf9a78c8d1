// How the latest scan went: at a glance beside the diagram, and group by group.

import { banner, namedTroubles } from "../banner.js";
import { badge, card, el, figures, fill } from "../dom.js";
import { findings } from "../findings.js";
import { UNKNOWN, bytes, duration, number, someOf } from "../format.js";
import { noiseFigures } from "../headlines.js";
import { table } from "../table.js";

export function groupName({ areas }) {
  return `${areas.length > 1 ? "Areas" : "Area"} ${someOf(areas, 8)}`;
}

export function total(groups, value) {
  return groups.reduce((sum, group) => sum + value(group), 0);
}

export function timesRaw(groups) {
  const ratio = total(groups, ({ traffic }) => traffic.bytes) / total(groups, (group) => group.raw_bytes);
  return `${number(ratio, ratio < 10 ? 2 : 0)} times the raw meters`;
}

function error(value) {
  return value == null ? UNKNOWN : value >= 1e-4 ? number(value, 4) : value.toExponential(0);
}

export function verdict(world, onSelect) {
  const [flag, numbers, list] = [banner(), el("div"), findings({ onSelect })];
  const more = el("p.muted");
  const element = el(
    "div.stack",
    flag.element,
    el("section.card", { "aria-label": "The latest scan" }, numbers),
    card("What the centres found", list.element, more),
  );

  function show({ scan, history, connected, conditions, pending }) {
    const lost = {
      kind: "lost",
      tone: "bad",
      title: "The demo does not answer",
      detail: "This is its last scan. The page keeps trying.",
    };
    if (!scan)
      return flag.show([connected ? { kind: "waiting", tone: "quiet", title: "The first scan is under way" } : lost]);
    const results = Object.values(scan.areas);
    // Every area of a group names the same missing areas, and the banner has said it.
    const all = results.flatMap((result) => result.findings).filter(({ kind }) => kind !== "missing_area");
    const found = [...new Map(all.map((finding) => [JSON.stringify(finding), finding])).values()];
    const { groups } = scan;
    const clear =
      groups[0]?.method === "independent" ? "though each area worked by itself." : "with every area taking part.";
    const wait = conditions.opened.length
      ? "Finding a wrong status takes many trial estimates."
      : "The next scan is under way.";
    const changing = { kind: "pending", tone: "quiet", title: "Applying your change.", detail: wait };
    flag.show(!connected ? [lost] : pending ? [changing] : troubles(world, scan, found, conditions), clear);
    list.show(found);
    const unlisted = total(results, (result) => result.more_findings);
    fill(more, unlisted > 0 && `${number(unlisted)} more are on the centres' own pages.`);
    const worst = history.at(-1);
    const most = (key) => (groups.length ? Math.max(...groups.map((group) => group[key])) : null);
    fill(
      numbers,
      figures([
        [
          "Off the central answer",
          `${error(worst.error_to_central)} p.u.`,
          groups.length > 1 ? "of each group's meters" : "at the worst bus",
        ],
        ["Off the truth", `${error(worst.error_to_truth)} p.u.`, "at the worst bus"],
        ["Rounds", number(most("rounds")), groups.length ? `${groups[0].method}, in ${duration(most("seconds"))}` : ""],
        [
          "Sent",
          bytes(total(groups, ({ traffic }) => traffic.bytes)),
          `raw meters: ${bytes(total(groups, (group) => group.raw_bytes))}`,
        ],
        ...noiseFigures(groups),
      ]),
    );
  }

  return { element, show };
}

function troubles({ nodes, meters: sites }, { groups, troubles: failures }, found, conditions) {
  const lines = [];
  const add = (kind, tone, title, detail) => lines.push({ kind, tone, title, detail });
  const named = (...kinds) => [
    ...new Set(found.filter(({ kind }) => kinds.includes(kind)).map(({ element }) => element)),
  ];
  const subject = (areas) => `${groupName({ areas })} ${areas.length > 1 ? "are" : "is"}`;
  const published = groups.filter(({ converged }) => converged);

  const without = nodes.slice(0, -1).filter((name) => !published.some(({ areas }) => areas.includes(name)));
  if (without.length)
    add("not_converged", "bad", `${subject(without)} without an estimate.`, failures[0] ?? "The run did not converge.");
  else if (failures.length) add("failure", "warn", "A node failed.", failures[0]);
  const alone = published
    .filter(({ areas, missing_areas }) => areas.length === 1 && missing_areas.length)
    .flatMap(({ areas }) => areas);
  if (alone.length)
    add(
      "isolated",
      "warn",
      `${subject(alone)} alone,`,
      `and still ${alone.length > 1 ? "publish estimates of their" : "publishes an estimate of its"} own.`,
    );
  const parties = published.filter(({ areas }) => areas.length > 1);
  if (parties.length > 1)
    add("split", "warn", `The network has split into ${parties.length} groups.`, "Each estimates its own part.");
  const [lost] = published.filter(({ leader, areas }) => areas.length > 1 && leader !== "coordinator");
  const [meters, statuses] = [named("bad_meter"), named("wrong_status")];
  if (meters.length)
    add("bad_meter", "warn", `Bad ${meters.length > 1 ? "meters" : "meter"} ${someOf(meters)}`, "found and removed.");
  if (statuses.length)
    add(
      "wrong_status",
      "warn",
      `${statuses.length > 1 ? "Lines" : "Line"} ${someOf(statuses)}: wrong status.`,
      "The meters overrule the model.",
    );
  const parameters = named("wrong_parameter");
  if (parameters.length)
    add("wrong_parameter", "warn", "Model error.", `A parameter of ${someOf(parameters)} is blamed.`);
  const others = namedTroubles(found);
  lines.push(...others);
  // Only the demo knows what it broke, and so can say what the centres have missed.
  const [sources, doubted] = [named("failed_source", "rotated_phasors"), named("wrong_status", "suspect_status")];
  const blamed = [...meters, ...sites.filter(([, bus]) => sources.includes(bus)).map(([id]) => id)];
  const missed = [
    ...conditions.corrupted.filter((id) => !blamed.includes(id)).map((id) => `meter ${id}`),
    ...conditions.opened.filter((id) => !doubted.includes(id)).map((id) => `open line ${id}`),
  ];
  if (missed.length) add("missed", "bad", "Not found:", `${someOf(missed)}. The estimate may be wrong.`);
  if (![...meters, ...statuses, ...parameters, ...others].length && published.some((group) => group.bad_data_detected))
    add("bad_data", "warn", "Bad data.", "The meters do not fit, and none is named.");
  if (published.some(({ observable }) => !observable))
    add("partial", "warn", "Partial.", "The meters do not determine every bus.");
  if (lost && !lines.length)
    add("leaderless", "good", "No coordinator is needed.", `Area ${lost.leader} leads, and every area takes part.`);
  return lines;
}

export function groups() {
  const list = table({
    label: "Groups",
    searchable: false,
    empty: "No run has finished.",
    columns: [
      { title: "Group", value: groupName },
      {
        title: "Outcome",
        key: "verdict",
        cell: (row) => badge(!row.converged ? "bad" : row.verdict === "converged" ? "good" : "warn", row.verdict),
      },
      { title: "Led by", key: "leader" },
      { title: "Meters", key: "meters", decimals: 0 },
      { title: "Rounds", key: "rounds", decimals: 0 },
      { title: "Sent", unit: "kB", value: (row) => row.traffic.bytes / 1000, decimals: 1 },
      {
        title: "Off central",
        unit: "p.u.",
        key: "error_to_central",
        numeric: true,
        cell: (row) => error(row.error_to_central),
      },
      {
        title: "Off truth",
        unit: "p.u.",
        key: "error_to_truth",
        numeric: true,
        cell: (row) => error(row.error_to_truth),
      },
    ],
  });
  const meaning = el(
    "p.muted",
    "Areas that can reach each other estimate together. An error is the largest distance between two voltage phasors of a bus, " +
      "once their angle references are aligned. The central answer is that of one computer with the group's meters.",
  );
  return {
    element: card("Who estimated with whom", meaning, list.element),
    show: ({ scan }) => list.show(scan?.groups ?? []),
  };
}
