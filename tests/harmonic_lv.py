"""The published low-voltage case, written out as a model and a study."""

import csv

from tests.networks import shared

NUMBERS = {"A": 1, "B": 2, "C": 3, "N": 4}


def rows(name):
    with shared(f"cases/harmonic-lv/{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def written(scenario, folder, more="", pv_range=None):
    """Each wire is a reactor of its own. The neutral is node 4, and is earthed only at the source."""
    script = [f"new circuit.floor bus1=slack basekv={0.127 * 3**0.5} z1=[0 1e-9] z0=[0 1e-9]"]
    for row in rows("conductors"):
        for wire in row["phases"] + "N":
            part, number = "neutral" if wire == "N" else "phase", NUMBERS[wire]
            near = f"{row['from']}.{0 if wire == 'N' and row['from'] == 'SLACK' else number}"
            # A reactor's first bus cannot be earth, so each is written from its far end.
            ends = f"bus1={row['to']}.{number} bus2={near}"
            ohms = f"r={row[f'r_{part}_ohm']} x={row[f'x_{part}_ohm']}"
            script.append(f"new reactor.{row['from']}-{row['to']}-{wire} phases=1 {ends} {ohms}")
    (folder / "floor.dss").write_text("\n".join([*script, f"set voltagebases=[{0.127 * 3**0.5}]", "calcvoltagebases"]))

    (case,) = [row for row in rows("scenarios") if row["scenario"] == scenario]
    study = [f"models = '{shared('cases/harmonic-lv/norton.csv')}'"]
    for order in "1357":
        own = [row for row in rows("supply") if (row["set"], row["h"]) == ("nominal", order)]
        volts, angles = ([float(row[name]) for row in own] for name in ("v_rms", "angle_deg"))
        study.append(f"[[supply]]\norder = {order}\nvolts = {volts}\nangle_deg = {angles}")
    for row in rows("circuits"):
        if case.get(row["device"]) == "max":
            model = case["dim_model"] if row["device"] == "dim" else row["device"]
            place = f"at = 'bus.{row['node']}'\nphase = '{row['phase']}'"
            study.append(f"[[device]]\n{place}\nmodel = '{model}'\ncount = {row['count_max']}")
    for phase in "ABC" * (case["pv_level"] != "off"):
        size = f"count = {case['assumed_pv_kw_per_phase']}" + (f"\ncount_range = {pv_range}" if pv_range else "")
        model = f"model = 'pv_{case['pv_level']}_{phase}'\ninjects = true\nrotate = false"
        study.append(f"[[device]]\nat = 'bus.pv'\nphase = '{phase}'\n{model}\n{size}")
    (folder / "study.toml").write_text("\n".join([*study, more]))
    return folder / "floor.dss", folder / "study.toml"
