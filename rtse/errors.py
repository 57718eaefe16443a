"""The one exception that bad input raises."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from difflib import get_close_matches
from heapq import nlargest
from itertools import islice
from pathlib import Path
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")
_MOST_SHOWN = 25  # faults: about a screenful
_MOST_COMPARED = 200  # names that get difflib's slow comparison
_SUGGESTING = ContextVar("suggesting", default=True)


def printable(text: str) -> str:
    """A user's text must not write to the terminal or break the line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def some(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def as_text(name: str) -> str:
    """For CSV: a spreadsheet would run a name that begins like a formula."""
    return "'" * name.startswith(tuple("=+-@\t\r")) + name


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a user's input, and what to do about it."""

    cause: str
    remedy: str
    file: Path | None = None
    line: int | None = None

    def __str__(self) -> str:
        place = "" if self.file is None else f"{self.file}: " if self.line is None else f"{self.file}:{self.line}: "
        return printable(f"{place}{self.cause}. {self.remedy}.")


class InputError(ValueError):
    """A file or argument that cannot be used. `faults` lists everything found wrong with it."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults: Sequence[Fault] = faults

    def __str__(self) -> str:
        lines = [str(fault) for fault in self.faults[:_MOST_SHOWN]]
        if len(self.faults) > _MOST_SHOWN:
            lines.append(f"... and {len(self.faults) - _MOST_SHOWN} more.")
        return "\n".join(lines)


def bad_input(cause: str, remedy: str, file: Path | None = None, line: int | None = None) -> InputError:
    return InputError(Fault(cause, remedy, file, line))


def gathered(faults: Iterator[Fault]) -> list[Fault]:
    """Those past the first screenful are only counted, so no nearest name is sought while they are made."""
    shown = list(islice(faults, _MOST_SHOWN))
    before = _SUGGESTING.set(False)
    try:
        return [*shown, *faults]
    finally:
        _SUGGESTING.reset(before)


def each_checked(read: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """Read every item, so that one InputError can report all the faults, in line order."""
    results: list[B] = []

    def faults() -> Iterator[Fault]:
        for item in items:
            try:
                results.append(read(item))
            except InputError as error:
                yield from error.faults

    if found := gathered(faults()):
        raise InputError(*sorted(found, key=lambda fault: fault.line or 0))
    return results


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known name that it is likeliest to be a slip for, if any is near."""
    word = word[:100].lower()
    bigrams = {word[k : k + 2] for k in range(len(word) - 1)}
    likely = nlargest(
        _MOST_COMPARED, known, lambda name: (sum(map(name.__contains__, bigrams)), -abs(len(name) - len(word)))
    )
    return next(iter(get_close_matches(word, likely, n=1)), None)


def suggest(word: str, known: Iterable[str], otherwise: str) -> str:
    """A remedy that offers the nearest known name first, if one is near."""
    name = nearest(word, known) if _SUGGESTING.get() else None
    return otherwise if name is None else f"Did you mean '{name}'? {otherwise}"


@contextmanager
def needing(extra: str, package: str = "") -> Iterator[None]:
    """Around the imports of an optional extra."""
    try:
        yield
    except ImportError as error:
        raise bad_input(
            f"this needs {package or error.name}", f'Run pip install ".[{extra}]" in the folder of rtse'
        ) from None
