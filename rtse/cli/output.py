"""What the commands share: logs on standard error, results on standard output, and exit codes."""

import json
import logging
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtse.errors import Fault, bad_input, printable
from rtse.errors import some as some

if TYPE_CHECKING:
    from rtse.estimation.result import Result
    from rtse.network.model import Network

NO_RESULT, BAD_INPUT = 1, 2  # exit codes
_MOST_TOLD = 10  # bad lines that get a message each
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
NetworkFile = Annotated[
    Path, typer.Argument(help="OpenDSS .dss, MATPOWER .m, PSS/E .raw, CGMES .zip or pandapower .json.")
]
CorrectionsFile = Annotated[
    Path | None, typer.Option("--corrections", help="Apply this table, from rtse calibrate, in place of any other.")
]
CaseFile = Annotated[
    Path | None,
    typer.Option("--export", help="Write the solved case: MATPOWER .m, pandapower .json, or OpenDSS .dss."),
]
DerFile = Annotated[Path | None, typer.Option(help="IEEE 1547 settings of the DER, in TOML.")]
TrustModel = Annotated[
    bool, typer.Option("--trust-model", help="Take every parameter as exact: classical least squares.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any [estimator] key; may be repeated.")
]
_WHEN = "Unix seconds, or a date or RFC 3339 time, in UTC unless it says otherwise."
Since = Annotated[str | None, typer.Option("--from", help=_WHEN)]
Until = Annotated[str | None, typer.Option("--to", help="Likewise; it is not included.")]
Timezone = Annotated[str | None, typer.Option(help="Of a table's local times, as in Europe/Berlin.")]
TimeFormat = Annotated[str | None, typer.Option(help="Of a table's times, as in '%d/%m/%Y %H:%M'.")]
Dask = Annotated[str | None, typer.Option(help="Run on so many local Dask workers, or at this scheduler's address.")]


def estimator_options(trust_model: bool, settings: list[str] | None) -> dict[str, Any]:
    """The options that --trust-model and --set give."""
    from rtse.estimation.options import parsed_settings

    return parsed_settings(["trust_model=true"] * trust_model + (settings or []))


def _moment(text: str | None, otherwise: float) -> float:
    if text is None:
        return otherwise
    if text.replace(".", "", 1).isdecimal() and len(text) != len("20260301"):
        return float(text)
    try:
        moment = datetime.fromisoformat(text.upper())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise bad_input(f"'{text}' is not a time", "Write it like 2026-03-01 or 2026-03-01T12:00+01:00") from None


def period(since: str | None, until: str | None) -> tuple[float, float]:
    from_t, to_t = _moment(since, -math.inf), _moment(until, math.inf)
    if from_t >= to_t:
        raise bad_input("--from is not before --to", "Give the period's start, and the moment after its end")
    return from_t, to_t


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Callable[[str, float], None]]:
    """On a terminal. It is told a stage, and the share of it that is done."""
    if not (shown and sys.stderr.isatty()):
        yield lambda stage, done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


class FaultCounter:
    """Tells of the first few lines or cells that are passed over, and counts the rest."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, fault: Fault) -> None:
        self._count += 1
        if self._count <= _MOST_TOLD:
            print(fault, file=sys.stderr)

    def finish(self) -> None:
        if self._count > _MOST_TOLD:
            print(f"{self._count} lines or cells were passed over in all.", file=sys.stderr)


def refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise bad_input("already exists", "Choose another name, or remove the file", path)


@contextmanager
def writing(path: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise bad_input(f"cannot be written ({error.strerror})", "Check the path and its permissions", path) from None


class _FirstRecord(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger().handlers = []  # a list of its own, since the one that holds this is being gone through
        configure_logging()
        logging.getLogger().handle(record)


def _log_to(handler: logging.Handler, level: int) -> None:
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    for name in ("rtse", "rtse_sim"):
        logging.getLogger(name).setLevel(level)


def configure_logging_when_needed() -> None:
    """For a command that seldom logs, and never through structlog, which is slow to import."""
    _log_to(_FirstRecord(), logging.INFO)


def configure_logging(as_json: bool = False, level: int = logging.INFO) -> None:
    import structlog

    shared: list[Any] = [structlog.processors.add_log_level, structlog.processors.TimeStamper("iso")]
    renderer: Any = structlog.processors.JSONRenderer()
    if not as_json:
        # Values are shown by repr, so that a device's name cannot write to the terminal.
        plain = structlog.dev.plain_traceback
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), repr_native_str=True, exception_formatter=plain
        )
    structlog.configure(
        processors=[
            *shared,
            structlog.processors.format_exc_info,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
    handler = logging.StreamHandler(sys.stderr)
    last = [structlog.stdlib.ProcessorFormatter.remove_processors_meta, renderer]
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=last, foreign_pre_chain=shared))
    _log_to(handler, level)


def print_json(payload: dict[str, Any]) -> None:
    print(json.dumps(payload, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column to the left and the others to the right."""
    lines = [header, *rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(header))]
    for first, *others in lines:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())


def print_columns(table: dict[str, Any] | list[dict[str, Any]], /, **forms: str) -> None:
    """These columns of a table that is given by columns or by rows, and a blank line; or nothing if it is empty."""
    columns = [table[name] if isinstance(table, dict) else [row[name] for row in table] for name in forms]
    if columns[0]:
        print_table(list(forms), (list(map(number, row, forms.values())) for row in zip(*columns, strict=True)))
        print()


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def print_observability(report: dict[str, Any]) -> None:
    if report["observable"]:
        print("Every live node is observable.")
    else:
        print(f"Unobservable from the readings ({len(report['unobservable'])}): {some(report['unobservable'])}")
        for island in report["islands"][:12]:
            angles = f"angles from {island['reference']}" if island["reference"] else "no angle reference"
            print(f"  Observable island, {angles}: {some(island['nodes'], 8)}")
        extra = [" ".join(filter(None, (p["kind"], p["at"], p["phase"]))) for p in report["extra_points"]]
        print(f"The fewest extra points that would restore the rest ({len(extra)}): {some(extra, 20)}")
    print(f"Degrees of freedom: {report['dof']}; redundancy: {report['redundancy']:.2f}")
    print(f"Critical measurements, whose errors cannot be detected: {some(report['critical'], 40) or 'none'}")
    print(f"Critical sets, within which an error cannot be placed: {len(report['critical_sets']) or 'none'}")
    for ids in report["critical_sets"][:12]:
        print(f"  {some(ids, 6)}")


def http_address(text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    if not (address := re.fullmatch(r"\[?(.+?)]?:(\d{1,5})", text)) or int(address[2]) > 65535:
        raise bad_input(f"'{text}' is not an address", "Write it like 127.0.0.1:9464")
    return address[1], int(address[2])


def write_case(result: "Result", path: Path) -> None:
    """What it says of itself goes to standard error, so that --json stays one object."""
    from rtse.export import exported, format_of

    case = exported(result, format_of(path))
    with writing(path):
        path.write_text(case.text, encoding="utf-8")
    print(*map(printable, [f"Wrote {path}.", *case.notes]), sep="\n", file=sys.stderr)


def check_case_file(network: "Network", path: Path) -> None:
    """Before any work is done. An earlier solved case may be replaced, but no other file."""
    from rtse.export import format_for, format_of
    from rtse.export.solved import HEADING

    format_for(network, format_of(path))
    if path.exists() and not path.is_dir() and HEADING.encode() not in path.read_bytes():
        refuse_to_overwrite(path)
