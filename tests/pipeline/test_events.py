"""Sags in the daemon's pipeline, with no broker and no clock; and once through a real broker."""

import json
import signal
import warnings

import aiomqtt
import msgspec
import numpy as np
import pytest

import rtse
from rtse.pipeline.events import EventStage
from rtse.pipeline.intake import Intake
from rtse.pipeline.steady_state import SteadyStateStage
from rtse.quality.sags.store import EventStore
from rtse.site import Site, SiteSettings, load_site
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.field import Field
from rtse_sim.scenario import Event, Scenario
from rtse_sim.show import DEMO
from rtse_sim.truth import open_grid
from tests.faults import DEMO_METERS, during, pq_points
from tests.networks import network_of, path_of
from tests.records import Reclosing
from tests.sites import T0, broker, demo_site, listening, metrics, rtse_process, run_rtse, until

BUSES, STEP_S = DEMO_METERS.split(), 1 / 120


class Daemon:
    def __init__(self, site):
        self.intake, self.steady_state, self.event_stage = Intake(site), SteadyStateStage(site), EventStage(site)
        self.outcomes, self.events = [], []

    def hear(self, frames, estimating=False):
        """Each is its arrival time, topic and payload."""
        frames = sorted(frames, key=lambda frame: frame[0])
        for received, topic, payload in [*frames, (frames[-1][0] + 3, "rtse/demo/in/pq/end", {"t": 0, "values": {}})]:
            for window in self.intake.receive(topic, msgspec.json.encode(payload), received):
                if estimating:
                    self.outcomes.append(self.steady_state.process(window))
                    self.event_stage.note(self.outcomes[-1])
            for closed in self.intake.closed_captures(received):
                self.events += [json.loads(message.payload) for message in self.event_stage.process(closed)]
        while self.intake.trigger.ended:
            messages = self.event_stage.end(*self.intake.trigger.ended.pop())
            self.events += [json.loads(message.payload) for message in messages]
        return self.events


@pytest.fixture(scope="module")
def levels():
    """What the meters read, by bus and phase: normally, in a fault, and with the north branch cut off."""
    network, grid = network_of("demo"), open_grid(path_of("demo"))
    points = pq_points(network, DEMO_METERS, "v")
    normal, (faulted, truth) = grid.measure(points).values, during(network, grid, points, "n3-n4", "LG", "a", 1.0)
    grid.switch("line.recloser", False)
    grid.solve()
    return *(v.real.reshape(-1, 3) for v in (normal, faulted, grid.measure(points).values)), np.abs(truth)


@pytest.fixture
def daemon(tmp_path):
    network = network_of("demo")
    points = (*pq_points(network, DEMO_METERS, "v"), rtse.Point("R", "status", "line.recloser"))
    return Daemon(Site(SiteSettings("demo", "-", "-"), path_of("demo"), network, points, tmp_path / "events"))


def frame(k, at_s, read, delay_s=0.01, **more):
    values = {f"{BUSES[k]}_{phase}": value for phase, value in zip("abc", np.asarray(read).T.tolist(), strict=True)}
    return T0 + at_s + delay_s, f"rtse/demo/in/pq/{BUSES[k]}", {"t": T0 + at_s, "values": values, **more}


def stream(spans, step_s=STEP_S, delay_s=lambda k: 0.01, clock_s=lambda k: 0):
    """`spans` are durations, each with its levels."""
    samples = [level for duration_s, level in spans for _ in range(round(duration_s / step_s))]
    return [
        frame(k, n * step_s + clock_s(k), level[k], delay_s(k) - clock_s(k))
        for n, level in enumerate(samples)
        for k in range(len(BUSES))
    ]


def assert_located(event, levels, status="ok"):
    assert (event["status"], event["fault"]["type"], event["fault"]["phases"]) == (status, "LG", "a")
    assert "line.n3-n4" in [candidate["element"] for candidate in event["fault"]["candidates"][:2]]
    assert np.abs(event["nodes"]["vm_pu"] - levels[3]).mean() < 0.005


@pytest.mark.parametrize(
    "form", ["samples", "stragglers", "shuffled", "offset", "slow", "batches", "reports", "snapshot"]
)
def test_one_event_however_it_is_sent(daemon, levels, form):
    normal, faulted = levels[:2]
    spans, duration_s = [(0.3, normal), (0.1, faulted), (0.3, normal)], 0.1
    rng, meters = np.random.default_rng(1), range(len(BUSES))
    batch = np.repeat([normal, faulted, normal], [36, 12, 36], axis=0)
    frames = {
        "samples": lambda: stream(spans),
        "stragglers": lambda: stream(spans, delay_s=lambda k: 0.25 * k),
        "shuffled": lambda: stream(spans, delay_s=lambda k: rng.uniform(0, 0.5)) * 2,
        "offset": lambda: stream(spans, clock_s=lambda k: STEP_S * k / 8),
        "slow": lambda: stream([(2, normal), (2, faulted), (2, normal)], 1.0),
        "batches": lambda: [frame(k, 0, batch[:, k], 0.8, step_s=STEP_S) for k in meters],
        "reports": lambda: [frame(k, 0.3 + 0.001 * k, faulted[k], 0.2 * k, duration_s=0.1) for k in meters],
        "snapshot": lambda: [frame(k, 0.3, faulted[k]) for k in meters],
    }[form]()
    (event,) = daemon.hear(frames)
    assert_located(event, levels)
    assert event["duration_s"] == {"slow": 2, "snapshot": None}.get(form, pytest.approx(duration_s, abs=0.01))
    assert len(list(EventStore(daemon.event_stage._site.store_file).events(0, 2e9))) == 1


def test_a_straggler_past_the_wait_makes_no_second_event(daemon, levels):
    spans = [(0.3, levels[0]), (0.1, levels[1]), (0.3, levels[0])]
    (event,) = daemon.hear(stream(spans, delay_s=lambda k: 4 * (k == 2)))
    assert_located(event, levels)
    assert (event["missing"], daemon.intake.trigger.late) == (["t7_a", "t7_b", "t7_c"], 12)


def test_a_slow_meter_does_not_stretch_the_event(daemon, levels):
    spans = [(1, levels[0]), (0.1, levels[1]), (2, levels[0])]
    frames = [sent for sent in stream(spans) if not sent[1].endswith("n6") or sent[2]["t"] % 1 == 0]
    (event,) = daemon.hear(frames)
    assert_located(event, levels)
    assert (event["duration_s"], event["missing"]) == (pytest.approx(0.1, abs=1e-3), [])


def test_hysteresis_and_reclosing(daemon, levels):
    normal, faulted = levels[:2]
    hovering = [(0.05, np.where(np.arange(8)[:, None] == 4, [level, 1, 1], normal)) for level in (0.89, 0.91) * 3]
    events = daemon.hear(
        stream([(0.1, normal), (0.1, faulted), (0.5, normal), (0.2, faulted), (5, normal), *hovering, (0.1, normal)])
    )
    assert [event["duration_s"] for event in events] == pytest.approx([0.1, 0.2, 0.3], abs=1e-3)


@pytest.mark.parametrize(("wrong", "status"), [({2}, "ok"), ({1, 2, 3, 4}, "time_disagreement")])
@pytest.mark.parametrize("error_s", [0.3, -3600])
def test_clocks_that_disagree(daemon, levels, wrong, status, error_s):
    spans = [(0.5, levels[0]), (0.1, levels[1]), (0.5, levels[0])]
    (event,) = daemon.hear(stream(spans, clock_s=lambda k: error_s * (k in wrong)))
    assert event["status"] == status
    if status == "ok":
        assert_located(event, levels)
        assert event["out_of_time"] == ["pq/t7"]
    else:
        assert set(event["nodes"]["vm_pu"]) == {None}


def status(at_s, closed):
    return T0 + at_s + 0.01, "rtse/demo/in/scada/rtu", {"t": T0 + at_s, "values": {"R": closed}}


def test_a_fault_that_trips_its_recloser_is_estimated_as_it_was_before(daemon, levels):
    normal, faulted, cut_off, _ = levels
    frames = stream([(0.2, normal), (0.1, faulted), (8, cut_off)], 1 / 30)
    (event,) = daemon.hear([status(0, 1), *frames, status(0.35, 0)])
    assert_located(event, levels)
    assert (event["category"], event["open"]) == ("instantaneous sag", ["line.tie"])


def test_an_interruption_is_counted_once_it_proves_short(daemon, levels, command):
    frames = stream([(1, levels[0]), (12, levels[2]), (1, levels[0])], 0.25)
    (event,) = daemon.hear([status(0, 1), *frames, status(1.6, 0), status(13.5, 1)])
    assert (event["category"], event["ongoing"], event["open"]) == ("interruption", True, ["line.recloser", "line.tie"])
    nodes = json.loads(command("sarfi", daemon.event_stage._site.store_file, "--json")[1])["nodes"]
    counts = dict(zip(nodes["name"], nodes["sarfi_10"], strict=True))
    assert (counts["n5.2"], counts["t8.2"]) == (1, 0)
    assert "load.school" in event["itic"]["below"]


@pytest.mark.parametrize("told_s", [0.9, 1.0, 1.3])
def test_a_reclosing_cuts_off_the_same_loads_whenever_it_is_told(daemon, levels, told_s):
    frames = stream([(1, levels[0]), (1, levels[2]), (1, levels[0])], 0.25)
    (event,) = daemon.hear([status(-5, 1), *frames, status(told_s, 0), status(told_s + 1, 1)])
    assert (event["category"], event["status"]) == ("momentary interruption", "ok")
    assert {name[5:9] for name in event["itic"]["below"]} == {"farm", "hill", "scho", "dair"}


def test_a_lasting_undervoltage_is_one_event_and_hides_no_fault(daemon, levels):
    low, faulted = levels[0] * 0.87, levels[1] * 0.87
    events = daemon.hear(stream([(1, levels[0]), (80, low), (1, faulted), (5, low)], 0.5))
    assert [event["category"] for event in events] == ["undervoltage", "momentary sag"]


def test_a_fault_while_one_meter_stays_low_is_an_event_of_its_own(daemon, levels):
    low = np.where(np.arange(8)[:, None] == 7, 0.87, 1)
    spans = [(1, levels[0]), (4, levels[0] * low), (0.1, levels[1] * low), (4, levels[0] * low), (1, levels[0])]
    long, short = daemon.hear(stream(spans, 0.05))
    assert (long["category"], long["residual_pu"] > 0.85) == ("temporary sag", True)
    assert short["duration_s"] == pytest.approx(0.1, abs=1e-3)
    assert_located(short, levels, "bad_data")


def test_a_meter_that_is_dead_from_the_start_gives_no_event(daemon, levels):
    assert daemon.hear(stream([(1, levels[2]), (1, levels[0])], 0.25)) == []


def test_a_store_that_cannot_be_written_costs_no_event(daemon, levels):
    path, spans = daemon.event_stage._site.store_file, [(0.1, levels[0]), (0.1, levels[1]), (0.1, levels[0])]
    path.mkdir()
    assert len(daemon.hear(stream(spans))) == daemon.event_stage.store_failures == 1
    path.rmdir()
    daemon.hear(stream(spans, clock_s=lambda k: 9, delay_s=lambda k: 9))
    assert len(list(EventStore(path).events(0, 2e9))) == 2


def test_faulted_samples_stay_out_of_the_state():
    site = load_site(DEMO / "site.toml")
    faults = [Event(at_s, "fault", "line.s2-s3", for_s, ohms=1.5) for at_s, for_s in ((2.95, 0.7), (8.5, 0.04))]
    ticks = list(Field(site, Scenario(event=tuple(faults), load_step=0)).ticks(T0, 12))
    daemon = Daemon(Site(site.settings, site.network_file, site.network, site.points))
    events = daemon.hear([(tick.t + 0.01, *sent) for tick in ticks for sent in tick.frames], estimating=True)
    assert [event["fault"]["candidates"][0]["element"] for event in events] == ["line.s2-s3"] * 2
    truth = np.abs([ticks[0].truth[name] for name in site.network.node_names])
    for outcome in daemon.outcomes[:12]:
        assert np.abs(outcome.result.vm_pu - truth).max() < 0.005
        assert len(outcome.result.bad_data) <= 1
    assert daemon.intake.aligner.readings["during_event"] > 200


SCENARIO = """
event = [
  {at_s = 1, action = "close", target = "line.tie"},
  {at_s = 2, action = "open", target = "line.recloser"},
  {at_s = 2.4, action = "fault", target = "line.n3-n4", type = "LL", phases = "bc", ohms = 1.5},
]
"""


async def test_a_fault_after_a_switching_through_a_broker(tmp_path):
    mqtt, http = free_port(), free_port()
    site_file = demo_site(tmp_path, mqtt, http)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/demo") as heard,
        rtse_process("run", site_file, log=tmp_path / "log") as daemon,
    ):
        await until(lambda: heard["status"])
        simulate = "simulate", "run", site_file, "--scenario", tmp_path / "scenario.toml", "--duration", 9
        async with rtse_process(*simulate, log=tmp_path / "field") as field:
            assert await field.wait() == 0
        await until(lambda: heard["events"])
        samples = metrics(http)
        daemon.send_signal(signal.SIGKILL)

    (event,) = heard["events"]
    network, grid = network_of("demo"), open_grid(path_of("demo"))
    grid.switch("line.tie", True), grid.switch("line.recloser", False), grid.solve()
    truth = np.abs(during(network, grid, [], "n3-n4", "LL", "bc", 1.5)[1])
    assert (event["status"], event["open"], event["category"]) == ("ok", ["line.recloser"], "instantaneous sag")
    assert (event["fault"]["type"], event["fault"]["candidates"][0]["element"]) == ("LL", "line.n3-n4")
    np.testing.assert_allclose(event["nodes"]["vm_pu"], truth, atol=0.02)
    assert samples["rtse_events_total", "sag", "demo", "ok"] == 1
    counts = json.loads(run_rtse("sarfi", site_file, "--threshold", 60, "--json").stdout)["nodes"]["sarfi_60"]
    assert counts == [int(vm_pu < 0.6) for vm_pu in event["nodes"]["vm_pu"]]


@pytest.mark.parametrize("seed", range(6))
def test_any_mixture_of_frames_gives_sound_events(daemon, levels, seed):
    rng, frames = np.random.default_rng(seed), []
    for received_s in np.cumsum(rng.choice([0, 0.008, 0.3, 6], 250, p=[0.5, 0.35, 0.12, 0.03])).tolist():
        k, form = rng.integers(len(BUSES)), rng.choice(3, p=[0.7, 0.15, 0.15])
        read = np.array(
            [levels[j][k] for j in rng.choice(3, rng.integers(1, 5) if form == 1 else 1, p=[0.6, 0.3, 0.1])]
        )
        read = (read * rng.choice([1, 0, -1, 1.3, 1e90], p=[0.8, 0.05, 0.05, 0.05, 0.05])).astype(object)
        read[rng.random(read.shape) < 0.1] = None
        error_s = float(rng.choice([0, -0.2, 0.5, -1e4, 3e7], p=[0.8, 0.08, 0.08, 0.02, 0.02]))
        more = (
            {},
            {"step_s": float(rng.choice([1e-4, 0.01, 900]))},
            {"duration_s": float(rng.choice([1e-4, 0.1, 70]))},
        )
        frames.append(frame(k, received_s + error_s, read if form == 1 else read[0], -error_s, **more[form]))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        events = daemon.hear(frames)
    assert events
    for event in events:
        assert event["meters"]
        assert event["duration_s"] is None or event["duration_s"] > 0
        assert (event["fault"]["type"] is None) == (event["status"] not in ("ok", "bad_data", "partial"))


def streamed(daemon, seed, batched):
    """A reclosing behind the recloser, as its two meters and one upstream send it, each by a clock of its own."""
    case, frames = Reclosing(seed), []
    upstream = [(s, np.where(np.asarray(level) < 0.1, 1, (1 + np.asarray(level)) / 2)) for s, level in case.spans]
    step_s, size = 0.5 / case.hz, 25 if batched else 1
    for k, spans in ((1, upstream), (3, None), (4, None)):
        read = case.rms(spans)
        for n in range(0, len(read), size):
            at_s, more = n * step_s + 0.001 * (k - 3), {"step_s": step_s} if batched else {}
            frames.append(frame(k, at_s, read[n : n + size] if batched else read[n], size * step_s, **more))
    return case.errors_in_cycles(daemon.hear(frames))


@pytest.mark.parametrize("seed", [0, 5, 7])
def test_seeded_interruptions(daemon, seed):
    assert max(streamed(daemon, seed, batched=seed > 1)) < 1


@pytest.mark.parametrize("dead_s", [5, 20])
def test_the_interruption_after_a_fault_is_published_when_it_ends(daemon, levels, dead_s):
    normal, faulted, cut_off, _ = levels
    frames = stream([(0.2, normal), (0.2, faulted), (dead_s, cut_off), (0.2, normal)], 0.1)
    sag, trip = daemon.hear(frames)
    assert_located(sag, levels)
    assert (trip["category"], trip["duration_s"]) == ("temporary interruption", pytest.approx(dead_s))
    assert "opening of line.recloser" in trip["warnings"][-1]
    assert {name[5:9] for name in trip["itic"]["below"]} == {"farm", "hill", "scho", "dair"}
    stored = EventStore(daemon.event_stage._site.store_file).newest("demo", 2e9)[0][0]
    assert (stored["category"], stored["duration_s"]) == (trip["category"], pytest.approx(dead_s))


def test_each_shot_of_a_recloser_cuts_off_the_same_loads(daemon, levels):
    normal, faulted, cut_off, _ = levels
    frames = stream([(0.2, normal), *[(0.2, faulted), (2.5, cut_off)] * 2, (0.2, normal)], 0.1)
    events = daemon.hear([status(-5, 1), *frames, status(0.5, 0), status(5.8, 1)])
    assert [event["duration_s"] for event in events] == pytest.approx([0.2, 2.5] * 2)
    assert [len(event["itic"]["below"]) for event in events[1::2]] == [7, 7]
