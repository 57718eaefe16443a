"""The daemon's memory through Mosquitto: over a long run, and under ten times its rated load.

python -m benchmarks.stress soak|flood
"""

import argparse
import asyncio
import itertools
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from pathlib import Path

import msgspec

from benchmarks.field import Firehose
from rtse.site import LimitSettings, load_site
from rtse_sim.broker import free_port
from rtse_sim.field import Field
from rtse_sim.scenario import Event, Scenario
from rtse_sim.show import DEMO
from tests.sites import broker, demo_site, get, metrics, rtse_process, total, until

_ROUND_S = 20.0
_EVENTS = (
    Event(1, "bad_meter", "RTU1_line.t4-t5_PA", 1),
    Event(3.3, "fault", "line.s5-s6"),
    Event(7, "close", "line.tie", 4),
    Event(8, "open", "line.recloser", 2),
    Event(9.1, "fault", "line.n3-n4", type="LL", phases="ac"),
    Event(13, "dropout", "RTU4", 3),
)


def _frames(scan_s: float) -> Iterator[tuple[float, list[tuple[str, bytes]]]]:
    """Endless, each with when it is due."""
    scenario = Scenario(scan_s=scan_s, pmu_hz=1 / scan_s, load_step=0.002, frequency_offset_hz=0, event=_EVENTS)
    ticks = list(Field(load_site(DEMO / "site.toml"), scenario).ticks(0, _ROUND_S))
    for start_t in itertools.count(time.time() // 1 + 1, _ROUND_S):
        for tick in ticks:
            yield (
                start_t + tick.t,
                [(topic, msgspec.json.encode(p | {"t": start_t + p["t"]})) for topic, p in tick.frames],
            )


@asynccontextmanager
async def _daemon(more: str) -> AsyncIterator[tuple[Firehose, int]]:
    mqtt, http = free_port(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        site_file = demo_site(Path(folder), mqtt, http, more)
        async with (
            broker(mqtt, Path(folder), "allow_anonymous true\nmax_queued_messages 20000"),
            rtse_process("run", site_file, log=Path(folder, "log")),
        ):
            await until(lambda: get(http, "/readyz")[0] == 200)
            yield Firehose(mqtt), http


def _row(http: int, seconds: float) -> tuple[float, float]:
    samples = metrics(http)
    get(http, "/page/data/live?site=demo")
    names = "windows", "windows_skipped", "events", "alarms_raised", "frames"
    counts, resident_mb = (
        [total(samples, f"rtse_{name}_total") for name in names],
        samples["process_resident_memory_bytes",] / 1e6,
    )
    dropped = total(samples, "rtse_frames_total", "over_rate")
    print(
        "|",
        " | ".join(f"{n:.0f}" for n in (seconds, *counts, dropped, total(samples, "rtse_windows_total", "ok"))),
        f"| {resident_mb:.1f} |",
        flush=True,
    )
    return counts[0], resident_mb


async def soak(windows: int) -> None:
    more = "window = {seconds = 0.01, stale_s = 1, hold_s = 2}\nrecording = {max_mb = 20}"
    async with _daemon(more) as (hose, http):
        started, due_s, warm_mb = time.time(), 0.0, None
        for t, messages in _frames(0.05):
            await asyncio.sleep(t - time.time())
            hose.send(messages)
            if time.time() - started > due_s:
                done, resident_mb = await asyncio.to_thread(_row, http, due_s)
                warm_mb, due_s = warm_mb or (resident_mb if done > windows / 10 else None), due_s + 60
                if done >= windows:
                    break
    print(f"\nGrowth since the first tenth: {resident_mb / warm_mb - 1:.2%}")


async def flood(seconds: float) -> None:
    rate = 10 * LimitSettings().frames_per_s
    async with _daemon("") as (hose, http):
        started, sent, due_s = None, 0, 0.0
        for t, messages in _frames(0.05):
            await asyncio.sleep(t - time.time())
            started = started or t
            due = int(rate * min(max(t - started - 20, 0), seconds))  # after a round of warm-up
            payload = msgspec.json.encode({"t": t, "values": {"nothing": 1}})
            hose.send([*messages, *((f"rtse/demo/in/scada/junk{k % 30_000}", payload) for k in range(sent, due))])
            sent = due
            if t - started >= due_s:
                await asyncio.to_thread(_row, http, due_s)
                due_s += 20
            if t - started > seconds + 40:
                break
    print(f"\nSent {sent} junk frames, {rate:.0f} a second")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["soak", "flood"])
    kind = parser.parse_args().kind
    print("| Seconds | Windows | Skipped | Events | Alarms | Frames | Over the rate | Windows ok | Resident MB |")
    print("|" + "--:|" * 9)
    asyncio.run(soak(100_000) if kind == "soak" else flood(60))
