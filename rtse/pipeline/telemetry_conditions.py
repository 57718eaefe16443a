"""What in a site's telemetry deserves an alarm: devices that are silent, frozen or out of time."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from rtse.estimation.result import Result, solution_of
from rtse.estimation.tracking.tracker import Tracked
from rtse.pipeline.alarms import Condition, Key
from rtse.pipeline.groups import Groups
from rtse.site import Site
from rtse.telemetry.devices import first_wait_s
from rtse.telemetry.windows import Window


class TelemetryConditions:
    def __init__(self, site: Site) -> None:
        self._name, self._timing, self._at_once = (
            site.settings.name,
            site.settings.window,
            site.settings.alarms.raise_after,
        )
        self._groups = {
            "stale_device": Groups("devices", "devices have fallen silent together"),
            "frozen_device": Groups("devices", "devices repeat their values while others' move"),
            "clock_skew": Groups("devices", "devices have time stamps that are far from the others'"),
            "silent_branch": Groups("branches", "branches have none but silent meters: they may be open"),
        }
        self._silent_since: dict[str, float] = {}

    def conditions(self, window: Window, tracked: Tracked, active: Collection[Key]) -> Iterator[tuple[Key, Condition]]:
        def merged(kind: str, failing: Mapping[str, Condition], *more: object) -> list[tuple[Key, Condition]]:
            raised = [subject for own, subject in active if own == kind]
            found = self._groups[kind].merged(window.t, failing, raised, *more)  # type: ignore[arg-type]
            return [((kind, subject), condition) for subject, condition in found.items()]

        roll_call, at_once = window.roll_call, self._at_once
        stale = {
            name: Condition(f"{name} has sent nothing new for {silence_s:.0f} s", {"silence_s": silence_s}, at_once)
            for name, silence_s in roll_call.stale.items()
        }
        yield from merged("stale_device", stale, roll_call.overdue, roll_call.is_complete)
        frozen = {
            name: Condition(
                f"the values of {name} have stood still for {s:.0f} s while others moved", {"still_s": s}, at_once
            )
            for name, s in tracked.frozen.items()
            if name not in stale
        }
        yield from merged("frozen_device", frozen)
        skewed = {
            name: Condition(
                f"the time stamps of {name} are {skew_s:+.0f} s from the other devices'", {"skew_s": skew_s}
            )
            for name, skew_s in roll_call.skewed.items()
        }
        yield from merged("clock_skew", skewed)
        if abs(window.clock_offset_s) > self._timing.max_skew_s:
            message = f"the field's time stamps are {window.clock_offset_s:+.0f} s from this host's clock"
            yield ("clock_skew", self._name), Condition(message, {"skew_s": window.clock_offset_s})
        yield from merged("silent_branch", self._silent_branches(window, tracked))

    def _silent_branches(self, window: Window, tracked: Tracked) -> dict[str, Condition]:
        self._silent_since = {name: self._silent_since.get(name, window.t) for name in tracked.result.silent_branches}
        if not self._silent_since:
            return {}
        stale_s = self._timing.stale_s
        accounted, unheard = self._by_sender(
            window, tracked.result, {*self._groups["stale_device"].members, *tracked.frozen}
        )
        return {
            name: Condition(f"every meter on {name} is silent: it may be open")
            for name, since_t in self._silent_since.items()
            if name not in accounted and window.t - since_t >= (first_wait_s(stale_s) if name in unheard else stale_s)
        }

    def _by_sender(self, window: Window, result: Result, alarmed: Collection[str]) -> tuple[set[str], set[str]]:
        """The branches with a meter that is excluded, sends averages or is of these devices; and the unheard."""
        meters = solution_of(result).model.meters
        own = np.flatnonzero(meters.branch >= 0)
        point, names = meters.scales.point[own], meters.network.element_names[meters.branch[own]]
        numbers = [device.number for device in window.devices[:] if device.name in alarmed]
        accounted = np.isin(window.timing.sender[point], numbers) | (window.timing.interval_s[point] > 0)
        accounted |= np.isin(point, list(window.commanded))
        return set(names[accounted]), set(names) - set(names[window.timing.sender[point] >= 0])
