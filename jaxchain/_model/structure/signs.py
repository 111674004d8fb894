"""The components that cannot cross zero, by the rule of signs on the field's graph.

A component that starts at zero or above stays there if its rate is not negative where it is zero,
given the same of the others (Nagumo's condition). One whose rate is zero there keeps either sign.
"""

import functools
import itertools
from typing import Any

import numpy as np

from jaxchain._backends.ir.graph import COMPARISONS, Node, dependencies
from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .graph import FieldGraph, graph_of
from .intervals import ODD, ranges_of

# The signs that a value may have are a set of these bits.
NEGATIVE, ZERO, POSITIVE, _INFINITE = 1, 2, 4, 8
ANY = NEGATIVE | ZERO | POSITIVE
_NONZERO = NEGATIVE | POSITIVE | _INFINITE
_SAMPLES = {
    NEGATIVE: (-2.0, -1.0),
    ZERO: (0.0,),
    POSITIVE: (1.0, 2.0),
    _INFINITE: (np.inf, -np.inf),
}

_FEW_PATTERNS = 4  # Of signs: after so many, all the members are tried together.
_ABOVE_ZERO = ("cosh", "erfc", "exp", "exp2", "logistic")


def _table(function: Any) -> np.ndarray:
    """The signs of function(a, b) for each two sets of signs, from samples of each sign."""
    table = np.zeros((16, 16), np.uint8)
    for (i, first), (j, second) in itertools.product(_SAMPLES.items(), repeat=2):
        with np.errstate(all="ignore"):
            values = function(*np.meshgrid(first, second))
        signs = np.select([np.isnan(values), np.isinf(values)], [ANY, _INFINITE], _sign(values))
        has_both = np.outer(np.arange(16) & i, np.arange(16) & j) > 0
        table[has_both] |= np.uint8(np.bitwise_or.reduce(signs, axis=None))
    return table


def _sign(values: Any) -> np.ndarray:
    return np.select([values < 0, values == 0, values > 0], [NEGATIVE, ZERO, POSITIVE], 0)


# The rules by operation. One with a single argument ignores its second.
_RULES = {
    name: _table(function)
    for name, function in {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "div": np.divide,
        "max": np.maximum,
        "min": np.minimum,
        "lt": np.less,
        "le": np.less_equal,
        "eq": np.equal,
        "ne": np.not_equal,
        "and": np.logical_and,
        "or": np.logical_or,
        "xor": np.logical_xor,
        "neg": lambda a, _: -a,
        "fabs": lambda a, _: abs(a),
        "square": lambda a, _: a * a,
        "sqrt": lambda a, _: abs(a),  # Of a negative number it is NaN, which ends a run.
        "pow": lambda a, b: np.where(a < 0, np.nan, abs(a) ** b),
        "sin": lambda a, _: np.where(a == 0, 0, np.nan),
        "tan": lambda a, _: np.where(a == 0, 0, np.nan),
        **dict.fromkeys(ODD, lambda a, _: np.where(np.isinf(a), np.nan, a)),
        **dict.fromkeys(_ABOVE_ZERO, lambda a, _: np.ones_like(a)),
    }.items()
}


class SignRules:
    """The signs of a field's nodes, given those of its components and of its `coefficients`:
    the largest parts that do not read the state."""

    def __init__(self, graph: FieldGraph) -> None:
        self.graph = graph
        nodes = dependencies(graph.rhs, lambda node: not graph.reads_state(node))
        self._nodes = [node for node in nodes if node.args and graph.reads_state(node)]
        given = [node for node in nodes if not graph.reads_state(node)]
        self._constants = {n: np.uint8(_sign(n.detail)) for n in given if n.op == "constant"}
        self.coefficients = [node for node in given if node.op != "constant"]

    @functools.cached_property
    def is_piecewise(self) -> np.ndarray:
        """A mask of the coefficients that are put together from pieces in time."""

        def has_pieces(node: Node) -> bool:
            parts = dependencies([node], lambda part: part.invariant)
            return any(part.op in ("lookup", "select") and not part.invariant for part in parts)

        return np.array([*map(has_pieces, self.coefficients)], bool)

    def coefficient_signs(self, params: np.ndarray) -> np.ndarray:
        """The signs (member, coefficient) that each takes at any time."""
        signs = np.empty((len(self.coefficients), len(params)), np.uint8)
        for row, (low, high) in zip(
            signs, ranges_of(self.graph, self.coefficients, params), strict=True
        ):
            below, above = np.asarray(~(low >= 0)), np.asarray(~(high <= 0))
            zero = np.asarray(~((low > 0) | (high < 0)))
            row[:] = below * np.uint8(NEGATIVE) | zero * np.uint8(ZERO) | above * np.uint8(POSITIVE)
        return signs.T

    def of_nodes(
        self, state: np.ndarray, coefficients: np.ndarray, *, in_the_limit: bool = False
    ) -> dict[Node, Any]:
        """For the signs (..., component) of the state, and one member's coefficients.

        `in_the_limit`, a zero stands for a value that tends to zero, which a switch tells apart.
        """
        signs = self._constants | dict(zip(self.coefficients, coefficients, strict=True))
        signs |= dict(zip(self.graph.state, np.moveaxis(state, -1, 0), strict=True))
        for node in self._nodes:
            args = [signs[arg] for arg in node.args]
            if in_the_limit and (node.op in COMPARISONS or node.detail == "sign"):
                args = [np.where(arg == ZERO, ANY, arg) for arg in args]
            signs[node] = _of_sum(node, args, state) if node.op == "linear" else _rule(node, args)
        return signs

    def of_rates(
        self, state: np.ndarray, coefficients: np.ndarray, *, in_the_limit: bool = False
    ) -> np.ndarray:
        """The same for the right-hand side alone, as an array like `state`."""
        signs = self.of_nodes(state, coefficients, in_the_limit=in_the_limit)
        return np.stack([np.broadcast_to(signs[f], state.shape[:-1]) for f in self.graph.rhs], -1)

    def may_cancel(self, state: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """A mask, like `state`, of the rates that can be small because their terms cancel."""
        signs, found = self.of_nodes(state, coefficients), dict[Node, Any]()
        for node in [*self.graph.state, *self._nodes]:
            inherited = [found.get(arg, False) for arg in node.args[node.op == "select" :]]
            has_both = signs[node] & (NEGATIVE | POSITIVE) == NEGATIVE | POSITIVE
            if node.op in ("add", "sub", "input", "linear") or not inherited:
                inherited.append(has_both)
            kept = inherited[:1] if node.op == "div" else inherited
            is_function = node.op == "function"
            can_vanish = ((signs[node] & ZERO > 0) | (not is_function)) & (signs[node] != ZERO)
            found[node] = can_vanish & functools.reduce(np.logical_or, kept)
        rates = [np.broadcast_to(found.get(f, False), state.shape[:-1]) for f in self.graph.rhs]
        return np.stack(rates, -1)

    def amplifying(self, coefficients: np.ndarray) -> np.ndarray:
        """A mask of the components whose rate has a term that reads the component itself and can
        be positive, if no component is negative."""
        count = len(self.graph.state)
        signs = self.of_nodes(np.where(np.eye(count), POSITIVE, ZERO | POSITIVE), coefficients)
        found = np.zeros(count, bool)
        terms = [(index, rate, NEGATIVE) for index, rate in enumerate(self.graph.rhs)]
        while terms:
            index, node, loss = terms.pop()
            if not self.graph.arguments[node] >> index & 1:
                continue
            gain = loss ^ (POSITIVE | NEGATIVE)
            if parts := {"add": (loss, loss), "sub": (loss, gain), "neg": (gain,)}.get(node.op):
                terms += [(index, *part) for part in zip(node.args, parts, strict=True)]
            elif node.op == "linear":
                weighted = zip(node.args, node.detail, strict=True)
                terms += [(index, arg, loss if weight > 0 else gain) for arg, weight in weighted]
            elif node.op in ("mul", "div") and (scaled := self._scaled(node, signs)):
                terms.append((index, scaled[0], loss if scaled[1] == POSITIVE else gain))
            else:
                found[index] |= np.broadcast_to(signs[node], count)[index] & (_NONZERO - loss) > 0
        return found

    def _scaled(self, node: Node, signs: dict[Node, Any]) -> tuple[Node, int] | None:
        """What a coefficient of one sign multiplies or divides in this node, and that sign."""
        for part, factor in [node.args, node.args[::-1]][: 1 + (node.op == "mul")]:
            if not self.graph.reads_state(factor) and signs[factor] in (POSITIVE, NEGATIVE):
                return part, signs[factor]
        return None


def _of_sum(node: Node, args: list[Any], state: np.ndarray) -> np.ndarray:
    """The signs of a "linear" node."""
    shape, is_gain = state.shape[:-1], np.array(node.detail) > 0
    terms = np.array([x if x.shape == shape else np.broadcast_to(x, shape) for x in args], np.uint8)
    gains, losses = (np.bitwise_or.reduce(terms[rows]) for rows in (is_gain, ~is_gain))
    signs = (gains | _RULES["neg"][losses, ZERO]) & _NONZERO
    can_vanish = (np.bitwise_and.reduce(terms) & ZERO > 0) | (signs | ZERO >= ANY)
    return np.where(signs & _INFINITE, ANY | _INFINITE, signs | ZERO * can_vanish).astype(np.uint8)


def _rule(node: Node, args: list[Any]) -> Any:
    name = node.detail if node.op == "function" else node.op
    if name == "select":
        test, yes, no = args
        return np.where(test & POSITIVE, yes, 0) | np.where(test & ZERO, no, 0)
    if name == "convert" and (node.dtype.kind == "f" or node.args[0].dtype.kind != "f"):
        return args[0]
    if name == "mul" and node.args[0] is node.args[1]:
        name = "square"
    if name == "div":  # A denominator that need not be zero is taken not to be.
        args = [args[0], np.where(args[1] == ZERO, ZERO, args[1] & _NONZERO)]
    is_integer = node.dtype.kind in "iu"
    return _RULES[name][args[0], args[-1]] if name in _RULES and not is_integer else np.uint8(ANY)


@cached
def sign_rules_of(field: Field) -> SignRules:
    return SignRules(graph_of(field))


def nonnegative(field: Field, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """A mask (member, component) of the components that stay at zero or above from `states`."""
    return keeps_sign(field, states, params) & (states >= 0)


def keeps_sign(field: Field, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The same mask, with the components that stay below zero too."""
    return _by_pattern(field, states, params, False)


def computable_relatively(field: Field, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """That mask, without those that no relative tolerance could follow to zero: one that a switch
    stops there, and one that only decays but for an influx such as (x - 1)**2, which is mostly
    rounding where it vanishes.
    """
    return _by_pattern(field, states, params, True)


def _by_pattern(field: Field, states: np.ndarray, params: np.ndarray, clean: bool) -> np.ndarray:
    signs = sign_rules_of(field).coefficient_signs(params)
    if clean:
        # A table of doses is seldom negative, though intervals cannot show it. If it is, the
        # component only crosses zero in shorter steps.
        signs = np.where((signs == ANY) & sign_rules_of(field).is_piecewise, ZERO, signs)
    patterns = np.concatenate([(states >= 0).T, signs.T]).astype(np.uint8, order="C")
    found, remaining = np.empty(states.shape, bool), np.ones(len(states), bool)
    for tried in itertools.count():
        if not remaining.any():
            break
        if (
            tried == _FEW_PATTERNS
            and not field.is_map
            and _all_keep_sign(field, states, signs, clean)
        ):
            return np.ones_like(found)
        pattern = patterns[:, remaining.argmax()]
        alike = (patterns == pattern[:, None]).all(axis=0)
        found[alike] = _keeping_sign(field, pattern.tobytes(), clean)
        remaining &= ~alike
    return found


def _all_keep_sign(field: Field, states: np.ndarray, signs: np.ndarray, clean: bool) -> bool:
    """Whether every component of every member does, by the signs that they have between them.

    Each random matrix has a pattern of its own, and few of its signs matter.
    """
    rules, coefficients = sign_rules_of(field), np.bitwise_or.reduce(signs)
    others = np.where((states >= 0).all(axis=0), ZERO | POSITIVE, ANY)
    state = np.where(np.eye(len(others)), ZERO, others)
    rates = rules.of_rates(state, coefficients, in_the_limit=clean).diagonal()
    is_fed = (others != ANY) & (rates & (NEGATIVE | _INFINITE) == 0)
    if clean:
        is_fed &= ~rules.may_cancel(state, coefficients).diagonal()
    return bool(((rates == ZERO) | is_fed).all())


def nonnegative_iterates(field: Field, state: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The mask of a map's components that the rule of signs keeps at zero or above.

    `keeps_sign` adds those that stay at zero, as populations do, though they could leap over it.
    """
    [coefficients] = (rules := sign_rules_of(field)).coefficient_signs(params[None])
    return _kept_by_map(rules, state >= 0, coefficients)


def _kept_by_map(rules: SignRules, holds: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Each rate is the next value less the component, or what is added to that."""
    pairs = zip(rules.graph.rhs, rules.graph.state, strict=True)
    values = [f.args[0] if f.op == "sub" and f.args[1] is own else f for f, own in pairs]
    while True:
        signs = rules.of_nodes(np.where(holds, ZERO | POSITIVE, ANY), coefficients)
        fails = holds & np.array([signs[value] & NEGATIVE > 0 for value in values])
        if not fails.any():
            return holds
        holds = holds & ~fails


@cached
def _keeping_sign(field: Field, pattern: bytes, clean: bool) -> np.ndarray:
    """The mask for one pattern: which components start at zero or above, then the coefficients."""
    rules, count = sign_rules_of(field), field.layout.dimension
    starts, coefficients = np.split(np.frombuffer(pattern, np.uint8), [count])
    holds = starts > 0
    if field.is_map:
        absent = rules.of_rates(
            np.where(np.eye(count), ZERO, ANY), coefficients, in_the_limit=clean
        )
        return _kept_by_map(rules, holds, coefficients) | (absent.diagonal() == ZERO)
    while True:
        state = np.where(np.eye(count), ZERO, np.where(holds, ZERO | POSITIVE, ANY))
        rates = rules.of_rates(state, coefficients, in_the_limit=clean).diagonal()
        fails = holds & (rates & (NEGATIVE | _INFINITE) > 0)
        if clean and not fails.any() and (fed := holds & (rates != ZERO)).any():
            fails = fed & rules.may_cancel(state, coefficients).diagonal()
            fails &= ~rules.amplifying(coefficients)
        if not fails.any():
            return holds | (rates == ZERO)
        holds = holds & ~fails
