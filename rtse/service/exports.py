"""A historian's exports, made ready for a replay."""

from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path

from rtse.errors import bad_input
from rtse.site import Site
from rtse.telemetry.devices import DeviceSettings
from rtse.telemetry.historian import read_export
from rtse.telemetry.recording import Entry, OnFault
from rtse.telemetry.stamps import ZONE_REMEDY, zone_named

_MANY_WINDOWS = 20  # to one sample: more are mostly the same estimate again


def checked_zone(name: str | None) -> tzinfo | None:
    try:
        return zone_named(name) if name else None
    except ValueError as error:
        raise bad_input(str(error), ZONE_REMEDY) from None


def table_entries(
    site: Site, tables: Sequence[Path], timezone: str | None, time_format: str | None, on_fault: OnFault
) -> tuple[Site, list[Entry], str]:
    """The site as it suits these tables, their frames in time order, and any advice for the user."""
    zone = checked_zone(timezone)
    exports = [read_export(path, site.settings.name, site.points, zone, time_format, on_fault) for path in tables]
    entries = sorted((entry for export in exports for entry in export.entries), key=lambda entry: entry.received)
    step_s, window, note = max(export.step_s for export in exports), site.settings.window, ""
    if step_s > 2 * window.hold_s:  # too slow to be learnt in time
        site = site.with_settings(devices=(*site.settings.devices, DeviceSettings("*", period_s=step_s)))
    if step_s > _MANY_WINDOWS * window.seconds:
        note = f"The samples are {step_s:g} s apart. For one estimate of each, add --window-s {step_s:g}."
    # The frames are in our own form, whatever the site's gateways send.
    return site.with_settings(gateways=()), entries, note
