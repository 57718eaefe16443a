"""The settings of the relays that move taps and switch capacitors, and of the machines that hold voltages."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rtse.arrays import Ints


class VoltageControl(NamedTuple):
    """Of a machine in a balanced network. Reactive power is positive when it is given out."""

    vm_pu: float
    is_slack: bool = False  # it holds its angle too, and balances its island
    q_min_pu: float = -math.inf
    q_max_pu: float = math.inf
    node: int | None = None  # whose voltage it holds, if not its own
    share: float = math.nan  # its weight among the machines that hold that voltage
    is_susceptance: bool = False  # its limits are those at 1 pu, and go with the square of the voltage


@dataclass(frozen=True, eq=False)
class TapRelay:
    """Volts and amperes are on the relay's side. Each phase's voltage lies between a pair of nodes."""

    element: int
    tapped: int  # the terminal
    sensed: Ints  # (phase, 2); with several, the highest or the lowest counts
    local: Ints  # the winding's own first phase
    conductor: Ints  # by phase, of the current that the compensator sees
    takes_lowest: bool
    sensed_v: float  # for one pu
    local_v: float
    sensed_a: float
    step_v: float  # what one step adds to the sensed voltage
    set_v: float
    band_v: float
    limit_v: float  # on the local voltage; 0 for none
    compensator_ohm: complex
    compensator_size_ohm: float  # a compensator that ignores the current's angle
    most_steps: int
    delay_s: float


@dataclass(frozen=True, eq=False)
class CapacitorRelay:
    """It watches one terminal. `on` and `off` are in pu, and so are the voltages that override them."""

    element: int
    kind: Literal["voltage", "kvar", "current"]
    conductor: Ints
    phase: Ints  # among those, the ones whose voltage or current counts
    among: Literal["avg", "max", "min"]
    between_phases: bool
    on: float
    off: float
    override: tuple[float, float] | None
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float


@dataclass(frozen=True)
class Controls:
    taps: tuple[TapRelay, ...] = ()
    capacitors: tuple[CapacitorRelay, ...] = ()
    enabled: bool = True
    unmodelled: tuple[str, ...] = ()  # what they control stays as the model's own solution leaves it
    q_limits: bool = False  # whether machines keep within their reactive limits
    notes: tuple[str, ...] = ()  # how else a load flow may differ from that of the model's own program
