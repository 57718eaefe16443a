"""One kind of meter at a time: its value against a load flow, and its Jacobian against finite differences."""

import numpy as np
import pytest

import rtse
from rtse.estimation.measurements.kernels import CURVATURE
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.options import Options
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from tests.networks import bench, network_of

METERS = [
    *(("substation.dss", kind, at, phase, unit) for kind, unit in (("v", "kV"), ("v_phasor", "V"), ("v", "pu"))
      for at, phase in (("bus.w4", "a"), ("bus.e2", "bc"), ("line.east:2", "c"), ("bus.w5", ""))),
    *(("substation.dss", kind, at, phase, unit) for kind, unit in (("i", "A"), ("i_phasor", "kA"))
      for at, phase in (("line.east:1", "a"), ("line.s23:2", "b"), ("load.shop:1", ""), ("bus.w1", "c"))),
    *(("substation.dss", kind, at, phase, unit) for kind, unit in (("p", "kW"), ("q", "Mvar"))
      for at, phase in (("line.far:2", "b"), ("line.far:1", ""), ("line.recloser:1", "a"), ("load.mill:1", ""),
                        ("bus.w4", "a"), ("bus.e2", ""), ("transformer.main:1", ""), ("transformer.reg:2", "a"),
                        ("vsource.source:1", "c"), ("pvsystem.roof:1", ""))),
    ("substation.dss", "q", "capacitor.bank:1", "", "kvar"),
    ("four-wire.dss", "i", "line.a:1", "4", "A"),
    ("four-wire.dss", "v", "bus.p2", "4", "V"),
    ("four-wire.dss", "p", "load.h3:1", "", "W"),
    ("windings.dss", "v", "bus.home", "ab", "V"),
    ("windings.dss", "p", "transformer.can:3", "", "kW"),
    ("windings.dss", "q", "autotrans.auto:2", "", "kvar"),
    *(("traps.m", kind, at, "", unit) for kind, unit in (("p", "MW"), ("q", "pu"), ("i", "A"), ("i_phasor", "pu"))
      for at in ("branch.6:1", "branch.6:2", "branch.3:1", "bus.20", "load.41:1")),
    ("traps.m", "v", "bus.41", "", "kV"),
    ("traps.m", "v_phasor", "bus.500", "", "V"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "kind", "at", "phase", "unit"), METERS)
def test_a_true_reading_fits_and_a_false_one_does_not(name, kind, at, phase, unit):
    network, grid, points = bench(name)
    points.append(rtse.Point("tried", kind, at, phase, unit=unit))
    exact, estimator = grid.measure(points), rtse.Estimator(network, points)
    assert estimator.estimate(exact.values).chi2.value < 1e-6
    values = exact.values.copy()
    values[-1] += 60 * exact.sigma[-1] * np.exp(1j * np.angle(values[-1]))
    assert "tried" in [name for bad in estimator.estimate(values).bad_data for name in (bad.id, *bad.alternatives)]


@pytest.mark.parametrize(("name", "kind", "at", "phase", "unit"), METERS)
def test_jacobian(name, kind, at, phase, unit):
    network, rng = network_of(name), np.random.default_rng(0)
    meters = Meters(network, [rtse.Point("tried", kind, at, phase, unit=unit)], np.inf)
    model = MeasurementModel(meters, Topology(network), Options(keep_bad_data=True))
    readings = model.readings(np.array([0.6 + 0.8j]), np.ones(1))
    state = cold_state(model.topology)
    state += 0.01 * rng.normal(size=2 * state.size).view(complex)
    jacobian = model.matrix(model.jacobian(model.evaluate(state, readings)[1]), model.metered.stop).toarray()
    for row in np.flatnonzero(meters.kind != CURVATURE):
        steps = 1e-7 * np.eye(2 * state.size).view(complex)
        ahead, behind = ([model.evaluate(state + way * s, readings)[0][row] for s in steps] for way in (1, -1))
        expected = np.subtract(ahead, behind) / 2e-7
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose(jacobian[row], expected, atol=1e-6 * np.abs(expected).max())
