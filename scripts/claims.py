"""A computed value, set beside what a paper prints and what an independent calculation gives."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:/\d+|(?:\.\d+)?(?:e-?\d+)?)")
_MOST_DIGITS, _NEARLY = 12, 0.005


@dataclass(frozen=True)
class Claim:
    """`computed` is words, which must equal `truth`, or numbers, which must be `within` it.

    Text such as "0.05 ± 0.52i, -2/115" stands for its numbers in order, and lends its form to the
    computed ones. `agrees` is the verdict on a `printed` text that is not simply the value.
    """

    what: str
    computed: ArrayLike
    truth: ArrayLike | None = None
    within: ArrayLike = 0.0
    printed: str | None = None
    agrees: bool | None = None
    remark: str = ""
    fitted: bool = False

    @property
    def holds(self) -> bool:
        """Whether jaxchain agrees with the independent value. NaN never does."""
        if isinstance(self.computed, str):
            return self.truth in (None, self.computed)
        if self.truth is None:
            return bool(np.isfinite(self._numbers).all())
        return self._is_near(numbers(self.truth), self.within)

    @property
    def shown(self) -> str:
        if isinstance(self.computed, str):
            return self.computed
        within = np.broadcast_to(self.within, np.shape(self.within) or self._numbers.shape)
        texts = [
            _rounded(*pair)
            for pair in zip(self._numbers, np.resize(within, self._numbers.size), strict=True)
        ]
        for form in (self.truth, self.printed if self.agrees is None else None):
            if isinstance(form, str) and len(_NUMBER.findall(form)) == len(texts):
                form = re.sub("^(about|near) ", "", form)
                return _NUMBER.sub("{}", form).format(*texts)
        return ", ".join(texts) or "none"

    @property
    def verdict(self) -> str:
        """A printed number is allowed one unit of its last digit, or the computed one's error."""
        assert self.printed is not None
        if self.fitted:
            return "fitted"
        if self.agrees is not None or isinstance(self.computed, str):
            agrees = self.computed == self.printed if self.agrees is None else self.agrees
            return "yes" if agrees else "**no**"
        values, units = numbers(self.printed), [*map(_unit, _NUMBER.findall(self.printed))]
        if len(values) != len(self._numbers):
            return "**no**"
        if self._is_near(values, np.maximum(units, self.within)):
            return "yes"
        miss = np.max(abs(self._numbers - values) / np.where(values, abs(values), 1))
        off = f", {100 * miss:.1g}% off" * bool(miss < 0.09)
        return ("nearly" if miss < _NEARLY else "**no**") + off

    @property
    def check(self) -> str:
        if not self.holds:
            return f"**FAILED**: expected {self.truth}"
        if self.truth is None:
            return "none"
        limits = [f"{limit:g}".replace("e-0", "e-") for limit in np.ravel(self.within)]
        return ", ".join(limits) if np.any(self.within) else "exact"

    @property
    def _numbers(self) -> np.ndarray:
        return numbers(self.computed)

    def _is_near(self, values: np.ndarray, within: ArrayLike) -> bool:
        return values.shape == self._numbers.shape and bool(
            (abs(self._numbers - values) <= within).all()
        )


def tables(claims: Sequence[Claim]) -> list[str]:
    """The paper's claims, and then the values that it does not print."""
    printed = [
        (c.what, c.printed, c.shown, ". ".join(filter(None, [c.verdict, c.remark])), c.check)
        for c in claims
        if c.printed is not None
    ]
    further = [(c.what, c.shown, c.check) for c in claims if c.printed is None]
    return [
        table("Its claims", ("claim", "printed", "jaxchain", "agree", "checked to"), printed),
        table("Values that it does not print", ("quantity", "jaxchain", "checked to"), further),
    ]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    first, *rest = ("| " + " | ".join(map(str, row)) + " |\n" for row in (header, *rows))
    return f"\n## {title}\n\n{first}{'|---' * len(header)}|\n{''.join(rest)}"


def numbers(value: ArrayLike) -> np.ndarray:
    if isinstance(value, str):
        return np.array([float(Fraction(text)) for text in _NUMBER.findall(value)])
    return np.asarray(value, float).ravel()


def pairs_once(eigenvalues: Iterable[complex]) -> list[float]:
    """The numbers of a text such as "a ± bi, c", with the complex pairs first."""
    values = np.fromiter(eigenvalues, complex)
    pairs = values[values.imag > 0]
    return [*np.column_stack([pairs.real, pairs.imag]).ravel(), *values[values.imag == 0].real]


def _unit(text: str) -> float:
    if "/" in text:
        return 0.0
    exponent = int(Decimal(text).as_tuple().exponent)
    return 10.0**exponent if exponent else 0.5


def _rounded(value: float, within: float) -> str:
    """To one digit beyond the tolerance."""
    if not (within and math.isfinite(value)):
        return f"{value:.4g}" if value % 1 else f"{value:.0f}"
    decimals = min(max(1 - math.ceil(math.log10(within)), 0), _MOST_DIGITS)
    return np.format_float_positional(round(value, decimals) + 0.0, trim="-")
