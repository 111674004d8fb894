"""The tokeniser and parser of expressions, which gives their symbols in postfix order."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxchain._util.errors import InputError

from . import limits

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{NUMBER}|[iI]'|{NAME}|\*\*|[<>=!]=|&&?|\|\|?|\S")
_SPELLINGS = {"**": "^", "&&": "&", "||": "|", "\N{MINUS SIGN}": "-", "I'": "i'"}
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_MAX_QUOTED = 60  # Characters of a line that a message shows.


class Precedence(NamedTuple):
    """The binding levels of the binary operators and of unary minus. A higher one binds tighter."""

    levels: Mapping[str, int]
    negation: int
    right_associative_power: bool


CONVENTIONAL = Precedence(
    {"|": 1, "&": 2, **dict.fromkeys(_COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "^": 7},
    negation=6,
    right_associative_power=True,
)
# As XPPAUT 6.11 computes: 1+2<4 is 2, and 2^3^2 is 64.
XPPAUT = Precedence(
    {"|": 4, "&": 5, **dict.fromkeys(_COMPARISONS, 7), "+": 4, "-": 4, "*": 5, "/": 5, "^": 7},
    negation=6,
    right_associative_power=False,
)


class Symbol(NamedTuple):
    """One entry of a postfix expression. It takes the last `arguments` values off the stack."""

    kind: str  # number, name, operator, call or sum
    text: str
    arguments: int = 0
    body: "Expression" = ()  # Of a sum.


Expression = tuple[Symbol, ...]


def parse_expression(text: str, precedence: Precedence) -> Expression:
    """The symbols of an expression, in postfix order."""
    parser = _Parser(text, precedence)
    parser.expression(0, 0)
    if parser.next:
        raise parser.unexpected()
    return tuple(parser.symbols)


def quoted(text: str) -> str:
    """The user's text in quotes, shortened for a message."""
    return repr(text if len(text) <= _MAX_QUOTED else f"{text[: _MAX_QUOTED - 3]}...")


class _Parser:
    """A Pratt parser, which appends to `symbols`. Only nesting recurses, so a sum may have any
    length."""

    def __init__(self, text: str, precedence: Precedence) -> None:
        self._tokens = [_SPELLINGS.get(token, token) for token in _TOKEN.findall(text)][::-1]
        self._precedence, self._last = precedence, ""
        self.symbols: list[Symbol] = []

    @property
    def next(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def expression(self, min_level: int, depth: int) -> None:
        """Read operands, and the operators between them whose level is above `min_level`."""
        if depth > limits.DEPTH:
            raise InputError(
                f"The expression is nested more than {limits.DEPTH} deep. Name its inner parts."
            )
        self._operand(depth + 1)
        while (level := self._precedence.levels.get(self.next, 0)) > min_level:
            sign = self._take()
            is_right_associative = sign == "^" and self._precedence.right_associative_power
            self.expression(level - is_right_associative, depth + 1)
            is_chained = sign in _COMPARISONS and self.next in _COMPARISONS
            if is_chained and self._precedence is CONVENTIONAL:
                raise InputError("Comparisons cannot be chained. Write (a < x) & (x < b).")
            self.symbols.append(Symbol("operator", sign, 2))

    def unexpected(self, wanted: str = "") -> InputError:
        """The error for the next token, in whose place `wanted` should be."""
        if not self.next:
            return InputError(f"The expression ends too soon. Add {wanted or 'the rest'}.")
        place = f"after {quoted(self._last)}" if self._last else "at the start"
        lacks_times = re.match(r"[\w(.]", self.next) and re.search(r"[\w).]$", self._last)
        remedy = f"Put {wanted} there" if wanted else "Remove it"
        remedy = "For a product, write * between them" if lacks_times else remedy
        return InputError(f"Did not expect {quoted(self.next)} {place}. {remedy}.")

    def _operand(self, depth: int) -> None:
        """Read a signed operand, an expression in brackets, a number, a name or a call."""
        if self.next in ("-", "+"):
            sign = self._take()
            self.expression(self._precedence.negation, depth)
            self.symbols += [Symbol("operator", "negate", 1)] * (sign == "-")
        elif self.next == "(":
            self._arguments(depth, 1)
        elif re.fullmatch(NUMBER, self.next):
            if not math.isfinite(float(self.next)):
                raise InputError(f"The number {quoted(self.next)} is too large. Keep below 1e308.")
            self.symbols.append(Symbol("number", self._take()))
        elif re.fullmatch(f"i'|{NAME}", self.next):
            self._name_or_call(self._take(), depth)
        else:
            raise self.unexpected("a number, a name or (")

    def _name_or_call(self, name: str, depth: int) -> None:
        """Read what follows `name`: nothing, a call's arguments, or the rest of an if or a sum."""
        if self.next != "(":
            self.symbols.append(Symbol("name", name))
        elif name.lower() == "if":
            if self._arguments(depth, 1, 3) == 1:
                for word in "then", "else":
                    self._expect(word)
                    self._arguments(depth, 1)
            self.symbols.append(Symbol("operator", "if", 3))
        elif name.lower() == "sum":
            self._arguments(depth, 2)
            self._expect("of")
            start = len(self.symbols)
            self._arguments(depth, 1)
            self.symbols[start:] = [Symbol("sum", name, 2, tuple(self.symbols[start:]))]
        else:
            count = self._arguments(depth)
            self.symbols.append(Symbol("call", name, count))

    def _arguments(self, depth: int, *allowed: int) -> int:
        """Read a list in brackets, and return its length, which must be among any `allowed`."""
        self._expect("(")
        self.expression(0, depth)
        count = 1
        while self.next == "," and (not allowed or count < max(allowed)):
            self._take()
            self.expression(0, depth)
            count += 1
        if allowed and count not in allowed:
            raise self.unexpected("a comma and another argument")
        self._expect(")")
        return count

    def _expect(self, token: str) -> None:
        if self.next.lower() != token:
            raise self.unexpected(repr(token))
        self._take()

    def _take(self) -> str:
        self._last = self._tokens.pop()
        return self._last
