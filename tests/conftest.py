import logging
import sys

import pytest

from rtse.cli import main


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs rtse in this process, and gives its exit code, output and errors."""

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["rtse", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0, *capsys.readouterr()

    yield run
    logging.basicConfig(handlers=[logging.NullHandler()], force=True)  # its stream closes with the test
