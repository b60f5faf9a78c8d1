"""`tieline simulate`: a scan of meters from a power flow, or a series of them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tieline.cli.arguments import GridArgument, load_grid
from tieline.cli.outputs import check_output
from tieline.cli.printing import counted, paragraph, warn
from tieline.cli.scans import DayOption, named_plan
from tieline.model.errors import InputError

if TYPE_CHECKING:
    from tieline.model.grid import Grid
    from tieline.numerics.arrays import Complexes

_START = 1_767_225_600  # 2026-01-01T00:00:00Z; fixed, so that the seed decides the whole file


def simulate(
    grid: GridArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The measurement file to write: .csv or .json.")],
    plan: Annotated[
        str, typer.Option(metavar="NAME|FILE", help="The meters: full, thin, pmu, or a measurement file's.")
    ] = "full",
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same file.")] = 0,
    noise: Annotated[
        float, typer.Option(metavar="FACTOR", help="The noise, in each meter's sigmas. 0 gives none.")
    ] = 1.0,
    load: Annotated[float, typer.Option(metavar="FACTOR", help="Multiplies loads and generation.")] = 1.0,
    gross_errors: Annotated[
        float, typer.Option(metavar="N", help="Make N meters wrong, or that fraction of them if below 1.")
    ] = 0,
    gross_size: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="The size of those errors, in sigmas.")
    ] = (20, 100),
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the true voltages, as .csv.")] = None,
    scans: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Write a series of N scans along a daily load curve.")
    ] = None,
    interval: Annotated[float, typer.Option(metavar="SECONDS", help="The time between those scans.")] = 900,
    day: DayOption = "clean",
) -> None:
    """Write a scan of noisy meters from a power flow, or a series."""
    import numpy as np

    from tieline import formats
    from tieline.formats.times import format_time
    from tieline.model.measurements import Measurements
    from tieline.simulation import meters
    from tieline.simulation.dispatch import shared_dispatch
    from tieline.simulation.load_curve import daily_load, scaled
    from tieline.simulation.ordinary_day import OrdinaryDay
    from tieline.simulation.plans import meter_plan
    from tieline.simulation.power_flow import NoPowerFlowError, power_flow

    check_output(out, [".csv", ".json"], [grid, plan])
    if truth is not None:
        check_output(truth, [".csv"], [grid, plan, out])
    if not 0.001 <= interval <= 1e8:
        raise InputError(f"the interval must be between 0.001 and 1e8 seconds, not {interval:g}")
    network = scaled(load_grid(grid), load)
    chosen = named_plan(grid, network, plan)
    planned = meter_plan(network, chosen, seed) if isinstance(chosen, str) else chosen

    times = [round(_START + place * interval, 3) for place in range(scans or 1)]
    factors = [daily_load(seconds / 3600) for seconds in times] if scans else [1.0]
    sequences = (np.random.SeedSequence([seed, place]) for place in range(len(times)))
    seeds = [int(sequence.generate_state(1, np.uint64)[0]) for sequence in sequences] if scans else [seed]

    def read_meters(network: "Grid", shared: bool) -> "list[tuple[Measurements, Complexes]]":
        if day == "ordinary":
            ordinary = OrdinaryDay(network, seed, shared=shared)
            return [ordinary.scan(planned, place, factor, noise=noise) for place, factor in enumerate(factors)]
        flows = (power_flow(scaled(network, factor), shared=shared) for factor in factors)
        return [
            (meters.simulate(network, planned, seed=own_seed, noise=noise, voltage=voltage), voltage)
            for own_seed, voltage in zip(seeds, flows, strict=True)
        ]

    try:
        readings = read_meters(network, shared=False)
    except NoPowerFlowError:
        # Every scan shares the slack if one must, lest the dispatch jump within a series.
        peak = max(factors)
        network, note = shared_dispatch(scaled(network, peak))
        network = scaled(network, 1 / peak)
        readings = read_meters(network, shared=True)
        warn(f"warning: {note}")

    series, voltages, errors = [], {}, []
    for seconds, own_seed, (scan, voltage) in zip(times, seeds, readings, strict=True):
        time = format_time(seconds) if scans else None
        scan, wrong = meters.corrupt(scan, gross_errors, gross_size, own_seed)
        series.append(scan.replace(time=seconds) if scans else scan)
        voltages[time] = voltage
        if wrong:
            errors.append(paragraph(" ".join(wrong), f"gross errors at {time}: " if scans else "gross errors: "))

    formats.write_measurements(Measurements.concatenate(series), out)
    if truth is not None:
        _write_truth(network, voltages, truth)
    if dead := int((voltage == 0).sum()):
        warn(f"warning: no voltage at {counted(dead, 'bus', 'buses')}, out of service or fed by nothing")
    warn(f"wrote {out}: {counted(scans, 'scan') + ' of ' if scans else ''}{counted(len(scan), 'meter')}")
    for text in errors:
        warn(text)


def _write_truth(grid: "Grid", voltages: "dict[str | None, Complexes]", path: Path) -> None:
    """`voltages` is keyed by time, which is None for a lone scan."""
    import numpy as np

    from tieline.formats.files import write_text
    from tieline.formats.tables import format_table

    voltage = np.concatenate(list(voltages.values()))
    angles = np.where(voltage == 0, np.array(None), np.degrees(np.angle(voltage)))
    columns = {"bus": np.tile(grid.buses.id, len(voltages)), "vm_pu": np.abs(voltage), "va_deg": angles}
    if None not in voltages:
        columns = {"time": np.repeat(np.array(list(voltages)), len(grid.buses))} | columns
    write_text(path, format_table({name: values.tolist() for name, values in columns.items()}))
