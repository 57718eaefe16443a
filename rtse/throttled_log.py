"""Logging that a flood of bad input cannot turn into a flood of its own."""

import math
from collections import Counter
from typing import Any

import structlog

_REPEAT_S = 10.0  # so that a lasting fault does not flood the log


class ThrottledLog:
    """Logs each kind of complaint at a limited rate, with a count of those held back."""

    def __init__(self, site: str) -> None:
        self._site = site
        self._last: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def warn(self, now: float, event: str, **details: Any) -> None:
        if 0 <= now - self._last.get(event, -math.inf) < _REPEAT_S:
            self._held_back[event] += 1
            return
        self._last[event] = now
        structlog.get_logger().warning(event, site=self._site, held_back=self._held_back.pop(event, 0), **details)
