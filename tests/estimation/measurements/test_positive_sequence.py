"""Positive-sequence phasors on an unbalanced feeder, against the symmetrical components of OpenDSS's phases."""

from dataclasses import replace

import numpy as np
import pytest

import rtse
from tests.networks import bench

A = complex(-0.5, 3**0.5 / 2)
PLACES = [
    ("v_phasor", "bus.e2", "V"),
    ("v_phasor", "bus.w4", "pu"),
    ("i_phasor", "line.east:1", "A"),
    ("i_phasor", "bus.w4", "A"),
]


def test_they_fit_in_any_frame_and_one_phase_does_not_pass_for_them():
    network, grid, points = bench("substation.dss")
    points = [point for point in points if point.kind[1:] != "_phasor"]
    new = [rtse.Point(f"{kind} {at}", kind, at, "pos", unit=unit, source="pmu") for kind, at, unit in PLACES]
    phases = grid.measure([replace(point, phase=phase) for point in new for phase in "abc"]).values.reshape(-1, 3)
    values = np.append(grid.measure(points).values, phases @ [1, A, A * A] / 3 * np.exp(0.7j))
    estimator = rtse.Estimator(network, points + new)
    result = estimator.estimate(values)
    assert (result.status, result.chi2.value < 1e-6) == ("ok", True)
    assert (
        result.chi2.dof == rtse.Estimator(network, points).estimate(values[: len(points)]).chi2.dof + 2 * len(new) - 1
    )
    values[-2] = phases[-2, 0] * np.exp(0.7j)
    assert [bad.id for bad in estimator.estimate(values).bad_data] == [new[-2].id]


@pytest.mark.parametrize(
    ("kind", "at", "words"), [("v_phasor", "bus.w5", "has no phase '[abc]'"), ("p", "bus.e2", "not a phase")]
)
def test_they_are_phasors_of_three_phases(kind, at, words):
    with pytest.raises(rtse.InputError, match=words):
        rtse.Estimator(bench("substation.dss")[0], [rtse.Point("x", kind, at, "pos", unit="pu")])
