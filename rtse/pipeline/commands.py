"""What an operator's commands mean for a site: which of them fit it, and what they do to its readings and alarms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtse.errors import suggest
from rtse.pipeline.alarm_types import ALARM_TYPES
from rtse.pipeline.alarms import Key
from rtse.site import Site
from rtse.telemetry.commands import Command, RefusedError
from rtse.telemetry.held import Timing
from rtse.telemetry.points import DISCRETE, PHASORS
from rtse.telemetry.windows import Window


def check_command(site: Site, command: Command) -> None:
    """Raises RefusedError."""
    if command.point is None:
        if command.alarm not in ALARM_TYPES:
            raise RefusedError("invalid", suggest(command.alarm or "", ALARM_TYPES, "There is no such type of alarm"))
        return
    if (index := site.point_index.get(command.point)) is None:
        raise RefusedError("invalid", f"the points table has no point {command.point}")
    point, switching = site.points[index], site.voltmeters.switching
    if command.value is None:
        return
    if point.kind in PHASORS or point.order > 1:
        raise RefusedError("invalid", "a phasor or a harmonic can only be excluded")
    if (command.action == "override") != (point.kind in DISCRETE):
        raise RefusedError("invalid", "a status or tap takes override, and any other point takes enter")
    if point.kind in DISCRETE:
        control = switching.controls[slot := int(np.searchsorted(switching.point, index))]
        if not switching.possible(np.array([command.value]), np.array([slot])).all():
            allowed = f"a tap from {control.lowest:g} to {control.highest:g}" if control.winding else "1 or 0"
            raise RefusedError("invalid", f"the value must be {allowed}")
    elif point.kind in ("v", "i") and command.value < 0:
        raise RefusedError("invalid", "a magnitude cannot be negative")


def commanded_values(site: Site, commands: Iterable[Command]) -> dict[int, float]:
    """By place in the points table; NaN for a point that is excluded."""
    return {site.point_index[c.point]: np.nan if c.value is None else c.value for c in commands if c.point is not None}


def as_commanded(site: Site, window: Window) -> Window:
    """Without the readings that are excluded, and with the operator's values as readings that never age."""
    if not (commands := [command for command in window.commands if command.point is not None]):
        return window
    given = commanded_values(site, commands)
    point, values, sigma_scale = np.array(list(given)), window.values.copy(), window.sigma_scale.copy()
    timing, renewed = Timing._make(np.copy(part) for part in window.timing), window.renewed.copy()
    values[point], sigma_scale[point], renewed[point] = list(given.values()), 1, False
    timing.stamp_t[point], timing.known_t[point] = [min(c.accepted_t, window.t) for c in commands], window.t
    timing.deadband[point], timing.interval_s[point], timing.sender[point] = 0, 0, -1
    return replace(window, values=values, sigma_scale=sigma_scale, renewed=renewed, timing=timing, commanded=given)


def shelved_alarms(commands: Iterable[Command]) -> set[Key]:
    return {(c.alarm or "", c.subject or "") for c in commands if c.action == "shelve"}


def with_handling(alarms: Sequence[Mapping[str, Any]], commands: Iterable[Command]) -> list[dict[str, Any]]:
    """The active alarms, each with who has acknowledged it since it was raised, and until when it is shelved."""
    by_target, found = {command.target: command for command in commands}, []
    for alarm in alarms:
        seen, shelf = (by_target.get((kind, alarm["type"], alarm["subject"])) for kind in ("acknowledge", "shelve"))
        by = seen.by if seen and not shelf and seen.accepted_t >= alarm["since"] else None
        found.append({**alarm, "acknowledged_by": by, "shelved_until": shelf and shelf.until})
    return found
