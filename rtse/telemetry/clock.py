"""The field's time, as told by its devices, and which devices have gone silent."""

from bisect import bisect_left, insort
from dataclasses import dataclass

MAX_DEVICES = 20_000  # bounds the memory if topics are made up


@dataclass(slots=True)
class _Device:
    heard: float
    newest_t: float = -1.0
    vote_s: float | None = None
    skew_s: float = 0.0  # of its last frame, if that was too far from the field's time


class FieldClock:
    """Field time is arrival time plus `offset_s`, the median lead of the devices' stamps over their arrival.

    So a steady delay on the way, or a host clock that is a little off, makes no frame late; and one device's wrong
    clock moves nothing.
    """

    def __init__(self, max_skew_s: float, stale_s: float) -> None:
        self._max_skew_s, self._stale_s = max_skew_s, stale_s
        self.offset_s = 0.0
        self.jumps = 0
        self._devices: dict[str, _Device] = {}
        self._votes: list[float] = []
        self._last_agreed = -float("inf")
        self._doubts = 0  # frames in a row that disagree with the field's time

    def has_room_for(self, name: str) -> bool:
        return name in self._devices or len(self._devices) < MAX_DEVICES

    def expect(self, name: str, heard: float) -> None:
        """A device that was known before a restart."""
        self._devices.setdefault(name, _Device(heard))

    def give_up(self, name: str, now: float) -> None:
        """A device that is known to be gone is stale at once."""
        if device := self._devices.get(name):
            device.heard = now - 1.001 * self._stale_s

    def observe(self, name: str, t: float, received: float) -> float:
        """Take note of a frame. Returns its skew: 0 if it agrees with the field's time."""
        device = self._devices.get(name) or self._devices.setdefault(name, _Device(received))
        device.heard, lead_s = received, t - received
        if abs(lead_s - self.offset_s) > self._max_skew_s:
            self._doubts += 1
            first = self._last_agreed < 0
            unopposed = self._doubts >= 3 and received - self._last_agreed > self._max_skew_s
            if not (first or unopposed or abs(lead_s) <= self._max_skew_s):
                device.skew_s = lead_s - self.offset_s
                return device.skew_s
            self.jumps += 1
            for other in self._devices.values():
                self._withdraw(other)
                other.newest_t = -1.0
        self._last_agreed, self._doubts, device.skew_s = received, 0, 0.0
        if t > device.newest_t:
            self._withdraw(device)
            device.newest_t, device.vote_s = t, lead_s
            insort(self._votes, lead_s)
            # The lower median, since waiting for a slow device loses nothing.
            self.offset_s = self._votes[(len(self._votes) - 1) // 2]
        return 0.0

    def roll_call(self, now: float) -> tuple[dict[str, float], dict[str, float]]:
        """The stale devices with their silence, and the others whose clocks are off with their skew, in seconds."""
        stale, skewed = {}, {}
        since, since_t = now - self._stale_s, now + self.offset_s - self._stale_s
        for name, device in self._devices.items():
            if device.heard > since and device.newest_t > since_t and not device.skew_s:
                continue
            silence_s = now - device.heard
            if device.vote_s is not None:
                silence_s = max(silence_s, now + self.offset_s - device.newest_t)  # repeating an old frame is silence
            if silence_s > self._stale_s:
                stale[name] = silence_s
            elif device.skew_s:
                skewed[name] = device.skew_s
            if now - device.heard > self._stale_s:
                self._withdraw(device)
        return stale, skewed

    def _withdraw(self, device: _Device) -> None:
        if device.vote_s is not None:
            del self._votes[bisect_left(self._votes, device.vote_s)]
            device.vote_s = None
