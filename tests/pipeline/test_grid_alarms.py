"""Overloads, lost supply, and limits for each bus or level."""

import json

import numpy as np
import pytest
from pypower.api import ppoption, runpf

import rtse
from rtse.network.readers.opendss.engine import solved_engine
from rtse.site import load_site
from rtse_sim.scenario import Event
from rtse_sim.show import DEMO
from tests.networks import network_of, path_of, shared
from tests.sites import alarms_of, demo_site, played


def limited(folder, rows, more=""):
    (folder / "limits.csv").write_text(f"subject,rating,unit,vm_min_pu,vm_max_pu\n{rows}\n")
    return load_site(demo_site(folder, 1883, 0, f"alarms.limits = 'limits.csv'\n{more}"))


def raised(outcomes, kind):
    return [a for own in outcomes for a in own.alarm_changes if (a["type"], a["state"]) == (kind, "raised")]


def loadings(network):
    flows, found = rtse.LoadFlow(network).solve().to_dict()["flows"], {}
    for name, loading in zip(flows["element"], flows["loading"], strict=True):
        found[name] = max(found.get(name, 0), loading) if loading is not None else found.get(name, 0)
    return found


def test_a_breaker_that_blacks_out_a_bus_is_alarmed_with_its_load(command):
    folder = shared("faults/telemetry/loss-of-supply")
    lines = command("replay", folder / "site.toml", folder / "day.jsonl.gz", "--messages")[1].splitlines()
    (alarm,) = [own["payload"] for own in map(json.loads, lines) if own["topic"].endswith("/alarms")][:1]
    assert (alarm["type"], alarm["subject"], alarm["priority"]) == ("loss_of_supply", "117", "high")
    assert (alarm["details"]["buses"], alarm["details"]["open"]) == (["117"], ["branch.184"])
    assert alarm["details"]["load_kw"] == pytest.approx(20_000, rel=0.15)  # the case's own


def test_a_lost_branch_is_one_alarm_and_feeding_it_through_the_tie_overloads_that():
    site = load_site(DEMO / "site.toml")
    events = Event(3, "open", "line.recloser", 22), Event(12, "close", "line.tie", 13)
    outcomes = played(site, 34, *events, load_step=0)
    assert [alarm[1:] for alarm in alarms_of(outcomes)] == [
        ("raised", "loss_of_supply", "n0"),
        ("raised", "overload", "line.tie"),
        ("cleared", "loss_of_supply", "n0"),
        ("cleared", "overload", "line.tie"),
    ]
    lost, dead = raised(outcomes, "loss_of_supply")[0]["details"], outcomes[9].result.topology.deenergized
    circuit, true_kw = solved_engine(DEMO / "feeder.dss").ActiveCircuit, 0
    for _ in circuit.Loads:
        if circuit.ActiveCktElement.BusNames[0].split(".")[0] in lost["buses"]:
            true_kw += sum(circuit.ActiveCktElement.Powers[::2])
    assert (lost["nodes"], lost["open"], lost["load_is_estimated"]) == (len(dead), ["line.recloser", "line.tie"], True)
    assert lost["load_kw"] == pytest.approx(true_kw, rel=0.02)
    assert raised(outcomes, "overload")[0]["details"]["loading"] == pytest.approx(49 / 40, rel=0.05)


def test_a_rating_that_is_only_the_formats_default_raises_nothing_unless_asked(tmp_path):
    for asked, count in (("false", 0), ("true", 1)):
        more = f"alarms.default_ratings = {asked}\nalarms.max_loading = 0.3\nalarms.priorities.overload = 'low'"
        outcomes = played(limited(tmp_path, "transformer.*,0", more), 5)
        alarms = [alarm for alarm in raised(outcomes, "overload") if alarm["subject"] == "line.head-t1"]
        assert [(alarm["details"]["rating"], alarm["priority"]) for alarm in alarms] == [(400, "low")] * count
        flows = outcomes[-1].result.to_dict()["flows"]
        assert (flows["loading"][flows["element"].index("line.head-t1")] is not None) == count


def test_an_overload_says_when_it_rests_on_pseudo_measurements(tmp_path):
    site = limited(tmp_path, "line.t1-oak1,5,A\nline.head-t1,1,MVA")

    def only_the_head(_, values):
        for name in [name for name in values if not name.startswith(("PMU", "RTU1_vsource", "RTU1_bus"))]:
            del values[name]

    outcomes = played(site, 16, tamper=only_the_head)
    guessed = {alarm["subject"]: "pseudo-measurements" in alarm["message"] for alarm in raised(outcomes, "overload")}
    assert guessed == {"line.t1-oak1": True, "line.head-t1": False}


def test_a_buss_limit_overrides_its_levels(tmp_path):
    site = limited(tmp_path, "bus.solar,,,,1.1\n480 V,,,,0.93\nbus.mill*,,,1.08,")
    found = {alarm[2:] for alarm in alarms_of(played(site, 5))}
    assert found == {("voltage_high", "works"), *(("voltage_low", f"mill{k}") for k in (1, 2, 3))}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("line.tye,100,A", "Did you mean 'line.tie'"),
        ("line.tie,100,", "has no unit"),
        ("line.tie:3,100,A", "no terminal 3"),
        ("line.tie,100 A,A", "is not a number"),
        ("bus.t1,,,95,105", "not in per unit"),
        ("bus.t1,,,1.2,", "not below the upper"),
        ("33 kV,,,0.9,1.1", "The model has 0.208, 0.48, 12.47, 69 kV"),
        ("bus.t1,,,,", "needs a rating or else"),
    ],
)
def test_a_faulty_limit_is_refused_with_its_line(row, words, tmp_path):
    with pytest.raises(rtse.InputError, match=rf"limits.csv:2: .*{words}"):
        limited(tmp_path, row)


def test_a_slip_in_a_priority_or_a_missing_passwords_file_fails_the_check(command, tmp_path):
    for key, words in (("alarms.priorities.overlod = 'low'", "'overload'"), ("commands.passwords = 'p'", "p: ")):
        code, _, errors = command("check", demo_site(tmp_path, 1883, 0, key))
        assert (code, words in errors) == (2, True)


def test_loadings_are_those_of_each_formats_own_solver(tmp_path):
    from matpowercaseframes import CaseFrames

    frames = CaseFrames(str(path_of("case1354pegase")))
    case = {name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    branch = runpf(case | {"version": "2", "baseMVA": frames.baseMVA}, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]
    mva, ours = (
        np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T)),
        loadings(network_of("case1354pegase")),
    )
    expected = np.divide(mva, branch[:, 5], out=np.zeros(mva.size), where=branch[:, 5] > 0)
    assert [ours[f"branch.{k + 1}"] for k in range(mva.size)] == pytest.approx(expected, abs=1e-4)

    circuit, ours = solved_engine(path_of("ckt7")).ActiveCircuit, loadings(network_of("ckt7"))
    theirs = dict(zip(map(str.lower, circuit.PDElements.AllNames), circuit.PDElements.AllPctNorm(), strict=True))
    for kind, nameplate in (("line.", 1), ("transformer.", 1.1)):
        rated = [name for name, loading in ours.items() if name.startswith(kind) and loading > 0.1]
        assert np.median([100 * ours[name] / theirs[name] for name in rated]) == pytest.approx(nameplate, rel=0.02)

    pandapower, networks = pytest.importorskip("pandapower"), pytest.importorskip("pandapower.networks")
    pandapower.runpp(net := networks.create_cigre_network_mv(), numba=False)
    pandapower.to_json(net, tmp_path / "net.json")
    ours = loadings(rtse.load_network(tmp_path / "net.json"))
    for table in ("line", "trafo"):
        theirs = net[f"res_{table}"]["loading_percent"] / 100
        assert [ours[f"{table}.{k}"] for k in theirs.index] == pytest.approx(theirs.tolist(), abs=1e-4)
    assert max(loadings(rtse.load_network(shared("networks/cgmes/microgrid-cgmes3.zip"))).values()) > 0.1
    line = rtse.load_network(shared("networks/psse/Illinois200.RAW")).elements[0]
    assert line.rating.values == pytest.approx([100e3 / 3**0.5 / 115] * 2)  # the file gives it 100 MVA, at 115 kV
