"""Finding the optimum: Gauss-Newton steps, damped by Levenberg and Marquardt's rule when they overshoot."""

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.solvers.budget import Budget
from rtse.estimation.solvers.chord import ChordFactor, history_for, iterate
from rtse.numerics.ahead import compile_ahead, compile_later
from rtse.numerics.factor import factorize
from rtse.numerics.inverse import row_variances
from rtse.numerics.triangle import Factor, add_row, solve_gain

# At damping 1, a step is held to about a plausible change in each voltage and branch current.
# Damping bears on the step, never on the state, so it moves no estimate.
LEAST_DAMPING = 0.01
_MOST_CACHED_STEPS = 30  # by then a new factor would have been cheaper
_PLAIN_STEPS = 6  # near the optimum, in an estimator's first window: one estimate then need not compile `iterate`
_STALLED = 0.01  # a fall in the objective worth a tenth of a standard deviation

compile_ahead(factorize, row_variances)
compile_later(iterate, kernels.drift, add_row)


class GaussNewton:
    def __init__(self, model: MeasurementModel, budget: Budget) -> None:
        self._model, self._budget = model, budget
        self._nodes = model.topology.live.size
        self._history = history_for(model.topology.size, model.weighted)
        self._limits = self._nodes, model.options.tolerance_pu, min(model.options.max_iterations, _MOST_CACHED_STEPS)
        self.iterations = 0  # a running count
        self.closest: Complexes | None = None  # where the last run ended, if it met the constraints but not its optimum

    def on_cached_factor(
        self, start: Complexes, readings: Readings, chord: ChordFactor, is_near: bool = False
    ) -> tuple[Complexes, Floats] | None:
        """The optimum and the weighted rows' estimates there, or None if the factor is too old to reach it.

        A start that `is_near` already fits these readings, but for a last correction.
        """
        state, h = start.copy(), np.empty(readings.weight.size)
        given = readings.target, readings.direction, readings.weight
        converged, steps = iterate(
            self._model.rows, chord.factor, chord.forms, state, *given, h, self._history, is_near, *self._limits
        )
        self.iterations += steps
        return (state, h) if converged else None

    def run(self, state: Complexes, readings: Readings, roughly: bool = False) -> Complexes | None:
        """The optimum from this state, or None.

        Where the readings barely fix some part of the network, the descent can stall with that part unsettled.
        Such a state is returned too, and `analyse` then finds which nodes are still moving.
        """
        self.closest = None
        with np.errstate(all="ignore"):
            found = self._descend(state, readings, roughly)
        # Powers and magnitudes fit -V as well as V; that is no solution to report.
        upside_down = found is not None and (found[self._model.topology.references].real < -0.1).any()
        return None if upside_down else found

    def _descend(self, state: Complexes, readings: Readings, roughly: bool) -> Complexes | None:
        model, tolerance_pu = self._model, self._model.options.tolerance_pu / 10
        damping, refusals, last_step_pu, plain_steps = 1.0, 0, np.inf, _PLAIN_STEPS * (self._budget.renewals == 1)
        h, slope = model.evaluate(state, readings)
        objectives = [readings.objective(h)]
        for count in range(model.options.max_iterations):
            violations, data = model.violations(state, h), model.jacobian(slope)
            feasible = not violations.any()
            factor, step, fall = model.factorize(data, readings, h, violations, damping)
            self.iterations += 1
            self._budget.spend(1)
            step_pu = float(np.abs(step[: self._nodes]).max())
            if not np.isfinite(step).all():
                return None
            if damping <= 1 and (
                max(step_pu, last_step_pu) < tolerance_pu  # twice running, in case round-off keeps `fall` up
                or (feasible and kernels.settled(step_pu, fall, tolerance_pu, readings.weight.size))
                or (roughly and count > 0 and step_pu < 0.01)
            ):
                return state + step
            last_step_pu = step_pu
            near = step_pu < 0.02 and damping <= 1 and not roughly
            if near and (plain_steps := plain_steps - 1) < 0:
                chord = ChordFactor(factor, model.form_values(state, model.weighted_forms), data)
                if finished := self.on_cached_factor(state + step, readings, chord, is_near=True):
                    return finished[0]

            trial = self._turned(state, step) if step_pu > 0.05 and model.topology.network.balanced else state + step
            trial, trial_h, trial_slope = self._corrected(trial, readings, factor, data, objectives[-1] - fall / 2)
            objective = readings.objective(trial_h)
            # Meeting the constraints may have to raise the objective.
            if objective <= objectives[-1] * (1 + 1e-9) or (not feasible and (count == 0 or refusals >= 2)):
                damping = max(damping / (5 if objectives[-1] - objective > fall / 2 else 1), LEAST_DAMPING)
                state, h, slope, refusals = trial, trial_h, trial_slope, 0
                objectives.append(objective)
            else:
                damping, refusals = max(4 * damping, 1), refusals + 1
            if count >= 20 and feasible and len(objectives) > 4 and abs(objectives[-5] - objectives[-1]) < _STALLED:
                return state
        nearly = feasible and len(objectives) > 4 and abs(objectives[-5] - objectives[-1]) < 100 * _STALLED
        self.closest = state if feasible and not nearly else None
        return state if nearly else None

    def _corrected(
        self, trial: Complexes, readings: Readings, factor: Factor, data: Floats, wanted: float
    ) -> tuple[Complexes, Floats, Complexes]:
        """Bend a step back onto the precise readings, which a straight one leaves however good its direction."""
        model, rows = self._model, readings.weight.size
        h, slope = model.evaluate(trial, readings)
        for _ in range(3):
            if readings.objective(h) <= wanted:
                break
            correction = model.matrix(data, rows).T @ (readings.weight**2 * (readings.target - h[:rows]))
            solve_gain(factor, correction)
            bent = trial + correction.view(complex)
            bent_h, bent_slope = model.evaluate(bent, readings)
            if not readings.objective(bent_h) < readings.objective(h):
                break
            trial, h, slope = bent, bent_h, bent_slope
        return trial, h, slope

    def _turned(self, state: Complexes, step: Complexes) -> Complexes:
        """Take a long step in polar coordinates, where a large angle does not inflate a magnitude."""
        voltage, moved = state[: self._nodes], state + step
        turning = np.abs(voltage) > 0.1
        ratio = step[: self._nodes][turning] / voltage[turning]
        moved[: self._nodes][turning] = voltage[turning] * (1 + ratio.real) * np.exp(1j * ratio.imag)
        return moved
