"""`rtse run` serves EPRI J1 through Mosquitto for a simulated day, with a wrong model.

python -m benchmarks.accuracy.wrong_model.day [--minutes N] [--step-minutes N] [--start-minute N]
"""

import argparse
import asyncio
import json
import math
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import aiomqtt
import msgspec
import numpy as np

from benchmarks.accuracy.wrong_model.day_field import DAY_MINUTES, NETWORK, DayField
from benchmarks.accuracy.wrong_model.pooling import mean
from benchmarks.accuracy.wrong_model.scores import USABLE, scored_nodes
from benchmarks.tables import Rows
from rtse.arrays import Bools, Complexes
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.truth.grid import device_of
from tests.networks import path_of
from tests.sites import broker, get, rtse_process, until

_TOPIC = "rtse/day"
_LONGEST_WINDOW_S = 300.0  # it allows for compiling kernels
_OF_METERS = ("normalized_residual", "gross_error", "topology_conflict")  # their subject may also be "others"


@dataclass
class DayReport:
    statuses: Counter[str] = field(default_factory=Counter)
    meter_alarms: Counter[str] = field(default_factory=Counter)  # raised, by type. Every meter is good
    other_alarms: Counter[str] = field(default_factory=Counter)
    covered: list[float] = field(default_factory=list)  # by usable window: the share of nodes within 1.96 sigmas
    far_off_windows: int = 0  # with a node off by both 0.01 pu and 5 sigmas

    @property
    def usable(self) -> float:
        return sum(self.statuses[status] for status in USABLE) / self.statuses.total()

    def add_state(self, state: dict[str, Any], truth: Complexes, nodes: Bools) -> None:
        self.statuses[state["status"]] += 1
        if state["status"] in USABLE:
            vm_pu, sigma_pu = (np.array(state["nodes"][key], float)[nodes] for key in ("vm_pu", "vm_sigma_pu"))
            error_pu = np.abs(vm_pu - np.abs(truth[nodes]))
            self.covered.append(float(np.mean(error_pu <= 1.96 * sigma_pu)))
            self.far_off_windows += bool(np.any((error_pu > 0.01) & (error_pu > 5 * sigma_pu)))


def _write_site(folder: Path, day_field: DayField, step_s: int, mqtt: int, http: int) -> Path:
    write_snapshot(folder / "points.csv", day_field.points)
    # The field's clock runs a day ahead of the host's, so no skew may count as one.
    window = f"seconds = {step_s}, widen_s = {step_s}, hold_s = {3 * step_s}, stale_s = {3 * step_s}, max_skew_s = 1e6"
    (folder / "site.toml").write_text(
        f"name = 'day'\nnetwork = {json.dumps(str(path_of(NETWORK)))}\npoints = 'points.csv'\ndata = 'data'\n"
        f"mqtt.port = {mqtt}\nhttp.port = {http}\nwindow = {{{window}}}\nrecording.enabled = false\n"
    )
    return folder / "site.toml"


async def _play(client: aiomqtt.Client, day_field: DayField, minutes: range) -> DayReport:
    """The daemon's clock follows the stamps, so each scan closes the window before it. Then its state is awaited."""
    report, step_s = DayReport(), 60 * minutes.step
    meters = {name for point in day_field.points for name in (point.id, device_of(point))}
    start_t = math.ceil(time.time() / step_s) * step_s

    async def state_at(end_t: float) -> dict[str, Any] | None:
        """The alarms of a window are sent before its state. None if the daemon went on to a later window."""
        async for message in client.messages:
            payload = msgspec.json.decode(message.payload)
            if message.topic.matches(f"{_TOPIC}/out/state"):
                if payload["t"] >= end_t:
                    return payload if payload["t"] == end_t else None
            elif payload["state"] == "raised":
                of_meter = payload["type"] in _OF_METERS or payload["subject"] in meters
                (report.meter_alarms if of_meter else report.other_alarms)[payload["type"]] += 1
        return None

    await client.subscribe([(f"{_TOPIC}/out/state", 0), (f"{_TOPIC}/out/alarms", 1)])
    earlier_truth = None
    for k, minute in enumerate([*minutes, minutes[-1] + minutes.step]):
        readings, truth = await asyncio.to_thread(day_field.at, minute)
        for device, values in readings.items():
            frame = {"t": start_t + (k + 0.5) * step_s, "values": values}
            await client.publish(f"{_TOPIC}/in/scada/{device}", msgspec.json.encode(frame))
        if earlier_truth is not None:
            try:
                state = await asyncio.wait_for(state_at(start_t + k * step_s), _LONGEST_WINDOW_S)
            except TimeoutError:
                raise TimeoutError(f"no state came for minute {minute - minutes.step}") from None
            report.add_state(
                state or {"status": "skipped"}, earlier_truth, scored_nodes(day_field.model, earlier_truth)
            )
        earlier_truth = truth
    return report


async def serve_day(
    minutes: int = DAY_MINUTES, step_minutes: int = 1, start_minute: int = 0, metering: str = "smart_60", seed: int = 1
) -> DayReport:
    day_field, mqtt, http = DayField(metering, seed), free_port(), free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site_file = _write_site(folder, day_field, 60 * step_minutes, mqtt, http)
        async with broker(mqtt, folder), rtse_process("run", site_file, log=folder / "log") as daemon:
            try:
                await until(lambda: daemon.returncode is not None or get(http, "/readyz")[0] == 200)
                if daemon.returncode is not None:
                    raise ChildProcessError("the daemon did not start")
                async with aiomqtt.Client(LOOPBACK, mqtt) as client:
                    return await _play(client, day_field, range(start_minute, start_minute + minutes, step_minutes))
            except Exception as error:  # the log is about to go with its folder
                error.add_note((folder / "log").read_text()[-3000:])
                raise


def day(minutes: int = DAY_MINUTES, step_minutes: int = 1, start_minute: int = 0) -> Rows:
    def listed(counts: Counter[str]) -> str:
        return ", ".join(f"{name} {count}" for name, count in counts.most_common()) or "none"

    yield "Figure", "Value"
    report = asyncio.run(serve_day(minutes, step_minutes, start_minute))
    yield "Windows", listed(report.statuses)
    yield "Usable", f"{report.usable:.2%}"
    yield "Alarms against a meter", listed(report.meter_alarms)
    yield "Other alarms", listed(report.other_alarms)
    yield "95% intervals cover", f"{mean(report.covered):.1%}"
    yield "In the worst window", f"{min(report.covered, default=math.nan):.1%}"
    yield "Windows with a node off by both 0.01 pu and 5 sigmas", report.far_off_windows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in (("--minutes", DAY_MINUTES), ("--step-minutes", 1), ("--start-minute", 0)):
        parser.add_argument(option, type=int, default=default)
    for figure, value in day(**vars(parser.parse_args())):
        print(f"{figure}: {value}")
