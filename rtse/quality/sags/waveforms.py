"""From a record's waveforms to half-cycle RMS voltages (IEC 61000-4-30), and from those to traces."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.errors import bad_input, suggest
from rtse.network.model import Network
from rtse.quality.sags.channels import Meter, is_neutral, meters_by_name
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.meters import Voltmeters
from rtse.telemetry.codecs.comtrade import Channel, Record

_FEWEST_SAMPLES = 4  # a cycle
_MOST_HALF_CYCLES = 1_000_000  # over two hours: bounds the memory if a record's times are wrong
_LEAST_V = 1.0  # at the recorder's terminals
NEUTRAL = "a neutral or residual voltage"
PassedOver = dict[str, str]  # by FILE/CHANNEL, why a channel that may hold a voltage was not read


class HalfCycles(NamedTuple):
    """One entry for each cycle-long window, stamped at its end. NaN where samples are missing."""

    t: Floats
    voltage_v: Complexes  # the RMS value, at the angle of the fundamental against the clock's whole seconds
    purity: Floats  # the fundamental's share of it


def _bridged(t_s: Floats, v: Floats, frequency_hz: float) -> Floats:
    """With each short gap filled by the sine wave through the samples on its two sides."""
    gap, known = np.flatnonzero(np.isnan(v)), np.flatnonzero(~np.isnan(v))
    if not gap.size or not known.size:
        return v
    gap = gap[(gap > known[0]) & (gap < known[-1])]
    before, after = known[np.searchsorted(known, gap) - 1], known[np.searchsorted(known, gap)]
    since, until = math.tau * frequency_hz * np.array([t_s[gap] - t_s[before], t_s[after] - t_s[gap]])
    short, v = (since + until > 0) & (since + until <= 1.01 * math.tau / _FEWEST_SAMPLES), v.copy()
    v[gap[short]] = (v[before] * np.sin(until) + v[after] * np.sin(since))[short] / np.sin(since + until)[short]
    return v


def half_cycles(record: Record, channel: Channel, frequency_hz: float) -> HalfCycles:
    t_s, v = record.t_s + channel.skew_s, _bridged(record.t_s, channel.primary_v, frequency_hz)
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


def _alternating(record: Record, channel: Channel, least_v: float) -> HalfCycles | None:
    """None for a channel that holds a magnitude, DC or only noise."""
    for frequency_hz in (record.frequency_hz,) if 10 < record.frequency_hz < 1000 else (50.0, 60.0):
        cycles, least_purity = (
            half_cycles(record, channel, frequency_hz),
            0.8 if frequency_hz == record.frequency_hz else 0.97,
        )
        size = np.nan_to_num(np.abs(cycles.voltage_v))
        top_v = size[cycles.purity > least_purity].max(initial=0)  # so that one wild sample does not set it
        if top_v > least_v and np.median(cycles.purity[size > top_v / 2]) > least_purity:
            return cycles
    return None


def _reference_v(phases: list[HalfCycles]) -> float:
    """The voltage at the start; or later, if the record starts in a sag."""
    size = np.abs([cycles.voltage_v for cycles in phases if cycles.t.size == phases[0].t.size])
    size = size[:, ~np.isnan(size).all(axis=0)]
    first, best = float(np.nanmedian(size[:, :3])), float(np.quantile(np.nanmin(size, axis=0), 0.98))
    return first if first > 0.9 * best else best


def _passed_over(record: Record, used: list[Channel], why: Callable[[Channel], str]) -> PassedOver:
    return {
        f"{record.path.stem}/{channel.name or channel.number}": NEUTRAL if is_neutral(channel) else why(channel)
        for channel in (*record.voltages, *record.unknown)
        if channel not in used
    }


def own_traces(
    record: Record, nominal_kv: float | None, chosen: Sequence[Meter] = ()
) -> tuple[list[Trace], dict[str, float], PassedOver]:
    """With no network: the phase voltages, each meter's reference in volts between phases, and the other channels.

    Unless the meters are `chosen`, the channels' names tell them.
    """
    candidates = [channel for meter in chosen for channel in meter.channels.values()] or record.voltages
    waves = {c: cycles for c in candidates if (cycles := _alternating(record, c, 0 if chosen else _LEAST_V * c.ratio))}
    if not chosen:
        meters = meters_by_name(list(waves))
    else:
        meters = list(chosen)
        # Beside phases that alternate, one that the user vouches for and that does not is dead.
        frequency_hz = record.frequency_hz if 10 < record.frequency_hz < 1000 else 50.0
        for own in [meter.channels.values() for meter in chosen if waves.keys() & meter.channels.values()]:
            waves |= {channel: half_cycles(record, channel, frequency_hz) for channel in own if channel not in waves}
    traces, references, used = list[Trace](), {}, list[Channel]()
    for meter in meters:
        if not (channels := {phase: channel for phase, channel in meter.channels.items() if channel in waves}):
            continue
        across = len(next(iter(channels))) == 2
        device, to_line = (
            f"{record.path.stem}/{meter.name}" + " (between phases)" * across,
            1 if across else math.sqrt(3),
        )
        reference_v = 1000 * nominal_kv / to_line if nominal_kv else _reference_v([waves[c] for c in channels.values()])
        if reference_v > 0:
            references[device] = reference_v * to_line
            traces += [Trace(0, device, p, waves[c].t, waves[c].voltage_v / reference_v) for p, c in channels.items()]
            used += channels.values()

    def why(channel: Channel) -> str:
        if channel not in candidates:
            return (
                "not named by --phases" if chosen else f"the unit '{channel.unit}' is not volts; --phases takes it so"
            )
        return "no phase is known; --phases can tell it" if channel in waves else "no alternating voltage"

    return traces, references, _passed_over(record, used, why)


def metered_traces(records: Sequence[Record], network: Network, meters: Voltmeters) -> tuple[list[Trace], PassedOver]:
    """A point's id is a channel's name, with its record's file name or station and a slash before it if need be."""
    named: dict[str, list[tuple[Record, Channel]]] = {}
    for record in records:
        for channel in record.voltages:
            for prefix in {"", f"{record.path.stem}/".lower(), f"{record.station}/".lower()}:
                named.setdefault(prefix + channel.name.lower(), []).append((record, channel))
    traces, used, with_points = [], list[Channel](), []
    found = [meter for record in records for meter in meters_by_name(record.voltages)]
    to_earth = {channel for meter in found for phase, channel in meter.channels.items() if len(phase) == 1}
    for k, point_id in enumerate(meters.ids):
        if len(matches := named.get(point_id.lower(), [])) > 1:
            remedy = f"Name the record too, as in {matches[0][0].path.stem}/{matches[0][1].name}"
            raise bad_input(f"point '{point_id}' could be any of {len(matches)} channels", remedy)
        for record, channel in matches:
            base_v = 1000 * network.bus_base_kv[meters.bus[k]] * meters.nominal_pu[k]
            if base_v <= 0:
                raise bad_input(f"the model gives point '{point_id}' no base voltage", "Set its bus's baseKV")
            if network.balanced and channel in to_earth:
                base_v /= math.sqrt(3)
            frequency_hz = record.frequency_hz if 10 < record.frequency_hz < 1000 else network.frequency_hz
            cycles = half_cycles(record, channel, frequency_hz)
            with_points.append(channel)
            used += [channel] * (not np.isnan(cycles.voltage_v).all())
            traces.append(Trace(k, record.path.stem, meters.phases[k], cycles.t, cycles.voltage_v / base_v))
    if not traces:
        remedy = suggest(next(iter(meters.ids), ""), named, "Give each voltage point the id FILE/CHANNEL")
        raise bad_input("no voltage point has the name of a channel in the records", remedy)

    def why(channel: Channel) -> str:
        if any(channel in record.unknown for record in records):
            return f"the unit '{channel.unit}' is not volts"
        return "no whole cycle of samples" if channel in with_points else "no voltage point has its name"

    return traces, {name: reason for record in records for name, reason in _passed_over(record, used, why).items()}
