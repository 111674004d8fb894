"""Reads the statements of a written model into a symbol table."""

import math
import re
from typing import Any, NamedTuple

from jaxchain._util.errors import InputError

from . import limits
from .lines import Line, LineError, lines_of
from .operations import FUNCTIONS, OPERATIONS, computed
from .syntax import CONVENTIONAL, NAME, NUMBER, XPPAUT, Expression, parse_expression, quoted

_EQUATION = re.compile(rf"(?:({NAME})\s*'|[dD]({NAME})\s*/\s*[dD][tT])\s*=(.*)")
_WITH_ARGUMENTS = re.compile(rf"({NAME})\s*\(([^()]*)\)\s*=(?!=)(.*)")
_NAMED = re.compile(rf"!?\s*({NAME})\s*=(?!=)(.*)")
_KEYWORD = re.compile(r"([a-zA-Z]+)\s+(\S.*)")
_JUMP = re.compile(r"(every|at|when)\b([^:]*):(.*)")
_EVERY = re.compile(r"(.+?)(?:,\s*phase\b\s*=?(.*))?")
_AUX = re.compile(r"([^\s=/]+)\s*=(.*)")
_PLAIN_NUMBER = re.compile(rf"[-+]?{NUMBER}")
_RANGE_OF_VALUES = re.compile(r"\[[^\[\]]*\]")  # Some front ends keep a slider's range there.
_LARGEST_VALUE = "1e300"  # In place of inf, since a model's values must be finite.

# XPPAUT reads only a keyword's first letters.
_LISTS = {"p": "parameter", "n": "number", "i": "start"}
_IGNORED = ("b", "se", "on")  # Boundary conditions, named sets, and the columns to write.
_NOT_TAKEN = {
    "w": ("noise (wiener) in an XPPAUT file", "Plain equations take the same line"),
    "ma": ("noise (a markov process)", "Remove it, or make it a parameter"),
    "g": ("a global flag", "In plain equations, write when x > 1: x = 0"),
    "t": ("a table", "Write it as a function"),
    "v": ("a Volterra equation", "Remove it"),
    "so": ("an algebraic equation (solve)", "Solve it for the variable"),
    "sp": ("a special array, made from a table", "Write out its sums"),
    "e": ("a call to compiled code (export)", "Write out its equations"),
}
_KEYWORDS = "par", "param", "params", "number", "init", "aux", "wiener"
_DIRECTIONS = {">": 1, ">=": 1, "<": -1, "<=": -1, "==": 0}
_RESERVED = ("t", "pi")


class Definition(NamedTuple):
    """A name, the expression that defines it, and the line that says so."""

    kind: str  # state, parameter, number, named, function, wiener, start, aux or reset
    name: str
    expression: Expression
    line: Line
    arguments: tuple[str, ...] = ()


class WrittenJump(NamedTuple):
    """A line such as `every T: x = x/2`. `timing` has the keywords of `Jump` other than `when`."""

    timing: dict[str, Any]
    when: Definition | None
    resets: list[Definition]
    line: Line


class Statements:
    """The definitions and options of one text.

    `names` has the states, parameters, numbers, named expressions and functions, and `starts` the
    initial values. These two and `aux` are keyed by `key`, and `options` by lower case.
    """

    def __init__(self, text: str, source: str, *, is_xpp: bool) -> None:
        self.source, self.is_xpp = source, is_xpp
        self.names: dict[str, Definition] = {}
        self.starts: dict[str, Definition] = {}
        self.aux: dict[str, Definition] = {}
        self.options: dict[str, tuple[str, Line]] = {}
        self.jumps: list[WrittenJump] = []
        self.is_map: bool | None = None  # Until the first equation.
        for line in lines_of(text, source, is_xpp=is_xpp):
            try:
                self._read(line)
            except LineError:
                raise
            except InputError as error:
                raise line.error(error) from None
        if not (states := self.of_kind("state")):
            raise InputError(f"{source} has no differential equation. Add one such as x' = -x.")
        if len(states) > limits.STATES:
            raise states[limits.STATES].line.error(
                f"The model has more than {limits.STATES:,} equations. Write it as a JAX function."
            )

    def key(self, name: str) -> str:
        """The name as it is looked up. XPPAUT ignores case."""
        return name.lower() if self.is_xpp else name

    def of_kind(self, kind: str) -> list[Definition]:
        return [each for each in self.names.values() if each.kind == kind]

    def _read(self, line: Line) -> None:
        """Record what one statement defines."""
        if line.text.startswith("@"):
            for name, value in _assignments(line.text[1:]):
                self.options[name.lower()] = value, line
        elif found := _EQUATION.fullmatch(line.text):
            self._define_state(found[1] or found[2], found[3], line, is_map=False)
        elif not self.is_xpp and (found := _JUMP.fullmatch(line.text)):
            self._read_jump(found[1], found[2].strip(), found[3], line)
        elif found := _WITH_ARGUMENTS.fullmatch(line.text):
            self._read_with_arguments(found[1], re.sub(r"\s", "", found[2]), found[3], line)
        elif found := _NAMED.fullmatch(line.text):
            expression = self._parsed(found[2], line)
            is_parameter = not (self.is_xpp or line.text[0] == "!") and _is_constant(expression)
            self._define("parameter" if is_parameter else "named", found[1], expression, line)
        elif re.match(r"0\s*=", line.text):
            raise line.not_taken("an algebraic equation", "Solve it for one variable")
        elif re.match(rf"{NAME}\s*''", line.text):
            raise InputError("Only first derivatives are read. Write x' = v and v' = ... instead.")
        elif found := _KEYWORD.fullmatch(line.text):
            self._read_keyword(found[1].lower(), found[2], line)
        else:
            raise InputError("Cannot read this. Write x' = ..., x(0) = ..., or name = ... .")

    def _read_with_arguments(self, name: str, inside: str, text: str, line: Line) -> None:
        """Record `name(inside) = text`, which is an initial value or a function."""
        arguments = tuple(map(self.key, inside.split(",")))
        if inside == "0":
            self._define("start", name, self._value(_RANGE_OF_VALUES.sub("", text), line), line)
        elif inside.lower() == "t+1" and self.is_xpp:
            raise line.not_taken("a map in an XPPAUT file", "Plain equations take the same line")
        elif inside == "t+1":
            self._define_state(name, text, line, is_map=True)
        elif re.fullmatch(rf"{NAME}\+1", inside):
            raise InputError(f"A map's time is t. Write {name}(t+1) = ... .")
        elif inside.lower() == "t" and self.is_xpp:
            # Without an integral, which `lines` refuses, files use f(t) both as f and as f(...).
            self._define("named", name, self._parsed(text, line), line, arguments)
        elif not all(re.fullmatch(NAME, each) for each in arguments):
            raise InputError("A function's arguments must be names, and a start is at (0).")
        elif len({*arguments}) < len(arguments):
            raise InputError("Two of the arguments have one name. Rename one.")
        else:
            self._define("function", name, self._parsed(text, line), line, arguments)

    def _define_state(self, name: str, text: str, line: Line, *, is_map: bool) -> None:
        if self.is_map not in (None, is_map):
            raise InputError(
                "The equations mix rates, as in x' = ..., with a map, as in x(t+1) = ... . Choose "
                "one. For a step once in a while, write every 1: x = ... ."
            )
        self.is_map = is_map
        self._define("state", name, self._parsed(text, line), line)

    def _read_jump(self, word: str, timing: str, resets: str, line: Line) -> None:
        """Record `every T: ...`, `at 1, 2: ...` or `when x > 1: ...`."""
        keywords, when = dict[str, Any](), None
        if word == "at":
            keywords["at"] = [_number(each, "A jump's time") for each in _split(timing)]
        elif word == "every" and (found := _EVERY.fullmatch(timing)):
            period = found[1].strip()
            is_name = re.fullmatch(NAME, period) and period != "pi"
            keywords["every"] = (
                period if is_name else _number(period, "A period that is no parameter")
            )
            keywords["phase"] = _number(found[2] or "0", "The phase")
        else:
            *sides, last = self._parsed(timing, line)
            if word != "when" or last.kind != "operator" or last.text not in _DIRECTIONS:
                raise InputError("Write a jump as every T: ..., at 1, 2: ..., or when x > 1: ... .")
            when = Definition("reset", "when", (*sides, last._replace(text="-")), line)
            keywords["direction"] = _DIRECTIONS[last.text]
        found_resets = []
        for text in _split(resets):
            if not (found := _NAMED.fullmatch(text.strip())):
                raise InputError("After the colon, give new values, as in x = x/2, y = y + 1.")
            found_resets.append(Definition("reset", found[1], self._parsed(found[2], line), line))
        self.jumps.append(WrittenJump(keywords, when, found_resets, line))

    def _read_keyword(self, word: str, rest: str, line: Line) -> None:
        """Record a statement that starts with a keyword, such as par, init or aux."""
        if not self.is_xpp and word in ("every", "at", "when"):
            raise InputError(f"A jump needs a colon before its new values: {word} ...: x = x/2.")
        if not self.is_xpp and word not in _KEYWORDS:
            raise InputError(
                f"A name cannot hold a space, and {word} is not par, init, aux or wiener."
            )
        if word == "wiener" and not self.is_xpp:
            for name in re.split(r"[\s,]+", rest.strip(", ")):
                if not re.fullmatch(NAME, name):
                    raise InputError(f"{quoted(name)} is not a name. Write a list as wiener u, w.")
                self._define("wiener", name, (), line)
        elif kind := _LISTS.get(word[0]):
            for name, value in _assignments(_RANGE_OF_VALUES.sub("", rest)):
                if not re.fullmatch(NAME, name):
                    raise InputError(f"{quoted(name)} is not a name. Write a list as a=1, b=2.")
                self._define(kind, name, self._value(value, line), line)
        elif word[0] == "a" and (found := _AUX.fullmatch(rest)):
            self._define("aux", found[1], self._parsed(found[2], line), line)
        elif word.startswith("op"):
            line.warn("A file of options is not read. If it sets total, give the time yourself.")
        elif refused := _NOT_TAKEN.get(word[:2]) or _NOT_TAKEN.get(word[0]):
            raise line.not_taken(*refused)
        elif not word.startswith(_IGNORED):
            raise InputError("Cannot read this. If it is a comment, put # before it.")

    def _define(
        self,
        kind: str,
        name: str,
        expression: Expression,
        line: Line,
        arguments: tuple[str, ...] = (),
    ) -> None:
        table, key = {"start": self.starts, "aux": self.aux}.get(kind, self.names), self.key(name)
        if key in _RESERVED and table is self.names:
            raise InputError(f"{name} has its own meaning. Choose another name.")
        # In XPPAUT the last start counts, and files rely on it.
        if key in table and not (kind == "start" and self.is_xpp):
            case = " XPPAUT's names ignore case." * (table[key].name != name)
            raise InputError(
                f"{name} is defined already, on line {table[key].line.number}.{case} Keep one."
            )
        table[key] = Definition(kind, name, expression, line, arguments)

    def _parsed(self, text: str, line: Line) -> Expression:
        """The expression in `text`, with a warning if XPPAUT's precedence changes its meaning."""
        if not self.is_xpp:
            return parse_expression(text, CONVENTIONAL)
        expression = parse_expression(text, XPPAUT)
        try:
            is_conventional = expression == parse_expression(text, CONVENTIONAL)
        except InputError:
            is_conventional = False
        if not is_conventional:
            line.warn(
                "This is grouped as XPPAUT does it, which may not be what was meant: comparisons "
                "bind like ^, & like *, | like +, and a^b^c is (a^b)^c. Add parentheses."
            )
        return expression

    def _value(self, text: str, line: Line) -> Expression:
        """The expression for a parameter's or an initial value. XPPAUT reads only a leading number
        there, so anything more gets a warning."""
        text = re.sub(
            r"(?i)^([-+]?)inf(inity)?$", rf"\g<1>{_LARGEST_VALUE}", text.strip().rstrip(";,")
        )
        expression = self._parsed(text or "0" * self.is_xpp, line)
        if self.is_xpp and text and not _PLAIN_NUMBER.fullmatch(text):
            leading = _PLAIN_NUMBER.match(text)
            line.warn(
                f"jaxchain computes {quoted(text)}, but XPPAUT would read it as "
                f"{leading[0] if leading else 0}. Write the number that is meant."
            )
        return expression


def _assignments(text: str) -> list[tuple[str, str]]:
    """The names and values in a list such as "a=1, b = 2 c", in which c has no value."""
    joined = re.sub(r" ?([=*/^]) ?", r"\1", " ".join(text.split()))
    items = [item.partition("=") for item in re.split(r"[ ,]+", joined) if item]
    return [(name, value) for name, _, value in items]


def _split(text: str) -> list[str]:
    """The items between the commas that are outside all brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return items


def _number(text: str, what: str) -> float:
    """The value of an expression that has no names but pi and built-in functions."""
    stack, expression = list[float](), parse_expression(text, CONVENTIONAL)
    if not _is_constant(expression):
        raise InputError(f"{what} must be a number, not {quoted(text.strip())}.")
    for kind, name, count, _ in expression:
        if kind in ("number", "name"):
            stack.append(math.pi if kind == "name" else float(name))
        elif count != OPERATIONS[name].arity:
            raise InputError(f"{name} takes {OPERATIONS[name].arity} arguments. Give that many.")
        else:
            stack[-count:] = [computed(name, stack[-count:])]
    return stack[0]


def _is_constant(expression: Expression) -> bool:
    """Whether the expression has only numbers, pi and built-in functions."""
    allowed = {"name": ("pi",), "call": FUNCTIONS, "sum": ()}
    return all(s.kind not in allowed or s.text in allowed[s.kind] for s in expression)
