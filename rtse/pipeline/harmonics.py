"""A site's harmonic estimates, and the alarms that stand on the latest."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from rtse.estimation.result import Result, solved_topology
from rtse.pipeline.alarms import Condition, Key
from rtse.quality.harmonics.estimate import HarmonicEstimate
from rtse.quality.harmonics.estimator import HarmonicEstimator
from rtse.site import Site
from rtse.telemetry.windows import Window

HARMONIC_ALARMS = "ieee519", "harmonic_readings"
_CLEARS_AT = 0.95  # of the limit


class HarmonicStage:
    def __init__(self, site: Site) -> None:
        self._site, self._settings = site, site.settings.harmonics
        self._estimator = None
        if site.harmonic_study or any(point.order > 1 for point in site.points):
            self._estimator = HarmonicEstimator(site.network, site.points, site.harmonic_study, self._settings.method)
        self.latest: tuple[float, HarmonicEstimate] | None = None
        self.counts: Counter[str] = Counter()  # by status
        self._standing: dict[Key, Condition] | None = None

    def estimate(self, window: Window, result: Result) -> HarmonicEstimate | None:
        """Of the first window with harmonic readings in each period."""
        every_s = self._settings.every_s
        if self._estimator is None or not self._estimator.has_readings(window.values):
            return None
        if self.latest and math.floor(self.latest[0] / every_s + 1e-6) == math.floor(window.t / every_s + 1e-6):
            return None
        found = self._estimator.estimate(window.values, solved_topology(result), result.voltage)
        self.latest = window.t, found
        self.counts[found.status] += 1
        return found

    def conditions(
        self, new: HarmonicEstimate | None, active: Collection[Key]
    ) -> tuple[dict[Key, Condition], list[Key]]:
        """As `AlarmConditions.conditions`. Between estimates, the last one's stand, and count for nothing."""
        own = [key for key in active if key[0] in HARMONIC_ALARMS and self._estimator]
        if new is None:
            return {key: replace(condition, evidence=0) for key, condition in (self._standing or {}).items()}, own
        name, self._standing = self._site.settings.name, {}
        if new.bad_data or new.status == "unexplained":
            message = new.warnings[0] if new.status == "unexplained" else f"{', '.join(new.bad_data[:5])} do not fit"
            self._standing["harmonic_readings", name] = Condition(message, {"bad_data": new.bad_data[:100]})
        if excesses := new.excesses(_CLEARS_AT if ("ieee519", name) in active else 1.0):
            worst, sources = excesses[0], [source.candidates[0][0] for source in new.sources]
            message = (
                f"{worst['index']} is {worst['percent']:.1f}% at {worst['at']}, against {worst['limit_percent']:g}%"
            )
            details = {"nodes": len({excess["at"] for excess in excesses}), "worst": worst, "sources": sources}
            blame = f"; the likeliest source is {sources[0]}" if sources else ""
            self._standing["ieee519", name] = Condition(message + blame, details)
        return self._standing, [key for key in own if key[0] == "ieee519" and new.status not in ("ok", "bad_data")]
