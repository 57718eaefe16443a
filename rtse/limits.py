"""The limits table: ratings of branches, and voltage limits of buses and of voltage levels."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import filter as matching
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.errors import InputError, bad_input, each_checked, suggest
from rtse.network.model import Element, Network, Rating, Role
from rtse.telemetry.points import split_at
from rtse.telemetry.table import Row, Table, read_table

COLUMNS = ("subject", "rating", "unit", "vm_min_pu", "vm_max_pu")
_NUMBERS = ("rating", "vm_min_pu", "vm_max_pu")
_UNITS = {"a": ("A", 1.0), "ka": ("A", 1e3), "kva": ("MVA", 1e-3), "mva": ("MVA", 1.0)}
_LEVEL = re.compile(r"(\d+(?:[.,]\d+)?) ?(k?)v")
_SAME_LEVEL = 0.03  # so that 12.5 kV finds 12.47, and 13.2 does not find 13.8
_HIGHEST_PU = 2.0


class Limit(NamedTuple):
    """One row. Numbers that it leaves out are NaN."""

    subject: str
    rating: float
    unit: str
    vm_pu: tuple[float, float]
    file: Path
    line: int

    def error(self, cause: str, remedy: str) -> InputError:
        return bad_input(f"{self.subject}: {cause}", remedy, self.file, self.line)


def _read_row(table: Table, row: Row, path: Path) -> Limit:
    limit = Limit(row.cells["subject"].lower(), math.nan, row.cells["unit"].lower(), (0, 0), path, row.line)
    try:
        rating, low_pu, high_pu = (table.number(row.cells[name]) for name in _NUMBERS)
    except ValueError as error:
        raise limit.error(f"'{error}' is not a number", "Write it with no unit or thousands mark") from None
    if math.isnan(rating) == (math.isnan(low_pu) and math.isnan(high_pu)):
        raise limit.error("a row needs a rating or else voltage limits", "Give a branch the one, and a bus the other")
    if rating < 0 or (rating > 0 and limit.unit not in _UNITS):
        raise limit.error("the rating is negative or has no unit", "Give A, kA, kVA or MVA; or 0 for no rating")
    if any(vm_pu < 0 or vm_pu > _HIGHEST_PU for vm_pu in (low_pu, high_pu)):
        raise limit.error("a voltage limit is not in per unit", "Write it as in 0.95")
    return limit._replace(rating=rating, vm_pu=(low_pu, high_pu))


def read_limits(path: Path) -> list[Limit]:
    """Raises InputError with every faulty row."""
    table = read_table(path, COLUMNS, required=("subject",), numeric=_NUMBERS)
    return each_checked(lambda row: _read_row(table, row, path), table.rows)


def _named(limit: Limit, name: str, known: Sequence[str] | dict[str, int], noun: str) -> list[str]:
    if not (found := [name] if name in known else matching(known, name) if "*" in name else []):
        raise limit.error(f"the model has no such {noun}", suggest(name, known, "Correct it, or remove the row"))
    return found


def _general_first(limits: Sequence[Limit]) -> list[Limit]:
    """So that a name overrides a pattern, and a pattern a level, wherever their rows stand."""
    return sorted(limits, key=lambda limit: (not _LEVEL.fullmatch(limit.subject), "*" not in limit.subject))


def _rated(element: Element, limit: Limit, terminal: int | None) -> Element:
    """A transformer's windings differ in their amperes, so those are of the first unless the row names another."""
    (unit, size), count = _UNITS.get(limit.unit, ("A", 0.0)), element.nodes.shape[0]
    if terminal and terminal > count:
        raise limit.error(f"it has no terminal {terminal}", "Correct the number")
    old = element.rating
    values = list(old.values) if terminal and old and old.unit == unit and not old.is_default else [0.0] * count
    everywhere = not terminal and (unit == "MVA" or (element.straight and not element.taps))
    for k in range(count) if everywhere else [(terminal or 1) - 1]:
        values[k] = limit.rating * size
    return replace(element, rating=Rating(tuple(values), unit))  # type: ignore[arg-type]


def with_ratings(network: Network, limits: Sequence[Limit], defaults: bool) -> Network:
    """With the table's ratings; and with the model's `defaults` taken as meant. Raises InputError."""
    elements = [
        replace(e, rating=e.rating._replace(is_default=False)) if defaults and e.rating else e for e in network.elements
    ]
    branches = {name: k for name, k in network.element_index.items() if elements[k].role == Role.BRANCH}

    def apply(limit: Limit) -> None:
        name, terminal = (limit.subject, None) if limit.subject in branches else split_at(limit.subject)
        for k in (branches[own] for own in _named(limit, name, branches, "branch")):
            elements[k] = _rated(elements[k], limit, terminal)

    each_checked(apply, rated := _general_first([limit for limit in limits if not math.isnan(limit.rating)]))
    return replace(network, elements=elements) if rated or defaults else network


def _buses(network: Network, limit: Limit, index: dict[str, int]) -> Ints:
    if not (level := _LEVEL.fullmatch(limit.subject)):
        return np.array([index[name] for name in _named(limit, limit.subject.removeprefix("bus."), index, "bus")])
    level_kv, base_kv = float(level[1].replace(",", ".")) / (1 if level[2] else 1000), network.bus_base_kv
    # On a feeder, a level may be named between the phases, to neutral, or across both legs of a service.
    named_kv = [base_kv] if network.balanced else [math.sqrt(3) * base_kv, base_kv, 2 * base_kv]
    for own_kv in named_kv:
        if (found := np.flatnonzero(np.abs(own_kv - level_kv) <= _SAME_LEVEL * level_kv)).size:
            return found
    levels = ", ".join(f"{kv:.4g}" for kv in np.unique(named_kv[0].round(3))[:20])
    raise limit.error("no bus is of that level", f"The model has {levels} kV")


def voltage_limits_pu(network: Network, limits: Sequence[Limit], usual_pu: tuple[float, float]) -> Floats:
    """The lowest and the highest voltage, in a row for each bus. Raises InputError."""
    found, index = np.tile(usual_pu, (len(network.bus_names), 1)), {n: k for k, n in enumerate(network.bus_names)}

    def apply(limit: Limit) -> None:
        buses = _buses(network, limit, index)
        found[buses] = np.where(np.isnan(limit.vm_pu), found[buses], limit.vm_pu)
        if (found[buses, 0] >= found[buses, 1]).any():
            raise limit.error("the lower limit is not below the upper", "Correct them, or give both")

    each_checked(apply, _general_first([limit for limit in limits if math.isnan(limit.rating)]))
    return found
