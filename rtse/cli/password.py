"""rtse password"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rtse.cli.output import writing


def password(
    file: Annotated[Path, typer.Argument(help="The file that [commands] passwords names. It is made if need be.")],
    name: Annotated[str, typer.Argument(help="The operator.")],
    remove: Annotated[bool, typer.Option("--remove", help="Take the name out instead.")] = False,
) -> None:
    """Set an operator's password for the page. It is asked for, or else read from standard input."""
    from rtse.service.web.passwords import set_password

    given = None
    if not remove and sys.stdin.isatty():
        given = typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    elif not remove:
        given = sys.stdin.readline().rstrip("\r\n")
    with writing(file):
        set_password(file, name, given)
    print(f"{'Removed' if remove else 'Set'} the password of {name} in {file}")
