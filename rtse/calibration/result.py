"""What a calibration found."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from rtse.arrays import jsonable
from rtse.calibration.ambiguity import Unseen
from rtse.calibration.validation import Validation
from rtse.corrections import phase_name
from rtse.network.corrections import Correction

Status = Literal["ok", "too_little_data", "too_little_variation", "diverged", "worse"]
_FACTORS = ("gain", "tap", "shunt", "noise", "r", "x", "charging", "load")
_UNITS = {"angle": " degrees", "magnetizing": "% of its rating", "core_loss": "% of its rating"}
# The mistakes that are plain and can be mended in the field come first.
_ORDER = ("meter_phase", "gain", "angle", "offset", "noise", "phase", "tap", "shunt", "missing_load")


def importance(correction: Correction) -> tuple[int, float]:
    """Least for the most important: by its kind, and then by how many sigmas it is from no correction."""
    is_factor = correction.kind in _FACTORS
    sigmas = abs(correction.value - is_factor) / correction.sigma if correction.sigma > 0 else math.inf
    return _ORDER.index(correction.kind) if correction.kind in _ORDER else len(_ORDER), -sigmas


def value_in_words(correction: Correction) -> str:
    kind, value, doubt = correction.kind, correction.value, f" ± {correction.sigma:.2g}"
    on_phase = f" on phase {phase_name(correction.phase)}" if correction.phase else ""
    if kind in ("phase", "meter_phase"):
        return f"is on phase {phase_name(value)}"
    if kind == "missing_load":
        return (
            f"has {abs(value):.3g}{doubt} kW of {'load' if value > 0 else 'generation'}{on_phase} that the model lacks"
        )
    if kind in _FACTORS:
        return f"{'sigma' if kind == 'noise' else kind}{on_phase} times {value:.4g}{doubt}"
    return f"{kind.replace('_', ' ')} {value:+.3g}{doubt}{_UNITS.get(kind, '')}"


def ambiguity_in_words(correction: Correction) -> str:
    if not correction.alternatives:
        return ""
    others = ", or the ".join(correction.alternatives)
    return f"It cannot be told from the {others}; {correction.settled_by} would settle it."


def _described(correction: Correction) -> dict[str, Any]:
    names = "subject", "kind", "value", "sigma", "evidence", "alternatives", "settled_by"
    found = {name: getattr(correction, name) for name in names}
    found["phase"] = phase_name(correction.phase) if correction.phase else None
    return jsonable(found | ({"hourly": correction.hourly} if correction.kind == "load" else {}))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Unless its status is "ok", it has no corrections, and `notes` says why."""

    status: Status
    windows: int
    window_s: float
    notes: list[str] = field(default_factory=list)
    corrections: list[Correction] = field(default_factory=list)  # the most important first
    loads: list[Correction] = field(default_factory=list)
    unseen: list[Unseen] = field(default_factory=list)
    validation: Validation | None = None
    parameters: int = 0  # how many were estimated

    def to_dict(self) -> dict[str, Any]:
        check = self.validation
        return {
            "schema": 1,
            **{name: getattr(self, name) for name in ("status", "windows", "window_s", "parameters", "notes")},
            "corrections": [_described(correction) for correction in self.corrections],
            "loads": [_described(correction) for correction in self.loads],
            "unseen": [own._asdict() for own in self.unseen],
            "validation": check
            and {"windows": check.windows, "meters": check.meters, "figures": [f._asdict() for f in check.figures]},
        }
