"""From a record's waveforms to half-cycle RMS voltages (IEC 61000-4-30), and from those to traces."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.errors import bad_input, suggest
from rtse.network.model import Network
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.meters import Voltmeters
from rtse.telemetry.codecs.comtrade import Channel, Record

_PHASES = {
    **{name: phase for names in ("abc", "123", "rst") for name, phase in zip(names, "abc", strict=True)},
    "ab": "ab",
    "bc": "bc",
    "ca": "ca",
    "12": "ab",
    "23": "bc",
    "31": "ca",
}
_IN_A_NAME = re.compile(r"(?i)(?<![a-z0-9])[uv][_ -]?(?:(ab|bc|ca|[abc])|l?(12|23|31|[123])(?!\d))[nge]?(?![a-z])")
_FEWEST_SAMPLES = 4  # a cycle
_MOST_HALF_CYCLES = 1_000_000  # over two hours: bounds the memory if a record's times are wrong
_LEAST_V = 1.0  # at the recorder's terminals


class HalfCycles(NamedTuple):
    """One entry for each cycle-long window, stamped at its end. NaN where samples are missing."""

    t: Floats
    voltage_v: Complexes  # the RMS value, at the angle of the fundamental against the clock's whole seconds
    purity: Floats  # the fundamental's share of it


def half_cycles(record: Record, channel: Channel, frequency_hz: float) -> HalfCycles:
    t_s, v = record.t_s + channel.skew_s, channel.primary_v
    count = min(math.floor((record.t_s[-1] - record.t_s[0]) * 2 * frequency_hz + 1e-6), _MOST_HALF_CYCLES)
    edges = record.t_s[0] + np.arange(count + 1) / (2 * frequency_hz)

    def mean(between_samples: np.ndarray) -> np.ndarray:
        total = np.interp(edges, t_s, np.concatenate([[0], np.cumsum(between_samples * np.diff(t_s))]))
        return (total[2:] - total[:-2]) * frequency_hz  # type: ignore[no-any-return]

    gap = np.isnan(v[1:] + v[:-1]) | (np.diff(t_s) * frequency_hz > 1.01 / _FEWEST_SAMPLES)
    v = np.nan_to_num(v)
    turning = v * np.exp(-1j * math.tau * frequency_hz * (t_s + record.start_t % 1))
    rms = np.sqrt(np.maximum(mean((v[1:] ** 2 + v[:-1] ** 2) / 2), 0))
    fundamental = math.sqrt(2) * mean((turning[1:] + turning[:-1]) / 2)
    voltage = np.where(mean(gap) > 1e-9, np.nan, rms * np.exp(1j * np.angle(fundamental)))
    return HalfCycles(record.start_t + edges[2:], voltage, np.abs(fundamental) / np.maximum(rms, 1e-30))


def _alternating(record: Record, channel: Channel) -> HalfCycles | None:
    """None for a channel that holds a magnitude, DC or only noise."""
    for frequency_hz in (record.frequency_hz,) if 10 < record.frequency_hz < 1000 else (50.0, 60.0):
        cycles = half_cycles(record, channel, frequency_hz)
        size = np.nan_to_num(np.abs(cycles.voltage_v))
        if size.max(initial=0) > _LEAST_V * channel.ratio:
            purity = np.median(cycles.purity[size > size.max() / 2])
            if purity > (0.8 if frequency_hz == record.frequency_hz else 0.97):
                return cycles
    return None


def _phase_and_meter(channel: Channel) -> tuple[str | None, str]:
    """The channels of one voltage transformer differ only in the phase in their names."""
    if found := _IN_A_NAME.search(channel.name):
        rest = re.sub(r"^\w\d+-", "", channel.name[: found.start()]) + "U" + channel.name[found.end() :]
        return _PHASES[(found[1] or found[2]).lower()], rest
    return _PHASES.get(channel.phase.lower().removeprefix("l").removesuffix("n")), channel.circuit or "U"


def own_traces(record: Record, nominal_kv: float | None) -> tuple[list[Trace], dict[str, float]]:
    """With no network: the phase voltages, and each meter's reference in volts between phases.

    Unless a nominal voltage is given, that is the voltage at the start; or later, if the record starts in a sag.
    """
    meters: dict[tuple[str, int], list[tuple[str, HalfCycles]]] = {}
    for channel in record.voltages:
        phase, name = _phase_and_meter(channel)
        if phase and (cycles := _alternating(record, channel)):
            meters.setdefault((name, len(phase)), []).append((phase, cycles))
    traces: list[Trace] = []
    references = {}
    for (name, width), channels in meters.items():
        device, to_line = f"{record.path.stem}/{name}" + " (between phases)" * (width - 1), math.sqrt(3) ** (2 - width)
        size = np.nan_to_num(np.abs([cycles.voltage_v for _, cycles in channels]))
        first, best = float(np.median(size[:, :3])), float(np.quantile(size.min(axis=0), 0.98))
        reference_v = 1000 * nominal_kv / to_line if nominal_kv else first if first > 0.9 * best else best
        if reference_v > 0:
            references[device] = reference_v * to_line
            traces += [Trace(0, device, phase, c.t, c.voltage_v / reference_v) for phase, c in channels]
    return traces, references


def metered_traces(records: Sequence[Record], network: Network, meters: Voltmeters) -> list[Trace]:
    """A point's id is a channel's name, with its record's file name or station and a slash before it if need be."""
    named: dict[str, list[tuple[Record, Channel]]] = {}
    for record in records:
        for channel in record.voltages:
            for prefix in {"", f"{record.path.stem}/".lower(), f"{record.station}/".lower()}:
                named.setdefault(prefix + channel.name.lower(), []).append((record, channel))
    traces = []
    for k, point_id in enumerate(meters.ids):
        if len(matches := named.get(point_id.lower(), [])) > 1:
            remedy = f"Name the record too, as in {matches[0][0].path.stem}/{matches[0][1].name}"
            raise bad_input(f"point '{point_id}' could be any of {len(matches)} channels", remedy)
        for record, channel in matches:
            base_v = 1000 * network.bus_base_kv[meters.bus[k]] * meters.nominal_pu[k]
            if base_v <= 0:
                raise bad_input(f"the model gives point '{point_id}' no base voltage", "Set its bus's baseKV")
            if network.balanced and len(_phase_and_meter(channel)[0] or "") == 1:
                base_v /= math.sqrt(3)
            frequency_hz = record.frequency_hz if 10 < record.frequency_hz < 1000 else network.frequency_hz
            cycles = half_cycles(record, channel, frequency_hz)
            traces.append(Trace(k, record.path.stem, meters.phases[k], cycles.t, cycles.voltage_v / base_v))
    if not traces:
        remedy = suggest(next(iter(meters.ids), ""), named, "Give each voltage point the id FILE/CHANNEL")
        raise bad_input("no voltage point has the name of a channel in the records", remedy)
    return traces
