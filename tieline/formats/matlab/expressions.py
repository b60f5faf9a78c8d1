"""Expressions, worked out as they are parsed."""

from collections import Counter

import numpy as np

from tieline.formats.matlab import values
from tieline.formats.matlab.tokens import Tokens
from tieline.formats.matlab.values import Matrix, Value, matrix, numbers, scalar
from tieline.formats.names import shown
from tieline.model.errors import InputError
from tieline.numerics.arrays import Integers

_LOOSEST_FIRST = ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LOOSEST_FIRST) for symbol in symbols.split()}


class Expressions:
    """`variables` are keyed by dotted names, and `ration` is how many numbers may still be computed."""

    def __init__(self, tokens: Tokens, variables: dict[str, Value], ration: int) -> None:
        self._tokens, self._variables, self._ration = tokens, variables, ration
        self._ends: list[int] = []

    def value(self, loosest: int = 0) -> Value:
        tokens = self._tokens
        left = self._signed(powers=True)
        while tokens.next.kind == "symbol" and (level := _PRECEDENCE.get(tokens.next.text, -1)) >= loosest:
            symbol, right = tokens.take().text, self.value(level + 1)
            if symbol != ":":
                left = self._operate(symbol, left, right)
            elif tokens.accept(":"):
                left = self._range(left, right, self.value(level + 1))
            else:
                left = self._range(left, scalar(1.0), right)
        return left

    def subscripts(self, target: Matrix) -> tuple[Integers, Integers]:
        """Read `rows, columns)`."""
        picked = []
        for length, closer in zip(target.shape, ",)", strict=True):
            self._ends.append(length)
            if self._tokens.accept(":"):
                self.spend(length)
                picked.append(np.arange(length))
            else:
                subscript = matrix(self.value())
                self.spend(subscript.size)
                picked.append(values.positions(subscript, length))
            self._ends.pop()
            if not self._tokens.accept(closer):
                raise InputError("a matrix needs two subscripts: (rows, columns)")
        self.spend(len(picked[0]) * len(picked[1]))
        return picked[0], picked[1]

    def spend(self, count: float) -> None:
        self._ration -= int(min(count, 1e18))
        if self._ration < 0:
            raise InputError("this computes far more numbers than a case file of its length needs")

    def _signed(self, powers: bool) -> Value:
        """A sign binds less tightly than a power, except in its exponent: `-2^-2` is `-(2^(-2))`."""
        tokens, signs = self._tokens, []
        while sign := tokens.accept("+", "-", "~"):
            signs.append(sign)
        value = self._operand()
        while powers and (symbol := tokens.accept("^", ".^", "'", ".'")):
            if symbol.endswith("'"):
                value = self._transposed(value)
            else:
                value = self._operate(symbol, value, self._signed(powers=False))
        for sign in reversed(signs):
            self.spend(matrix(value).size)
            value = ~values.truth(value) if sign == "~" else -numbers(value) if sign == "-" else numbers(value)
        return value

    def _operand(self) -> Value:
        tokens = self._tokens
        if tokens.next.kind in ("symbol", "end") and not tokens.at("(", "[", "{"):
            raise tokens.unexpected()
        token = tokens.take()
        if token.numbers is not None:
            return token.numbers
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "string":
            return token.text
        if token.kind == "name":
            return self._named(token.text)
        if token.text == "{":
            return self._rows("}")
        if token.text == "[":
            return values.join([values.join(list(map(matrix, row)), 1) for row in self._rows("]")], 0)
        value = self.value()
        tokens.expect(")")
        return value

    def _named(self, name: str) -> Value:
        tokens = self._tokens
        if name in self._variables:
            value = self._variables[name]
            return matrix(value)[np.ix_(*self.subscripts(matrix(value)))] if tokens.accept("(") else value
        if name == "end" and self._ends:
            return scalar(float(self._ends[-1]))
        if name in values.CONSTANTS:
            return scalar(values.CONSTANTS[name])
        if name in values.FUNCTIONS and tokens.accept("("):
            argument = numbers(self.value())
            tokens.expect(")")
            self.spend(argument.size)
            return values.FUNCTIONS[name](argument)
        raise InputError(f"{shown(name)} is neither a value set above nor a supported function")

    def _rows(self, closer: str) -> list[list[Value]]:
        """The elements up to a closing bracket, as rows of one length."""
        tokens = self._tokens
        rows: list[list[Value]] = []
        lines = []
        while not tokens.accept(closer):
            if tokens.accept(";"):
                continue
            rows.append([])
            lines.append(tokens.next.line)
            while not tokens.at(";", closer):
                rows[-1].append(self.value())
                if not tokens.accept(",") and not tokens.at(";", closer):
                    raise tokens.unexpected()
        if closer == "}":
            widths = list(map(len, rows))
        else:
            self.spend(sum(matrix(part).size for row in rows for part in row))
            widths = [sum(matrix(part).shape[1] for part in row if matrix(part).size) for row in rows]
        for usual, _ in Counter(filter(None, widths)).most_common(1):
            for line, width in zip(lines, widths, strict=True):
                if width not in (0, usual):
                    raise tokens.refusal(line, f"this row has {width} values, where the others have {usual}")
        return rows

    def _transposed(self, value: Value) -> Value:
        if not isinstance(value, list):
            return matrix(value).T
        # Lists cost far more than arrays do, element for element.
        self.spend(20 * sum(map(len, value)))
        return [list(column) for column in zip(*value, strict=True)]

    def _operate(self, symbol: str, left: Value, right: Value) -> Matrix:
        self.spend(values.combined_size(matrix(left), matrix(right)) + matrix(left).size + matrix(right).size)
        return values.operate(symbol, numbers(left), numbers(right))

    def _range(self, *bounds: Value) -> Matrix:
        limits = [numbers(bound) for bound in bounds]
        if not all(limit.size == 1 and limit.item().is_integer() for limit in limits):
            raise InputError("only ranges of whole numbers are supported")
        first, step, last = (int(limit.item()) for limit in limits)
        count = max((last - first) // step + 1, 0) if step else 0
        self.spend(count)
        return float(first) + float(step) * np.arange(count)[None, :]
