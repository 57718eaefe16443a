"""Every type of alarm, with what its subject is and its usual priority."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from rtse.errors import bad_input, suggest

Priority = Literal["high", "medium", "low"]


class AlarmType(NamedTuple):
    subject: Literal["site", "point", "element", "bus", "device"]
    priority: Priority


# High is for harm to customers or plant, and for a state that cannot be used; low is for what maintenance will mend.
ALARM_TYPES = {
    "loss_of_supply": AlarmType("bus", "high"),
    "overload": AlarmType("element", "high"),
    "voltage_low": AlarmType("bus", "high"),
    "voltage_high": AlarmType("bus", "high"),
    "unobservable": AlarmType("site", "high"),
    "diverged": AlarmType("site", "high"),
    "override_conflict": AlarmType("point", "high"),
    "wrong_status": AlarmType("point", "medium"),
    "inferred_status": AlarmType("element", "medium"),
    "topology_conflict": AlarmType("point", "medium"),
    "chi_square": AlarmType("site", "medium"),
    "stale_device": AlarmType("device", "medium"),
    "frozen_device": AlarmType("device", "medium"),
    "silent_branch": AlarmType("element", "medium"),
    "wrong_tap": AlarmType("point", "low"),
    "normalized_residual": AlarmType("point", "low"),
    "gross_error": AlarmType("point", "low"),
    "model_mismatch": AlarmType("site", "low"),
    "clock_skew": AlarmType("device", "low"),
    "ieee519": AlarmType("site", "low"),
    "harmonic_readings": AlarmType("site", "low"),
}


def priorities_of(given: Mapping[str, str]) -> dict[str, str]:
    """Every type's, with a site's own in place of the usual ones. Raises InputError."""
    for kind in given.keys() - ALARM_TYPES.keys():
        raise bad_input(f"priorities: there is no alarm '{kind}'", suggest(kind, ALARM_TYPES, "Correct [alarms]"))
    return {kind: given.get(kind, own.priority) for kind, own in ALARM_TYPES.items()}
