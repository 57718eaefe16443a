"""The inputs in ../shared/faults/estimates. Each expected value is from that folder's independent solver."""

import csv
import json

import numpy as np
import pytest

from tests.networks import shared

J1, IEEE123 = "networks/opendss/epri-j1/Master_withPV.dss", "networks/opendss/ieee123/IEEE123Master.dss"


@pytest.fixture
def estimate(command):
    """The state that the command gives. A network outside the folder is named from ../shared."""

    def run(folder, network, readings="now.csv"):
        own = shared(f"faults/estimates/{folder}")
        if network.endswith(".json"):
            pytest.importorskip("pandapower")
        code, out, err = command(
            "estimate", shared(network) if "/" in network else own / network, own / readings, "--json"
        )
        assert code == 0, err
        return json.loads(out)

    return run


def at(state, node, column="vm_pu"):
    return state["nodes"][column][state["nodes"]["name"].index(node)]


def errors(state, kind):
    return {error["subject"]: error["value"] for error in state["model_errors"] if error["kind"] == kind}


def against_truth(state, folder):
    """The live nodes' errors in magnitude, and their sigmas."""
    with shared(f"faults/estimates/{folder}/truth.csv").open() as file:
        truth = {row["node"]: float(row["vm_pu"]) for row in csv.DictReader(file)}
    nodes = state["nodes"]
    rows = zip(nodes["name"], nodes["vm_pu"], nodes["vm_sigma_pu"], strict=True)
    return np.array([(abs(vm - truth[name]), sigma) for name, vm, sigma in rows if truth.get(name, 0) > 0.5]).T


def assert_honest(state, folder):
    error_pu, sigma_pu = against_truth(state, folder)
    assert state["bad_data"] == []
    assert np.mean(error_pu <= 1.96 * sigma_pu) >= 0.9
    assert not ((error_pu > 0.01) & (error_pu > 5 * sigma_pu)).any()


def test_campus_phasors(estimate):
    state = estimate("campus-phasors", "campus.dss")
    assert_honest(state, "campus-phasors")
    assert at(state, "b2.2") == pytest.approx(0.966, abs=0.003)
    assert errors(state, "tap").keys() == {"transformer.t2", "transformer.t3", "transformer.t5"}


def test_feeder_lines_off(estimate):
    state = estimate("feeder-lines-off", J1)
    assert_honest(state, "feeder-lines-off")
    assert at(state, "x_b60964_cust1-b.2") == pytest.approx(1.005, abs=0.015)
    assert 1.05 < errors(state, "impedance")["lines"] < 1.25


def test_fixed_tap_blames_power_meters(estimate):
    state = estimate("fixed-tap-blames-power-meters", "feeder.dss")
    assert state["bad_data"] == []
    assert at(state, "e.3") == pytest.approx(0.9654, abs=0.001)
    assert abs(errors(state, "tap")["transformer.t"] - 1) == pytest.approx(0.025, abs=0.002)


def test_grid_lines_off(estimate):
    state = estimate("grid-lines-off", "networks/matpower/case118.m")
    assert_honest(state, "grid-lines-off")
    assert 0.05 < errors(state, "impedance_spread")["lines"] < 0.1


def test_innocent_called_reversed(estimate):
    state = estimate("innocent-called-reversed", "networks/matpower/case14.m")
    assert [bad["id"] for bad in state["bad_data"]] == ["q9"]
    assert at(state, "13") == pytest.approx(1.05038, abs=1e-4)


def test_live_section_without_source(estimate):
    state = estimate("live-section-without-source", "campus.dss")
    assert_honest(state, "live-section-without-source")
    assert at(state, "x1.1") == pytest.approx(1.015, abs=0.003)
    assert "no supply" in state["warnings"][0]
    assert len(errors(state, "no_supply")) == 1


def test_metered_bus_without_load(estimate):
    state = estimate("metered-bus-without-load", "net.json", "net.json")
    assert state["bad_data"] == []
    assert state["nodes"]["vm_pu"] == pytest.approx([1.02, 0.97956, 0.95793], abs=1e-4)
    assert state["nodes"]["va_deg"] == pytest.approx([0, -2.152, -3.435], abs=0.01)
    assert sum(errors(state, "load").values()) == pytest.approx(5200 + 6400, rel=0.02)


def test_meters_without_kvar(estimate):
    state = estimate("meters-without-kvar", "networks/opendss/european-lv/Master.dss")
    assert_honest(state, "meters-without-kvar")
    assert state["status"] == "ok"
    drawn = [
        (p, q) for p, q in zip(state["injections"]["p_kw"], state["injections"]["q_kvar"], strict=True) if p < -0.2
    ]
    assert len(drawn) > 20
    assert [q / p for p, q in drawn] == pytest.approx([np.tan(np.arccos(0.95))] * len(drawn), abs=0.15)


def test_night_hidden_regulators(estimate):
    state = estimate("night-hidden-regulators", IEEE123)
    assert_honest(state, "night-hidden-regulators")
    assert at(state, "83.1") == pytest.approx(1.034, abs=0.01)


def test_night_switched_capacitors(estimate):
    state = estimate("night-switched-capacitors", J1)
    assert_honest(state, "night-switched-capacitors")
    open_or_in_doubt = {
        f["element"] for f in state["inferred"] if f["kind"] == "status" and (not f["value"] or f["sigma"])
    }
    assert open_or_in_doubt >= {"capacitor.b4909-1", "capacitor.b18944", "capacitor.b4877-1"}


def test_one_error_diverges(estimate):
    state = estimate("one-error-diverges", "net.json", "net.json")
    assert [bad["id"] for bad in state["bad_data"]] == ["measurement.26"]
    assert state["nodes"]["vm_pu"][8] == pytest.approx(1.05593, abs=1e-5)


def test_phantom_open_switch(command):
    folder = shared("faults/estimates/phantom-open-switch")
    code, out, _ = command("replay", folder / "site.toml", folder / "day.jsonl.gz", "--json")
    states = [json.loads(line) for line in out.splitlines()]
    assert (code, len(states) > 5) == (0, True)
    for state in states[4:]:
        assert min(state["nodes"]["vm_pu"]) > 0.5
        assert state["inferred"] == []


def test_phase_to_neutral(estimate):
    state = estimate("phase-to-neutral", "street.dss")
    assert state["status"] == "ok"
    assert against_truth(state, "phase-to-neutral")[0].max() < 1e-4


def test_transit_called_implausible(estimate):
    state = estimate("transit-called-implausible", "net.json", "net.json")
    assert state["status"] == "ok"
    assert state["nodes"]["vm_pu"] == pytest.approx([1.02, 1.00914, 1.0], abs=1e-5)
    assert state["nodes"]["va_deg"] == pytest.approx([0, -1.577, -3], abs=1e-3)


def test_unbalanced_supply_pmu(estimate):
    state = estimate("unbalanced-supply-pmu", "feeder.dss")
    assert state["bad_data"] == []
    assert [at(state, node) for node in ("src.1", "src.2", "src.3", "e.2")] == pytest.approx(
        [1.0247, 0.9979, 0.9727, 0.9608], abs=0.001
    )
    assert errors(state, "unbalance")["supply"] == pytest.approx(0.03, abs=0.003)
