"""The network model, its readers and the topology processor."""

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
