"""IEEE 1547 against EPRI's OpenDER."""

import numpy as np
import opender
import pytest

import rtse
from benchmarks.accuracy.few_meters import head_points
from rtse.flow.der_settings import DerSettings, read_der
from rtse.flow.inverters import Inverters
from rtse_sim.truth import open_grid
from tests.networks import network_of, noisy

OFF = {f"{mode}_MODE_ENABLE": False for mode in ("CONST_PF", "CONST_Q", "QV", "QP", "PV")}
A = {"NP_NORMAL_OP_CAT": "CAT_A", "NP_Q_MAX_ABS": 25e3}
A_CURVE = dict(
    zip([f"QV_CURVE_{key}" for key in ("V2", "V3", "V1", "V4", "Q1", "Q4")], (1, 1, 0.9, 1.1, 0.25, -0.25), strict=True)
)
STEEP = {"mode": "volt-var", "volt_var_v_pu": (0.98, 1, 1, 1.02)}
MODES = {
    "unity": ({}, {}),
    "absorbing": (
        {"power_factor": 0.92},
        {"CONST_PF_MODE_ENABLE": True, "CONST_PF": 0.92, "CONST_PF_EXCITATION": "ABS"},
    ),
    "injecting, A": (
        {"category": "A", "power_factor": 0.9, "absorbing": False},
        {**A, "CONST_PF_MODE_ENABLE": True, "CONST_PF": 0.9, "CONST_PF_EXCITATION": "INJ"},
    ),
    "constant Q": ({"mode": "constant-q", "q_pu": -0.4}, {"CONST_Q_MODE_ENABLE": True, "CONST_Q": -0.4}),
    "volt-var": ({"mode": "volt-var"}, {"QV_MODE_ENABLE": True}),
    "volt-var, A": ({"mode": "volt-var", "category": "A"}, {**A, **A_CURVE, "QV_MODE_ENABLE": True}),
    "volt-var, raised": ({"mode": "volt-var", "v_ref_pu": 1.02}, {"QV_MODE_ENABLE": True, "QV_VREF": 1.02}),
    "volt-var, steep": (
        STEEP,
        {
            **A_CURVE,
            "QV_CURVE_V1": 0.98,
            "QV_CURVE_V4": 1.02,
            "QV_CURVE_Q1": 0.44,
            "QV_CURVE_Q4": -0.44,
            "QV_MODE_ENABLE": True,
        },
    ),
    "volt-var, tapered": (
        {"mode": "volt-var", "less_q_at_low_p": True},
        {"QV_MODE_ENABLE": True, "NP_Q_CAPABILITY_LOW_P": "REDUCED"},
    ),
    "watt-var": ({"mode": "watt-var"}, {"QP_MODE_ENABLE": True}),
    "watt-var, A": ({"mode": "watt-var", "category": "A"}, {**A, "QP_MODE_ENABLE": True, "QP_CURVE_Q3_GEN": -0.25}),
    "volt-watt": ({"volt_watt": True}, {"PV_MODE_ENABLE": True}),
    "volt-watt and volt-var": (
        {"mode": "volt-var", "volt_watt": True},
        {"PV_MODE_ENABLE": True, "QV_MODE_ENABLE": True},
    ),
    "volt-watt and watt-var": (
        {"mode": "watt-var", "volt_watt": True},
        {"PV_MODE_ENABLE": True, "QP_MODE_ENABLE": True},
    ),
}
WEAK = """
new circuit.weak basekv=12.47 pu=1.04 mvasc3=200 mvasc1=200
new line.a bus1=sourcebus bus2=a r1=4 x1=6 r0=8 x0=14 c1=0 c0=0
new line.b bus1=a bus2=b r1=4 x1=6 r0=8 x0=14 c1=0 c0=0
new load.a bus1=a.1 phases=1 kv=7.2 kw=80 pf=0.95
new generator.one bus1=a kv=12.47 kva=1000 kw=600 pf=1 vmaxpu=2
new generator.two bus1=b kv=12.47 kva=1000 kw=950 pf=1 vmaxpu=2 conn=delta
new storage.three bus1=b.2 phases=1 kv=7.2 kva=100 kwrated=100 %idlingkw=0
set voltagebases=[12.47]
calcv
"""


def reference(settings, storage=False):
    """From a voltage and the available power to the output, in pu of the rating."""
    file = (opender.DERCommonFileFormatBESS if storage else opender.DERCommonFileFormat)()
    for key, value in (OFF | {"NP_Q_CAPABILITY_LOW_P": "SAME", "NP_Q_MAX_INJ": 44e3} | settings).items():
        setattr(file, key, value)
    file.NP_Q_CAPABILITY_BY_P_CURVE = None
    file.initialize_NP_Q_CAPABILTY_BY_P_CURVE()
    opender.DER.t_s = 10_000  # long enough for every response to settle

    def output(vm_pu, available_pu):
        unit = (opender.DER_BESS if storage else opender.DER_PV)(file)
        unit.update_der_input(v_pu=float(vm_pu), f=60, **{"p_dem_pu" if storage else "p_dc_pu": float(available_pu)})
        return complex(*unit.run()) / 1e5

    return output


@pytest.fixture
def weak(tmp_path):
    (tmp_path / "weak.dss").write_text(WEAK)
    return tmp_path / "weak.dss"


@pytest.mark.parametrize("mode", MODES)
def test_the_whole_curve(mode):
    ours, theirs = MODES[mode]
    inverters, expected = (
        Inverters(network_of("demo"), [DerSettings(element="pvsystem.solar", **ours)]),
        reference(theirs),
    )
    for vm_pu in np.linspace(0.885, 1.099, 23):
        for available_pu in (0.03, 0.1, 0.45, 0.7, 0.93, 1.0):
            found = inverters.output_pu(np.array([vm_pu]), 0.9 * np.array([available_pu]))[0] / 0.9
            assert found == pytest.approx(expected(vm_pu, available_pu), abs=2e-3)


def test_storage_mirrors_watt_var(weak):
    inverters = Inverters(rtse.load_network(weak), [DerSettings(element="storage.three", mode="watt-var")])
    expected = reference({"QP_MODE_ENABLE": True, "NP_BESS_CAPACITY": 1e12}, storage=True)
    for power_pu in np.linspace(-1, 1, 21):
        assert 10 * inverters.output_pu(np.ones(1), np.array([power_pu / 10]))[0] == pytest.approx(
            expected(1, power_pu), abs=2e-3
        )


@pytest.mark.parametrize("mode", MODES)
def test_on_a_weak_feeder(mode, weak):
    """OpenDSS gives the voltages at our outputs, and at those OpenDER must give the same outputs."""
    ours, theirs = MODES[mode]
    result = rtse.LoadFlow(rtse.load_network(weak), der=[{"element": "generator.*", **ours}]).solve(generation=0.7)
    grid, expected = open_grid(weak), reference(theirs)
    for unit in result.der[:2]:
        grid._engine.Text.Command = f"edit {unit['element']} kw={unit['p_kw']} kvar={unit['q_kvar']}"
    grid.solve()
    a, b = (np.array([grid.voltages()[f"{bus}.{k}"] for k in (1, 2, 3)]) for bus in "ab")
    voltages = np.abs(a).mean(), np.abs(b - np.roll(b, 1)).mean() / 3**0.5
    for unit, vm_pu, available_pu in zip(result.der, voltages, (0.42, 0.665), strict=False):
        assert unit["vm_pu"] == pytest.approx(vm_pu, abs=1e-6)
        if unit["state"] != "tripped":
            assert complex(unit["p_kw"], unit["q_kvar"]) / 1000 == pytest.approx(
                expected(vm_pu, available_pu), abs=2e-3
            )
    assert result.der[0]["state"] == "on"


def test_only_the_unit_that_must_stop_does(weak):
    result = rtse.LoadFlow(
        rtse.load_network(weak), der=[{"element": "generator.*", "mode": "constant-q", "q_pu": 0.2}]
    ).solve()
    assert [(unit["state"], round(unit["p_kw"])) for unit in result.der[:2]] == [("on", 600), ("tripped", 0)]
    assert "1 DER stopped" in result.warnings[0]


def test_many_steep_curves_settle(tmp_path):
    network, rng = network_of("ieee123"), np.random.default_rng(0)
    nodes = rng.choice(
        [name for name in network.node_names if name.partition(".")[0].isdigit() and name[:3] != "610"], 60, False
    )
    units = [f"new generator.g{k} bus1={node} phases=1 kv=2.4 kva=150 kw=40" for k, node in enumerate(nodes)]
    (tmp_path / "a.dss").write_text("\n".join([f'redirect "{network.file}"', *units]))
    result = rtse.LoadFlow(
        rtse.load_network(tmp_path / "a.dss"), der=[{"element": "*", **STEEP}], controls=False
    ).solve()
    vm_pu, q_kvar = (np.array([unit[key] for unit in result.der]) for key in ("vm_pu", "q_kvar"))
    np.testing.assert_allclose(q_kvar, 150 * np.interp(vm_pu, [0.98, 1.02], [0.44, -0.44]), atol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'mode = "volt-var"\nvolt_var_v_pu = [0.92, 0.96, 1.02, 1.08]',
            "corner 2 of volt_var_v_pu is 0.96. .* 0.97 to 1",
        ),
        ('mode = "volt-var"\ncategory = "A"\nvolt_var_v_pu = [0.9, 1, 1.01, 1.1]', "Category A allows only 1"),
        ('mode = "constant-q"\ncategory = "A"\nq_pu = -0.3', "q_pu is -0.3. .* -0.25 to 0.44"),
        ("power_factor = 0.85", "power_factor is 0.85"),
        ("power_factor = nan", "power_factor is nan"),
        ("volt_watt = true\nvolt_watt_v_pu = [1.04, 1.1]", "corner 1 of volt_watt_v_pu"),
        ('mode = "watt-var"\nwatt_var_p_pu = [0.2, 0.9, 1]', "corner 2 of watt_var_p_pu"),
        ("q_pu = 0.1", 'no effect. Set mode = "constant-q"'),
        ('mode = "voltvar"', r"der.toml:3: .* Use constant-pf"),
        ("rated_kw = 2000", "rated 900 kVA"),
        ("available_kw = -5", "cannot charge"),
        ('[[der]]\nelement = "pvsystem.solr"', "Did you mean 'pvsystem.solar'"),
    ],
)
def test_an_impossible_setting_is_named(text, message, tmp_path):
    (tmp_path / "der.toml").write_text(f'[[der]]\nelement = "pvsystem.solar"\n{text}')
    with pytest.raises(rtse.InputError, match=message):
        rtse.LoadFlow(network_of("demo"), der=read_der(tmp_path / "der.toml"))


@pytest.mark.parametrize("ours", [{"mode": "volt-var"}, STEEP, {"power_factor": 0.9}])
def test_the_estimator_guesses_unmetered_der_by_their_curves(ours, weak):
    network, grid, der = rtse.load_network(weak), open_grid(weak), [{"element": "generator.*", **ours}]
    for unit in rtse.LoadFlow(network, der=der).solve(generation=0.9).der[:2]:
        grid._engine.Text.Command = f"edit {unit['element']} kw={unit['p_kw']} kvar={unit['q_kvar']}"
    grid.solve()
    points = [point for point in head_points(network, [], 0.002) if point.kind != "q"]
    truth, rng = np.abs([grid.voltages()[name] for name in network.node_names]), np.random.default_rng(0)
    told, untold = rtse.Estimator(network, points, der=der), rtse.Estimator(network, points)
    for values in (noisy(grid, points, rng) for _ in range(3)):
        result, plain = told.estimate(values), untold.estimate(values)
        assert (result.status, "generator.two" in result.pseudo_measurements) == ("ok", True)
        assert np.abs(result.vm_pu - truth).max() < min(0.012, np.abs(plain.vm_pu - truth).max() / 3)
        assert (np.abs(result.vm_pu - truth) < 3 * result.vm_sigma_pu).all()
