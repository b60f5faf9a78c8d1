"""One small network, written out by hand in each version's own layout, with its admittances worked out densely."""

import json

import numpy as np

VERSIONS = 23, 26, 29, 30, 31, 32, 33, 34, 35, 36
VM, VA = {1: 1.02, 2: 1.01, 3: 0.98}, {1: 0.0, 2: -2.0, 3: -6.0}


def raw(version=33, **changed):
    """Three buses, a line, an open line and a transformer. `changed` replaces whole sections."""
    sections = sections_of(version) | changed
    text = f"0, 50.0, {version}, 0, 0, 60.0 / made for these tests\nfirst title\n\n"
    if version >= 34:
        text += 'GENERAL, THRSHZ=0.0001, PQBRAK=0.7\nRATING, 1, "RATE1 ", "RATING SET 1"\n0 / END OF SYSTEM-WIDE DATA\n'
    for name in order_of(version):
        text += "".join(f"{line}\n" for line in sections.get(name, "").strip().splitlines()) + f"0 / END OF {name}\n"
    return text + "Q\n"


def order_of(v):
    return [
        "bus",
        *["load"] * (v > 23),
        *["fixshunt"] * (v >= 31),
        *["droop"] * (v == 36),
        "generator",
        *["ratingsets"] * (v == 36),
        "branch",
        *["sysswd"] * (v >= 34),
        "transformer" if v >= 29 else "adjustment",
        "area",
        "dc",
        *["vsc"] * (v >= 29),
        *["swshunt"] * (v < 31),
        *["impcor", "mtdc", "msline", "zone", "transfer", "owner", "facts"],
        *["swshunt"] * (v >= 31),
        *["gne"] * (v >= 32),
        *["indmach"] * (v >= 33),
        *["loadtype", "interface", "element"] * (v == 36),
        *["substation"] * (v >= 34),
    ]


def sections_of(v):
    rates = "250,260,270" + ",0" * 9 * (v >= 34)
    buses = [(1, "North", 230, 3, 0, 0, 4), (2, "Süd", 230, 1, 1.5, 12, 4), (3, "Town", 115, 1, 0, 0, 9)]
    if v == 23:
        bus = [
            f"{n},{t},{60 * (n == 3)},{15 * (n == 3)},{g},{b},{a},{VM[n]},{VA[n]},'{name}',{kv},7"
            for n, name, kv, t, g, b, a in buses
        ]
    else:
        bus = [
            f"{n},'{name}',{kv},{t}," + (f"{g},{b},{a},7," if v < 31 else f"{a},7,7,") + f"{VM[n]},{VA[n]}"
            for n, name, kv, t, g, b, a in buses
        ]
    between = rates + ",0,0" if v < 29 else rates if v < 34 else f"'a line',{rates}"
    branch = [
        f"1,2,'{ckt}',0.01,0.1,0.04,{between},0.001,0.002,0.003,0.004,{status}"
        for ckt, status in (("1 ", 1), ("2 ", 0))
    ]
    if v < 29:
        branch.append(f"2,3,'1 ',0.002,0.08,0,{rates},1.05,3.0,0,0,0,0,1")
    shunt = {23: "3,1,1.05,0.95,0,", 29: "3,1,1.05,0.95,0,' ',", 30: "3,1,1.05,0.95,0,100.0,' ',"}
    shunt |= {32: "3,1,0,1,1.05,0.95,0,100.0,' ',", 35: "3,'1 ',1,0,1,1.05,0.95,0,0,100.0,' ',"}
    return {
        "bus": "\n".join(bus),
        "load": "3,'1 ',1,9,7,60.0,15.0,0,0,0,0,7\n3,'2 ',0,9,7,5.0,1.0,0,0,0,0,7",
        "fixshunt": "2,'1 ',1,1.5,12.0\n2,'2 ',0,0,99.0",
        "generator": f"1,'1 ',61.0,4.0,200.0,-150.0,1.03,0,{'0,' * (v >= 35)}100.0,0,1.0,0,0,1.0,1,100.0,300.0,0.0",
        "branch": "\n".join(branch),
        "adjustment": "2,3,'1 ',3,1.1,0.9,1.05,0.95,0.00625,0",
        "transformer": transformer(v),
        "area": "4,1,0.0,10.0,'WEST'\n9,0,0.0,10.0,'EAST'",
        "swshunt": shunt[max(first for first in shunt if first <= v)] + "7.5," + "1," * (v >= 35) + "2,5.0",
        "zone": "7,'ZONE'",
        "owner": "7,'OWNER'",
    }  # fmt: skip


def winding(v=33, ratio=1.05, kv=0, shift=3.0, control=1, limits="1.1,0.9", table=0):
    rates, node = "250,260,270" + ",0" * 9 * (v >= 34), "0," * (v >= 35)
    return f"{ratio},{kv},{shift},{rates},{control},0,{node}{limits},1.05,0.95,33,{table},0,0"


def transformer(v=33, codes="1,1,1", magnetising="0,0", impedance="0.002,0.08,100.0", second="1.0,0", **first):
    return f"2,3,0,'1 ',{codes},{magnetising},2,'T',1,7,1.0\n{impedance}\n{winding(v, **first)}\n{second}"


def rawx(**changed):
    tables = {
        "caseid": ("ic sbase rev title1", [0, 50.0, 35, "title"]),
        "general": ("thrshz", [0.0001]),
        "bus": (
            "ibus name baskv ide area vm va",
            [[1, "North", 230, 3, 4, 1.02, 0], [2, "Süd", 230, 1, 4, 1.01, -2], [3, "Town", 115, None, 9, 0.98, -6]],
        ),
        "load": ("ibus loadid stat ql pl", [[3, "1", 1, 15, 60], [3, "2", 0, 1, 5]]),
        "fixshunt": ("ibus shntid gl bl", [[2, "1", 1.5, 12]]),
        "generator": ("ibus machid pg qg qt qb vs", [[1, "1", 61, 4, 200, -150, 1.03]]),
        "acline": (
            "ibus jbus ckt rpu xpu bpu rate1 gi bi gj bj stat",
            [[1, 2, str(2 - status), 0.01, 0.1, 0.04, 250, 0.001, 0.002, 0.003, 0.004, status] for status in (1, 0)],
        ),
        "transformer": (
            "ibus jbus kbus ckt r1_2 x1_2 windv1 ang1 wdg1rate1 cod1 rma1 rmi1 ntp1",
            [[2, 3, 0, "1", 0.002, 0.08, 1.05, 3, 250, 1, 1.1, 0.9, 33]],
        ),
        "swshunt": ("ibus shntid binit", [[3, "1", 7.5]]),
    } | changed
    return json.dumps(
        {"network": {name: {"fields": keys.split(), "data": data} for name, (keys, data) in tables.items()}}
    )


def two_windings(impedance, first=1.0, second=1.0, shift=0.0, magnetising=0.0):
    """PSS/E's own model: an ideal transformer at each end, and the magnetising admittance at the first bus."""
    ratios = np.diag([1 / (first * np.exp(1j * np.radians(shift))), 1 / second])
    return ratios.conj() @ np.array([[1, -1], [-1, 1]]) @ ratios / impedance + np.diag([magnetising, 0])


def admittance_matrix(unit=None):
    """That of `raw`, with another transformer between buses 2 and 3 if one is given."""
    matrix = np.diag([0.02j + 0.001 + 0.002j, 0.02j + 0.003 + 0.004j + (1.5 + 12j) / 50, 7.5j / 50])
    matrix[:2, :2] += two_windings(0.01 + 0.1j)
    matrix[1:, 1:] += two_windings(0.002 + 0.08j, 1.05, shift=3) if unit is None else unit
    return matrix
