"""What every planner is given, and what it gives back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.errors import bad_input, each_checked, suggest
from rtse.estimation.measurements.places import phase_of
from rtse.network.earthing import service_voltages
from rtse.network.model import Network
from rtse.telemetry.points import Point
from rtse.telemetry.table import Row, read_table

Progress = Callable[[str, float], None]  # a stage, and the share of it that is done


@dataclass(frozen=True)
class Constraints:
    """Names may hold * and ?. A site costs 1 unless it is named; of several names that match, the last counts."""

    existing: Sequence[Point] = ()
    forbidden: Sequence[str] = ()
    costs: Mapping[str, float] = field(default_factory=dict)
    seed: int = 1
    time_limit_s: float = 60.0
    progress: Progress = lambda *_: None

    def costs_at(self, network: Network, buses: Ints, elements: Ints | None = None) -> Floats:
        """Infinite where forbidden. A site on an element goes by that one's name, and by its bus's."""
        costs = np.ones(buses.size)
        known = {f"bus.{name}": k for k, name in enumerate(network.bus_names)}
        known |= {name: -1 - k for name, k in network.element_index.items() if elements is not None}

        def apply(entry: tuple[str, float]) -> None:
            name = entry[0].strip().lower()
            exact = [known[word] for word in (name, f"bus.{name}") if word in known][:1]
            found = exact or [
                k for word, k in known.items() if fnmatchcase(word, name) or fnmatchcase(word, f"bus.{name}")
            ]
            if not found:
                remedy = suggest(name if "." in name else f"bus.{name}", known, "Use the model's names")
                raise bad_input(f"the network has no site '{entry[0]}'", remedy)
            costs[np.isin(buses, found) | (elements is not None and np.isin(-1 - elements, found))] = entry[1]

        each_checked(apply, [*self.costs.items(), *((name, math.inf) for name in self.forbidden)])
        return costs


def read_costs(path: Path) -> dict[str, float]:
    table = read_table(path, ("site", "cost"), required=("site", "cost"), numeric=("cost",))

    def read(row: Row) -> tuple[str, float]:
        try:
            if 0 <= (cost := table.number(row.cells["cost"])) < 1e15:
                return row.cells["site"], cost
        except ValueError:
            pass
        raise bad_input(
            f"the cost '{row.cells['cost']}' is not a number of 0 or more", "Write it like 1500", path, row.line
        )

    return dict(each_checked(read, table.rows))


@dataclass(frozen=True)
class Plan:
    """`sites` are the new ones, and `points` theirs. With an `infeasible` request there are none."""

    status: Literal["ok", "time_limit", "infeasible"]
    sites: list[str] = field(default_factory=list)
    buses: list[int] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    cost: float = 0.0
    figures: dict[str, Any] = field(default_factory=dict)
    uncovered: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        head = {"schema": 1, "status": self.status, "sites": self.sites, "cost": self.cost}
        return head | self.figures | {"uncovered": self.uncovered, "warnings": self.warnings}


class Device:
    """Makes one new device's points, with ids that the existing ones do not have."""

    def __init__(self, network: Network, prefix: str, number: int, source: str, existing: Sequence[Point]) -> None:
        self._network, self._source, self._name = network, source, f"{prefix}{number}"
        while any(point.id.startswith(f"{self._name}_") for point in existing):
            self._name += "N"

    def point(self, kind: str, at: str, node: int, phase: str | None = None, sigma_pu: float | None = None) -> Point:
        network = self._network
        phase, base_kv = (
            phase_of(network, node) if phase is None else phase,
            network.bus_base_kv[network.node_bus[node]],
        )
        unit, size = {
            "v": ("kV", base_kv),
            "i": ("A", 0),
            "p": ("kW", 1000 * network.base_mva),
            "q": ("kvar", 1000 * network.base_mva),
        }[kind[0]]
        unit, size = (unit, size) if base_kv or kind in "pq" else ("pu", 1)
        sigma = None if sigma_pu is None else float(f"{sigma_pu * size:.3g}")
        return Point(
            f"{self._name}_{at}_{kind[0].upper()}{phase.upper()}", kind, at, phase, sigma, None, unit, self._source
        )

    def voltmeters(self, kind: str, bus: int, sigma_pu: float | None = None) -> list[Point]:
        """To earth; or between phases, where the bus is unearthed."""
        network, (one, other, nominal_pu) = self._network, service_voltages(self._network)
        found = []
        for k in np.flatnonzero(network.node_bus[one] == bus):
            phase = phase_of(network, one[k]) + (phase_of(network, other[k]) if nominal_pu[k] > 1 else "")
            found.append(
                self.point(kind, f"bus.{network.bus_names[bus]}", one[k], phase, sigma_pu and sigma_pu * nominal_pu[k])
            )
        return found
