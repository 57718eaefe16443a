"""A MATPOWER case and its meters in Power Grid Model."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from power_grid_model import CalculationMethod, MeasuredTerminalType, PowerGridModel, initialize_array

from rtse.arrays import Complexes
from rtse.network.matpower_tables import read_case
from rtse.telemetry.points import Point

METHODS = {"newton_raphson": CalculationMethod.newton_raphson, "iterative_linear": CalculationMethod.iterative_linear}
_RATED_V = 1e5  # per-unit data give the same problem at any common voltage


class Peer:
    """The points are in pu: v at buses, and p followed by q at buses or at the from ends of branches."""

    def __init__(self, path: Path, points: Sequence[Point], first_values: Complexes) -> None:
        case = read_case(path)
        self._base_va = case.base_mva * 1e6
        z_base = _RATED_V**2 / self._base_va
        row = {int(number): k for k, number in enumerate(case.bus["id"])}
        self._data: dict[str, np.ndarray] = {}
        self._ids = 0
        self._slack = int(np.flatnonzero(case.bus["type"] == 3)[0])

        def rows(numbers: np.ndarray) -> list[int]:
            return [row[int(number)] for number in numbers]

        self._add("node", len(row), u_rated=_RATED_V)
        branch = case.branch
        branches = self._add(
            "generic_branch",
            len(branch.values),
            from_node=rows(branch["from"]),
            to_node=rows(branch["to"]),
            from_status=branch["status"],
            to_status=branch["status"],
            r1=branch["r"] * z_base,
            x1=branch["x"] * z_base,
            g1=0,
            b1=branch["b"] / z_base,
            k=np.where(branch["ratio"] == 0, 1, branch["ratio"]),
            theta=np.radians(branch["shift_deg"]),
            sn=self._base_va,
        )
        shunted = np.flatnonzero((case.bus["gs"] != 0) | (case.bus["bs"] != 0))
        g1, b1 = (case.bus[name][shunted] / case.base_mva / z_base for name in ("gs", "bs"))
        self._add("shunt", shunted.size, node=shunted, status=1, g1=g1, b1=b1, g0=0, b0=0)
        self._add("source", 1, node=self._slack, status=1, u_ref=1)
        # A node with no appliance is an exact zero injection to the peer, as it is to us.
        injecting = np.union1d(np.flatnonzero(np.hypot(case.bus["pd"], case.bus["qd"])), rows(case.gen["bus"]))
        self._add("sym_load", injecting.size, node=injecting, status=1, type=0, p_specified=0, q_specified=0)

        self._v, self._p = (np.flatnonzero([point.kind == kind for point in points]) for kind in "vp")
        sigma = np.array([point.sigma for point in points])
        at_bus = np.array([point.at.startswith("bus.") for point in points])
        number = [int(point.at.partition(".")[2].partition(":")[0]) for point in points]
        measured = np.array([row[n] if bus else branches[n - 1] for n, bus in zip(number, at_bus, strict=True)])
        self._updates = {}
        for name, used, fields in (
            ("sym_voltage_sensor", self._v, {"u_sigma": sigma[self._v] * _RATED_V}),
            (
                "sym_power_sensor",
                self._p,
                {
                    "measured_terminal_type": np.where(
                        at_bus[self._p], MeasuredTerminalType.node, MeasuredTerminalType.branch_from
                    ),
                    "p_sigma": sigma[self._p] * self._base_va,
                    "q_sigma": sigma[self._p + 1] * self._base_va,
                },
            ),
        ):
            self._updates[name] = initialize_array("update", name, used.size)
            self._updates[name]["id"] = self._add(name, used.size, measured_object=measured[used], **fields)
        self._fill(self._data, first_values)
        self._model = PowerGridModel(self._data)

    def _add(self, component: str, count: int, **fields: object) -> np.ndarray:
        array = self._data[component] = initialize_array("input", component, count)
        array["id"] = self._ids + np.arange(count)
        self._ids += count
        for name, value in fields.items():
            array[name] = value
        return array["id"]

    def _fill(self, data: dict[str, np.ndarray], values: Complexes) -> None:
        data["sym_voltage_sensor"]["u_measured"] = values.real[self._v] * _RATED_V
        data["sym_power_sensor"]["p_measured"] = values.real[self._p] * self._base_va
        data["sym_power_sensor"]["q_measured"] = values.real[self._p + 1] * self._base_va

    def estimate(self, values: Complexes, method: str, tolerance_pu: float) -> Complexes:
        """Update the kept model and estimate. Only node results are asked for."""
        self._fill(self._updates, values)
        self._model.update(update_data=self._updates)
        node = self._model.calculate_state_estimation(
            calculation_method=METHODS[method],
            error_tolerance=tolerance_pu,
            max_iterations=200,
            output_component_types=["node"],
        )["node"]
        return node["u_pu"] * np.exp(1j * (node["u_angle"] - node["u_angle"][self._slack]))
