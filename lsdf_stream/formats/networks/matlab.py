"""The little MATLAB in which MATPOWER's cases convert their units: arithmetic on whole columns.

Nothing is run. Statements are parsed as data, and one that would change a wanted matrix in any other
way is refused.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import reduce
from math import inf, nan, pi
from typing import Any

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Floats, Indices

_TEXT = r"(?<![\w\])}.'])'(?:[^'\n]|'')*'"  # after a value, an apostrophe transposes
_COMMENT = re.compile(
    rf"({_TEXT})|^[ \t]*%\{{[ \t]*$.*?^[ \t]*%\}}[ \t]*$|[%#][^\n]*", re.MULTILINE | re.DOTALL
)
_CONTINUED = r"\.\.\.[^\n]*\n"
_PARENTHESES = reduce(lambda inner, _: rf"\((?:{_CONTINUED}|[^()\n]|{inner})*+\)", range(6), r"\(\)")
_STATEMENT = re.compile(rf"(?:\[[^\[\]]*\]|\{{[^{{}}]*\}}|{_PARENTHESES}|{_TEXT}|{_CONTINUED}|[^;,\n])+")
_ROW = re.compile(rf"(?:{_CONTINUED}|[^;\n])+")
_ASSIGNMENT = re.compile(r"\s*([^=]+?)\s*(?<![<>~!])=(?!=)\s*", re.DOTALL)
_LONGEST_RANGE = 1e6  # more than any case has rows
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[type, Callable[[Floats, Floats], Floats]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.MatMult: np.multiply,  # stands for .*
    ast.FloorDiv: np.divide,  # stands for ./
}


class _NotFollowedError(Exception):
    """An expression beyond this subset."""


class Script:
    """What a case file's statements leave in the fields of `mpc`.

    `widths` names the wanted fields, with how many leading columns each must have and may have.

    >>> Script("mpc.a = [1 2; 3 4/2]; k = 2; mpc.a(:, k) = mpc.a(:, k) * 1e3;", {"a": (2, 2)}, {}).fields
    {'a': array([[1.e+00, 2.e+03],
           [3.e+00, 2.e+03]])}
    """

    def __init__(
        self, text: str, widths: Mapping[str, tuple[int, int]], constants: Mapping[str, int]
    ) -> None:
        self.fields: dict[str, Floats] = {}
        self.texts: dict[str, list[str]] = {}
        self._widths = widths
        self._names: dict[str, Any] = {"pi": pi, "Inf": inf, "inf": inf, "NaN": nan, "true": 1, "false": 0}
        self._names.update(constants)
        self._code = _COMMENT.sub(
            lambda found: found[1] or "\n" * found[0].count("\n"), text.replace("\r\n", "\n")
        )
        for start, end, certain in self._assignments():
            self._assign(start, end, certain)

    def _assignments(self) -> Iterator[tuple[int, int, bool]]:
        """Each statement that may be reached, and whether it is certain to run once."""
        blocks: list[bool | None] = []  # for each block that we are in, whether it runs
        for statement in _STATEMENT.finditer(self._code):
            word, rest = re.findall(r"\s*(\w*)(.*)", statement[0][:200], re.DOTALL)[0]
            if word in _BLOCKS:
                blocks.append(self._holds(rest) if word == "if" else None)
            elif blocks and word in ("else", "elseif"):
                blocks[-1] = None if word == "elseif" or blocks[-1] is None else not blocks[-1]
            elif blocks and word in ("end", "endif", "endfor", "endwhile"):
                blocks.pop()
            elif word == "return" and all(blocks):
                return
            elif word != "function" and False not in blocks:
                yield *statement.span(), all(blocks)

    def _holds(self, condition: str) -> bool | None:
        with suppress(_NotFollowedError):
            return bool(self._value(condition).all())
        return None

    def _assign(self, start: int, end: int, certain: bool) -> None:
        if not (found := _ASSIGNMENT.match(self._code, start, end)):
            return
        target, source = found[1], self._code[found.end() : end].rstrip()
        field = re.match(r"\w+\.(\w+)\s*(.*)", target, re.DOTALL)
        if field is None:
            self._assign_variable(target, source, certain)
        elif source.startswith("{"):
            self.texts[field[1]] = [
                text[1:-1].replace("''", "'").strip() for text in re.findall(_TEXT, source)
            ]
        elif field[1] in self._widths:
            try:
                if field[2]:
                    with _following():
                        self._assign_part(field[1], target, source if certain else "")
                elif certain and re.fullmatch(r"\[[^\[\]]*\]", source):
                    self.fields[field[1]] = self._matrix(
                        field[1], found.end() + 1, found.end() + len(source) - 1
                    )
                else:
                    self.fields[field[1]] = self._value(source if certain else "")
            except _NotFollowedError:
                raise InputError(
                    f"line {self._line(found.start(1))} sets mpc.{field[1]} by more than arithmetic "
                    "on its columns; load the case in MATPOWER and write it out with savecase"
                ) from None

    def _assign_variable(self, target: str, source: str, certain: bool) -> None:
        if source.startswith("idx_"):
            return  # these define the column names, which we know already
        try:
            self._names[target] = self._value(source if certain and target.isidentifier() else "")
        except _NotFollowedError:
            for name in re.findall(r"\w+", target.partition("(")[0]):
                self._names.pop(name, None)

    def _assign_part(self, field: str, target: str, source: str) -> None:
        match _parse(target):
            case ast.Call(args=[rows, columns]) if field in self.fields:
                matrix, wanted = self.fields[field], self._indices(columns, 0)
                if len(wanted) and wanted.min() >= matrix.shape[1]:
                    return  # columns that nothing here reads
                place = self._place(matrix, rows, columns)
                value = self._value(source)
                if value.shape not in ((1, 1), matrix[place].shape):
                    raise _NotFollowedError
                matrix[place] = value
            case _:
                raise _NotFollowedError

    def _matrix(self, field: str, start: int, end: int) -> Floats:
        fewest, most = self._widths[field]
        rows = []
        for row in _ROW.finditer(self._code, start, end):
            if not (cells := re.sub(r"\.\.\..*|,", " ", row[0]).split()[:most]):
                continue
            try:
                if len(cells) < fewest:
                    raise InputError(f"needs at least {fewest} numbers")
                rows.append([*map(self._cell, cells), *[nan] * (most - len(cells))])
            except InputError as error:
                raise InputError(f"line {self._line(row.start())}: a row of mpc.{field} {error}") from None
        return np.array(rows).reshape(-1, most)

    def _cell(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            with suppress(_NotFollowedError, ValueError):
                return float(self._value(text).item())
        raise InputError(f"has {text!r}, which is no number")

    def _line(self, position: int) -> int:
        return self._code.count("\n", 0, position) + 1

    def _value(self, expression: str) -> Floats:
        with _following():
            return self._evaluate(_parse(expression))

    def _evaluate(self, node: ast.expr) -> Floats:
        """Every value is a matrix, as in MATLAB."""
        value: Any
        match node:
            case ast.Constant(int() | float() as number):
                value = number
            case ast.Name(name) if name in self._names:
                value = self._names[name]
            case ast.Attribute(ast.Name(), field) if field in self.fields:
                value = self.fields[field]
            case ast.List(items):
                value = np.hstack([self._evaluate(item) for item in items])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                value = self._evaluate(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                value = _apply(operator, self._evaluate(left), self._evaluate(right))
            case ast.Call(ast.Name(name), [argument]) if name in _FUNCTIONS:
                value = _FUNCTIONS[name](self._evaluate(argument))
            case ast.Call(ast.Name("colon"), [first, last]):
                low, high = self._evaluate(first).item(), self._evaluate(last).item()
                value = low + np.arange(min(high - low, _LONGEST_RANGE) + 1)
            case ast.Call(source, [rows, columns]):
                matrix = self._evaluate(source)
                value = matrix[self._place(matrix, rows, columns)]
            case _:
                raise _NotFollowedError
        return np.array(value, dtype=float, ndmin=2)

    def _place(self, matrix: Floats, *nodes: ast.expr) -> tuple[Indices, ...]:
        indices = [self._indices(node, size) for node, size in zip(nodes, matrix.shape, strict=True)]
        if any((each >= size).any() for each, size in zip(indices, matrix.shape, strict=True)):
            raise _NotFollowedError
        return np.ix_(*indices)

    def _indices(self, node: ast.expr, size: int) -> Indices:
        if isinstance(node, ast.Constant) and node.value is Ellipsis:
            return np.arange(size)
        numbers = self._evaluate(node).ravel()
        if not ((numbers >= 1) & (numbers < 2**31) & (numbers == np.round(numbers))).all():
            raise _NotFollowedError
        return np.asarray(numbers - 1, dtype=np.intp)


@contextmanager
def _following() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, OverflowError, RecursionError):  # shapes that do not match, or absurd input
        raise _NotFollowedError from None


def _parse(expression: str) -> ast.expr:
    """This much of MATLAB differs from Python only in its signs."""
    text = re.sub(rf"{_CONTINUED}|\s", " ", expression).strip()
    # MATLAB works out a^b^c from the left and reads [a -b] as two values, unlike Python.
    if len(text) > 1000 or re.search(r"\^[-+ ]*[\w.]+ *\.?\^|\[[^\]]* [-+(]", text):
        raise _NotFollowedError
    text = re.sub(r"\[[^\]]*\]", lambda items: re.sub(r"(?<=\w) +(?=\w)", ",", items[0]), text)
    text = re.sub(r"(?<=[(,]) *: *(?=[,)])", "...", text)
    text = re.sub(r"(?<=[(,\[]) *(\w+) *: *(\w+) *(?=[,)\]])", r"colon(\1, \2)", text)
    for theirs, ours in ((".*", "@"), ("./", "//"), (".^", "^"), ("^", "**")):
        text = text.replace(theirs, ours)
    try:
        return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise _NotFollowedError from None


def _apply(operator: ast.operator, left: Floats, right: Floats) -> Floats:
    """Only where MATLAB, too, works element by element."""
    product = isinstance(operator, ast.Mult) and min(left.size, right.size) > 1
    if product or (isinstance(operator, ast.Div | ast.Pow) and right.size > 1):
        raise _NotFollowedError
    return _OPERATORS[type(operator)](left, right)
