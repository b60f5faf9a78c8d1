"""Which equipment is out of service. pypowsybl looks only at terminals and switches.

The first of these that the model gives decides:

1. `Equipment.inService` in the SSH. A machine with none has its generating unit's.
2. `SvStatus.inService`. This is false for whatever is dead too, so that counts only beside an energised node.
3. `Equipment.normallyInService` in the EQ.
"""

from tieline.formats.powsybl.cgmes.model import Model, Object, flag
from tieline.model.errors import InputError


def out_of_service(model: Model, source: str) -> set[str]:
    """The keys of that equipment."""
    wrong = [
        f"{values['class']} {name}: {status} is {values[status]!r}, not true or false"
        for name, values in model.objects.items()
        for status in ("inService", "normallyInService")
        if values.get(status) and flag(values, status) is None
    ]
    if wrong:
        raise InputError.listing(source, wrong)
    solved = {name: found[-1] for name, found in model.grouped("SvStatus", "ConductingEquipment").items()}
    return {name for name, values in model.objects.items() if not _in_service(model, values, solved.get(name, {}))}


def _in_service(model: Model, equipment: Object, solved: Object) -> bool:
    for values in equipment, model.objects.get(equipment.get("GeneratingUnit", ""), {}):
        if (stated := flag(values, "inService")) is not None:
            return stated
    if flag(solved, "inService"):
        return True
    if flag(solved, "inService") is False and any(map(model.voltage, model.terminals.get(equipment["id"], []))):
        return False
    return flag(equipment, "normallyInService") is not False
