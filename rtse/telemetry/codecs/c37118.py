"""IEEE C37.118.2 frames, and those of 2005: from a stream of bytes to configurations and readings."""

import cmath
import math
import re
import struct
from binascii import crc_hqx
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

DATA, CONFIGURATION, COMMAND, CONFIGURATION_3 = 0, 3, 4, 5  # frame types
STOP, START, SEND_CONFIGURATION, SEND_CONFIGURATION_3 = 1, 2, 5, 6  # commands
POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8  # bits of FORMAT
_HEAD = struct.Struct(">BBHHII")
_ABSENT = -0x8000  # the standard's mark for a missing integer
_DATA_ERROR, _UNSYNCHRONISED, _CHANGING = 0xC000, 0x3000, 0x0400  # bits of STAT
_WORST_CLOCK, _WORST_PMU_CLOCK = 5, 3  # the codes for 10 microseconds; 26 would use up the standard's 1% of error
_COMPONENTS = {0: "zero", 1: "pos", 2: "neg", 4: "a", 5: "b", 6: "c"}  # of a phasor, in CFG-3
_LAST_FRAGMENT, _MOST_JOINED_BYTES = 0xFFFF, 1 << 24


class FrameError(ValueError):
    pass


class Packet(NamedTuple):
    kind: int
    stream: int
    second: int
    fraction: int  # with the clock's quality in its top byte
    body: bytes

    def to_bytes(self) -> bytes:
        of_2011 = self.kind == CONFIGURATION_3 or (self.kind, self.body) == (COMMAND, SEND_CONFIGURATION_3.to_bytes(2))
        head = _HEAD.pack(
            0xAA, self.kind << 4 | 1 + of_2011, _HEAD.size + len(self.body) + 2, self.stream, self.second, self.fraction
        )
        return head + self.body + crc_hqx(head + self.body, 0xFFFF).to_bytes(2)


class Splitter:
    """Finds frames however the bytes are split. After a damaged one it goes on from the next that is whole."""

    def __init__(self) -> None:
        self._data, self.damaged = bytearray(), 0
        self._sizes: set[bytes] = set()  # the first four bytes of frames that have been good

    def _whole_at(self, at: int) -> int:
        """Its size; 0 if it is no frame, and -1 if it is too soon to say."""
        head = self._data[at : at + 4]
        size = int.from_bytes(head[2:]) if len(head) == 4 else math.inf
        if size < _HEAD.size + 2 or (len(head) > 1 and not (head[1] < 0x60 and 1 <= head[1] & 15 <= 3)):
            return 0
        if at + size > len(self._data):
            return -1
        return int(size) * (crc_hqx(self._data[at : at + int(size)], 0xFFFF) == 0)

    def feed(self, chunk: bytes) -> list[Packet]:
        data, at, found = self._data, 0, []
        data += chunk
        while (at := data.find(0xAA, at)) >= 0:
            if (size := self._whole_at(at)) < 0:
                # A damaged size must not hold up the good frames behind it.
                later = (data.find(start, at + 1) for start in self._sizes)
                if bytes(data[at : at + 4]) in self._sizes or not (
                    whole := [k for k in later if k > 0 and self._whole_at(k) > 0]
                ):
                    break
                at, self.damaged = min(whole), self.damaged + 1
            elif size:
                _, kind, _, *head = _HEAD.unpack_from(data, at)
                found.append(Packet(kind >> 4, *head, bytes(data[at + _HEAD.size : at + size - 2])))  # type: ignore[call-arg]
                self._sizes = {*list(self._sizes)[:7], bytes(data[at : at + 4])}
                at += size
            else:
                at, self.damaged = at + 1, self.damaged + 1
        del data[: at if at >= 0 else len(data)]
        return found


class Fragments:
    """Joins the frames of a CFG-3 that is too long for one."""

    def __init__(self) -> None:
        self._joined, self._count = bytearray(), 0

    def add(self, body: bytes) -> bytes | None:
        """The whole, once its last part has come. Raises FrameError if a part was lost."""
        index = int.from_bytes(body[:2])
        if index <= 1:
            self._joined, self._count = bytearray(), 0
        elif (
            not self._count or index not in (self._count + 1, _LAST_FRAGMENT) or len(self._joined) > _MOST_JOINED_BYTES
        ):
            self._count = 0
            raise FrameError("a fragment of the CFG-3 is missing, or there are too many")
        self._joined += body[2:]
        self._count = 0 if index in (0, _LAST_FRAGMENT) else index
        return None if self._count else bytes(self._joined)


class PhasorChannel(NamedTuple):
    name: str
    is_current: bool
    factor: complex  # from what is sent to volts or amperes
    component: str = ""  # a phase or a sequence, if the configuration tells


class AnalogChannel(NamedTuple):
    name: str
    scale: float = 1.0
    offset: float = 0.0


class Reading(NamedTuple):
    """One PMU's part of a data frame. Phasors are in volts or amperes; NaN is absent."""

    phasors: list[complex]
    analogs: list[float]
    bits: list[int]
    frequency_hz: float
    is_good: bool
    is_in_time: bool
    is_changing: bool  # its configuration


@dataclass(frozen=True)
class Station:
    name: str
    code: int
    form: int
    phasors: tuple[PhasorChannel, ...]
    analogs: tuple[AnalogChannel, ...] = ()
    bits: tuple[tuple[str, bool], ...] = ()  # sixteen a word, each with whether it is in use
    nominal_hz: int = 60

    @cached_property
    def layout(self) -> struct.Struct:
        phasor = "ff" if self.form & FLOAT_PHASORS else "Hh" if self.form & POLAR else "hh"
        frequency, analog = ("f" if self.form & flag else "h" for flag in (FLOAT_FREQUENCY, FLOAT_ANALOGS))
        return struct.Struct(
            f">H{phasor * len(self.phasors)}2{frequency}{len(self.analogs)}{analog}{len(self.bits) // 16}H"
        )

    def _phasor(self, one: float, other: float) -> complex:
        if self.form & FLOAT_PHASORS:
            finite = math.isfinite(one + other)
            return math.nan if not finite else cmath.rect(one, other) if self.form & POLAR else complex(one, other)
        if other == _ABSENT or one == _ABSENT:
            return math.nan
        return cmath.rect(one, other / 1e4) if self.form & POLAR else complex(one, other)

    def read(self, body: bytes, at: int, clock: int) -> Reading:
        stat, *numbers = self.layout.unpack_from(body, at)
        first = 2 * len(self.phasors) + 2
        phasors = [self._phasor(*numbers[2 * k : 2 * k + 2]) * own.factor for k, own in enumerate(self.phasors)]
        frequency, analogs = numbers[first - 2], numbers[first : first + len(self.analogs)]
        return Reading(
            phasors,
            [
                math.nan if type(value) is int and value == _ABSENT else value * own.scale + own.offset
                for value, own in zip(analogs, self.analogs, strict=True)
            ],
            [word >> bit & 1 for word in numbers[first + len(self.analogs) :] for bit in range(16)],
            frequency if self.form & FLOAT_FREQUENCY else self.nominal_hz + frequency / 1000,
            not stat & _DATA_ERROR,
            not stat & _UNSYNCHRONISED and stat >> 6 & 7 <= _WORST_PMU_CLOCK and clock <= _WORST_CLOCK,
            bool(stat & _CHANGING),
        )


class _Fields:
    """A configuration's body, read from its start on. CFG-3 has longer names, and scales in floating point."""

    def __init__(self, body: bytes, is_cfg_3: bool) -> None:
        self._body, self._is_cfg_3, self.at = body, is_cfg_3, 0

    def take(self, form: str) -> tuple[Any, ...]:
        start, self.at = self.at, self.at + struct.calcsize(f">{form}")
        return struct.unpack_from(f">{form}", self._body, start)

    def _name(self) -> str:
        (raw,) = self.take(f"{self.take('B')[0] if self._is_cfg_3 else 16}s")
        return str(raw.decode("utf-8" if self._is_cfg_3 else "latin-1", "replace").replace("\0", " ").strip())

    def _phasor(self, name: str, form: int) -> PhasorChannel:
        if self._is_cfg_3:
            kind, scale, angle_rad = self.take("2xBxff")
            factor = cmath.rect(scale, -angle_rad) if math.isfinite(scale + angle_rad) else math.nan
            return PhasorChannel(name, bool(kind & 8), factor, _COMPONENTS.get(kind & 7, ""))
        (unit,) = self.take("I")
        return PhasorChannel(name, bool(unit >> 24), 1.0 if form & FLOAT_PHASORS else (unit & 0xFFFFFF) / 1e5)

    def station(self) -> Station:
        name, (code, form, *counts, words) = self._name(), self.take("H16x4H" if self._is_cfg_3 else "5H")
        labels = [[self._name() for _ in range(count)] for count in (*counts, 16 * words)]
        phasors = tuple(self._phasor(label, form) for label in labels[0])
        # CFG-2 leaves the meaning of an analog's unit to its user.
        analogs = tuple(AnalogChannel(label, *self.take("ff" if self._is_cfg_3 else "4x")) for label in labels[1])
        masks = self.take(f"{words}I")
        bits = tuple((label, bool(masks[k // 16] >> k % 16 & 1)) for k, label in enumerate(labels[2]))
        # Before FNOM, CFG-3 gives the PMU's place, its class, and delays that it has already made up for.
        nominal, _ = self.take("21x2H" if self._is_cfg_3 else "2H")
        return Station(name, code, form, phasors, analogs, bits, 50 if nominal & 1 else 60)


@dataclass(frozen=True)
class Configuration:
    ticks_a_second: int
    stations: tuple[Station, ...]
    rate: int

    @classmethod
    def of(cls, body: bytes, is_cfg_3: bool = False) -> "Configuration":
        """From a CFG-2, or the joined fragments of a CFG-3. Raises FrameError."""
        fields = _Fields(body, is_cfg_3)
        try:
            base, count = fields.take("IH")
            stations = [fields.station() for _ in range(count)]
            (rate,) = fields.take("h")
        except struct.error:
            raise FrameError("the configuration is shorter than it says") from None
        if fields.at != len(body) or not base & 0xFFFFFF:
            raise FrameError("the configuration is longer than it says, or has no time base")
        return cls(base & 0xFFFFFF, tuple(stations), rate)

    @cached_property
    def ids(self) -> list[tuple[str, list[str]]]:
        """For each station, its device's name, and an id for each phasor, analog and bit. Repeats are numbered."""
        taken: dict[str, int] = {}

        def fresh(word: str) -> str:
            taken[word] = taken.get(word, 0) + 1
            return word if taken[word] == 1 else f"{word}~{taken[word]}"

        def plain(name: str) -> str:
            return re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")

        found = []
        for station in self.stations:
            device = fresh(plain(station.name) or f"PMU{station.code}")
            labels = [own[0] for channels in (station.phasors, station.analogs, station.bits) for own in channels]
            found.append((device, [fresh(f"{device}_{plain(label) or k + 1}") for k, label in enumerate(labels)]))
        return found

    def time_of(self, packet: Packet) -> float:
        return packet.second + (packet.fraction & 0xFFFFFF) / self.ticks_a_second

    def readings(self, packet: Packet) -> Iterator[Reading]:
        """Raises FrameError if the frame is not of this configuration."""
        if len(packet.body) != sum(station.layout.size for station in self.stations):
            raise FrameError("the data frame does not fit the configuration")
        at = 0
        for station in self.stations:
            yield station.read(packet.body, at, packet.fraction >> 24 & 15)
            at += station.layout.size
