"""The voltages' standard deviations with any set of further meters, by low-rank updates of one factorisation."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rtse.arrays import Floats, Ints, Sparse
from rtse.errors import bad_input
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.observability.completion import as_if_read
from rtse.estimation.options import Options
from rtse.estimation.problem import Scan, Solver
from rtse.network.topology import Topology
from rtse.numerics.triangle import solve_gain
from rtse.placement.plans import Progress
from rtse.telemetry.points import Point

_CACHE_BYTES = 300e6  # for the candidates' covariances, which are costly to work out again
_MODES = 60  # of the covariance, kept in place of the dense matrix


class Deviations:
    """`watched` are the voltages whose sigmas count. A candidate is a set of points, and is named by its index.

    With a covariance P and a candidate's weighted rows H, the covariance falls by P H' (I + H P H')^-1 H P.
    """

    def __init__(
        self,
        topology: Topology,
        base: Sequence[Point],
        candidates: Sequence[Sequence[Point]],
        watched: Sequence[Point],
        options: Options,
    ) -> None:
        network = topology.network
        solver = Solver(meters := Meters(network, base, np.inf), topology, options)
        values = as_if_read(solver.plain.model, solver.plain.cold, len(base))
        problem = solver.pose(Scan(values, np.ones(len(base)), meters.switching.standing))
        fit, chord = problem.wls.linearised(problem.readings)
        if not fit.covariance.complete:
            lost = np.array(network.node_names)[~fit.covariance.observable]
            cause = f"the existing meters leave {lost.size} nodes unobservable, such as {lost[0]}"
            raise bad_input(
                cause, "Give at least a voltage and the powers at the head; rtse check shows what is lacking"
            )
        self._factor, points = chord.factor, [*watched, *(point for own in candidates for point in own)]
        model = MeasurementModel(
            Meters(network, points, np.inf), problem.wls.model.topology, options, problem.wls.model.pseudo_injections
        )
        readings = model.readings(as_if_read(model, fit.state, len(points)), np.ones(len(points)))
        rows = model.matrix(model.jacobian(model.evaluate(fit.state, readings)[1]), len(points))
        scale = readings.weight[: len(points)].copy()
        scale[: len(watched)] = 1 / model.meters.scales.to_pu[: len(watched)]
        rows.data *= np.repeat(scale, np.diff(rows.indptr))
        self._watched: Sparse = rows[: len(watched)]
        self._rows: Sparse = rows[len(watched) :]
        sizes = np.array([len(own) for own in candidates])
        self._first = np.append(0, np.cumsum(sizes))
        # Each candidate has as many rows as the largest. Those to spare are the last, which is empty.
        slots = np.arange(sizes.max())
        self._slot: Ints = np.where(slots < sizes[:, None], self._first[:-1, None] + slots, self._rows.shape[0])
        self._rows.resize(self._rows.shape[0] + 1, self._rows.shape[1])
        self.count, size = len(candidates), 8 * slots.size * (len(watched) + self._rows.shape[0])
        self._covariances = lru_cache(max(int(_CACHE_BYTES / size), 64))(self._work_out)
        self._variance = np.concatenate(
            [self._own_variances(self._watched[k : k + 64]) for k in range(0, len(watched), 64)]
        )
        self._blocks: Floats | None = None

    def _times_p(self, rows: Floats) -> Floats:
        rows = np.array(rows, order="C")
        for row in rows:
            if row.any():
                solve_gain(self._factor, row)
        return rows

    def _own_variances(self, rows: Sparse) -> Floats:
        return rows.multiply(self._times_p(rows.toarray())).sum(axis=1)  # type: ignore[no-any-return]

    def _work_out(self, candidate: int) -> tuple[Floats, Floats]:
        """Of its rows with the watched voltages, and with every candidate's rows."""
        moved = self._times_p(self._rows[self._slot[candidate]].toarray()).T
        return (self._watched @ moved).T, (self._rows @ moved).T

    def _explained(self, chosen: Sequence[int]) -> tuple[Floats, Floats]:
        """The chosen rows' whitened covariances with the watched voltages and with every row."""
        parts = [self._covariances(candidate) for candidate in chosen]
        watched = np.vstack([np.zeros((0, self._variance.size)), *(part[0] for part in parts)])
        rows = np.vstack([np.zeros((0, self._rows.shape[0])), *(part[1] for part in parts)])
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(rows)) + rows[:, self._slot[list(chosen)].ravel()]))
        return whiten @ watched, whiten @ rows

    def sigmas_pu(self, chosen: Sequence[int]) -> Floats:
        return np.sqrt(np.maximum(self._variance - np.square(self._explained(chosen)[0]).sum(axis=0), 0))  # type: ignore[no-any-return]

    def total_pu(self, chosen: Sequence[int]) -> float:
        return float(self.sigmas_pu(chosen).sum())

    def totals_with(self, chosen: Sequence[int], further: Ints) -> Floats:
        """With each of the `further` ones in turn."""
        watched, rows = self._explained(chosen)
        parts, shared = (
            [self._covariances(k) for k in further.tolist()],
            rows[:, self._slot[further]].transpose(1, 2, 0),
        )
        own = np.array([part[1][:, slots] for part, slots in zip(parts, self._slot[further], strict=True)])
        lower = np.linalg.cholesky(np.eye(own.shape[1]) + own - shared @ shared.swapaxes(1, 2))
        fall = np.linalg.inv(lower) @ (np.array([part[0] for part in parts]) - shared @ watched)
        left = self._variance - np.square(watched).sum(axis=0) - np.square(fall).sum(axis=1)
        return np.sqrt(np.maximum(left, 0)).sum(axis=1)  # type: ignore[no-any-return]

    def promise(self, chosen: Sequence[int], rng: np.random.Generator, progress: Progress) -> Floats:
        """Roughly each candidate's gain, from the few patterns in which the voltages' errors mostly come."""
        if self._blocks is None:
            self._blocks = np.zeros((*self._slot.shape, self._slot.shape[1]))
            for k, slots in enumerate(self._slot):
                progress("Weighing each line", k / self.count)
                self._blocks[k] = (own := self._rows[slots]) @ self._times_p(own.toarray()).T
        watched, rows = self._explained(chosen)
        root = 1 / np.sqrt(np.maximum(self.sigmas_pu(chosen), 1e-9))

        def covariance(patterns: Floats) -> tuple[Floats, Floats]:
            """Their covariances with the watched voltages, and with every row."""
            moved, known = (
                self._times_p((self._watched.T @ (root[:, None] * patterns)).T).T,
                watched @ (root[:, None] * patterns),
            )
            return root[:, None] * (self._watched @ moved - watched.T @ known), self._rows @ moved - rows.T @ known

        modes = np.linalg.qr(covariance(rng.normal(size=(root.size, _MODES)))[0])[0]
        seen, shared = covariance(modes)[1][self._slot], rows[:, self._slot].transpose(1, 2, 0)
        innovation = np.eye(self._slot.shape[1]) + self._blocks - shared @ shared.swapaxes(1, 2)
        return (seen * np.linalg.solve(innovation, seen)).sum(axis=(1, 2)) / 2  # type: ignore[no-any-return]
