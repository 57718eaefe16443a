"""The ways in which a model can be wrong, and how wrong it is expected to be in each."""

import math
from enum import IntEnum
from typing import NamedTuple


class Kind(IntEnum):
    """A class of errors that share one variance."""

    ALL_LINES = 0
    LINE_TYPE = 1
    LINE = 2
    ALL_CHARGING = 3
    CHARGING = 4
    TRANSFORMER = 5
    ALL_MAGNETISING = 6
    MAGNETISING = 7
    DEVICE_ANGLE = 8
    MISSING_LOAD = 9
    SUPPLY = 10
    VOLTMETERS = 11
    FLOW_METERS = 12
    ANGLE_METERS = 13
    PSEUDO_POINTS = 14
    OFF_LOAD_TAP = 15
    READ_TAP = 16
    UNREAD_TAP = 17
    SHUNT = 18
    UNREAD_CAPACITOR = 19
    STATUS = 20  # never estimated: its Lagrange multiplier ranks the switches
    # These last from window to window, so only a calibration can tell them from noise.
    VOLTMETER_GAIN = 21
    FLOW_METER_GAIN = 22
    FLOW_METER_OFFSET = 23
    LOAD_LEVEL = 24
    POWER_FACTOR = 25


METER_CLASSES = [Kind.VOLTMETERS, Kind.FLOW_METERS, Kind.ANGLE_METERS, Kind.PSEUDO_POINTS]
SHARED = [Kind.ALL_LINES, Kind.LINE_TYPE, Kind.ALL_CHARGING, Kind.ALL_MAGNETISING]  # each by many elements
CLASS_COST = 10.0  # chance alone improves the likelihood by this much in fewer than one window in a thousand


class Prior(NamedTuple):
    """A class can be off as a whole, and any one member of it can be grossly wrong."""

    sigma: float = 0.0  # of each member, until the readings show otherwise
    widest: float = 0.0  # the most that the readings can raise that to, as a multiple
    gross: float = 0.0  # the usual size of a gross error
    odds: float = 0.0  # how much likelier that is than a gross error in one meter
    cost: float = CLASS_COST  # twice the log of the odds against the class being off as a whole


PRIORS = {
    # Shares of the impedance. Lengths, temperature and earth resistivity are each uncertain by several percent.
    Kind.ALL_LINES: Prior(0.06, 8),
    Kind.LINE_TYPE: Prior(0.05, 6),
    Kind.LINE: Prior(0.05, 5, 0.5, 0.03),
    Kind.ALL_CHARGING: Prior(0.05, 8),
    Kind.CHARGING: Prior(0.05, 5, 0.5, 0.01),
    Kind.TRANSFORMER: Prior(0.03, 6, 0.3, 0.03),  # nameplates are measured, but many models have typical values
    # Shares of the rating. Many models leave it out.
    Kind.ALL_MAGNETISING: Prior(0.005, 10),
    Kind.MAGNETISING: Prior(0.003, 6, 0.02, 0.03),
    # Radians. Meters on a real campus were 0.16 degrees apart. An offset of degrees is bad data instead.
    Kind.DEVICE_ANGLE: Prior(math.radians(0.15), 4, math.radians(0.3), 20),
    # The sigma is that of all of them together, as a share of the model's load. A gross one is in typical loads.
    Kind.MISSING_LOAD: Prior(0.02, 30, 2.0, 0.1),
    Kind.SUPPLY: Prior(0.005, 15, cost=2),  # pu beyond `source_unbalance_pu`. EN 50160 allows 2%, so it is common
    Kind.VOLTMETERS: Prior(0.6, 8),  # noise beyond the stated sigma, as a share of it
    Kind.FLOW_METERS: Prior(0.6, 8),
    Kind.ANGLE_METERS: Prior(0.6, 8),
    Kind.PSEUDO_POINTS: Prior(2.0, 100, cost=2),  # the user's own, which give way to readings as ours do
    # Shares of the ratio. An off-load tap is set by hand in steps of 2.5%, and its record is often lost.
    Kind.OFF_LOAD_TAP: Prior(gross=0.03, odds=10),
    Kind.READ_TAP: Prior(gross=0.1, odds=0.5),  # a transmitter fails as a meter does, and sticks anywhere in its range
    Kind.UNREAD_TAP: Prior(gross=0.05),  # half of a regulator's range
    # Shares of the admittance.
    Kind.SHUNT: Prior(gross=0.3, odds=0.05),  # as when fuses have blown
    Kind.UNREAD_CAPACITOR: Prior(gross=0.4),
    Kind.STATUS: Prior(gross=0.1),
    Kind.VOLTMETER_GAIN: Prior(0.5, 20, math.inf, 1),  # in its own sigmas. A wrong unit or ratio can be of any size
    Kind.FLOW_METER_GAIN: Prior(0.005, 20, math.inf, 1),  # a share of the reading
    Kind.FLOW_METER_OFFSET: Prior(0.5, 20, math.inf, 0.1),  # in its own sigmas
    Kind.LOAD_LEVEL: Prior(0.3, 10, 2, 1),  # shares of the load, in size and across it
    Kind.POWER_FACTOR: Prior(0.1, 10, 0.5, 1),
}
WRONG_OFF_LOAD_TAPS = 0.04  # the least share of them that is expected to differ from the model
