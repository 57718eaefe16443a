"""Power Grid Model, holding a network and its meters."""

import numpy as np
from power_grid_model import CalculationMethod, PowerGridModel, initialize_array

from rtse.arrays import Complexes, Floats, Ints

METHODS = {"Newton": CalculationMethod.newton_raphson, "iterative linear": CalculationMethod.iterative_linear}
TOLERANCE_PU = 1e-6


class Components:
    """The peer's input tables, with ids given out in turn."""

    def __init__(self) -> None:
        self.tables: dict[str, np.ndarray] = {}

    def add(self, component: str, count: int, **fields: object) -> Ints:
        first = sum(table.size for table in self.tables.values())
        table = self.tables[component] = initialize_array("input", component, count)
        table["id"] = first + np.arange(count)
        for name, value in fields.items():
            table[name] = value
        return table["id"]


class Peer:
    """`v` and `p` are the sensors' places among the points, with a column for each phase if unbalanced. Q follows P."""

    def __init__(self, components: Components, v: Ints, p: Ints, base_v: float, base_va: float, slack: int) -> None:
        self._v, self._p, self._base_v, self._base_va, self._slack = v, p, base_v, base_va, slack
        self._tables, self._symmetric = components.tables, v.ndim == 1
        self._sensors = [f"{'' if self._symmetric else 'a'}sym_{kind}_sensor" for kind in ("voltage", "power")]
        self._model: PowerGridModel | None = None

    def _readings(self, values: Complexes) -> dict[str, dict[str, Floats]]:
        """In columns and without ids, which is the fastest form of update that the peer takes."""
        v, p, q = values[self._v], values.real[self._p], values.real[self._p + 1]
        voltage = {"u_measured": np.abs(v) * self._base_v} | ({"u_angle_measured": np.angle(v)} if v.imag.any() else {})
        power = {"p_measured": p * self._base_va, "q_measured": q * self._base_va}
        return dict(zip(self._sensors, (voltage, power), strict=True))

    def estimate(self, values: Complexes, method: str) -> Complexes:
        """Update the kept model and estimate. Only the nodes' voltages are asked for."""
        readings = self._readings(values)
        if self._model is None:
            for sensor, columns in readings.items():
                for name, column in columns.items():
                    self._tables[sensor][name] = column
            self._model = PowerGridModel(self._tables)
        self._model.update(update_data=readings)
        node = self._model.calculate_state_estimation(
            symmetric=self._symmetric,
            calculation_method=METHODS[method],
            error_tolerance=TOLERANCE_PU,
            max_iterations=200,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return (node["u_pu"] * np.exp(1j * (node["u_angle"] - np.ravel(node["u_angle"][self._slack])[0]))).ravel()
