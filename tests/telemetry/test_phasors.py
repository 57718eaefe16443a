import numpy as np
import pytest

from rtse.telemetry.phasors import PhasorReducer


@pytest.mark.parametrize("instants", [2, 3, 10, 31])
def test_each_point_gets_the_medians_of_its_magnitudes_and_angles(instants):
    random = np.random.default_rng(instants)
    size = random.normal(1, 0.1, (instants, 6)).round(1)  # with ties
    angle = np.pi + random.normal(0, 0.1, size.shape)  # on both sides of the cut
    t, point = np.repeat(np.arange(instants) / 60, 6), np.tile(np.arange(6), instants)
    readings = np.zeros(6, complex)
    PhasorReducer(np.ones(6, bool), True).reduce(t, point, (size * np.exp(1j * angle)).ravel(), readings)
    np.testing.assert_allclose(readings, np.median(size, axis=0) * np.exp(1j * np.median(angle, axis=0)))


def test_a_stream_off_nominal_frequency_is_turned_back_to_its_first_instant():
    first = np.exp(1j * np.array([0.0, -2.1, 2.1, 3.1]))
    t, point = np.repeat(np.arange(20) / 20, 4), np.tile(np.arange(4), 20)
    reducer, readings = PhasorReducer(np.ones(4, bool), False), np.zeros(4, complex)
    reducer.reduce(t, point, first[point] * np.exp(-5j * t), readings)
    np.testing.assert_allclose(readings, first)
    assert reducer.slip_rad_s == pytest.approx(-5)
