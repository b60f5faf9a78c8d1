"""Loads, shunts and machines."""

from tieline.formats.psse.buses import GENERATOR_BUS, SWING_BUS, Network
from tieline.formats.psse.records import Record

_FIXED_Q = 3  # a wind machine's control mode


def add_bus_loads(network: Network, bus: Record) -> None:
    """Old versions give a bus's load and shunt on its own record."""
    row = network.rows[bus.bus()]
    if network.records[bus.bus()] is bus:
        if power := bus.pair("pl", "ql"):
            network.add_load(f"B{bus.bus()}-L1", row, power)
        network.add_shunt(row, bus.pair("gl", "bl").conjugate())


def add_load(network: Network, load: Record) -> None:
    """It draws what it does at the stored voltage. Unlike QL and IQ, YQ is negative if the load is inductive."""
    if not network.has_buses(load, bus := load.bus()):
        return
    row = network.injecting(bus, "L", load.label("loadid"))
    voltage = vm if (vm := network.buses[row]["vm_pu"]) > 0 else 1.0
    current, admittance = load.pair("ip", "iq"), load.pair("yp", "yq").conjugate()
    power = load.pair("pl", "ql") + current * voltage + admittance * voltage**2
    if load.whole("dgenm", 0) == 1:
        power -= load.pair("dgenp", "dgenq")
    if load.in_service():
        network.add_load(network.unique(load, "load", f"B{bus}-L{load.label('loadid')}"), row, power)
        if current or admittance:
            network.note(load, "a load that depends on voltage is held at what it draws at the stored voltage")


def add_fixed_shunt(network: Network, shunt: Record) -> None:
    _add_shunt(network, shunt, "F", shunt.pair("gl", "bl"))


def add_switched_shunt(network: Network, shunt: Record) -> None:
    """It stands at its saved value, which need not be a sum of its blocks."""
    _add_shunt(network, shunt, "S", 1j * shunt.number("binit", 0.0))


def _add_shunt(network: Network, shunt: Record, letter: str, admittance: complex) -> None:
    if network.has_buses(shunt, shunt.bus()):
        row = network.terminal(shunt.bus(), letter, shunt.label("shntid"))
        network.add_shunt(row, admittance.conjugate() * shunt.in_service())


def add_generator(network: Network, unit: Record) -> None:
    if not network.has_buses(unit, bus := unit.bus()):
        return
    label = unit.label("machid")
    row = network.injecting(bus, "M", label)
    low, high = unit.limit("qb", -9999.0), unit.limit("qt", 9999.0)
    if low > high or unit.limit("pb", -9999.0) > unit.limit("pt", 9999.0):
        network.note(unit, "a generator's lower limit is above its upper one")
    values = {"q_min_mvar": min(low, high), "q_max_mvar": max(low, high), "in_service": unit.in_service()}
    if network.kind(bus) in (GENERATOR_BUS, SWING_BUS) and low != high and unit.values.get("wmod") != _FIXED_Q:
        values |= regulation(network, unit, bus, unit.number("vs", 1.0), unit.bus("ireg", 0))
    network.add_generator(network.unique(unit, "generator", f"B{bus}-G{label}"), row, unit.pair("pg", "qg"), **values)
    if network.kind(bus) == SWING_BUS and (unit.in_service() or bus not in network.swing_rows):
        network.swing_rows[bus] = row


def regulation(network: Network, record: Record, bus: int, vm_pu: float, regulated: int) -> dict[str, float]:
    """What makes a generator at `bus` regulate, whose record holds the bus `regulated` at `vm_pu`."""
    if regulated not in (0, bus) and regulated in network.records:
        network.note(record, "regulates a remote bus; in our power flow it holds its own, at the stored voltage")
        vm_pu = network.buses[network.rows[bus]]["vm_pu"]
    if 0.5 < vm_pu < 1.5:
        return {"vm_pu": vm_pu}
    network.note(record, "does not regulate, since its voltage target is outside 0.5 to 1.5 p.u.")
    return {}


def add_induction_machine(network: Network, machine: Record) -> None:
    if network.has_buses(machine, bus := machine.bus()):
        label = machine.label("imid")
        add_unscheduled(network, machine, f"B{bus}-I{label}", network.injecting(bus, "I", label), machine.in_service())


def add_gne_device(network: Network, device: Record) -> None:
    name = device.text("name").strip()
    for bus in [device.bus(key) for key in device.values if key.startswith("bus") and device.has(key)]:
        if bus and network.has_buses(device, bus):
            add_unscheduled(network, device, f"Gne-{bus}-{name}", network.injecting(bus, "", name), device.in_service())


def add_unscheduled(network: Network, record: Record, name: str, row: int, in_service: bool) -> None:
    """An idle generator stands for equipment that we have no model of, so that its bus may inject."""
    if in_service:
        network.add_generator(network.unique(record, "generator", name), row)
        network.note(
            record, "an induction machine, a GNE device or a multi-terminal DC line has no power in our schedule"
        )
