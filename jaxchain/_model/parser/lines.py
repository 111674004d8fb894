"""Splits a model's text into statements: drops comments, joins continued lines, expands arrays."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxchain._util.errors import InputError, warn

from . import limits
from .syntax import NAME, quoted

_RANGE = re.compile(r"\[ *([0-9]{1,9}) *\.\. *([0-9]{1,9}) *\]")
_INDEX = re.compile(r"\[ *(?:[jJ] *(?:([-+*]) *([0-9]{1,9}))?|([0-9]{1,9})) *\]")
_ELEMENT = re.compile(rf"\b({NAME})\[ *([0-9]{{1,9}}) *\]")
_DONE = re.compile(r"d|do|don|done\b[^=]*|end", re.IGNORECASE)


class Line(NamedTuple):
    """One statement, with the name of its source and its line number, for messages."""

    source: str
    number: int
    text: str

    def error(self, cause: object) -> InputError:
        return LineError(f"{self._location}: {cause}")

    def warn(self, text: str) -> None:
        warn(f"{self._location}: {text}")

    def not_taken(self, what: str, remedy: str = "Remove it") -> InputError:
        return self.error(f"This is {what}, which jaxchain does not read. {remedy}.")

    @property
    def _location(self) -> str:
        return f"{self.source}, line {self.number}, {quoted(self.text)}"


class LineError(InputError):
    """An error whose message names its line already."""


def lines_of(text: str, source: str, *, is_xpp: bool) -> list[Line]:
    """The statements of `text`. `source` names it in messages."""
    lines, size = list[Line](), 0
    for line in _with_arrays_expanded(_logical_lines(text, source, is_xpp)):
        lines.append(line)
        size += len(line.text)
        if len(lines) > limits.STATEMENTS or size > limits.FILE_BYTES:
            raise line.error(
                f"With its arrays spelled out, the model has more than {limits.STATEMENTS:,} "
                f"statements or {limits.FILE_BYTES:,} characters. Write it as a JAX function."
            )
    return lines


def _logical_lines(text: str, source: str, is_xpp: bool) -> Iterator[Line]:
    """The statements up to `done`, without comments and with continued lines joined. Outside
    XPPAUT's files, a semicolon ends one too."""
    first_number, parts = 0, list[str]()
    for number, raw in enumerate([*re.split(r"\r\n?|\n", text), ""], 1):
        raw = raw.strip().strip("\x1a")
        line = Line(source, number, raw)
        if re.match(r"#include\b", raw):
            raise line.error("Other files are not included. Paste that one in its place.")
        if re.search(r"\bint *[{\[]", raw.partition("#")[0], re.I) and raw[0] != '"':
            raise line.not_taken("a Volterra integral")
        # Two more kinds of comment: XPPAUT's notes to the reader, and a % that opens no array.
        is_note = raw.startswith(('"', "''")) or re.match(r"% *[^ \[]", raw)
        code = "" if is_note else raw.partition("#")[0].rstrip()
        first_number = first_number or number
        parts.append(code.removesuffix("\\"))
        if code.endswith("\\"):
            continue
        joined, first, first_number, parts = "".join(parts), first_number, 0, []
        if _DONE.fullmatch(joined):
            return
        for statement in [joined] if is_xpp else joined.split(";"):
            if statement.strip():
                yield Line(source, first, statement.strip())


def _with_arrays_expanded(lines: Iterator[Line]) -> Iterator[Line]:
    """The statements with XPPAUT's arrays written out. A line with `x[1..3]`, or a block between
    `%[1..3]` and `%`, is repeated for each index j, and `x[2]` becomes `x2`."""
    for line in lines:
        if line.text.startswith("%"):
            if (span := _RANGE.match(line.text[1:].strip())) is None:
                continue
            block = []
            for inner in lines:
                if inner.text.startswith("%"):
                    break
                block.append(inner)
        elif span := _RANGE.search(line.text):
            block = [line._replace(text=_RANGE.sub("[j]", line.text, 1))]
        else:
            yield line._replace(text=_ELEMENT.sub(r"\1\2", line.text))
            continue
        first, last = map(int, span.groups())
        if first > last:
            raise line.error(f"The range {span[0]} is empty. Put the lower end first.")
        for j in range(first, last + 1) if block else ():
            yield from (each._replace(text=_with_index(each.text, j)) for each in block)


def _with_index(text: str, j: int) -> str:
    """`text` with each of [j], [j+n], [j-n], [j*n] and [n] replaced by its value."""

    def index(found: re.Match[str]) -> str:
        sign, step = found[1], int(found[2] or 0)
        return found[3] or str(j * step if sign == "*" else j - step if sign == "-" else j + step)

    return _INDEX.sub(index, text)
