"""MATLAB text as tokens. Inside brackets, the spaces and line ends that separate become `,` and `;`."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from tieline.formats.names import shown
from tieline.model.errors import InputError
from tieline.numerics.arrays import Floats

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\.\.\.[^\n]*\n?|[%\#][^\n]*)
    |(?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
    |(?P<name>[A-Za-z][A-Za-z0-9_]*(?:\.[A-Za-z][A-Za-z0-9_]*)*)
    |(?P<symbol>[=~<>]=|&&|\|\||\.[*/^']|[\s\S])""",
    re.VERBOSE,
)
_STRING = re.compile(r"'(?:[^'\n]|'')*+'" r'|"(?:[^"\n]|"")*+"')
_PLAIN_MATRIX = re.compile(r"\[((?:[-+0-9.eE \t\n;,]++|[Ii]nf|NaN|nan|%[^\n]*+)*+)\]")
_COMMENT = re.compile(r"%[^\n]*")
_EMPTY_CELL = re.compile(r"[,\n][ \t]*+,")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_DEEPEST = 30


class Token(NamedTuple):
    """`depth` counts the brackets around it. A `matrix` holds nothing but numbers and is already read."""

    kind: Literal["number", "name", "string", "matrix", "symbol", "end"]
    text: str
    line: int
    depth: int = 0
    numbers: Floats | None = None


class Tokens:
    """A file's tokens, taken one at a time. `line` is that of the last one taken."""

    def __init__(self, text: str) -> None:
        self.line = 1
        self._rest = self._scan(_without_block_comments(text.replace("\r\n", "\n").replace("\r", "\n")))
        self.next = Token("symbol", "\n", 1)

    def take(self) -> Token:
        token, self.next = self.next, next(self._rest, self.next)
        self.line = token.line
        return token

    def at(self, *texts: str) -> bool:
        return self.next.text in texts and self.next.kind != "string"

    def accept(self, *texts: str) -> str:
        """Take the next token if it is one of these, and return its text."""
        return self.take().text if self.at(*texts) else ""

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        token = self.take()
        ending = {"": "end of the file", "\n": "end of the line"}
        return InputError(f"unexpected {ending.get(token.text) or shown(token.text)}")

    def refusal(self, line: int, cause: str) -> InputError:
        """An error that belongs to another line than the last token's."""
        self.line = line
        return InputError(cause)

    def _scan(self, text: str) -> Iterator[Token]:
        at, line, spaced, after_value = 0, 1, False, False
        opened: list[tuple[str, int]] = []
        while match := _TOKEN.match(text, at):
            kind, word, numbers = match.lastgroup, match[0], None
            if kind == "space":
                at, line, spaced = match.end(), line + word.endswith("\n"), True
                continue
            in_list = bool(opened) and opened[-1][0] != "("
            apart = in_list and spaced and after_value
            if apart and _starts_value(kind, word, text[match.end() : match.end() + 1]):
                yield Token("symbol", ",", line, len(opened))
                after_value = False

            if word == '"' or (word == "'" and not after_value):
                if not (match := _STRING.match(text, at)):
                    raise self.refusal(line, "a quotation mark is not closed")
                kind, word = "string", match[0][1:-1].replace(word * 2, word)
            elif word == "[" and (plain := _PLAIN_MATRIX.match(text, at)):
                numbers = _read_plain(plain[1])
                if numbers is not None:
                    kind, word, match = "matrix", "[...]", plain
            if kind == "symbol":
                word = ";" if word == "\n" and in_list else word
                self._balance(word, line, opened)
            yield Token(kind, word, line, len(opened), numbers)  # type: ignore[arg-type]
            after_value = kind != "symbol" or word in (")", "]", "}", "'", ".'")
            at, line, spaced = match.end(), line + match[0].count("\n"), False
        if opened:
            raise self.refusal(opened[-1][1], f"{opened[-1][0]!r} is never closed; is the file cut short?")
        yield Token("end", "", line)

    def _balance(self, symbol: str, line: int, opened: list[tuple[str, int]]) -> None:
        if symbol in _CLOSERS:
            opened.append((symbol, line))
            if len(opened) > _DEEPEST:
                raise self.refusal(line, "brackets are nested too deeply")
        elif symbol in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop()[0]] != symbol):
            raise self.refusal(line, f"unexpected {symbol!r}")


def _starts_value(kind: str | None, word: str, following: str) -> bool:
    """`[1 -2]` has two elements, while `[1 - 2]` and `[1-2]` have one."""
    if word in ("+", "-"):
        return not following.isspace()
    return kind != "symbol" or word in ("(", "[", "{", "'", '"', "~")


def _read_plain(body: str) -> Floats | None:
    """Saves 94% of reading ACTIVSg2000. What it cannot read is left to the general path, which knows the line."""
    body = _COMMENT.sub("", body).replace(";", "\n")
    if "," in body and _EMPTY_CELL.search("\n" + body):
        return None
    if not body.strip():
        return np.empty((0, 0))
    try:
        return np.loadtxt(body.replace(",", " ").split("\n"), ndmin=2, comments=None)
    except ValueError:
        return None


def _without_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[number] = "%"
            depth -= line.strip() in ("%}", "#}")
    return "\n".join(lines)
