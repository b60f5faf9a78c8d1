// One estimate: its figures, diagram, findings and tables. An area's page and the report are both this.
//
//   estimateView(drawing, { onBus(id or null)?, underBus? }) -> { element, show(result, sites) }
//
// `sites` maps a meter's id to its { kind, unit, bus, branch, source? }. `underBus` goes in the chosen bus's panel.

import { diagram } from "./diagram.js";
import { card, el, figures, fill } from "./dom.js";
import { findings } from "./findings.js";
import { areaName, number } from "./format.js";
import { headlines } from "./headlines.js";
import { resultTables } from "./result-tables.js";

// Buses, branches and areas often share ids such as "1", so a finding's kind says which it names.
const SUBJECTS = {
  Meters: ["bad_meter", "suspect_meter", "unsupported_meter"],
  Branches: [
    "wrong_status",
    "suspect_status",
    "estimated_status",
    "unknown_status",
    "unobservable_branch",
    "ambiguous_flow",
  ],
};
// These name a source or, for meters that have none, a bus.
const OF_A_SOURCE = ["failed_source", "rotated_phasors"];

export function estimateView(drawing, { onBus = () => {}, underBus } = {}) {
  const network = diagram(drawing, { onSelect: choose });
  const tables = resultTables(drawing, reveal);
  const list = findings({ onSelect: follow, selectable: (finding) => subjectOf(finding) ?? busOfSource(finding) });
  const [top, details] = [el("div", { hidden: true }), el("div")];
  const side = el("div.stack", card("Bus", details, underBus), card("Findings", list.element));
  const element = el(
    "div.stack",
    top,
    el("div.columns.estimate", card("Network", network.element), side),
    tables.element,
  );
  let [result, meters, chosen] = [{ buses: [], branches: [] }, [], null];

  function choose(id) {
    chosen = id;
    describe();
    onBus(result.buses.some((bus) => bus.id === id) ? id : null);
  }

  function reveal(id) {
    network.select(id);
    network.element.scrollIntoView({ block: "nearest" });
    choose(id);
  }

  function busOfSource({ kind, element: name }) {
    if (!OF_A_SOURCE.includes(kind)) return undefined;
    return meters.find(({ source }) => source === name)?.bus ?? result.buses.find(({ id }) => id === name)?.id;
  }

  function follow(finding) {
    const subject = subjectOf(finding);
    if (!subject) return reveal(busOfSource(finding));
    const rows = subject === "Meters" ? meters : result.branches;
    const row = rows.find(({ id }) => id === finding.element);
    tables.find(subject, finding.element);
    if (row?.bus ?? row?.from_bus) reveal(row.bus ?? row.from_bus);
    else tables.element.scrollIntoView({ block: "nearest" });
  }

  function describe() {
    const drawn = drawing.buses.find((bus) => bus.id === chosen);
    if (!drawn) return fill(details, el("p.muted", "Choose a bus in the diagram or in a table."));
    const bus = result.buses.find(({ id }) => id === chosen);
    const title = el(
      "p",
      el("b", drawn.id),
      el("span.muted", ` · ${[drawn.name, areaName(drawn.area)].filter(Boolean).join(" · ")}`),
    );
    const far = drawing.areas.find((area) => area.name === drawn.area).foreign;
    if (!bus)
      return fill(
        details,
        title,
        el("p.muted", far ? "The far end of a tie line. Its own area estimates it." : "It has no estimate."),
      );
    const sigma = (value, decimals) => value != null && `± ${number(value, decimals)}`;
    const values = figures([
      ["Voltage (p.u.)", number(bus.vm_pu, 4), sigma(bus.vm_sigma_pu, 4)],
      ["Angle (deg)", number(bus.va_deg, 3), sigma(bus.va_sigma_deg, 3)],
      ["P injected (MW)", number(bus.p_mw, 2)],
      ["Q injected (Mvar)", number(bus.q_mvar, 2)],
    ]);
    const remark = bus.filled
      ? "Some values come from the schedule."
      : !bus.observable && "The meters do not determine it.";
    return fill(details, title, values, remark && el("p.note", remark));
  }

  function show(given, sites) {
    result = given;
    meters = result.measurements.map((meter) => ({ ...sites.get(meter.id), ...meter }));
    const marked = meters.filter(({ verdict }) => verdict === "bad" || verdict === "suspect").map(({ bus }) => bus);
    const areas = new Map(result.missing_areas.map((name) => [name, { tone: "bad", text: "missing" }]));
    fill(top, headlines(result)).hidden = false;
    network.show({ buses: result.buses, branches: result.branches, marked, areas });
    list.show(result.findings);
    tables.show(result, meters);
    describe();
  }

  describe();
  return { element, show };
}

function subjectOf({ kind }) {
  return Object.keys(SUBJECTS).find((title) => SUBJECTS[title].includes(kind));
}
