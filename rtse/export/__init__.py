"""The solved case: an estimate written as a model that another program's load flow reproduces."""

from pathlib import Path

from rtse.errors import bad_input
from rtse.estimation.result import Result, solution_of
from rtse.export.solved import Case, Solved
from rtse.network.model import Network

FORMATS = {"matpower": ".m", "pandapower": ".json", "opendss": ".dss"}


def format_of(path: Path) -> str:
    for name, suffix in FORMATS.items():
        if path.suffix.lower() == suffix:
            return name
    raise bad_input("no solved case has that extension", "Use .m, .json or .dss", path)


def format_for(network: Network, asked: str | None) -> str:
    """The one that is asked for, by name or by extension, or else the usual one. Raises InputError."""
    possible = ["matpower", "pandapower"] if network.balanced else ["opendss"]
    for name in possible:
        if asked is None or asked.lower() in (name, FORMATS[name][1:]):
            return name
    kind = "a balanced network" if network.balanced else "a feeder"
    remedy = f"Use {' or '.join(f'{name} ({FORMATS[name]})' for name in possible)}"
    raise bad_input(f"{kind} cannot be written in that format", remedy)


def exported(result: Result, format_name: str) -> Case:
    """Of an estimate that `has_state`. Raises InputError."""
    name, solved = format_for(solution_of(result).topology.network, format_name), Solved(result)
    if name == "opendss":
        from rtse.export.opendss import opendss_case

        return opendss_case(solved)
    if name == "pandapower":
        from rtse.export.pandapower import pandapower_case

        return pandapower_case(solved)
    from rtse.export.matpower import matpower_case

    return matpower_case(solved)
