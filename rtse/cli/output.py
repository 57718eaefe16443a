"""What the commands share: logs on standard error, results on standard output, and exit codes."""

import json
import logging
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer

NO_RESULT, BAD_INPUT = 1, 2
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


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
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    for name in ("rtse", "rtse_sim"):
        logging.getLogger(name).setLevel(level)


def print_json(payload: dict[str, Any]) -> None:
    print(json.dumps(payload, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column to the left and the others to the right."""
    lines = [header, *rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(header))]
    for first, *others in lines:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def some(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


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
