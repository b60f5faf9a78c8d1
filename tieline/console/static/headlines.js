// The few numbers that sum up a result.
//
//   headlines(result) -> element      `result` is as in JSON; a summary alone gives the figures of the run
//   noiseFigures(summaries) -> one figure with the largest of each part of their noise, or none if it is as stated
//   allClear(result) -> the banner's text when nothing is wrong

import { figures } from "./dom.js";
import { UNKNOWN, bytes, counted, duration, number } from "./format.js";
import { shapeOf } from "./voltage.js";

export function headlines(result) {
  const { buses = [], measurements = [], traffic } = result;
  const known = buses.filter((bus) => !["unknown", "filled"].includes(shapeOf(bus))).sort((a, b) => a.vm_pu - b.vm_pu);
  const voltage = (label, bus) =>
    bus ? [label, `${number(bus.vm_pu, 4)} p.u.`, `at bus ${bus.id}`] : [label, UNKNOWN];
  const count = (verdict) => measurements.filter((meter) => meter.verdict === verdict).length;
  const own = [
    voltage("Lowest voltage", known[0]),
    voltage("Highest voltage", known.at(-1)),
    ["Meters read", number(measurements.length - count("unused")), `${count("bad")} bad, ${count("suspect")} suspect`],
  ];
  const areas = result.areas.length;
  return figures([
    ...(buses.length ? own : [["Areas reached", `${areas} of ${areas + result.missing_areas.length}`]]),
    ["Objective", number(result.objective, 1), `${counted(result.degrees_of_freedom, "degree")} of freedom`],
    ...noiseFigures([result]),
    [
      "Run",
      duration(result.seconds),
      `${result.method}, ${result.estimator}, ${counted(result.iterations, "iteration")}`,
    ],
    ["Traffic", bytes(traffic.bytes), `${counted(traffic.messages, "message")}, ${counted(result.rounds, "round")}`],
  ]);
}

export function noiseFigures(summaries) {
  const most = (part) => Math.max(...summaries.map(({ noise }) => noise[part]));
  const [scale, admittance, timing] = ["meter_scale", "admittance_share", "timing_share"].map(most);
  if (!summaries.length || (scale === 1 && !admittance && !timing)) return [];
  const shares = `admittances ${number(100 * admittance, 1)}%, timing ${number(100 * timing, 1)}%`;
  return [["Noise", `${number(scale, 1)} × stated`, shares]];
}

export function allClear(result) {
  const alone = result.method === "independent" ? " Each area used only its own meters." : "";
  return `It converged, every bus is observable, and no bad data was detected.${alone}`;
}
