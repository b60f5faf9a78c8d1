"""What stands at a net's buses: sources, loads, shunts and equivalents."""

import math
from collections.abc import Callable

from tieline.formats.tools.assembly import Assembly, quadrature
from tieline.formats.tools.elements import Element
from tieline.formats.tools.pandapower.net import Net, in_service
from tieline.model.errors import InputError


def _power(element: Element, real: str = "p_mw", reactive: str = "q_mvar") -> complex:
    return complex(element.number(real, 0), element.number(reactive, 0)) * element.number("scaling", 1)


def _source(_: Net, built: Assembly, element: Element) -> None:
    bus, magnitude, running = built.bus_of(element, "bus"), element.positive("vm_pu"), in_service(element)
    if running and element.flag("slack", element.table == "ext_grid"):
        built.buses[bus].update(reference=True, vm_pu=magnitude, va_deg=element.number("va_degree", 0))
    limits = {
        "q_min_mvar": element.number("min_q_mvar", -math.inf),
        "q_max_mvar": element.number("max_q_mvar", math.inf),
    }
    built.add_generator(element.name, bus, _power(element).real, vm_pu=magnitude, in_service=running, **limits)


def _sgen(_: Net, built: Assembly, element: Element) -> None:
    built.add_generator(element.name, built.bus_of(element, "bus"), _power(element), in_service=in_service(element))


def _load(_: Net, built: Assembly, element: Element) -> None:
    if in_service(element):
        built.add_load(element.name, built.bus_of(element, "bus"), _power(element))
        if any(str(key).startswith("const_") and element.number(key, 0) for key in element.values):
            built.note(element, "a simulation takes it as constant power; estimates are not affected")


def _motor(_: Net, built: Assembly, motor: Element) -> None:
    if in_service(motor):
        shaft = motor.number("pn_mech_mw") * motor.number("loading_percent", 100) * motor.number("scaling", 1)
        real = shaft / motor.positive("efficiency_percent", 100)
        reactive = abs(quadrature(real / motor.positive("cos_phi"), real))
        built.add_load(motor.name, built.bus_of(motor, "bus"), complex(real, reactive))


def _by_phase(_: Net, built: Assembly, element: Element) -> None:
    if in_service(element):
        phases = [_power(element, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]
        sign = 1 if element.table == "asymmetric_load" else -1
        built.add_load(element.name, built.bus_of(element, "bus"), sign * built.total_of_phases(element, phases))


def _shunt(net: Net, built: Assembly, shunt: Element) -> None:
    if in_service(shunt):
        bus = built.bus_of(shunt, "bus")
        built.add_shunt(bus, shunt_power(net, shunt, built.kv(bus)))


def shunt_power(net: Net, shunt: Element, kv: float) -> complex:
    """What it consumes at this voltage."""
    step = shunt.number("step", 1)
    if not shunt.flag("step_dependency_table", False):
        power = complex(shunt.number("p_mw", 0), shunt.number("q_mvar")) * step
    elif row := net.steps("shunt_characteristic_table", shunt).get(step):
        power = _power(row)
    else:
        raise InputError(f"shunt_characteristic_table has no row for step {step:g}")
    return power * (kv / shunt.positive("vn_kv", kv)) ** 2


def _ward(_: Net, built: Assembly, ward: Element) -> None:
    if in_service(ward):
        bus = built.bus_of(ward, "bus")
        built.add_load(ward.name, bus, _power(ward, "ps_mw", "qs_mvar"))
        built.add_shunt(bus, _power(ward, "pz_mw", "qz_mvar"))
        if ward.table == "xward":
            inner = built.add_inner_bus(ward.name, bus, junction=False, in_service=built.buses[bus]["in_service"])
            impedance = complex(ward.number("r_ohm"), ward.number("x_ohm")) / built.ohms(bus)
            built.add_branch(ward.name, (bus, inner), impedance)
            built.add_generator(f"{ward.name}-source", inner, vm_pu=ward.positive("vm_pu"))


def _dcline(_: Net, built: Assembly, line: Element) -> None:
    sent = abs(line.number("p_mw"))
    received = sent * (1 - line.number("loss_percent", 0) / 100) - line.number("loss_mw", 0)
    powers = (-sent, received) if line.number("p_mw") > 0 else (received, -sent)
    for side, power in zip(("from", "to"), powers, strict=True):
        bus, magnitude = built.bus_of(line, f"{side}_bus"), line.positive(f"vm_{side}_pu")
        built.add_generator(f"{line.name}-{side}", bus, power, vm_pu=magnitude, in_service=in_service(line))
    built.note(line, "modelled as a generator at each end")


def _converter(_: Net, built: Assembly, element: Element) -> None:
    built.add_generator(element.name, built.bus_of(element, "bus"), in_service=in_service(element))
    built.note(element, "its power counts in its bus's injection, and is zero in a simulation")


CONVERTERS = "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"
# External grids come first, since a bus takes its voltage from its first generator.
APPLIANCES: dict[str, Callable[[Net, Assembly, Element], None]] = {
    "ext_grid": _source,
    "gen": _source,
    "sgen": _sgen,
    "load": _load,
    "storage": _load,
    "motor": _motor,
    "asymmetric_load": _by_phase,
    "asymmetric_sgen": _by_phase,
    "shunt": _shunt,
    "ward": _ward,
    "xward": _ward,
    "dcline": _dcline,
    **dict.fromkeys(CONVERTERS, _converter),
}
