"""The thresholds of IEC 61000-4-30, the categories of IEEE 1159, and the ITIC curve."""

import numpy as np

from rtse.arrays import Bools, Floats

SAG_PU, SWELL_PU, INTERRUPTION_PU, HYSTERESIS_PU = 0.9, 1.1, 0.1, 0.02  # IEEE 1159; IEC 61000-4-30
LONG_S = 60.0  # IEEE 1159: a longer variation is no sag or swell
# Up to each duration in seconds, the lowest and highest voltage that equipment should ride through.
_ITIC = ((0.003, 0.0, 1.4), (0.02, 0.0, 1.2), (0.5, 0.7, 1.2), (10.0, 0.8, 1.1), (np.inf, 0.9, 1.1))


def kind_of(lowest_pu: float, highest_pu: float, interrupted: bool) -> str | None:
    """A sag outranks the swell that it brings on other phases."""
    return (
        "interruption" if interrupted else "sag" if lowest_pu < SAG_PU else "swell" if highest_pu > SWELL_PU else None
    )


def category(kind: str | None, duration_s: float | None, frequency_hz: float) -> str | None:
    """With no duration, only the kind can be given."""
    if kind is None or duration_s is None:
        return kind
    if duration_s > LONG_S:
        return {"sag": "undervoltage", "swell": "overvoltage", "interruption": "sustained interruption"}[kind]
    if duration_s > 3:
        return f"temporary {kind}"
    return f"{'momentary' if kind == 'interruption' or duration_s * frequency_hz > 30 else 'instantaneous'} {kind}"


def outside_itic(vm_pu: Floats, duration_s: float) -> tuple[Bools, Bools]:
    """Below the curve, where equipment may drop out; and above it, where it may be damaged."""
    lowest, highest = next((low, high) for limit_s, low, high in _ITIC if duration_s <= limit_s)
    return vm_pu < lowest, vm_pu > highest
