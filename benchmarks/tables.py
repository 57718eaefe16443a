"""A command that prints tables in Markdown."""

import argparse
from collections.abc import Callable, Iterator, Sequence

Rows = Iterator[tuple[object, ...]]  # the header comes first


def print_chosen(description: str, every: Sequence[Callable[[], Rows]]) -> None:
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all if none is given")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"no part is called {unknown[0]}")
    for name in chosen:
        rows = parts[name]()
        header = next(rows)
        print(f"\n{name}\n\n| {' | '.join(map(str, header))} |\n|---|{'--:|' * (len(header) - 1)}")
        for row in rows:
            print(f"| {' | '.join(map(str, row))} |", flush=True)
