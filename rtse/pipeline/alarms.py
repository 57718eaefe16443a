"""The life of an alarm: raised after persistence, cleared after quiet, one message a change."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from rtse.pipeline.alarm_types import priorities_of

Key = tuple[str, str]  # type, subject
_MOST_OF_A_TYPE = 25  # alarms: more are a flood that nobody can act on
_OTHERS = "others"


@dataclass(frozen=True)
class Condition:
    """Something wrong in one window."""

    message: str
    details: Mapping[str, Any] = field(default_factory=dict)
    evidence: int = 1  # windows that it counts for: 0 if it only repeats what was already counted
    waits: bool = False  # it is not raised in this window, whatever the evidence


class Alarms:
    def __init__(self, raise_after: int, clear_after: int, priorities: Mapping[str, str] | None = None) -> None:
        """`priorities` replace the usual ones, by type. Raises InputError."""
        self._priorities = priorities_of(priorities or {})
        self._raise_after, self._clear_after = raise_after, clear_after
        self.active: dict[Key, dict[str, Any]] = {}  # when each was raised, and in what words
        self._seen: dict[Key, int] = {}
        self._quiet: Counter[Key] = Counter()

    @property
    def suspected(self) -> set[Key]:
        """Those that are raised, or have some evidence towards it."""
        return {*self.active, *self._seen}

    def activate(self, key: Key, since: float, message: str) -> None:
        self.active[key] = {"type": key[0], "subject": key[1], "since": since, "message": message}
        self.active[key]["priority"] = self._priorities[key[0]]

    def update(
        self,
        t: float,
        conditions: Mapping[Key, Condition],
        unjudged: Collection[Key] = (),
        shelved: Collection[Key] = (),
    ) -> list[dict[str, Any]]:
        """The changes that this window brings. Alarms in `unjudged` could not be looked at, and stay as they are.

        One that is `shelved` is not raised until it comes off the shelf.
        """
        conditions = self._without_flood(conditions)
        changes = []
        counted = {key: self._seen.get(key, 0) + condition.evidence for key, condition in conditions.items()}
        self._seen = {key: self._seen[key] for key in unjudged if key in self._seen} | counted
        for key, condition in conditions.items():
            self._quiet.pop(key, None)
            if (
                key not in self.active
                and self._seen[key] >= self._raise_after
                and not (condition.waits or key in shelved)
            ):
                self.activate(key, t, condition.message)
                changes.append(self._change(t, key, "raised", condition))
        for key in [key for key in self.active if key not in conditions and key not in unjudged]:
            self._quiet[key] += 1
            if self._quiet[key] >= self._clear_after:
                changes.append(self._change(t, key, "cleared", Condition(f"{key[0]} has cleared for {key[1]}")))
                del self.active[key], self._quiet[key]
        return changes

    def _without_flood(self, conditions: Mapping[Key, Condition]) -> dict[Key, Condition]:
        """Beyond a screenful of one type, the rest share one alarm. Those already known keep their place."""
        kept: dict[Key, Condition] = {}
        count: Counter[str] = Counter()
        for key in sorted(conditions, key=lambda key: (key not in self.active, key not in self._seen)):
            count[key[0]] += 1
            if count[key[0]] <= _MOST_OF_A_TYPE:
                kept[key] = conditions[key]
        for kind, total in count.items():
            if (more := total - _MOST_OF_A_TYPE) > 0:
                kept[kind, _OTHERS] = Condition(f"{more} more {kind} conditions", {"count": more})
        return kept

    def _change(self, t: float, key: Key, state: str, condition: Condition) -> dict[str, Any]:
        head = {"schema": 1, "t": t, "type": key[0], "subject": key[1], "state": state}
        return {
            **head,
            "since": self.active[key]["since"],
            "priority": self._priorities[key[0]],
            "message": condition.message,
            "details": dict(condition.details),
        }
