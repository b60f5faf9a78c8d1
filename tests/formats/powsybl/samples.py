"""Small grids, written out without pypowsybl's help."""

import cmath
import math
from collections import defaultdict

UCTE = """##C 2007.05.01
##N
##ZDE
DSUED_11 Süd          0 3 400.00       0       0 -100.00       0
##ZFR
FNORD_11 Nord         0 0        100.000 20.0000       0       0
##L
DSUED_11 FNORD_11 1 0 1.0000 10.000 100.0000   2000
"""
_PROFILES = {
    "EQ": ("EquipmentCore/3/1", "CoreEquipment-EU/3.0"),
    "SSH": ("SteadyStateHypothesis/1/1", "SteadyStateHypothesis-EU/3.0"),
    "TP": ("Topology/4/1", "Topology-EU/3.0"),
    "SV": ("StateVariables/4/1", "StateVariables-EU/3.0"),
    "EQ_BD": ("EquipmentBoundaryOperation/3/1", "EquipmentBoundary-EU/3.0"),
    "TP_BD": ("TopologyBoundary/3/1", None),
}


class Cgmes:
    """Buses A and B at 100 kV, where 100 ohms are one per unit: bus-branch in CGMES 2.4, or node-breaker in 3.0.

    In a property's name `_` stands for the dot, and a value that starts with `#` or `cim:` is a reference.
    """

    def __init__(self, node_breaker=False):
        self.node_breaker, self._objects = node_breaker, defaultdict(list)
        self._cim = "http://iec.ch/TC57/CIM100#" if node_breaker else "http://iec.ch/TC57/2013/CIM-schema-cim16#"
        self.define("EQ", "BaseVoltage", "kv", BaseVoltage_nominalVoltage=100)
        self.define("EQ", "GeographicalRegion", "region")
        self.define("EQ", "SubGeographicalRegion", "district", SubGeographicalRegion_Region="#region")
        self.define("EQ", "Substation", "station", Substation_Region="#district")
        self.define("EQ", "VoltageLevel", "level", VoltageLevel_Substation="#station", VoltageLevel_BaseVoltage="#kv")
        self.bus("A")
        self.bus("B")

    def define(self, profile, kind, name, **values):
        self._write(profile, kind, f'rdf:ID="_{name}"', {"IdentifiedObject_name": name} | values)

    def state(self, profile, kind, name, **values):
        self._write(profile, kind, f'rdf:about="#_{name}"', values)

    def bus(self, name, boundary=False, level="level"):
        equipment, container = ("EQ_BD", f"#{name}-line") if boundary else ("EQ", f"#{level}")
        topology, node = "TP_BD" if boundary and not self.node_breaker else "TP", f"{name}-node"
        place = {"TopologicalNode_ConnectivityNodeContainer": container, "TopologicalNode_BaseVoltage": "#kv"}
        self.define(topology, "TopologicalNode", name, **place)
        if boundary or self.node_breaker:
            marked = {"entsoe:ConnectivityNode_boundaryPoint": True} if not self.node_breaker else {}
            self.define(
                equipment, "ConnectivityNode", node, ConnectivityNode_ConnectivityNodeContainer=container, **marked
            )
            self.state(topology, "ConnectivityNode", node, ConnectivityNode_TopologicalNode=f"#{name}")
        if boundary:
            self.define("EQ_BD", "Line", f"{name}-line")
        if boundary and self.node_breaker:
            self.define(
                "EQ_BD", "eu:BoundaryPoint", f"{name}-point", **{"eu:BoundaryPoint_ConnectivityNode": f"#{node}"}
            )
        elif self.node_breaker:
            self.add("BusbarSection", f"{name}-bar", [name], Equipment_EquipmentContainer=container)

    def add(self, kind, name, buses, steady=None, connected=True, **values):
        """Equipment, whose terminals are `name-1` and so on. `steady` is what the SSH says of it."""
        place = {"Equipment_EquipmentContainer": "#level", "ConductingEquipment_BaseVoltage": "#kv"}
        self.define("EQ", kind, name, **place | values)
        if steady:
            self.state("SSH", kind, name, **steady)
        for number, bus in enumerate(buses, 1):
            terminal = {"Terminal_ConductingEquipment": f"#{name}", "ACDCTerminal_sequenceNumber": number}
            terminal |= {"Terminal_ConnectivityNode": f"#{bus}-node"} if self.node_breaker else {}
            self.define("EQ", "Terminal", f"{name}-{number}", **terminal)
            self.state("TP", "Terminal", f"{name}-{number}", Terminal_TopologicalNode=f"#{bus}")
            self.state("SSH", "Terminal", f"{name}-{number}", ACDCTerminal_connected=connected)

    def line(self, name, buses, siemens=0, **values):
        self.add(
            "ACLineSegment", name, buses, ACLineSegment_r=0, ACLineSegment_x=10, ACLineSegment_bch=siemens, **values
        )

    def breaker(self, name, buses, opened=False):
        self.add("Breaker", name, buses, {"Switch_open": opened}, Switch_normalOpen=False, Switch_retained=True)

    def load(self, name, bus, power, **values):
        self.add(
            "EnergyConsumer", name, [bus], {"EnergyConsumer_p": power.real, "EnergyConsumer_q": power.imag}, **values
        )

    def injection(self, name, bus, power, **values):
        steady = {"EquivalentInjection_p": power.real, "EquivalentInjection_q": power.imag}
        self.add("EquivalentInjection", name, [bus], steady, **values)

    def machine(self, name, bus, power):
        limits = {"GeneratingUnit_minOperatingP": 0, "GeneratingUnit_maxOperatingP": 999, "GeneratingUnit_initialP": 0}
        self.define("EQ", "GeneratingUnit", f"{name}-unit", **limits)
        steady = {"RotatingMachine_p": power.real, "RotatingMachine_q": power.imag}
        values = {
            "RotatingMachine_GeneratingUnit": f"#{name}-unit",
            "SynchronousMachine_type": "cim:SynchronousMachineKind.generator",
        }
        self.add("SynchronousMachine", name, [bus], steady, **values)

    def shunt(self, name, bus):
        """With one section in, of 10 Mvar."""
        values = {"LinearShuntCompensator_bPerSection": 1e-3, "LinearShuntCompensator_gPerSection": 0}
        values |= {
            "ShuntCompensator_maximumSections": 3,
            "ShuntCompensator_normalSections": 1,
            "ShuntCompensator_nomU": 100,
        }
        self.add("LinearShuntCompensator", name, [bus], {"ShuntCompensator_sections": 1}, **values)

    def transformer(self, name, buses, siemens=0, clocks=(0, 0, 0)):
        """Its ends are `name-end1` and so on. Each has 5 ohms, and the first has the magnetising admittance."""
        self.add("PowerTransformer", name, buses, Equipment_EquipmentContainer="#station")
        for end in range(1, len(buses) + 1):
            values = {"PowerTransformer": f"#{name}", "ratedU": 100, "r": 0, "x": 5, "b": siemens if end == 1 else 0}
            values = {f"PowerTransformerEnd_{key}": value for key, value in values.items()}
            values |= {"PowerTransformerEnd_phaseAngleClock": clocks[end - 1], "TransformerEnd_endNumber": end}
            self.define(
                "EQ", "PowerTransformerEnd", f"{name}-end{end}", TransformerEnd_Terminal=f"#{name}-{end}", **values
            )

    def tap_changer(self, kind, name, end, step, **values):
        steps = {"lowStep": -5, "highStep": 5, "neutralStep": 0, "normalStep": 0, "neutralU": 100, "ltcFlag": True}
        self.define("EQ", kind, name, **{f"TapChanger_{key}": value for key, value in steps.items()}, **end, **values)
        self.state("SSH", kind, name, TapChanger_step=step, TapChanger_controlEnabled=False)

    def dc_link(self, buses):
        """From the converter `sending`, which takes 50 MW, along `cable` to `receiving`."""
        self.define("EQ", "DCLineSegment", "cable", DCLineSegment_resistance=0)
        for end, (name, bus, p_mw) in enumerate(zip(("sending", "receiving"), buses, (50, 0), strict=True), 1):
            self.define(
                "EQ",
                "DCConverterUnit",
                f"{name}-unit",
                DCConverterUnit_Substation="#station",
                DCConverterUnit_operationMode="cim:DCConverterOperatingModeKind.monopolarGroundReturn",
            )
            for node in f"{name}-dc", f"{name}-earth":
                self.define("EQ", "DCNode", node, DCNode_DCEquipmentContainer=f"#{name}-unit")
                self.define(
                    "TP", "DCTopologicalNode", f"{node}-group", DCTopologicalNode_DCEquipmentContainer=f"#{name}-unit"
                )
            steady = {"ACDCConverter_targetPpcc": p_mw, "ACDCConverter_p": 0, "ACDCConverter_q": 0}
            steady |= {"VsConverter_pPccControl": "cim:VsPpccControlKind.pPcc" if p_mw else "cim:VsPpccControlKind.udc"}
            steady |= {"VsConverter_qPccControl": "cim:VsQpccControlKind.reactivePcc", "VsConverter_targetQpcc": 0}
            steady |= {"ACDCConverter_targetUdc": 200, "VsConverter_targetUpcc": 100}
            self.add(
                "VsConverter",
                name,
                [bus],
                steady,
                ACDCConverter_ratedUdc=200,
                Equipment_EquipmentContainer=f"#{name}-unit",
            )
            self.define("EQ", "DCGround", f"{name}-ground", Equipment_EquipmentContainer=f"#{name}-unit")
            own, other = "ACDCConverterDCTerminal", "DCTerminal"
            ends = (
                (own, name, 1, "dc"),
                (own, name, 2, "earth"),
                (other, "cable", end, "dc"),
                (other, f"{name}-ground", 1, "earth"),
            )
            for kind, owner, number, node in ends:
                values = {f"{kind}_DCConductingEquipment": f"#{owner}", "ACDCTerminal_sequenceNumber": number}
                self.define("EQ", kind, f"{owner}-dc{number}", DCBaseTerminal_DCNode=f"#{name}-{node}", **values)
                self.state("TP", kind, f"{owner}-dc{number}", DCBaseTerminal_DCTopologicalNode=f"#{name}-{node}-group")
                self.state("SSH", kind, f"{owner}-dc{number}", ACDCTerminal_connected=True)

    def take_out(self, name):
        self.state("SSH", "Equipment", name, Equipment_inService=False)

    def solve(self, **voltages):
        """In per unit."""
        for bus, voltage in voltages.items():
            values = {"SvVoltage_v": 100 * abs(voltage), "SvVoltage_angle": math.degrees(cmath.phase(voltage))}
            self.define("SV", "SvVoltage", f"{bus}-voltage", SvVoltage_TopologicalNode=f"#{bus}", **values)

    def draws(self, name, power):
        values = {"SvPowerFlow_Terminal": f"#{name}-1", "SvPowerFlow_p": power.real, "SvPowerFlow_q": power.imag}
        self.define("SV", "SvPowerFlow", f"{name}-flow", **values)

    def files(self):
        family = "http://iec.ch/TC57/ns/CIM" if self.node_breaker else "http://entsoe.eu/CIM"
        return {
            profile: f"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="{self._cim}"
 xmlns:eu="http://iec.ch/TC57/CIM100-European#" xmlns:entsoe="http://entsoe.eu/CIM/SchemaExtension/3/1#"
 xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">
<md:FullModel rdf:about="urn:uuid:{profile}">
<md:Model.profile>{family}/{_PROFILES[profile][self.node_breaker]}</md:Model.profile>
<md:Model.modelingAuthoritySet>sample</md:Model.modelingAuthoritySet><md:Model.version>1</md:Model.version>
</md:FullModel>
{"".join(objects)}</rdf:RDF>"""
            for profile, objects in self._objects.items()
        }

    def _write(self, profile, kind, identity, values):
        properties = ""
        for name, value in values.items():
            tag, text = _prefixed(name.replace("_", ".")), str(value).lower() if isinstance(value, bool) else str(value)
            if text.startswith(("#", "cim:")):
                properties += f'<{tag} rdf:resource="{text.replace("#", "#_").replace("cim:", self._cim)}"/>'
            elif value is not None:
                properties += f"<{tag}>{text}</{tag}>"
        self._objects[profile].append(f"<{_prefixed(kind)} {identity}>{properties}</{_prefixed(kind)}>\n")


def _prefixed(name):
    return name if ":" in name else f"cim:{name}"


def row_of(grid, bus):
    """In a node-breaker model, the row of its busbar."""
    return grid.bus_row.get(bus, grid.bus_row.get(f"{bus}-bar"))


def noted(grid, words):
    return [note for note in grid.notes if words in note]
