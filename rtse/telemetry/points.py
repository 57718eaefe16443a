"""A point: what one telemetry id measures, where, in what unit and how well."""

import cmath
import math
from dataclasses import dataclass, field
from pathlib import Path

from rtse.errors import InputError, bad_input, suggest

HIGHEST_ORDER = 50  # as in IEEE 519
SOURCES = ("scada", "pmu", "pq", "pseudo")
PHASORS = ("v_phasor", "i_phasor")
DISCRETE = ("status", "tap")
# Each unit in volts, amperes, watts or vars.
UNIT_SIZE = {
    "V": 1.0,
    "kV": 1e3,
    "A": 1.0,
    "kA": 1e3,
    "W": 1.0,
    "kW": 1e3,
    "MW": 1e6,
    "var": 1.0,
    "kvar": 1e3,
    "Mvar": 1e6,
}
UNITS = {
    **dict.fromkeys(("v", "v_phasor"), ("pu", "V", "kV")),
    **dict.fromkeys(("i", "i_phasor"), ("pu", "A", "kA")),
    "p": ("pu", "W", "kW", "MW"),
    "q": ("pu", "var", "kvar", "Mvar"),
    **dict.fromkeys(DISCRETE, ("",)),
}
# Default sigmas by source: a voltage's in pu, a current's or power's as a share of the reading, an angle's in radians.
_DEFAULTS = {
    "scada": (0.004, 0.01, 0.01),
    "pmu": (0.00067, 0.002, 0.00097),
    "pq": (0.002, 0.005, 0.0035),
    "pseudo": (0.05, 0.3, 0.1),
}
# A third of the errors that IEC 61000-4-7 allows class I: floors in pu and in small currents, a share; and an angle.
_HARMONIC = {"v": 0.00017, "i": 0.005}, 0.017, 0.017


@dataclass(frozen=True, slots=True)
class Point:
    """One row of a points table. `sigma` is in `unit` and `sigma_angle` in degrees; None takes the default."""

    id: str
    kind: str
    at: str
    phase: str = ""
    sigma: float | None = None
    sigma_angle: float | None = None
    unit: str = ""
    source: str = "scada"
    file: Path | None = field(default=None, compare=False, repr=False)
    line: int | None = field(default=None, compare=False, repr=False)
    order: int = field(default=1, kw_only=True)  # of a harmonic
    scale: float = field(default=1.0, kw_only=True)  # these three turn what is sent into a reading in `unit`
    offset: float = field(default=0.0, kw_only=True)
    angle_offset: float = field(default=0.0, kw_only=True)
    noise_factor: float = field(default=1.0, kw_only=True)  # on its sigma, stated or default: a correction sets it

    def __post_init__(self) -> None:
        if not self.id:
            raise bad_input("the id is empty", "Give each point the id that its frames use", self.file, self.line)
        if self.kind not in UNITS:
            raise self.error(f"unknown kind '{self.kind}'", suggest(self.kind, UNITS, f"Use {', '.join(UNITS)}"))
        if self.source not in SOURCES:
            raise self.error(f"unknown source '{self.source}'", f"Use {', '.join(SOURCES)}")
        if self.order not in range(1, HIGHEST_ORDER + 1):
            raise self.error(
                f"the order is {self.order:g}", f"Give a whole number up to {HIGHEST_ORDER}, or leave it empty"
            )
        if not (self.scale and math.isfinite(self.scale + self.offset + self.angle_offset)):
            raise self.error(f"scale is {self.scale:g}", "Give finite numbers, and a scale other than 0")
        if self.offset if self.kind in PHASORS else self.angle_offset:
            raise self.error("a phasor takes angle_offset, and any other kind offset", "Leave the other empty")
        if self.order > 1 and (self.kind not in PHASORS or self.source != "pq"):
            raise self.error("a harmonic is a power-quality meter's phasor", "Use v_phasor or i_phasor, and source pq")
        if self.kind in DISCRETE:
            if self.kind == "tap" and self.unit.lower() not in ("", "step", "steps"):
                raise self.error(f"a tap is in steps from neutral, not '{self.unit}'", "Leave its unit empty")
            return
        if self.unit not in UNITS[self.kind]:
            raise self.error(f"'{self.unit}' is not a unit of {self.kind}", f"Use {', '.join(UNITS[self.kind])}")
        for name, sigma in (("sigma", self.sigma), ("sigma_angle", self.sigma_angle if self.kind in PHASORS else None)):
            if sigma is not None and not 0 < sigma < math.inf:
                raise self.error(f"{name} is {sigma:g}", "Give a positive number, or leave it empty for the default")

    @property
    def factor(self) -> complex:
        return cmath.rect(self.scale, math.radians(self.angle_offset))

    def as_sent(self, reading: complex) -> complex:
        return (reading - self.offset) / self.factor

    def accuracy(self, to_pu: float, nominal_pu: float, small_pu: float) -> tuple[float, float, float]:
        """(floor_pu, share, angle_rad): a reading z has the sigma max(floor_pu, share |z|), and its angle angle_rad.

        `small_pu` is a power or current that is small for the network.
        """
        voltage_pu, share, angle_rad = _DEFAULTS[self.source] if self.order == 1 else (0.0, *_HARMONIC[1:])
        if self.sigma_angle is not None:
            angle_rad = math.radians(self.sigma_angle)
        if self.sigma is not None:
            floor_pu, share = self.sigma * to_pu, 0.0
        elif self.order > 1:
            floor_pu = _HARMONIC[0][self.kind[0]] * (nominal_pu if self.kind[0] == "v" else small_pu)
        elif self.kind.startswith("v"):
            floor_pu, share = voltage_pu * nominal_pu, 0.0
        else:
            floor_pu = share * small_pu  # no meter is exact near zero
        return floor_pu * self.noise_factor, share * self.noise_factor, angle_rad

    def error(self, cause: str, remedy: str) -> InputError:
        return bad_input(f"point '{self.id}': {cause}", remedy, self.file, self.line)


def split_at(at: str) -> tuple[str, int | None]:
    """An `at` as its name and its terminal. A name may hold colons of its own, as SMART-DS's do."""
    name, colon, terminal = (part.strip() for part in at.lower().rpartition(":"))
    numbered = colon and terminal.isascii() and terminal.isdigit() and len(terminal) < 9
    return (name, int(terminal)) if numbered else (at.lower().strip(), None)
