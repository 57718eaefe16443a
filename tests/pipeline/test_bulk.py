"""Frames taken in bulk give just what they give one by one, or a replay could differ from the daemon."""

import math
from unittest.mock import patch

import numpy as np
import pytest

from rtse.pipeline.intake import Intake
from rtse.quality.sags.trigger import traces_of
from rtse.site import load_site
from rtse.telemetry.commands import Command
from rtse_sim.field import Field
from rtse_sim.scenario import read_scenario
from rtse_sim.show import DEMO
from tests.sites import T0, entries_from, in_bulk


@pytest.fixture(scope="module")
def site():
    return load_site(DEMO / "site.toml")


@pytest.fixture(scope="module")
def entries(site):
    """The demo's sags, switchings and dead section, with frames that are late, repeated, retained and broken."""
    rng, found = np.random.default_rng(5), []
    for entry in entries_from(Field(site, read_scenario(DEMO / "scenario.toml")).ticks(T0, 50)):
        luck, delayed = rng.random(), entry._replace(received=entry.received + rng.exponential(0.03))
        found.append(delayed._replace(received=delayed.received + 1.5) if luck < 0.03 else delayed)
        if luck > 0.98:
            found.append(entry._replace(received=delayed.received + 0.001, retained=luck > 0.995))
        elif luck > 0.97:
            found.append(delayed._replace(payload=entry.payload[:-3]))
    return sorted(found)


def outcome_of(site, take):
    intake = Intake(site)
    volts = next(point.id for point in site.points if point.kind == "v")
    intake.commands.accept(Command(t=T0, id="c", by="desk", action="exclude", point=volts, reason="test"), T0, T0)
    windows = take(intake)
    captures = [
        (closed.capture.first_t, closed.settings, closed.changes, traces_of(closed.capture, site.voltmeters, 0.02))
        for closed in intake.closed_captures(math.inf)
    ]
    return {
        "windows": [
            (w.t, w.values, w.sigma_scale, w.renewed, w.timing, w.roll_call, w.clock_offset_s) for w in windows
        ],
        "captures": [(*own[:3], [(trace.meter, trace.t, trace.value) for trace in own[3]]) for own in captures],
        "ended": intake.trigger.ended,
        "frames": dict(intake.frames),
        "readings": {name: count for name, count in intake.aligner.readings.items() if count},
        "checkpoint": intake.checkpoint(),
    }


@pytest.mark.parametrize("at_once", [7, 500])
def test_bulk_and_single_frames_agree(site, entries, at_once):
    singly = outcome_of(site, lambda intake: [w for e in entries for w in intake.receive(*e[1:3], e[0], e[3])])
    with patch.object(Intake, "receive", autospec=True, side_effect=Intake.receive) as receive:
        together = outcome_of(site, lambda intake: in_bulk(intake, entries, at_once))
    assert receive.call_count < 0.7 * len(entries)
    assert len(singly["captures"]) >= 2
    assert singly["frames"]["pmu", "late"] > 10
    np.testing.assert_equal(together, singly)
