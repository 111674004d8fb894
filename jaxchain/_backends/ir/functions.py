"""Elementary functions as plain arithmetic, so that they run on all lanes at once.

LLVM would call the C library once a lane. These are Taylor series after a range reduction,
good to a few units in the last place, with C's results for zero, infinity and NaN. They take
float64; subnormal numbers count as zero, as they do in XLA.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from .graph import BOOL, FLOAT64, INT64, Node

_LN2 = Fraction("0.6931471805599453094172321214581765680755001343602552541206800094933936")
_PI = Fraction("3.1415926535897932384626433832795028841971693993751058209749445923078164")
_SHIFTER = 1.5 * 2.0**52  # Adding this rounds to an integer and leaves it in the low bits.
_TINY = 2.0**-1022


def _split(value: Fraction, count: int) -> list[float]:
    """Floats that add up to `value`, each carrying on where the one before ran out of digits."""
    parts: list[float] = []
    for _ in range(count):
        parts.append(float(value - sum(map(Fraction, parts))))
    return parts


def library(name: str, *args: Node, where: Node | None = None) -> Node:
    """A C library function, called for one lane after another, and only `where` it is wanted."""
    graph = args[0].graph
    wanted = graph.constant(True, BOOL) if where is None else where
    return graph.node("library", FLOAT64, (wanted, *args), name)


def _fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.apply("fma", b, c)


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule on the even and the odd terms apart, which halves the chain of waits."""
    square = x * x

    def horner(terms: Sequence[float]) -> Node:
        total = x.like(terms[-1])
        for term in reversed(terms[:-1]):
            total = total * square + term
        return total

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


def _reduce(x: Node, unit: Fraction, parts: int) -> tuple[Node, Node]:
    """The integer k and the remainder r in x = k unit + r."""
    shifted = _fma(x, float(1 / unit), _SHIFTER)
    whole = shifted - _SHIFTER
    for part in _split(unit, parts):
        x = _fma(whole, -part, x)
    return shifted.bitcast(INT64) - x.like(_SHIFTER).bitcast(INT64), x


def _two_to(k: Node) -> Node:
    return (k + 1023).apply("shl", 52).bitcast(FLOAT64)


def _clip(x: Node, low: float, high: float) -> Node:
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _expm1_small(r: Node) -> Node:
    return r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]) + r


def exp(x: Node, correction: Node | float = 0.0) -> Node:
    """exp(x + correction), where the correction holds digits that do not fit in x."""
    k, r = _reduce(_clip(x, -750.0, 750.0), _LN2, 2)
    # Two factors, because 2**k alone can overflow when the product does not.
    half = (k + 2048).apply("lshr", 1) - 1024
    return (_expm1_small(r + correction) + 1.0) * _two_to(half) * _two_to(k - half)


def expm1(x: Node) -> Node:
    k, r = _reduce(_clip(x, -50.0, 710.0), _LN2, 2)
    half_scale = _two_to(k - 1)
    return x.eq(0).select(x, _fma(_expm1_small(r), half_scale, half_scale - 0.5) * 2.0)


def _log_parts(x: Node) -> tuple[Node, Node]:
    """k and log m in x = 2**k m, with m near 1, for positive finite x."""
    bits = x.bitcast(INT64)
    one, low_end = (x.like(value).bitcast(INT64) for value in (1.0, math.sqrt(0.5)))
    biased = (bits + (one - low_end)).apply("lshr", 52)
    f = (bits - biased.apply("shl", 52) + one).bitcast(FLOAT64) - 1.0
    k = (biased + x.like(_SHIFTER).bitcast(INT64)).bitcast(FLOAT64) - (_SHIFTER + 1023)
    s = f / (f + 2.0)  # log(1 + f) = 2 atanh s, and 2 s = f - s f
    tail = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    return k, f - s * (f - tail)


def _is_ordinary(x: Node) -> Node:
    return (x >= _TINY) & (x < math.inf)


def _log_of_special(x: Node) -> Node:
    return (abs(x) < _TINY).select(-math.inf, (x < 0).select(math.nan, x))


def log(x: Node) -> Node:
    k, rest = _log_parts(x)
    return _is_ordinary(x).select(_fma(k, float(_LN2), rest), _log_of_special(x))


def log1p(x: Node) -> Node:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + _is_ordinary(rounded).select(lost, 0.0)


def power(x: Node, y: Node) -> Node:
    size = abs(x)
    k, rest = _log_parts(size)
    # y log x is kept in two floats: in one, a population of 1e-200 would lose three digits.
    coarse = math.floor(_LN2 * 2**40) / 2**40
    rest = _fma(k, float(_LN2 - Fraction(coarse)), rest)
    high = _fma(k, coarse, rest)
    low = _fma(k, -coarse, high)
    ordinary = _is_ordinary(size)
    product = _fma(y, ordinary.select(high, _log_of_special(size)), 0.0)
    lost = _fma(y, rest - low, _fma(y, high, -product))
    result = exp(product, (abs(product) < 750.0).select(lost, 0.0))

    whole = y.apply("floor").eq(y)
    odd = whole & (y * 0.5).apply("floor").ne(y * 0.5)
    result = odd.select(result.apply("copysign", x), result)
    result = ((x < 0) & ordinary & ~whole).select(math.nan, result)
    return (y.eq(0) | x.eq(1) | (size.eq(1) & abs(y).eq(math.inf))).select(1.0, result)


def tanh(x: Node) -> Node:
    shrunk = expm1(abs(x) * -2.0)
    return (shrunk / (shrunk + 2.0)).apply("copysign", x)


def logistic(x: Node) -> Node:
    return 1.0 / (exp(-x) + 1.0)


def _sine(x: Node, quarter_turns: int, name: str) -> Node:
    k, r = _reduce(x, _PI / 2, 3)
    k, square = k + quarter_turns, r * r
    taylor = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
    sine = r * square * _polynomial(square, taylor[3::2]) + r
    cosine = square * _polynomial(square, taylor[2::2]) + 1.0
    value = (k & 1).eq(0).select(sine, cosine)
    huge = abs(x) > 1e9
    return huge.select(library(name, x, where=huge), (k & 2).eq(0).select(value, -value))


def sin(x: Node) -> Node:
    return x.eq(0).select(x, _sine(x, 0, "sin"))


def cos(x: Node) -> Node:
    return _sine(x, 1, "cos")
