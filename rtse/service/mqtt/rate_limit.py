"""The limit on incoming frames, which is applied before they cost anything."""

from rtse.site import LimitSettings
from rtse.telemetry.devices import MAX_DEVICES
from rtse.telemetry.recording import Entry

_SHARE_OF_FEW = 8  # no device's share is more than one in this many


class RateLimit:
    """Once a second's allowance is spent, only devices that have sent good frames get in, each up to an equal share."""

    def __init__(self, limits: LimitSettings) -> None:
        self.limits = limits
        self._second, self._spent = -1, 0.0
        self._trusted: dict[str, float] = {}  # by topic: what it has spent in this second

    def trust(self, *topics: str) -> None:
        for topic in topics:
            if topic not in self._trusted and len(self._trusted) < MAX_DEVICES:
                self._trusted[topic] = 0.0

    def sorted_out(self, entries: list[Entry]) -> tuple[list[Entry], list[Entry]]:
        """Those that are admitted, and the others."""
        if int(entries[-1].received) != self._second:
            self._second, self._spent, self._trusted = int(entries[-1].received), 0.0, dict.fromkeys(self._trusted, 0.0)
        spent, trusted, admitted, refused = self._spent, self._trusted, [], []
        least, per_byte = 1 / self.limits.frames_per_s, 1e-6 / self.limits.mb_per_s
        share = 1 / max(len(trusted), _SHARE_OF_FEW)
        for entry in entries:
            own = trusted.get(entry.topic)
            if spent >= 1 and (own is None or own >= share):
                refused.append(entry)
                continue
            if (cost := len(entry.payload) * per_byte) < least:
                cost = least
            spent += cost
            if own is not None:
                trusted[entry.topic] = own + cost
            admitted.append(entry)
        self._spent = spent
        return admitted, refused
