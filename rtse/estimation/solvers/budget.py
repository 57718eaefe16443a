"""A window's budget of work. It counts factorisations and not seconds, so that a replay does just as the daemon did."""

import math

_LEAST = 150  # about four cold estimates
_NODE_FACTORISATIONS = 500_000  # about a second's work, which a small network can afford to go on for


class Budget:
    """Endless until it is first renewed."""

    def __init__(self) -> None:
        self._left, self.renewals = math.inf, 0

    def renew(self, nodes: int) -> None:
        self._left = max(_LEAST, _NODE_FACTORISATIONS // nodes)
        self.renewals += 1

    def spend(self, factorisations: float) -> None:
        self._left -= factorisations

    @property
    def exhausted(self) -> bool:
        return self._left <= 0
