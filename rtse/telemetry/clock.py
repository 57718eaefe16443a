"""The field's time, as told by its devices."""

import math
from bisect import bisect_left, insort

from rtse.telemetry.devices import Device

_MOST_TOPICS = 200_000  # bounds the memory; a gateway may have a topic for each point
_DOUBTS = 3  # frames in a row that must disagree with the field's time before it is moved


class FieldClock:
    """Field time is arrival time plus `offset_s`, the median lead of the devices' stamps over their arrival.

    So a steady delay on the way, or a host clock that is a little off, makes no frame late; and one device's wrong
    clock moves nothing. A broker retains one message a topic, so only a topic whose stamps advance has a say.
    """

    def __init__(self, max_skew_s: float) -> None:
        self._max_skew_s = max_skew_s
        self.offset_s = 0.0
        self.jumps = 0
        self._last: dict[str, tuple[float, float]] = {}  # by topic: a stamp and its lead
        self._voters: dict[Device, float] = {}  # with their leads as they were last counted
        self._leads_s: list[float] = []
        self._last_agreed = -math.inf
        self._doubts = 0

    def agrees(self, t: float, received: float) -> bool:
        return abs(t - received - self.offset_s) <= self._max_skew_s

    def observe(self, device: Device, topic: str, t: float, received: float) -> bool:
        """Take note of a stamp, and of the device's skew. Returns whether the topic's stamps are advancing."""
        lead_s = t - received
        last_t, last_lead_s = self._last.get(topic) or (math.inf, math.inf)
        advancing, steady = t > last_t, abs(lead_s - last_lead_s) <= self._max_skew_s
        if (advancing or not steady) and len(self._last) < _MOST_TOPICS:
            self._last[topic] = t, lead_s
        if abs(lead_s - self.offset_s) > self._max_skew_s:
            running = advancing and (steady or self._last_agreed < 0)
            self._doubts += running
            unopposed = self._doubts >= _DOUBTS and received - self._last_agreed > self._max_skew_s
            if not (running and (self._last_agreed < 0 or unopposed or abs(lead_s) <= self._max_skew_s)):
                device.skew_s = lead_s - self.offset_s if running or lead_s > self.offset_s else 0.0
                return advancing
            self.jump(lead_s)
        self._last_agreed, self._doubts, device.skew_s = received, 0, 0.0
        if t > device.newest_t:
            device.newest_t = t
            if advancing:
                if device.lead_s is None:
                    self._voters[device] = lead_s
                    insort(self._leads_s, lead_s)
                    self._take_median()
                device.lead_s = lead_s
        return advancing

    def recount(self) -> None:
        """Go by each device's newest lead. Until then the offset moves only for a new device, or by a jump."""
        self._voters = {device: lead_s for device in self._voters if (lead_s := device.lead_s) is not None}
        self._leads_s = sorted(self._voters.values())
        self._take_median()

    def _take_median(self) -> None:
        """The lower one, since waiting for a slow device loses nothing."""
        if self._leads_s:
            self.offset_s = self._leads_s[(len(self._leads_s) - 1) // 2]

    def jump(self, offset_s: float) -> None:
        for device in list(self._voters):
            self.withdraw(device)
            device.newest_t = -math.inf
        self.jumps, self.offset_s = self.jumps + 1, offset_s

    def withdraw(self, device: Device) -> None:
        """Take away a device's say."""
        if device.lead_s is not None:
            del self._leads_s[bisect_left(self._leads_s, self._voters.pop(device))]
            device.lead_s = None
