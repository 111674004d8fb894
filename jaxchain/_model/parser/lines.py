"""A text's statements, without comments, with continued lines joined and arrays spelled out."""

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
    source: str
    number: int
    text: str

    def error(self, cause: object) -> InputError:
        return LineError(f"{self._place}: {cause}")

    def warn(self, text: str) -> None:
        warn(f"{self._place}: {text}")

    def refusal(self, what: str, remedy: str = "Remove it") -> InputError:
        return self.error(f"jaxchain takes only ODEs, and this is {what}. {remedy}.")

    @property
    def _place(self) -> str:
        return f"{self.source}, line {self.number}, {quoted(self.text)}"


class LineError(InputError):
    """It names its line already."""


def lines_of(text: str, source: str, *, is_xpp: bool) -> list[Line]:
    lines, size = list[Line](), 0
    for line in _spelled_out(_written(text, source, is_xpp)):
        lines.append(line)
        size += len(line.text)
        if len(lines) > limits.STATEMENTS or size > limits.FILE_BYTES:
            raise line.error(
                f"With its arrays spelled out, the model has more than {limits.STATEMENTS:,} "
                f"statements or {limits.FILE_BYTES:,} characters. Write it as a JAX function."
            )
    return lines


def _written(text: str, source: str, is_xpp: bool) -> Iterator[Line]:
    begun, parts = 0, list[str]()
    for number, whole in enumerate([*re.split(r"\r\n?|\n", text), ""], 1):
        whole = whole.strip().strip("\x1a")
        line = Line(source, number, whole)
        if re.match(r"#include\b", whole):
            raise line.error("Other files are not included. Paste that one in its place.")
        if re.search(r"\bint *[{\[]", whole.partition("#")[0], re.I) and whole[0] != '"':
            raise line.refusal("a Volterra integral")
        # Two more kinds of comment: XPPAUT's notes to the reader, and a % that opens no array.
        is_note = whole.startswith(('"', "''")) or re.match(r"% *[^ \[]", whole)
        code = "" if is_note else whole.partition("#")[0].rstrip()
        begun = begun or number
        parts.append(code.removesuffix("\\"))
        if code.endswith("\\"):
            continue
        joined, first, begun, parts = "".join(parts), begun, 0, []
        if _DONE.fullmatch(joined):
            return
        for statement in [joined] if is_xpp else joined.split(";"):
            if statement.strip():
                yield Line(source, first, statement.strip())


def _spelled_out(lines: Iterator[Line]) -> Iterator[Line]:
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
            yield from (each._replace(text=_at(each.text, j)) for each in block)


def _at(text: str, j: int) -> str:
    def index(found: re.Match[str]) -> str:
        sign, step = found[1], int(found[2] or 0)
        return found[3] or str(j * step if sign == "*" else j - step if sign == "-" else j + step)

    return _INDEX.sub(index, text)
