"""COMTRADE records for tests, written from the standard's layout; and seeded interruptions as waveforms."""

import struct

import numpy as np

BASE_V, COUNTS = 7200.0, 20_000  # to earth; and its peak in a record
PACKING = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def waves(spans, rate_hz=1920, frequency_hz=60, angle=0.0):
    """In pu of the peak, by sample and phase. `spans` are durations, each with its three levels."""
    ends = np.cumsum([duration_s for duration_s, _ in spans])
    t = np.arange(int(ends[-1] * rate_hz)) / rate_hz
    level = np.array([np.broadcast_to(own, 3) for _, own in spans])[np.searchsorted(ends, t, "right")]
    return level * np.sin(2 * np.pi * (frequency_hz * t[:, None] - np.arange(3) / 3) + angle)


def write(path, pu, names=("VA", "VB", "VC"), revision=1999, kind="ASCII", marks=(), rate_hz=1920, hz=60, **more):
    """`marks` are samples of the first channel, each with what is written in its place."""
    rows = np.rint(pu * COUNTS).astype(int).tolist()
    for sample, mark in marks:
        rows[sample][0] = mark
    old, unit, fields = revision == 1991, more.get("unit", "V"), more.get("fields", [""] * len(names))
    lines = ["MILL,REC" + f",{revision}" * (not old), f"{len(names)},{len(names)}A,0D"]
    lines += [
        f"{k},{name},{field},,{unit},{BASE_V * 2**0.5 / COUNTS},0,0,-32767,32767" + ",60,1,P" * (not old)
        for k, (name, field) in enumerate(zip(names, fields, strict=True), 1)
    ]
    stamp = "03/04/24,12:00:00.000000" if old else "04/03/2024,12:00:00.000000"
    lines += [str(hz), "1", f"{rate_hz},{len(rows)}", stamp, stamp, kind, *["1"] * (not old), *more.get("clock", ())]
    path.write_text("\r\n".join(lines) + "\r\n")
    if kind == "ASCII":
        data = "".join(f"{k},0,{','.join(map(str, row))}\r\n" for k, row in enumerate(rows, 1)).encode()
    else:
        data = b"".join(struct.pack(f"<II{len(row)}{PACKING[kind]}", k, 0, *row) for k, row in enumerate(rows, 1))
    path.with_suffix(".dat").write_bytes(data)
    return path


class Reclosing:
    """One to three interruptions of 0.05 to 5 s on one to three phases; with a fault before each, or one with none."""

    def __init__(self, seed):
        rng = self._rng = np.random.default_rng(seed)
        self.hz = int(rng.choice([50, 60]))
        self.rate_hz = int(rng.choice([12 * self.hz, 16 * self.hz, 1000, 32 * self.hz, 4000]))
        lost = np.isin(np.arange(3), rng.permutation(3)[: 1 + seed % 3])
        self.phases = "".join(np.array([*"abc"])[lost])
        self.noise, self.residual = rng.uniform(0, 0.02), rng.choice([0, rng.uniform(0, 0.07)])
        self.faults = (0, 1, 2, 0, 1, 3)[seed // 3 % 6]
        faulted = np.where(lost & (np.cumsum(lost) <= rng.integers(1, 4)), rng.uniform(0.25, 0.8), 1)
        self.spans, self.durations_s = [(rng.uniform(0.1, 0.2), 1)], []
        for _ in range(max(self.faults, 1)):
            self.durations_s.append(float(np.exp(rng.uniform(np.log(0.05), np.log(5)))))
            self.spans += [(rng.uniform(0.05, 0.2), faulted)] * bool(self.faults)
            self.spans.append((self.durations_s[-1], np.where(lost, self.residual, 1)))
        self.spans.append((0.2, 1))
        self._true_hz, self._angle = self.hz + rng.uniform(-0.1, 0.1), rng.uniform(0, 2 * np.pi)

    def waves(self, spans=None):
        pu = waves(spans or self.spans, self.rate_hz, self._true_hz, self._angle)
        return pu + self._rng.normal(0, self.noise / 2**0.5, pu.shape)

    def rms(self, spans=None):
        """As a meter reports it: over the last cycle's samples, each half cycle. The first is one cycle in."""
        total = np.cumsum(np.vstack([np.zeros(3), 2 * self.waves(spans) ** 2]), axis=0)
        edges = np.arange(0, len(total) - 1, self.rate_hz / self.hz / 2)
        total = np.array([np.interp(edges, np.arange(len(total)), own) for own in total.T]).T
        return np.sqrt((total[2:] - total[:-2]) * self.hz / self.rate_hz)

    def errors_in_cycles(self, events):
        """Of each interruption's duration, once the kinds, categories, phases and depths have been found right."""
        assert [event["kind"] for event in events] == [*["sag"] * bool(self.faults), "interruption"] * len(
            self.durations_s
        )
        found = [event for event in events if event["kind"] == "interruption"]
        for event, true_s in zip(found, self.durations_s, strict=True):
            assert event["category"] == f"{'momentary' if true_s <= 3 else 'temporary'} interruption"
            assert (event["phases"], event["ongoing"]) == (self.phases, False)
            assert abs(event["residual_pu"] - np.hypot(self.residual, self.noise)) < 0.015
        return [
            abs(event["duration_s"] - true_s) * self.hz for event, true_s in zip(found, self.durations_s, strict=True)
        ]
