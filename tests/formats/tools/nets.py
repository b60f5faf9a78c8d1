"""A pandapower net with one of everything, and meters for any net."""

import numpy as np
import pandapower as pp
import pandas as pd

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
TAPS = {"tap_neutral": 1, "tap_min": -4, "tap_max": 6, "tap_pos": 3, "tap_changer_type": "Ratio"}


def substation(two=None, three=None):
    """`two` and `three` change the two- and three-winding transformer."""
    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for index, kv in {3: 110, 5: 110, 8: 110, 20: 20, 21: 20, 22: 20, 23: 20, 24: 20, 40: 10, 41: 20}.items():
        pp.create_bus(net, kv, index=index, zone="north" if kv > 20 else "south", geodata=(index, 2.5))
    net.bus.loc[41, "in_service"] = False
    pp.create_ext_grid(net, 3, 1.02, va_degree=12)
    for k, ends in enumerate([(3, 5), (5, 8), (3, 8), (20, 21), (22, 23), (21, 23), (23, 41), (20, 23)]):
        pp.create_line_from_parameters(
            net, *ends, 2 + k, 0.1, 0.3, 200, 0.4, g_us_per_km=1, parallel=1 + k % 2, index=30 - 2 * k, in_service=k < 7
        )
    pp.create_switch(net, 23, 20, "l", closed=False)
    pp.create_switch(net, 3, 30, "l", in_ka=0.6)
    pp.create_switch(net, 21, 22, "b")
    pp.create_switch(net, 20, 23, "b", closed=False)
    pp.create_switch(net, 23, 24, "b", z_ohm=0.5, in_ka=2)
    ratio = TAPS | {"tap_side": "hv", "tap_step_percent": 1.5}
    for index, changes in (4, two or {}), (9, {}):
        pp.create_transformer_from_parameters(
            net, 5, 20, 40, 112, 20.5, 0.3, 12, 30, 0.4, shift_degree=150, index=index, **ratio | changes
        )
    pp.create_switch(net, 20, 9, "t", closed=False)
    pp.create_switch(net, 20, 4, "t")
    for index, changes in (2, three or {}), (6, {}):
        ratings = 111, 21, 10.2, 60, 40, 25, 10, 11, 12, 0.3, 0.31, 0.32, 35, 0.5, 150, 150
        pp.create_transformer3w_from_parameters(net, 8, 23, 40, *ratings, index=index, **ratio | changes)
    pp.create_switch(net, 23, 6, "t3", closed=False)
    pp.create_impedance(net, 3, 8, 0.02, 0.1, 50, gf_pu=0.001, bf_pu=0.01, gt_pu=0.002, bt_pu=0.03)
    for bus in 21, 22, 24, 40:
        pp.create_load(net, bus, 4, 1, scaling=0.9)
    pp.create_load(net, 20, 50, 9, in_service=False)
    pp.create_sgen(net, 21, 2, 0.5)
    pp.create_gen(net, 8, 10, 1.021, scaling=0.5)
    pp.create_storage(net, 23, 1, 5, q_mvar=0.2)
    pp.create_motor(net, 40, 1, 0.85, efficiency_percent=92, loading_percent=80)
    pp.create_shunt(net, 20, -1, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 5, 1, 0.5, 0.3, 0.2)
    return net


def feeder(buses=3):
    """A row of buses, with the external grid at the first and a load at the last."""
    net = pp.create_empty_network()
    pp.create_buses(net, buses, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(buses - 1), range(1, buses), 2, 0.1, 0.3, 200, 0.4)
    pp.create_load(net, buses - 1, 4, 1)
    return net


def add_meters(net, noise=0):
    """Every voltage, injection and flow of pandapower's power flow."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9, trafo_loading="power")
    drawn = net.res_bus[["p_mw", "q_mvar"]].copy()
    for bus, power in zip(net.shunt.bus, net.res_shunt[["p_mw", "q_mvar"]].to_numpy(), strict=True):
        drawn.loc[bus] -= power
    for ward in net.xward.itertuples():
        drawn.loc[ward.bus] -= net.res_xward.loc[ward.Index, ["p_mw", "q_mvar"]] - [ward.ps_mw, ward.qs_mvar]
    for ward in net.ward.itertuples():
        drawn.loc[ward.bus] -= np.array([ward.pz_mw, ward.qz_mvar]) * net.res_bus.vm_pu[ward.bus] ** 2
    rows = []
    for bus, magnitude in net.res_bus.vm_pu.dropna().items():
        rows += [("v", "bus", bus, magnitude, 0.004, None)]
        rows += [(kind, "bus", bus, value, 0.05, None) for kind, value in zip("pq", drawn.loc[bus], strict=True)]
    for table, sides in SIDES.items():
        for index, flows in net[f"res_{table}"][net[table].in_service].iterrows():
            for side in sides:
                rows += [(key[0], table, index, flows[key], 0.05, side) for key in (f"p_{side}_mw", f"q_{side}_mvar")]
                if flows[f"i_{side}_ka"] > 0.02:
                    rows.append(("i", table, index, flows[f"i_{side}_ka"], 0.001, side))
    meters = pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "value", "std_dev", "side"])
    meters["value"] += noise * meters.std_dev * np.random.default_rng(1).normal(size=len(meters))
    net.measurement = meters.assign(name=None)
    return net
