"""The `rtse` command. Each command imports what it needs when it runs, so that help comes at once."""

import atexit
import gc
import inspect
import io
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from rtse.cli import bridge, calibrate, check, demo, estimate, flow, harmonics, place, replay, run, sag, sarfi, simulate
from rtse.cli.compile import compile_kernels
from rtse.cli.output import BAD_INPUT, configure_logging, configure_logging_when_needed
from rtse.cli.password import password
from rtse.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo.demo, run.run, replay.replay, check.check, estimate.estimate, sag.sag, sarfi.sarfi):
    app.command()(command)
app.command()(calibrate.calibrate)
app.command()(flow.flow)
app.command()(harmonics.harmonics)
app.command()(password)
app.command("compile")(compile_kernels)
app.add_typer(bridge.app, name="bridge")
app.add_typer(place.app, name="place")
app.add_typer(simulate.app, name="simulate")

_Encoding = Annotated[
    str | None, typer.Option(metavar="PAGE", help="The code page of text that is not UTF-8 or UTF-16, as in cp1252.")
]


def _with_encoding(command: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(command)
    def wrapped(*arguments: Any, encoding: str | None = None, **options: Any) -> Any:
        from rtse.files import code_page

        with code_page(encoding):
            return command(*arguments, **options)

    own = inspect.signature(command, eval_str=True)
    flag = inspect.Parameter("encoding", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_Encoding)
    wrapped.__signature__ = own.replace(parameters=[*own.parameters.values(), flag])  # type: ignore[attr-defined]
    wrapped.__annotations__ = command.__annotations__ | {"encoding": _Encoding}
    return wrapped


for entry in (entry for group in (app, bridge.app, place.app, simulate.app) for entry in group.registered_commands):
    if entry.callback and entry.callback not in (demo.demo, compile_kernels):  # these read no file of the user's
        entry.callback = _with_encoding(entry.callback)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"rtse {version('rtse')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Real-time state estimation for power grids."""
    (configure_logging_when_needed if context.invoked_subcommand == "estimate" else configure_logging)()


def main() -> None:
    # The libraries make some 300,000 objects that last. Going through them for garbage is a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell is no reason to fail
    try:
        app(prog_name="rtse")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(BAD_INPUT)
    except MemoryError:
        print("There is not enough memory for this input. Give less of it at once, or allow more.", file=sys.stderr)
        sys.exit(BAD_INPUT)
