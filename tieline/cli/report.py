"""An estimate as text for an engineer: first whether to trust it, then the numbers. It fits 80 columns."""

from collections import Counter

import numpy as np

from tieline.cli.printing import MOST_ROWS, Column, counted, grid_size, labelled, number, paragraph, section, table
from tieline.model.measurements import KINDS, Measurements
from tieline.model.result import COMMON_CAUSES, BranchEstimates, BusEstimates, MeterEstimates, Noise, Result
from tieline.model.wording import some_of

_DECIMALS = {"pu": 4, "deg": 3, "MW": 2, "Mvar": 2, "": 0}
# The list of findings is cut short, and these must not be lost behind those of single meters.
_FIRST = "not_converged", "widespread_errors", *COMMON_CAUSES, "search_cut_short"


def report(name: str, scan: Measurements, result: Result, *, every_row: bool = False) -> str:
    most = None if every_row else MOST_ROWS
    meters = result.measurements
    worst_first = meters.take(np.argsort(-np.abs(meters.normalized_residual), kind="stable"))
    doubted = worst_first.take(np.isin(worst_first.verdict, ["bad", "suspect"]))

    findings = sorted(result.findings, key=lambda finding: finding.kind not in _FIRST)
    lines = [paragraph(finding.message, "* ") for finding in findings[:most]]
    text = _summary(name, result) + section("Findings", len(result.findings), "\n".join(lines), most)
    if not result.converged:
        return text
    if doubted:
        text += section("Bad and suspect meters, worst first", len(doubted), _meters(doubted, scan, most), most)
    text += section("Buses (generation less load)", len(result.buses), _buses(result.buses, most), most)
    text += section("Branches (flows into the branch)", len(result.branches), _branches(result.branches, most), most)
    return text + section("Meters", len(meters), _meters(meters, scan, most), most) if every_row else text


def _summary(name: str, result: Result) -> str:
    outcome = "converged in" if result.converged else "NO ESTIMATE after"
    lines = {
        "Grid": f"{name}: {grid_size(result.buses, result.branches, result.areas)}",
        "Outcome": f"{outcome} {counted(result.iterations, 'iteration')}, {result.seconds:.3f} s "
        f"({result.method}, {result.estimator})",
    }
    if result.missing_areas:
        lines["Missing"] = "areas " + ", ".join(result.missing_areas)
    if result.converged:
        lines |= _quality(result)
    if result.traffic.messages:
        lines["Traffic"] = (
            f"{counted(result.traffic.messages, 'message')}, {counted(result.traffic.bytes, 'byte')}, "
            f"{counted(result.rounds, 'round')}"
        )
    return labelled(lines)


def _quality(result: Result) -> dict[str, str]:
    buses, verdicts = result.buses, Counter(result.measurements.verdict.tolist())
    filled = int((~buses.observable & np.isfinite(buses.va_deg)).sum())
    unseen = int((~buses.observable).sum()) - filled
    gaps = [
        f"{words} for {counted(count, 'bus', 'buses')}"
        for words, count in (("no values", unseen), ("only filled values", filled))
        if count
    ]
    lines = {
        "Observable": "; ".join(gaps) or "every bus",
        "Fit": f"objective {number(result.objective, 2)} on {counted(result.degrees_of_freedom, 'degree')} "
        f"of freedom{'; BAD DATA DETECTED' if result.bad_data_detected else ''}",
        "Meters": ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.most_common()) or "none",
    }
    if (noise := result.noise) != Noise():
        lines["Noise"] = (
            f"meters {noise.meter_scale:.1f} times their stated sigmas, "
            f"admittances {noise.admittance_share:.1%}, timing {noise.timing_share:.1%}"
        )
    estimated = np.where(buses.filled & (buses.island == 0), np.nan, buses.vm_pu)
    if np.isfinite(estimated).any():
        extremes = np.nanargmin(estimated), np.nanargmax(estimated)
        lines["Voltages"] = " to ".join(f"{buses.vm_pu[row]:.4f} pu (bus {buses.id[row]})" for row in extremes)
    if references := result.reference_buses:
        lines["Reference"] = f"{'buses' if references[1:] else 'bus'} {some_of(references)}"
    return lines


def _buses(buses: BusEstimates, most: int | None) -> str:
    columns = [
        Column("bus", buses.id),
        Column("area", buses.area),
        Column("|V|", buses.vm_pu, 4, "pu"),
        Column("sigma", buses.vm_sigma_pu, 4, "pu"),
        Column("angle", buses.va_deg, 3, "deg"),
        Column("sigma", buses.va_sigma_deg, 3, "deg"),
        Column("P", buses.p_mw, 2, "MW"),
        Column("Q", buses.q_mvar, 2, "Mvar"),
    ]
    if buses.filled.any():
        filled = np.select([~buses.filled, buses.observable, buses.island > 0], ["", "P Q", "not |V|"], "all")
        columns.append(Column("filled", filled))
    return table(columns, most)


def _branches(branches: BranchEstimates, most: int | None) -> str:
    columns = [
        Column("branch", branches.id),
        Column("from", branches.from_bus),
        Column("to", branches.to_bus),
        Column("P from", branches.p_from_mw, 2, "MW"),
        Column("Q from", branches.q_from_mvar, 2, "Mvar"),
        Column("P to", branches.p_to_mw, 2, "MW"),
        Column("Q to", branches.q_to_mvar, 2, "Mvar"),
    ]
    if branches.filled.any():
        columns.append(Column("filled", np.where(branches.filled, "yes", "")))
    return table(columns, most)


def _meters(meters: MeterEstimates, scan: Measurements, most: int | None) -> str:
    row = {name: row for row, name in enumerate(scan.id.tolist())}
    sites = scan.take(np.array([row[name] for name in meters.id[:most]], dtype=np.int64))
    units = [KINDS[kind].unit for kind in sites.kind]
    decimals = [_DECIMALS[unit] for unit in units]
    columns = [
        Column("meter", sites.id),
        Column("kind", sites.kind),
        Column("bus", sites.bus),
        Column("branch", sites.branch),
        Column("value", map(number, meters.value, decimals), 0),
        Column("estimate", map(number, meters.estimate, decimals), 0),
        Column("unit", units),
        Column("residual", meters.normalized_residual, 1, "sigmas"),
        Column("verdict", meters.verdict),
    ]
    return table(columns, most)
