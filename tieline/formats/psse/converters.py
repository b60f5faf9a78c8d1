"""DC lines and FACTS devices. Each converter is a generator, with the power that its set-points give."""

from math import acos, atan2, copysign, cos, inf, pi, radians, sin, sqrt, tan

from tieline.formats.psse.buses import Network
from tieline.formats.psse.injections import add_unscheduled, regulation
from tieline.formats.psse.records import Record

_AS_INJECTIONS = "a DC line is an injection at each converter"
_BY_POWER = 1  # a two-terminal line's mode; 0 is blocked, and 2 by current
_HOLDS_MW = 2  # a voltage-source converter's type; 0 is out of service, and 1 holds the DC voltage
_BYPASSED, _FIXED_IMPEDANCE = 2, 3  # a series FACTS device's modes


def add_two_terminal_line(network: Network, line: Record) -> None:
    buses, name = {end: line.bus(f"ip{end}") for end in "ri"}, line.text("name").rstrip()
    if not network.has_buses(line, *buses.values()):
        return
    mode, setpoint, scheduled_kv = line.whole("mdc", 0), line.number("setvl", 0.0), line.number("vschd", 0.0)
    # VSCHD is held at RCOMP ohms from the inverter. A negative set-point is the inverter's power.
    drop = {"r": line.number("rdc", 0.0) - line.number("rcomp", 0.0), "i": -line.number("rcomp", 0.0)}
    if mode == _BY_POWER:
        current = _direct_current(abs(setpoint), scheduled_kv, drop["r" if setpoint > 0 else "i"])
    else:
        current = abs(setpoint) / 1000 * (mode != 0)
    for end, bus in buses.items():
        row = network.injecting(bus, "D", name)
        drawn = _line_commutated(line, end, scheduled_kv + drop[end] * current, current, network.buses[row]["vm_pu"])
        network.add_generator(
            network.unique(line, "generator", f"LccConverter-{bus}-{name}"), row, -drawn, in_service=mode != 0
        )
    network.note(line, _AS_INJECTIONS)


def _direct_current(power_mw: float, kv: float, ohms: float) -> float:
    """In kA, where that power passes a point whose voltage is `kv` plus the current's drop in `ohms`."""
    return 2 * power_mw / (kv + sqrt(max(kv**2 + 4 * ohms * power_mw, 0))) if kv > 0 else 0.0


def _line_commutated(line: Record, end: str, dc_kv: float, current: float, vm_pu: float) -> complex:
    """What a converter draws at the stored AC voltage and tap, by the equations of a six-pulse bridge."""
    bridges, sign = line.number(f"nb{end}", 1.0) or 1.0, 1 if end == "r" else -1
    resistance, reactance = line.number(f"rc{end}", 0.0), line.number(f"xc{end}", 0.0)
    power = sign * dc_kv * current + 2 * bridges * resistance * current**2
    ac_kv = vm_pu * line.number(f"ebas{end}", 0.0) * line.number(f"tr{end}", 1.0) / (line.number(f"tap{end}", 1.0) or 1)
    if not ac_kv > 0:
        return power
    no_load_kv = dc_kv / bridges + (3 * reactance / pi + sign * 2 * resistance) * current
    # The firing or extinction angle, and the angle at which the overlap ends.
    least, most = (cos(radians(line.number(f"anm{limit}{end}", 0.0))) for limit in "xn")
    first = acos(min(max(no_load_kv / (3 * sqrt(2) / pi * ac_kv), least), most))
    last = max(acos(min(max(cos(first) - sqrt(2) * current * reactance / ac_kv, 0), 1)), first + 1e-6)
    angle = atan2(2 * (last - first) + sin(2 * first) - sin(2 * last), cos(2 * first) - cos(2 * last))
    return complex(power, abs(power) * tan(angle))


def add_vsc_line(network: Network, line: Record) -> None:
    buses, name = {end: line.bus(f"ibus{end}") for end in "12"}, line.text("name").rstrip()
    if not network.has_buses(line, *buses.values()):
        return
    in_service = line.whole("mdc", 1) != 0 and all(line.whole(f"type{end}", 0) for end in buses)
    leader, follower = "12" if line.whole("type1", 0) == _HOLDS_MW else "21"
    fed, dc_kv, ohms = line.number(f"dcset{leader}", 0.0), line.number(f"dcset{follower}", 0.0), line.number("rdc", 0.0)

    def loss(end: str, current: float) -> float:
        linear = line.number(f"aloss{end}", 0.0) + line.number(f"bloss{end}", 0.0) * abs(current) * 1000
        return max(linear, line.number(f"minloss{end}", 0.0)) / 1000

    current = _direct_current(fed + loss(leader, _direct_current(fed, dc_kv, -ohms)), dc_kv, -ohms)
    for end, bus in buses.items():
        power = complex(fed if end == leader else -dc_kv * current - loss(end, current))
        low, high = sorted((line.limit(f"minq{end}", -9999.0), line.limit(f"maxq{end}", 9999.0)))
        values, setpoint = {"q_min_mvar": low, "q_max_mvar": high}, line.number(f"acset{end}", 1.0)
        if line.whole(f"mode{end}", 1) == 1:
            values |= regulation(network, line, bus, setpoint, line.bus(f"vsreg{end}", 0))
        elif setpoint:  # a power factor
            power += 1j * power.real * copysign(tan(acos(min(abs(setpoint), 1))), setpoint)
        converter = network.unique(line, "generator", f"VscConverter-{bus}-{name}")
        network.add_generator(converter, network.injecting(bus, "V", name), power, in_service=in_service, **values)
    network.note(line, _AS_INJECTIONS)


def add_multi_terminal_converter(network: Network, blocked: set[str], converter: Record) -> None:
    name = converter.text("name").rstrip()
    if network.has_buses(converter, bus := converter.bus("ib")):
        row = network.injecting(bus, "N", name)
        add_unscheduled(network, converter, f"MtdcConverter-{bus}-{name}", row, name not in blocked)


def add_facts_device(network: Network, device: Record) -> None:
    """Its shunt element holds the sending bus's voltage. Its series element, if any, leads to a second bus."""
    label, buses = device.text("name").rstrip(), [device.bus(), *filter(None, [device.bus("jbus", 0)])]
    if not network.has_buses(device, *buses):
        return
    name, mode = network.unique(device, "generator", f"FactsDevice-{label}"), device.whole("mode", 1)
    rows, power = [network.injecting(bus, "A", label) for bus in buses], 0j
    if len(rows) == 2 and mode in (_BYPASSED, _FIXED_IMPEDANCE):
        network.add_branch(name, (rows[0], rows[1]), device.pair("set1", "set2") * (mode == _FIXED_IMPEDANCE))
    elif len(rows) == 2:
        power = device.pair("pdes", "qdes")
        network.add_generator(f"{name}/series", rows[1], power, in_service=mode != 0)
        network.note(device, "a series FACTS device is an injection at each end")
    most, target = device.limit("shmx", inf), device.number("vset", 1.0)
    values = regulation(network, device, buses[0], target, device.bus("fcreg", 0)) if most > 0 and mode else {}
    network.add_generator(name, rows[0], -power.real, q_min_mvar=-most, q_max_mvar=most, in_service=mode != 0, **values)
