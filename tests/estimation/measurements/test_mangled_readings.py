"""Whatever the readings, an estimate ends in a result that JSON can hold, with no numerical warning on the way."""

import json
import warnings

import numpy as np
import pytest

import rtse
from tests.networks import bench, noisy

OPTIONS = [
    {},
    {"method": "lav"},
    {"method": "two-stage"},
    {"pseudo": False},
    {"keep_bad_data": True},
    {"bounds": ["angles", "loads", "der"]},
    {"fixed_reference": True, "zero_injection": False},
]


def mangled(values, is_phasor, rng):
    values = values.copy()
    values[rng.random(values.size) < rng.choice([0, 0.05, 0.3, 0.9])] = np.nan
    for k in rng.choice(values.size, rng.integers(6), p=(1 + 9 * is_phasor) / (1 + 9 * is_phasor).sum()):
        values[k] *= rng.choice([0, -1, 1.3, 1e3, 1j if is_phasor[k] else 0.5])
    return values


@pytest.mark.parametrize(
    ("seed", "name"), list(enumerate(["demo", "substation.dss", "four-wire.dss", "traps.m", "case14"]))
)
def test_mangled_readings_give_a_result(seed, name):
    network, grid, points = bench(name)
    rng, is_phasor = np.random.default_rng(seed), np.array([point.kind.endswith("phasor") for point in points])
    for options in OPTIONS:
        estimator = rtse.Estimator(network, points, **options)
        for _ in range(3):
            values = mangled(noisy(grid, points, rng), is_phasor, rng)
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                result = estimator.estimate(values)
                state = json.loads(json.dumps(result.to_dict(), allow_nan=False))
                json.dumps(result.observability().to_dict(), allow_nan=False)
            unknown = None in state["nodes"]["va_deg"]
            assert unknown == (state["status"] not in ("ok", "bad_data"))
