"""The `rtse` command. Each command imports what it needs when it runs, so that help comes at once."""

import atexit
import gc
import io
import sys
from typing import Annotated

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
