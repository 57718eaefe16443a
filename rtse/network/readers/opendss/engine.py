"""A private, locked-down OpenDSS engine with a model compiled and solved in it."""

import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtse.errors import bad_input
from rtse.files import read_bytes
from rtse.network.readers.opendss.library import DSS, DSSException

SMALL_PU = 0.01  # 10 kVA on a conductor
_LOG = logging.getLogger(__name__)
_PLACE = re.compile(r'\[file: "(.*?)", line: (\d+)\]')
_TOO_MANY_CONTROL_ITERATIONS = 485  # OpenDSS's number for the error


@contextmanager
def as_input_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except DSSException as error:
        message = str(error.args[-1])
        place = _PLACE.search(message)
        file, line = (Path(place[1]), int(place[2])) if place else (path, None)
        cause = " ".join(_PLACE.sub("", message).split()).rstrip(".")
        raise bad_input(f"OpenDSS says: {cause}", "Correct the model until OpenDSS compiles it", file, line) from None
    except UnicodeDecodeError:
        raise bad_input("a name in the model is not UTF-8", "Save the model's files as UTF-8", path) from None


def new_engine() -> Any:
    engine = DSS.NewContext()
    engine.AllowEditor = engine.AllowChangeDir = engine.AllowDOScmd = engine.AllowForms = False
    return engine


def solved_engine(path: Path) -> Any:
    """An engine holding the model's own solution, with its regulators and capacitors settled."""
    read_bytes(path)
    name = str(path.resolve())
    quotes = next((pair for pair in ('""', "''", "[]", "{}", "()") if pair[1] not in name), None)
    if quotes is None:
        raise bad_input("OpenDSS cannot quote this path", "Rename the file or its folder", path)
    engine = new_engine()
    with as_input_errors(path):
        engine.Text.Command = f"compile {quotes[0]}{name}{quotes[1]}"
        if engine.NumCircuits == 0:
            raise bad_input("the file defines no circuit", "Give the master file, which has 'New Circuit'", path)
        solution = engine.ActiveCircuit.Solution
        solution.MaxIterations = max(solution.MaxIterations, 100)
        solution.MaxControlIterations = max(solution.MaxControlIterations, 100)
        settled = True
        try:
            solution.SolveSnap()
        except DSSException as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise
            settled = False
            engine.Text.Command = "get mode"  # any command lifts the abort that would refuse every later matrix
        if not (settled and solution.Converged):
            _LOG.warning("%s: the model's own load flow does not settle; telemeter its taps and capacitors", path)
    return engine


@contextmanager
def harmonics_mode(engine: Any) -> Iterator[None]:
    """From a solved circuit. On its way there the engine writes a file."""
    with tempfile.TemporaryDirectory() as folder:
        engine.DataPath = folder
        engine.Text.Command = "set mode=harmonics"
        yield
