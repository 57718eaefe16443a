"""The solved case as a MATPOWER file."""

from collections.abc import Sequence

import numpy as np

from rtse.errors import printable
from rtse.export.balanced import Table, tables_of
from rtse.export.solved import Case, Solved, commented
from rtse.network.readers.matpower.tables import COLUMNS

_TAB = "\t"
_MORE = {"bus": (), "gen": (0,) * 11, "branch": (-360, 360)}  # the columns that only an optimal power flow reads


def _matrix(name: str, table: Table, names: Sequence[str]) -> str:
    rows = np.column_stack([table[column] for column in COLUMNS[name]]).tolist()
    lines = (
        "\t" + "\t".join(f"{value + 0:.12g}".replace("inf", "Inf") for value in (*row, *_MORE[name])) + ";"
        for row in rows
    )
    # The names stand apart from the numbers, since not every reader takes a comment within a matrix.
    listed = commented("%", [f"The rows of {name}: {', '.join(map(printable, names))}"] * bool(names))
    return f"{listed}%\t{_TAB.join(COLUMNS[name])}\nmpc.{name} = [\n" + "\n".join(lines) + "\n];\n"


def matpower_case(solved: Solved) -> Case:
    tables, network = tables_of(solved), solved.network
    number = tables.bus["id"]
    gen = tables.gen | {"bus": number[tables.gen["bus"].astype(np.int64)]}
    branch = tables.branch | {end: number[tables.branch[end].astype(np.int64)] for end in ("from", "to")}

    def unless_numbered(names: Sequence[str], numbered: Sequence[str]) -> Sequence[str]:
        return () if list(names) == numbered else names

    parts = [
        f"function mpc = solved_case\n{commented('%', solved.header())}mpc.version = '2';",
        f"mpc.baseMVA = {network.base_mva:.12g};",
        _matrix("bus", tables.bus, unless_numbered(network.bus_names, [f"{own:.0f}" for own in number])),
        *(
            _matrix(kind, table, unless_numbered(names, [f"{kind}.{k + 1}" for k in range(len(names))]))
            for kind, table, names in (("gen", gen, tables.gen_names), ("branch", branch, tables.branch_names))
        ),
    ]
    return Case("\n".join(parts), solved.notes())
