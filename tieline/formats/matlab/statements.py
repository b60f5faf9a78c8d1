"""Statements: a function's heading, assignments, and `if`."""

from collections.abc import Mapping

import numpy as np

from tieline.formats.matlab.expressions import Expressions
from tieline.formats.matlab.tokens import Tokens
from tieline.formats.matlab.values import Value, fitted, matrix, numbers, scalar, truth
from tieline.formats.names import shown
from tieline.model.errors import InputError

IndexFunctions = Mapping[str, Mapping[str, int]]

_SEPARATORS = (";", ",", "\n")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try", "spmd")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_RATION_PER_CHARACTER, _LEAST_RATION = 20, 1_000_000


def evaluate(text: str, index_functions: IndexFunctions) -> dict[str, Value]:
    """The fields of the struct that a file returns, or its outputs by name if it has several.

    `index_functions` are those that return named constants, all of which `define_constants` sets.
    """
    script = _Script(text, index_functions)
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return script.run()
    except FloatingPointError:
        cause = "the result is undefined, or is not a real number"
    except RecursionError:
        cause = "the expression is nested too deeply"
    except InputError as error:
        cause = str(error)
    raise InputError(f"line {script.tokens.line}: {cause}")


class _Script:
    def __init__(self, text: str, index_functions: IndexFunctions) -> None:
        self.tokens = Tokens(text)
        self._index_functions = index_functions
        self._variables: dict[str, Value] = {}
        self._structs: set[str] = set()
        self._open_ifs: list[int] = []
        ration = _LEAST_RATION + _RATION_PER_CHARACTER * len(text)
        self._expressions = Expressions(self.tokens, self._variables, ration)

    def run(self) -> dict[str, Value]:
        tokens = self.tokens
        self._more()
        outputs = self._heading() if tokens.accept("function") else ["mpc"]
        while self._more() and not tokens.accept("return"):
            if not self._open_ifs and tokens.accept("end", "endfunction"):
                if self._more():
                    raise tokens.unexpected()
            else:
                self._statement()
        if self._open_ifs and tokens.next.kind == "end":
            raise self._never_ended()
        if len(outputs) != 1:
            return {name: self._variables[name] for name in outputs if name in self._variables}
        prefix = outputs[0] + "."
        return {name[len(prefix) :]: value for name, value in self._variables.items() if name.startswith(prefix)}

    def _more(self) -> bool:
        while self.tokens.accept(*_SEPARATORS):
            pass
        return self.tokens.next.kind != "end"

    def _heading(self) -> list[str]:
        tokens = self.tokens
        outputs = self._names() if tokens.accept("[") else [self._name()]
        tokens.expect("=")
        # MATLAB calls a function by its file's name, so people get away with anything here.
        while not tokens.at(*_SEPARATORS, "") or tokens.next.depth:
            tokens.take()
        return outputs

    def _statement(self) -> None:
        tokens = self.tokens
        if tokens.accept("if"):
            self._open_ifs.append(tokens.line)
            self._enter_true_branch()
        elif self._open_ifs and tokens.accept("else", "elseif"):
            while self._skip_branch() not in _ENDS:
                pass
            self._open_ifs.pop()
        elif self._open_ifs and tokens.accept("end", "endif"):
            self._open_ifs.pop()
        else:
            self._assignment()
            if not tokens.at(*_SEPARATORS) and tokens.next.kind != "end":
                raise tokens.unexpected()

    def _enter_true_branch(self) -> None:
        keyword = "if"
        while keyword in ("if", "elseif"):
            condition = truth(self._expressions.value())
            self._expressions.spend(condition.size)
            if self.tokens.next.kind == "symbol" and not self.tokens.at(*_SEPARATORS):
                raise self.tokens.unexpected()
            if condition.size and condition.all():
                return
            keyword = self._skip_branch()
        if keyword != "else":
            self._open_ifs.pop()

    def _skip_branch(self) -> str:
        """Pass over statements that do not apply, and return the keyword that ends them."""
        nested = 0
        while (token := self.tokens.take()).kind != "end":
            if token.kind == "name" and not token.depth:
                if not nested and token.text in ("else", "elseif", *_ENDS):
                    return token.text
                nested += (token.text in _OPENERS) - (token.text in _ENDS)
        raise self._never_ended()

    def _never_ended(self) -> InputError:
        return self.tokens.refusal(self._open_ifs[-1], "this 'if' has no 'end'")

    def _assignment(self) -> None:
        tokens = self.tokens
        if tokens.accept("["):
            self._assign_constants(self._names())
            return
        name = self._name()
        if name == "define_constants":
            for constants in self._index_functions.values():
                for constant, number in constants.items():
                    self._set(constant, scalar(float(number)))
        elif tokens.accept("="):
            self._set(name, self._expressions.value())
        elif name in self._variables and tokens.accept("("):
            target = matrix(self._variables[name])
            if target.dtype == bool:
                raise InputError("changing part of a logical array is not supported")
            rows, columns = self._expressions.subscripts(target)
            tokens.expect("=")
            target[np.ix_(rows, columns)] = fitted(numbers(self._expressions.value()), (len(rows), len(columns)))
        else:
            raise InputError(
                f"cannot apply this {shown(name)} statement, and the file is never executed; "
                "load it in MATPOWER and write it out with savecase"
            )

    def _assign_constants(self, names: list[str]) -> None:
        self.tokens.expect("=")
        function = self._name()
        if function not in self._index_functions:
            raise InputError(f"{shown(function)} is not a supported function")
        if self.tokens.accept("("):
            self.tokens.expect(")")
        constants = self._index_functions[function].values()
        if len(names) > len(constants):
            raise InputError(f"{function} returns only {len(constants)} values")
        for name, number in zip(names, constants, strict=False):
            self._set(name, scalar(float(number)))

    def _set(self, name: str, value: Value) -> None:
        parts = name.split(".")
        self._expressions.spend(len(parts) * len(name))
        owners = {".".join(parts[:count]) for count in range(1, len(parts))}
        if name in self._structs or any(owner in self._variables for owner in owners):
            raise InputError(f"setting {shown(name)} would mix a struct with a plain value")
        self._structs |= owners
        if isinstance(value, np.ndarray):
            # Parts are later changed in place, which must not reach another variable.
            self._expressions.spend(value.size)
            value = value.copy()
        self._variables[name] = value

    def _name(self) -> str:
        if self.tokens.next.kind != "name":
            raise self.tokens.unexpected()
        return self.tokens.take().text

    def _names(self) -> list[str]:
        """Read `first, second]`."""
        names = []
        while not self.tokens.accept("]"):
            names.append(self.tokens.accept("~") or self._name())
            self.tokens.accept(",")
        return names
