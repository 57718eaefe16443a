"""A site with one set of corrections applied."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from rtse.arrays import Complexes
from rtse.calibration.phases import Sections
from rtse.calibration.unknowns import Unknowns
from rtse.corrections import corrected_points, rescaling
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.options import Options
from rtse.network.corrections import Correction, corrected_network
from rtse.network.model import Network
from rtse.telemetry.points import Point

_SUPPLY_UNBALANCE_PU = 0.01  # at the least: a supply's unbalance lasts, and must not be laid to the lines


class Trial:
    """`network` and `points` are corrected, and `given_network` and `given_points` as their files have them."""

    def __init__(
        self, network: Network, points: Sequence[Point], options: Options, corrections: Sequence[Correction] = ()
    ) -> None:
        self.given_network, self.given_points, self.corrections = network, tuple(points), tuple(corrections)
        unbalance_pu = max(options.source_unbalance_pu, _SUPPLY_UNBALANCE_PU)
        self.options = structs.replace(
            options, der=(), bounds=(), pseudo=True, keep_bad_data=False, source_unbalance_pu=unbalance_pu
        )
        self.network = corrected_network(network, corrections)
        self.points = corrected_points(network, points, corrections)
        self._factor, self._offset = rescaling(self.given_points, self.points)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker works the rest out again, which is less than there would be to send."""
        return Trial, (self.given_network, self.given_points, self.options, self.corrections)

    def with_corrections(self, corrections: Sequence[Correction]) -> "Trial":
        return Trial(self.given_network, self.given_points, self.options, corrections)

    def readings(self, values: Complexes) -> Complexes:
        """From those of the given points, with a row a window."""
        return np.asarray(values * self._factor + self._offset)

    @cached_property
    def point_index(self) -> dict[str, int]:
        return {point.id: k for k, point in enumerate(self.points)}

    @cached_property
    def meters(self) -> Meters:
        return Meters(self.network, self.points, self.options.rating_mva)

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.meters, self.points, self.corrections, self.sections.possible_moves())

    @cached_property
    def sections(self) -> Sections:
        return Sections(self.meters, self.points)
