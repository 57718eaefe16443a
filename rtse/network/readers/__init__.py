"""Readers of other programs' network models. A file's extension chooses among them."""

import logging
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rtse.errors import bad_input, printable

if TYPE_CHECKING:
    from rtse.network.model import Network

_LOG = logging.getLogger(__name__)


def network_format(path: Path) -> str:
    formats = {".dss": "opendss", ".m": "matpower", ".json": "pandapower", **dict.fromkeys((".raw", ".zip"), "powsybl")}
    if path.suffix.lower() not in formats:
        remedy = "Give OpenDSS (.dss), MATPOWER (.m), PSS/E (.raw), CGMES in one .zip, or pandapower (.json)"
        raise bad_input(f"'{path.suffix}' is not a known kind of network file", remedy, path)
    return formats[path.suffix.lower()]


def load_network(path: str | PathLike[str]) -> "Network":
    """Read a model, whose extension says what it is. Raises InputError if it cannot be used."""
    network = _read(Path(path))
    for warning in network.warnings:
        _LOG.warning("%s: %s", path, printable(warning))
    return network


def _read(file: Path) -> "Network":
    if network_format(file) == "opendss":
        from rtse.network.readers.opendss.reader import read_opendss

        return read_opendss(file)
    if network_format(file) == "powsybl":
        from rtse.network.readers.powsybl.reader import read_powsybl

        return read_powsybl(file)
    if network_format(file) == "pandapower":
        from rtse.network.readers.pandapower.reader import read_net

        return read_net(file)
    from rtse.network.readers.matpower.reader import read_matpower

    return read_matpower(file)


@lru_cache(maxsize=4)
def at_orders(network: "Network", orders: tuple[int, ...]) -> "dict[int, Network]":
    """The same nodes and elements, with their admittances at these multiples of the frequency."""
    if network.file is None or network_format(network.file) not in ("opendss", "matpower"):
        raise bad_input("harmonics need an OpenDSS or MATPOWER model", "Give the network as one of those", network.file)
    if network_format(network.file) == "opendss":
        from rtse.network.readers.opendss.reader import opendss_at_orders

        found = opendss_at_orders(network, network.file, orders)
    else:
        from rtse.network.readers.matpower.reader import matpower_at_orders

        found = matpower_at_orders(network.file, orders)
    if network.corrections:
        from rtse.network.corrections import corrected_network

        found = [corrected_network(other, network.corrections, checked=False) for other in found]
    if any(other.element_index != network.element_index for other in found):
        raise bad_input("the model has changed since it was read", "Load it again", network.file)
    return dict(zip(orders, found, strict=True))
