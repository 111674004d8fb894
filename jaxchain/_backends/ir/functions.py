"""Elementary functions as branch-free arithmetic, which can run on many members at once.

LLVM would call the C library once for each member. These are Taylor series after a range reduction,
good to a few units in the last place, with C's results for zero, infinity and NaN. They take
float64; subnormal numbers count as zero, as they do in XLA.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from .graph import BOOL, FLOAT64, INT64, Node

_LN2 = Fraction("0.6931471805599453094172321214581765680755001343602552541206800094933936")
_PI = Fraction("3.1415926535897932384626433832795028841971693993751058209749445923078164")
_ROUNDING_SHIFT = 1.5 * 2.0**52  # Adding this rounds to an integer and leaves it in the low bits.
_SMALLEST_NORMAL = 2.0**-1022
# exp overflows or underflows before this. Clipping here keeps the power of two representable.
_EXP_LIMIT = 750.0
# The range reduction of sin and cos loses digits as x grows. Past this, the C library is called.
_MAX_REDUCED_ANGLE = 1e9
_MAX_EXACT_QUOTIENT = 2.0**50  # Below it, a rounded quotient is within one of the true one.


def _split(value: Fraction, count: int) -> list[float]:
    """Floats that add up to `value`, each carrying on where the one before ran out of digits."""
    parts: list[float] = []
    for _ in range(count):
        parts.append(float(value - sum(map(Fraction, parts))))
    return parts


def library(name: str, *args: Node, where: Node | None = None) -> Node:
    """A call of the C library's function `name`. It is slow, so it is made only `where` it is
    wanted, and elsewhere its value must not be used."""
    graph = args[0].graph
    wanted = graph.constant(True, BOOL) if where is None else where
    return graph.node("library", FLOAT64, (wanted, *args), name)


def _fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.apply("fma", b, c)


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """The polynomial with these coefficients, lowest first. Horner's rule runs on the even and the
    odd terms apart, which halves the dependency chain."""
    square = x * x

    def horner(terms: Sequence[float]) -> Node:
        total = x.coerce(terms[-1])
        for term in reversed(terms[:-1]):
            total = total * square + term
        return total

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


def _reduce_range(x: Node, unit: Fraction, parts: int) -> tuple[Node, Node]:
    """The integer k and the remainder r in x = k unit + r, with `unit` split into so many floats
    (Cody and Waite's reduction)."""
    shifted = _fma(x, float(1 / unit), _ROUNDING_SHIFT)
    whole = shifted - _ROUNDING_SHIFT
    for part in _split(unit, parts):
        x = _fma(whole, -part, x)
    return shifted.bitcast(INT64) - x.coerce(_ROUNDING_SHIFT).bitcast(INT64), x


def _power_of_two(k: Node) -> Node:
    return (k + 1023).apply("shl", 52).bitcast(FLOAT64)


def _clip(x: Node, low: float, high: float) -> Node:
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _expm1_small(r: Node) -> Node:
    return r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]) + r


def _exp_parts(x: Node, correction: Node | None = None) -> tuple[Node, Node, Node]:
    """u, and two powers of two, whose product with 1 + u is exp(x + correction)."""
    k, r = _reduce_range(_clip(x, -_EXP_LIMIT, _EXP_LIMIT), _LN2, 2)
    # Two factors, because 2**k alone can overflow when the product does not.
    half = (k + 2048).apply("lshr", 1) - 1024
    u = _expm1_small(r if correction is None else r + correction)
    return u, _power_of_two(half), _power_of_two(k - half)


def exp(x: Node, correction: Node | None = None) -> Node:
    """exp(x + correction), where the correction holds digits that do not fit in x."""
    u, first, second = _exp_parts(x, correction)
    return (u + 1.0) * first * second


def expm1(x: Node) -> Node:
    """It shares nearly all its work with exp(x), which is its derivative."""
    u, first, second = _exp_parts(x)
    scale = first * second
    return x.eq(0).select(x, (x > 50.0).select(exp(x), _fma(u, scale, scale - 1.0)))


def _log_parts(x: Node) -> tuple[Node, Node]:
    """k and log m in x = 2**k m, with m near 1, for positive finite x."""
    bits = x.bitcast(INT64)
    one, low_end = (x.coerce(value).bitcast(INT64) for value in (1.0, math.sqrt(0.5)))
    biased = (bits + (one - low_end)).apply("lshr", 52)
    f = (bits - biased.apply("shl", 52) + one).bitcast(FLOAT64) - 1.0
    k = (biased + x.coerce(_ROUNDING_SHIFT).bitcast(INT64)).bitcast(FLOAT64) - (
        _ROUNDING_SHIFT + 1023
    )
    s = f / (f + 2.0)  # log(1 + f) = 2 atanh s, and 2 s = f - s f
    tail = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    return k, f - s * (f - tail)


def _is_positive_normal(x: Node) -> Node:
    return (x >= _SMALLEST_NORMAL) & (x < math.inf)


def _log_of_special(x: Node) -> Node:
    """log x for zero, a negative number, infinity or NaN."""
    return (abs(x) < _SMALLEST_NORMAL).select(-math.inf, (x < 0).select(math.nan, x))


def log(x: Node) -> Node:
    k, rest = _log_parts(x)
    return _is_positive_normal(x).select(_fma(k, float(_LN2), rest), _log_of_special(x))


def log1p(x: Node) -> Node:
    rounded = x + 1.0
    rounding_error = (x - (rounded - 1.0)) / rounded
    return log(rounded) + _is_positive_normal(rounded).select(rounding_error, 0.0)


def power(x: Node, y: Node) -> Node:
    """x ** y as exp(y log |x|), with the special cases of C's `pow`."""
    magnitude = abs(x)
    k, rest = _log_parts(magnitude)
    # y log x is kept in two floats: in one, a population of 1e-200 would lose three digits.
    ln2_high = math.floor(_LN2 * 2**40) / 2**40
    rest = _fma(k, float(_LN2 - Fraction(ln2_high)), rest)
    high = _fma(k, ln2_high, rest)
    low = _fma(k, -ln2_high, high)
    is_normal = _is_positive_normal(magnitude)
    product = _fma(y, is_normal.select(high, _log_of_special(magnitude)), 0.0)
    rounding_error = _fma(y, rest - low, _fma(y, high, -product))
    result = exp(product, (abs(product) < _EXP_LIMIT).select(rounding_error, 0.0))

    whole = y.apply("floor").eq(y)
    odd = whole & (y * 0.5).apply("floor").ne(y * 0.5)
    result = odd.select(result.apply("copysign", x), result)
    result = ((x < 0) & is_normal & ~whole).select(math.nan, result)
    return (y.eq(0) | x.eq(1) | (magnitude.eq(1) & abs(y).eq(math.inf))).select(1.0, result)


def fmod(x: Node, y: Node) -> Node:
    """The exact remainder of x / y, with the sign of x."""
    a, b = abs(x), abs(y)
    quotient = (a / b).apply("floor")
    # The quotient's rounding may make it one too large, or, through a shared reciprocal, too small.
    rest = _fma(-quotient, b, a)
    quotient = (rest < 0).select(quotient - 1, (rest < b).select(quotient, quotient + 1))
    rest = _fma(-quotient, b, a).apply("copysign", x)
    unusual = ~((quotient < _MAX_EXACT_QUOTIENT) & _is_positive_normal(b))
    return unusual.select(library("fmod", x, y, where=unusual), rest)


def tanh(x: Node) -> Node:
    y = abs(x) * -2.0
    k, r = _reduce_range((y < -50.0).select(-50.0, y), _LN2, 2)
    scale = _power_of_two(k)
    t = _fma(_expm1_small(r), scale, scale - 1.0)  # expm1(y), which cannot overflow.
    return (t / (t + 2.0)).apply("copysign", x)


def logistic(x: Node) -> Node:
    return 1.0 / (exp(-x) + 1.0)


def _sine(x: Node, quarter_turns: int, name: str) -> Node:
    """sin(x + quarter_turns pi / 2), which the C library calls `name`."""
    k, r = _reduce_range(x, _PI / 2, 3)
    k, square = k + quarter_turns, r * r
    taylor = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
    sine = r * square * _polynomial(square, taylor[3::2]) + r
    cosine = square * _polynomial(square, taylor[2::2]) + 1.0
    value = (k & 1).eq(0).select(sine, cosine)
    huge = abs(x) > _MAX_REDUCED_ANGLE
    return huge.select(library(name, x, where=huge), (k & 2).eq(0).select(value, -value))


def sin(x: Node) -> Node:
    return x.eq(0).select(x, _sine(x, 0, "sin"))


def cos(x: Node) -> Node:
    return _sine(x, 1, "cos")
