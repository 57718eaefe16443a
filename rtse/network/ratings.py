"""Each branch's loading: its current or apparent power as a share of its rating."""

from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.network.model import GROUND, Network, Role


def base_currents_a(network: Network, nodes: Ints) -> Floats:
    """NaN where the model gives no base voltage."""
    base_kv = network.bus_base_kv[network.node_bus[nodes]] * (np.sqrt(3) if network.balanced else 1)
    return 1000 * network.base_mva / np.where(base_kv > 0, base_kv, np.nan)


class BranchEnds(NamedTuple):
    """The branches' conductors that land on a node. Each array has an entry for each of them."""

    conductor: Ints
    node: Ints
    element: Ints
    terminal: Ints  # numbered through all the branches
    rating_pu: Floats  # NaN where there is none
    is_current: Bools  # else the rating is of its terminal's apparent power

    def only(self, chosen: Ints) -> "BranchEnds":
        """Those conductors, which make up whole terminals."""
        part = BranchEnds(*(cast("Any", column)[chosen] for column in self))
        return part._replace(terminal=np.unique(part.terminal, return_inverse=True)[1])

    def loading(self, voltage: Complexes, current: Complexes) -> Floats:
        """From those of each of these conductors. It is NaN where they are, and where there is no rating."""
        power = voltage * current.conj()
        if self.terminal.size and self.terminal[-1] + 1 < self.terminal.size and not self.is_current.all():
            power = np.add.reduceat(power, np.flatnonzero(np.diff(self.terminal, prepend=-1)))[self.terminal]
        return np.abs(np.where(self.is_current, current, power)) / self.rating_pu  # type: ignore[no-any-return]


@lru_cache(maxsize=8)
def branch_ends(network: Network) -> BranchEnds:
    wires = network.conductors
    conductor = np.flatnonzero((wires.role == Role.BRANCH) & (wires.node != GROUND))
    node, element, terminal = wires.node[conductor], wires.element[conductor], wires.terminal[conductor]
    ratings = [network.elements[k].rating for k in element.tolist()]
    is_current = np.array([bool(own and own.unit == "A") for own in ratings], bool)
    given = np.array(
        [own.values[k] if own and not own.is_default else 0 for own, k in zip(ratings, terminal.tolist(), strict=True)]
    )
    rating_pu = given / np.where(is_current, base_currents_a(network, node), network.base_mva)
    number = np.cumsum((np.diff(element, prepend=-1) != 0) | (np.diff(terminal, prepend=-1) != 0)) - 1
    is_rated = (rating_pu > 0) & np.isfinite(rating_pu)
    return BranchEnds(conductor, node, element, number, np.where(is_rated, rating_pu, np.nan), is_current)
