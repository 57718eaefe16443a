"""One cause, one alarm: devices or branches that fail together share an alarm, which lists them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from rtse.pipeline.alarms import Condition

FEW = 3  # so many that fail together still get an alarm each
_JOIN_S = 70.0  # what fails within this time of a group is of the same cause, and only scans more slowly


@dataclass
class _Group:
    members: set[str]
    formed_t: float
    led_t: float  # when its subject was last among those failing


def _natural(name: str) -> tuple[bool, list[str]]:
    """SCADA first, and RTU2 before RTU10."""
    return not name.startswith("scada/"), [
        part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)
    ]


class Groups:
    """For one type of alarm. A group's subject is its first member, so that the type keeps its meaning.

    `words` completes "A and 9 more ...", and `noun` is the key of the members in the alarm's details.
    """

    def __init__(self, noun: str, words: str) -> None:
        self._noun, self._words = noun, words
        self._groups: dict[str, _Group] = {}  # by subject
        self._alone: set[str] = set()

    @property
    def members(self) -> set[str]:
        return {member for group in self._groups.values() for member in group.members}

    def merged(
        self,
        t: float,
        failing: Mapping[str, Condition],
        active: Collection[str],
        about_to: Collection[str] = (),
        is_complete: bool = True,
    ) -> dict[str, Condition]:
        """The conditions to alarm, by subject. Those `about_to` fail count too; more may, unless it `is_complete`."""
        if not (failing or self._groups or self._alone):
            return {}
        self._alone &= failing.keys()
        self._drop_recovered(t, failing, about_to)
        known = self._alone | self.members
        new, coming = [name for name in failing if name not in known], [name for name in about_to if name not in known]
        young = [group for group in self._groups.values() if t - group.formed_t <= _JOIN_S]
        if new and young:
            young[-1].members.update(new)
        elif len(new) + len(coming) <= FEW:
            self._alone.update(new)
        elif new and (is_complete or set(new) & set(active)):
            subject = min([*new, *coming], key=lambda name: (name not in active, _natural(name)))
            self._groups[subject] = _Group({*new, *coming}, t, t)
        found = {name: failing[name] for name in failing if name in self._alone}
        for subject, group in self._groups.items():
            members = sorted(group.members, key=_natural)
            own = next((failing[name] for name in (subject, *members) if name in failing), Condition(""))
            message = f"{members[0]} and {len(members) - 1} more {self._words}" if members[1:] else own.message
            found[subject] = replace(own, message=message, details={**own.details, self._noun: members})
        return found

    def _drop_recovered(self, t: float, failing: Collection[str], about_to: Collection[str]) -> None:
        """Members come back one by one. Those that stay away after the subject is back get an alarm of their own."""
        for subject, group in list(self._groups.items()):
            group.members = {name for name in group.members if name in failing or name in about_to}
            group.led_t = t if subject in group.members else group.led_t
            if not any(name in failing for name in group.members) or t - group.led_t > _JOIN_S:
                del self._groups[subject]
