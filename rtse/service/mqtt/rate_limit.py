"""The limit on incoming frames, which is applied before they cost anything."""

from rtse.site import LimitSettings
from rtse.telemetry.devices import MAX_DEVICES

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

    def admits(self, topic: str, size: int, now: float) -> bool:
        if int(now) != self._second:
            self._second, self._spent, self._trusted = int(now), 0.0, dict.fromkeys(self._trusted, 0.0)
        own = self._trusted.get(topic)
        if self._spent >= 1 and (own is None or own >= 1 / max(len(self._trusted), _SHARE_OF_FEW)):
            return False
        cost = max(1 / self.limits.frames_per_s, size / (1e6 * self.limits.mb_per_s))
        self._spent += cost
        if own is not None:
            self._trusted[topic] = own + cost
        return True
