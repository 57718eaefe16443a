"""pandapower networks, against pandapower's own load flow and estimator."""

import json

import numpy as np
import pytest

import rtse
from tests.networks import shared

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::UserWarning")


@pytest.fixture(scope="module")
def saved_multivoltage():
    return pp.to_json(networks.example_multivoltage())


@pytest.fixture
def net(saved_multivoltage):
    return pp.from_json_string(saved_multivoltage)


def read(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return rtse.load_network(folder / "net.json")


def agrees(result, net, table="res_bus"):
    """Our angles are relative to each island's slack bus."""
    theirs = net[table].loc[net.bus.index]
    voltage = np.nan_to_num(theirs["vm_pu"] * np.exp(1j * np.radians(theirs["va_degree"])))
    slack_deg = net.ext_grid["va_degree"].iloc[0]
    return np.abs(result.voltage[: voltage.size] * np.exp(1j * np.radians(slack_deg)) - voltage).max() < 1e-5


def solved_alike(net, folder):
    """Our load flow of the file as it is, with no solution of pandapower's in it unless there was one."""
    result = rtse.LoadFlow(read(net, folder)).solve()
    pp.runpp(net, numba=False)
    assert agrees(result, net)
    return result


@pytest.mark.parametrize("made", ["mv_oberrhein", "case300", "simple_mv_open_ring_net", "ieee_european_lv_asymmetric"])
def test_its_own_examples(tmp_path, made):
    result = solved_alike(getattr(networks, made)(), tmp_path)
    assert any("added up: asymmetric_load.0" in own for own in result.warnings) == ("asymmetric" in made)


def test_extended_wards_and_three_windings(tmp_path, net):
    assert solved_alike(net, tmp_path).warnings == solved_alike(net, tmp_path).warnings == ()


def test_zip_loads():
    result = rtse.LoadFlow(rtse.load_network(shared("faults/files/zip-load-ignored/net.json"))).solve()
    assert (result.vm_pu[2], np.angle(result.voltage[2], deg=True)) == pytest.approx((0.94270, -5.630), rel=1e-4)


def test_saved_options_and_rarer_fields(tmp_path, net):
    options = {"trafo_model": "pi", "trafo3w_losses": "star", "consider_line_temperature": True, "switch_rx_ratio": 0.5}
    pp.set_user_pf_options(net, enforce_q_lims=True, **options)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    net.trafo["i0_percent"] = net.trafo3w["i0_percent"] = 3.0
    net.gen["max_q_mvar"], net.sgen["max_q_mvar"] = 2.0, 1.0
    net.switch.loc[net.switch.index[net.switch["et"] == "b"][0], "z_ohm"] = 2.0
    net.impedance["rtf_pu"] *= 1.5
    net.load.loc[13:, ["const_z_p_percent", "const_i_q_percent"]] = 60.0
    net.sgen.loc[5:, "in_service"] = False
    net.shunt[["step", "max_step"]] = 3
    pp.create_dcline(
        net,
        *net.load["bus"][:2],
        -5,
        2,
        0.1,
        1.0,
        1.0,
        max_q_from_mvar=1,
        max_q_to_mvar=1,
        min_q_from_mvar=-1,
        min_q_to_mvar=-1,
    )
    assert "gen.0" in solved_alike(net, tmp_path).to_dict()["at_q_limit"]


def test_what_is_not_used_is_named(tmp_path, net):
    pp.set_user_pf_options(net, distributed_slack=True, max_iteration=50)
    pp.control.ContinuousTapControl(net, 1, 1.0)
    net.gen["max_q_mvar"], net.load.at[14, "const_z_p_percent"] = 2.0, 50.0
    text = "\n".join(rtse.LoadFlow(read(net, tmp_path)).solve().warnings)
    for words in ("not used: distributed_slack=True\n", "not run: controller.0", "passed by gen.0", "their mean: bus."):
        assert words in text
    pp.create_svc(net, 33, 1, -10, 1, 90)
    with pytest.raises(rtse.InputError, match=r"svc\.0 is a pandapower svc"):
        read(net, tmp_path)


def test_missing_optional_values(tmp_path, net):
    pp.runpp(net, numba=False)
    net.switch = net.switch.drop(columns=["in_ka"]).assign(z_ohm=None)
    for table, columns in (
        ("line", ["max_i_ka", "df"]),
        ("sgen", ["sn_mva"]),
        ("gen", ["sn_mva", "max_q_mvar"]),
        ("shunt", ["vn_kv", "max_step"]),
        ("trafo", ["tap_min", "df"]),
    ):
        net[table][columns] = None
    assert agrees(rtse.LoadFlow(read(net, tmp_path)).solve(), net)


@pytest.mark.parametrize(("side", "at_star"), [("hv", False), ("mv", False), ("hv", True), ("lv", True)])
def test_three_winding_taps_and_shunt_steps(tmp_path, net, side, at_star):
    net.trafo3w[["tap_side", "tap_at_star_point", "tap_pos", "tap_step_degree"]] = side, at_star, 1.0, 0.0
    net.shunt[["max_step", "q_mvar"]] = 4, -5.0
    flow = rtse.LoadFlow(read(net, tmp_path))
    net.trafo3w["tap_pos"], net.shunt["step"] = -4.0, 3
    pp.runpp(net, numba=False)
    assert agrees(flow.solve(taps={f"trafo3w.0_{side}": -4, "shunt.0": 3}), net)


def test_stored_angles_that_lead_to_the_low_voltage_solution(tmp_path):
    pp.runpp(net := networks.example_simple(), numba=False)
    network = read(net, tmp_path)
    network.node_va_deg[network.node_names.index("switch5")] = 0
    assert agrees(rtse.LoadFlow(network).solve(), net)


def measured(net):
    """With noisy readings of its own load flow in its measurement table."""
    pp.runpp(net, numba=False)
    rng, rows = np.random.default_rng(1), [("v", "bus", k, vm_pu, None) for k, vm_pu in net.res_bus["vm_pu"].items()]
    for table, sides in (("line", ["from", "to"]), ("trafo", ["hv", "lv"]), ("trafo3w", ["hv", "mv", "lv"])):
        for side in sides:
            for kind, column in (("p", f"p_{side}_mw"), ("q", f"q_{side}_mvar")):
                rows += [(kind, table, k, value, side) for k, value in net[f"res_{table}"][column].items()]
    for kind, table, k, value, side in (row for row in rows if abs(row[3]) > 1e-6):
        sigma = 0.004 if kind == "v" else 0.01 * abs(value) + 0.002
        pp.create_measurement(net, kind, table, value + sigma * rng.normal(), sigma, k, side=side)
    return net


@pytest.mark.parametrize("made", ["case39", "example_simple", "example_multivoltage"])
def test_its_own_estimate(tmp_path, made):
    from pandapower.estimation import estimate

    net = getattr(networks, made)()
    net.xward = net.xward.iloc[:0]
    network, snapshot = read(measured(net), tmp_path), rtse.read_snapshot(tmp_path / "net.json")
    assert estimate(net, init="results", tolerance=1e-8, maximum_iterations=50, zero_injection=None)["success"]
    estimator = rtse.Estimator(network, snapshot.points, zero_injection=False, keep_bad_data=True, pseudo=False)
    assert agrees(estimator.estimate(snapshot.values), net, "res_bus_est")


def test_angle_readings(tmp_path, command):
    file = shared("faults/files/angle-readings-refused/net.json")
    nodes = json.loads(command("estimate", file, file, "--json")[1])["nodes"]
    assert nodes["vm_pu"] == pytest.approx([1.02, 1.01625, 1.01423], abs=1e-5)
    assert nodes["va_deg"] == pytest.approx([0, -0.207, -0.324], abs=1e-3)

    net = networks.case9()
    net.ext_grid["va_degree"] = 30.0
    pp.runpp(net, numba=False)
    for bus, own in net.res_bus.iterrows():
        pp.create_measurement(net, "va", "bus", own["va_degree"], 0.01, bus)
        if bus != 4:  # whose magnitude comes from a current's phasor
            pp.create_measurement(net, "v", "bus", own["vm_pu"], np.nan if bus else 0.004, bus)
    line = net.res_line.loc[1]
    pp.create_measurement(net, "i", "line", line["i_from_ka"], 1e-4, 1, side="from")
    lag_deg = np.angle(line["p_from_mw"] + 1j * line["q_from_mvar"], deg=True)
    pp.create_measurement(net, "ia", "line", line["va_from_degree"] - lag_deg, 0.01, 1, side="from")
    network, snapshot = read(net, tmp_path), rtse.read_snapshot(tmp_path / "net.json")
    assert [point.kind for point in snapshot.points].count("v_phasor") == 9
    assert agrees(
        rtse.Estimator(network, snapshot.points, fixed_reference=True, pseudo=False).estimate(snapshot.values), net
    )
