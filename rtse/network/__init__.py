"""The network model, its readers and the topology processor."""

from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rtse.errors import bad_input

if TYPE_CHECKING:
    from rtse.network.model import Network


def network_format(path: Path) -> str:
    formats = {".dss": "opendss", ".m": "matpower"}
    if path.suffix.lower() not in formats:
        remedy = "Give an OpenDSS master file (.dss) or a MATPOWER case (.m)"
        raise bad_input(f"'{path.suffix}' is not a known kind of network file", remedy, path)
    return formats[path.suffix.lower()]


def load_network(path: str | PathLike[str]) -> "Network":
    """Read an OpenDSS (.dss) or MATPOWER (.m) model. Raises InputError if it cannot be used."""
    file = Path(path)
    if network_format(file) == "opendss":
        from rtse.network.opendss import read_opendss

        return read_opendss(file)
    from rtse.network.matpower import read_matpower

    return read_matpower(file)


@lru_cache(maxsize=4)
def at_orders(network: "Network", orders: tuple[int, ...]) -> "dict[int, Network]":
    """The same nodes and elements, with their admittances at these multiples of the frequency."""
    assert network.file
    if network_format(network.file) == "opendss":
        from rtse.network.opendss import opendss_at_orders

        found = opendss_at_orders(network, network.file, orders)
    else:
        from rtse.network.matpower import matpower_at_orders

        found = matpower_at_orders(network.file, orders)
    if any(other.element_index != network.element_index for other in found):
        raise bad_input("the model has changed since it was read", "Load it again", network.file)
    return dict(zip(orders, found, strict=True))
