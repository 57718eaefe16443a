"""The static estimator on a site's points, and on those points with the stand-ins, with one memory for both."""

from collections.abc import Sequence

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.memory import Memory
from rtse.estimation.estimator import StaticEstimator
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.options import Options
from rtse.estimation.problem import Scan
from rtse.estimation.result import Result
from rtse.estimation.tracking.stand_ins import Rows, StandIns
from rtse.telemetry.points import Point


class Estimators:
    """They are two so that a window which needs no stand-ins does not pay for their rows."""

    def __init__(self, meters: Meters, points: Sequence[Point], options: Options, stand_ins: StandIns) -> None:
        self.meters, self._stand_ins, longer = meters, stand_ins, (*points, *stand_ins.points())
        self._plain = StaticEstimator(meters, points, options)
        self._extended = StaticEstimator(Meters(meters.network, longer, options.rating_mva), longer, options)
        self._extended.meters.mark_stand_ins(meters.node.size + np.arange(stand_ins.node.size))
        self._unused = Rows(np.full(stand_ins.node.size, np.nan), np.ones(stand_ins.node.size))
        self._no_readings = np.full(len(points), np.nan, complex)
        self.memory = Memory(meters)

    def note_sizes(self, usual_pu: Floats) -> None:
        for estimator in (self._plain, self._extended):
            estimator.meters.usual_pu[: usual_pu.size] = usual_pu

    def mark_averages(self, meters: Ints) -> None:
        for estimator in (self._plain, self._extended):
            estimator.meters.mark_stand_ins(meters)

    def estimate(self, t: float, values: Complexes, factor: Floats, rows: Rows | None, memory: Memory) -> Result:
        """What the window teaches goes into `memory`."""
        estimator = self._plain if rows is None else self._extended
        estimator.diagnosis.resume(memory)
        return estimator.estimate(*(_joined(values, factor, rows) if rows else (values, factor)), t)

    def agree(self, values: Complexes, factor: Floats) -> bool:
        """Whether these readings fit, but for what is known to be wrong."""
        scan = Scan(values, factor, self.meters.switching.read(values)[0])
        return not self._plain.diagnosis.as_remembered(scan, self.memory.copy()).fails_beyond_chance

    def load_flow(self, settings: Floats, switched: Ints) -> Solution | None:
        """The state with these statuses and taps, and with the injections as they last were."""
        diagnosis, values, memory = self._extended.diagnosis, self._no_readings.copy(), self.memory.copy()
        values[self.meters.switching.point] = settings
        factor = np.ones(values.size)
        topology = diagnosis.solver(Scan(*_joined(values, factor, self._unused), settings), memory).topology
        scan = Scan(*_joined(values, factor, self._stand_ins.for_a_load_flow(topology, switched)), settings)
        return solution if (solution := diagnosis.as_remembered(scan, memory)).fit else None

    def left_open(self, values: Complexes, factor: Floats) -> Floats:
        """The variance that the real ones among these readings leave of what each stand-in stands for."""
        scan = Scan(*_joined(values, factor, self._unused), self.meters.switching.read(values)[0])
        solver = self._extended.diagnosis.solver(scan, memory := self.memory.copy())
        readings = solver.plain_problem(scan).without(suspect.meter for suspect in memory.suspects(scan))
        return solver.real_covariance(readings).variance[self.meters.kind.size : solver.plain.model.metered.stop]


def _joined(values: Complexes, factor: Floats, rows: Rows) -> tuple[Complexes, Floats]:
    return np.concatenate([values, rows.values]), np.concatenate([factor, rows.sigma])
