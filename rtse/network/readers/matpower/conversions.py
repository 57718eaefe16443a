"""The arithmetic with which some MATPOWER cases convert their own tables. It is worked out here, and never executed."""

import ast
import operator
import re
from typing import Any

import numpy as np

from rtse.arrays import Floats

_LONGEST = 600  # characters: a conversion of units is a short statement
_INDICES = {
    "idx_bus": (1, 2, 3, 4, *range(1, 18)),
    "idx_brch": (*range(1, 12), 14, 15, 16, 17, 18, 19, 12, 13, 20, 21),
    "idx_gen": (*range(1, 11), 22, 23, 24, 25, *range(11, 22)),
}
_FUNCTIONS = {
    name: getattr(np, name.replace("acos", "arccos").replace("asin", "arcsin").replace("atan", "arctan"))
    for name in ("sin", "cos", "tan", "acos", "asin", "atan", "sqrt", "abs")
}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_NAMING = re.compile(r"\[([\w\s,]*)\]\s*=\s*(idx_\w+)")


class Conversions:
    """`tables` are changed in place, and `scalars` holds baseMVA. Whatever is not understood raises ValueError."""

    def __init__(self, tables: dict[str, Floats], scalars: dict[str, float]) -> None:
        self._tables, self.scalars = tables, scalars

    def apply(self, statement: str) -> None:
        if len(statement) > _LONGEST or re.search(r"\^[^()]*\^|\*\*|//", statement):  # MATLAB's powers go left to right
            raise ValueError
        if (naming := _NAMING.fullmatch(statement)) and naming[2] in _INDICES:
            self.scalars.update(zip(naming[1].replace(",", " ").split(), _INDICES[naming[2]], strict=False))
            return
        text = re.sub(r"\[([\w\s,]*)\]", lambda found: f"[{','.join(found[1].replace(',', ' ').split())}]", statement)
        target, _, value = re.sub(r"\.(?=[*/^])", "", text).replace("^", "**").replace(":", "...").partition("=")
        try:
            left, right = (ast.parse(part.strip(), mode="eval").body for part in (target, value))
            with np.errstate(all="ignore"):
                found = self._value(right)
            if not np.isfinite(found).all():
                raise ValueError
            if isinstance(left, ast.Name) and np.size(found) == 1:
                self.scalars[left.id] = float(np.ravel(found)[0])
            else:
                table, place = self._part(left)
                table[place] = found
        except (SyntaxError, LookupError, RecursionError, MemoryError, OverflowError, TypeError):
            raise ValueError from None

    def _part(self, node: ast.expr) -> tuple[Floats, Any]:
        match node:
            case ast.Call(ast.Attribute(ast.Name(), name) | ast.Name(name), [rows, columns], []):
                table = self._tables[name]
                return table, np.ix_(
                    *(self._indices(part, size) for part, size in zip((rows, columns), table.shape, strict=True))
                )
        raise ValueError

    def _indices(self, node: ast.expr, size: int) -> list[int]:
        if isinstance(node, ast.Constant) and node.value is ...:
            return list(range(size))
        numbers = [float(self._value(part)) for part in (node.elts if isinstance(node, ast.List) else [node])]
        if not all(number.is_integer() and 1 <= number <= size for number in numbers):
            raise ValueError
        return [int(number) - 1 for number in numbers]

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int(number) | float(number)):
                return np.float64(number)
            case ast.Name(name) | ast.Attribute(ast.Name(), name):
                return np.float64(self.scalars[name])
            case ast.UnaryOp(ast.USub(), operand):
                return -self._value(operand)
            case ast.BinOp(left, sign, right):
                one, other = self._value(left), self._value(right)
                # Between two columns, * and / would be a matrix's.
                if (
                    np.size(other) > 1
                    and not isinstance(sign, ast.Add | ast.Sub)
                    and (np.size(one) > 1 or not isinstance(sign, ast.Mult))
                ):
                    raise ValueError
                return _OPERATORS[type(sign)](one, other)
            case ast.Call(ast.Name(name), [argument], []):
                return _FUNCTIONS[name](self._value(argument))
        table, place = self._part(node)
        return table[place]
