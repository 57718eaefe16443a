"""What every format is given of an estimate, and what a case must say of itself."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes
from rtse.errors import printable
from rtse.estimation.result import Result, metered_places, published_state, solution_of
from rtse.network.model import GROUND, Role
from rtse.telemetry.points import split_at

HEADING = "A solved case from rtse"
_MOST_NAMED = 10  # in a note; the case itself lists them all


class Case(NamedTuple):
    text: str
    notes: list[str]  # what is unobservable or assumed, in short


class Solved:
    """`current` is by conductor. Where the readings fix only the sum of several at a node, the model shares it out."""

    def __init__(self, result: Result) -> None:
        self.result, self.topology = result, solution_of(result).topology
        self.network = network = self.topology.network
        state, live = published_state(result), self.topology.live
        self.voltage: Complexes = np.where(live, state[: live.size], 0)
        self.current: Complexes = self.topology.current @ state
        self._lists: list[tuple[str, Sequence[str]]] = []
        self._share_out()
        unknown = np.flatnonzero(np.isnan(result.voltage)).tolist()
        self.note(
            "Unobservable, so the voltages and the loads here are guesses", [network.node_names[k] for k in unknown]
        )
        self.note("Assumed from the model or from an earlier estimate, and not metered", result.pseudo_measurements)
        self.note("Inferred from the analogue readings", [f"the {i.kind} of {i.element}" for i in result.inferred])
        self.note("Left out as bad data", [bad.id for bad in result.bad_data if bad.rejected])
        self.note("Excluded by an operator", result.excluded)
        self.note("Set by an operator", result.overridden)
        self.note("Where the model differs from the readings", [str(error) for error in result.model_errors])
        self.note("Warnings", result.warnings)

    def _share_out(self) -> None:
        """Each takes the power that the model gives it. The rest goes to the node's first source, or else by size."""
        wires = self.network.conductors
        known = {*(split_at(at)[0] for at in metered_places(self.result)), *self.result.pseudo_measurements}
        is_unread = np.array([name not in known for name in self.network.element_names])[wires.element]
        own = np.flatnonzero((wires.role != Role.BRANCH) & (wires.node != GROUND) & self.topology.carrying & is_unread)
        own = own[np.bincount(wires.node[own], minlength=self.voltage.size)[wires.node[own]] > 1]
        node, count = wires.node[own], self.voltage.size
        nominal = np.divide(wires.drawn_pu[own], self.voltage[node], where=self.voltage[node] != 0, out=0j * own).conj()
        sources = np.flatnonzero(wires.role[own] == Role.SOURCE)
        weight = (np.abs(nominal) + 1e-12) * ~np.isin(node, node[sources])
        weight[sources[np.unique(node[sources], return_index=True)[1]]] = 1
        rest = np.zeros(count, complex)
        np.add.at(rest, node, self.current[own] - nominal)
        self.current[own] = nominal + rest[node] * weight / np.bincount(node, weight, count)[node]
        shared = self.network.element_names[np.unique(wires.element[own])].tolist()
        self.note("Known only in sum with others at their node, and shared out by the model's values", shared)

    def note(self, words: str, names: Sequence[str]) -> None:
        self._lists += [(words, names)] * bool(names)

    def notes(self, most: int | None = _MOST_NAMED) -> list[str]:
        found = []
        for words, names in self._lists:
            more = len(names) - len(names[:most])
            found.append(f"{words}: {', '.join(names[:most])}{f' and {more} more' * (more > 0)}.")
        return found

    def header(self) -> list[str]:
        t, status = self.result.t, self.result.status + ", settling" * self.result.settling
        when = "" if t is None else f" at {datetime.fromtimestamp(t, UTC):%Y-%m-%dT%H:%M:%SZ}"
        return [f"{HEADING}: the estimate of {self.network.name}{when}, with the status {status}.", *self.notes(None)]


def commented(mark: str, lines: Iterable[str]) -> str:
    """No name can end its comment and begin a statement."""
    return "".join(f"{mark} {printable(line)}\n" for line in lines)
