"""The named coefficients of each bifurcation, in MatCont's conventions.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, chapter 8.
docs/normal-forms.md defines every name.
"""

import math

import numpy as np

from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._model.derivatives import along_paths
from jaxchain._model.equations import Equations
from jaxchain._numerics.eigenvalues import closest_to, eigenvalues_of
from jaxchain._util.errors import InputError

from . import modes
from .homological import Powers, normal_terms

# The smallest face is taken whose critical eigenvalues are within this factor of the best.
_AS_CLOSE = 10
# Of the slowest component's rate. Below this, one face fits as well as another.
_EIGENVALUE_ROUNDING = 1e-10
# Of an eigenvalue's natural rate, and of its modulus. One that is this near a critical eigenvalue,
# or zero, makes the homological equations singular.
_SIMPLE_ATOL = 1e-11
_SIMPLE_RTOL = 1e-8
# Of the terms that were summed. What is left below this is rounding, and is reported as zero.
_CANCELLED = 1e-10
_ENTRY_ROUNDING = 1e-13  # Of a unit eigenvector. In other units, such an entry could outweigh all.
_ZERO_ENTRY = 1e-9  # Of a unit eigenvector. So small an entry cannot serve as a coordinate.


class Singularity:
    """A bifurcation point, within the smallest invariant face that holds its critical modes.

    The `jacobian`, vectors and derivatives are in units that suit each component.
    """

    def __init__(
        self,
        equations: Equations,
        kind: str,
        state: np.ndarray,
        params: np.ndarray,
        frequencies: tuple[float, ...],
    ) -> None:
        self._field, self._state, self._params = equations.field, state, params
        self.kind, self.frequencies = kind, frequencies
        critical = critical_eigenvalues(kind, frequencies)
        local = modes.linearised(equations, state, params)
        [absent] = equations.invariant((state == 0)[None], state, params)
        blocks = modes.blocks(equations, state, params, local, absent, critical)
        blocks = [block for block in blocks if block.sum() >= len(critical)]
        blocks = blocks or [~equations.conserved.counters]
        spectra = [eigenvalues_of(modes.restricted(local.jacobian, b)[None])[0] for b in blocks]
        misses = np.array([modes.mismatch(values, critical) for values in spectra])
        chosen = np.argmax(
            misses <= _AS_CLOSE * misses.min() + _EIGENVALUE_ROUNDING * local.rates.min()
        )
        self.block, values = blocks[chosen], spectra[chosen]
        self.jacobian, self._units = modes.restricted(local.jacobian, self.block), local.units

        others = values[~closest_to(values[None], critical[None])[0]]
        gaps = abs(others[:, None] - np.append(critical, 0))
        rates = modes.natural_rates(self.jacobian, local.rates[self.block], others)
        limits = _SIMPLE_ATOL * rates + _SIMPLE_RTOL * abs(others)
        self.is_simple = bool((gaps > limits[:, None]).all())

    def normalised(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """A unit vector, turned so that its largest entry in the model's own units is positive;
        and the factor that gives it length 1 in those."""
        own = np.where(abs(vector) > _ENTRY_ROUNDING, vector, 0) * self._units[self.block]
        largest = own[(abs(own) * (1 - _ZERO_ENTRY * np.arange(len(own)))).argmax()]
        return vector * abs(largest) / largest, float(1 / np.linalg.norm(own))

    def vector(self, frequency: float) -> tuple[np.ndarray, float]:
        """The `normalised` eigenvector of i `frequency`."""
        return self.normalised(modes.eigenvector(self.jacobian, 1j * frequency))

    def entry(self, frequency: float, component: int) -> complex:
        """One component of that eigenvector, in the model's own units; 0 if it is negligible."""
        vector, factor = self.vector(frequency)
        entry = modes.embedded(vector, self.block)[component]
        return complex(entry * factor * self._units[component] * (abs(entry) >= _ZERO_ENTRY))

    def derivatives(self, paths: np.ndarray) -> np.ndarray:
        """The derivatives (path, order, component) of f along paths from here, from order 1."""
        start = np.broadcast_to(self._state, (len(paths), 1, len(self._state)))
        moves = modes.embedded(paths, self.block) * self._units
        whole, params = (
            np.concatenate([start, moves], axis=1),
            np.tile(self._params, (len(paths), 1)),
        )
        return (along_paths(self._field, whole, params) / self._units)[:, 1:, self.block]

    def terms(self, order: int) -> dict[tuple[int, Powers], complex]:
        """The resonant coefficients up to `order`, as `normal_terms` gives them, for eigenvectors
        of length 1 in the model's own units."""
        null = [self.vector(0)] * bool(KINDS[self.kind].zeros)
        turning = [self.vector(omega) for omega in self.frequencies]
        pairs = [(omega, q) for omega, (q, _) in zip(self.frequencies, turning, strict=True)]
        factors = np.array([f for _, f in null] + [f for _, f in turning for _ in range(2)])
        found = normal_terms(
            self.derivatives, self.jacobian, null[0][0] if null else None, pairs, order
        )
        return {
            (index, powers): value * (factors**powers).prod() / factors[index]
            for (index, powers), value in found.items()
        }


def coefficients_at(point: Singularity) -> dict[str, float]:
    """The normal-form coefficients by name.

    They are NaN where more eigenvalues are critical than the normal form allows for.
    """
    try:
        with np.errstate(all="ignore"):
            if point.is_simple:
                return {name: float(value) + 0 for name, value in _FORMS[point.kind](point).items()}
    except np.linalg.LinAlgError:
        pass
    return dict.fromkeys(KINDS[point.kind].shown, math.nan)


def _zero(point: Singularity) -> dict[str, float]:
    """The coefficients of w' = a w^2 + c w^3, at a simple zero eigenvalue."""
    terms = point.terms(3)
    a, c = terms[0, (2,)].real, terms[0, (3,)].real
    if point.kind == "cusp":
        return {"c": c}
    return {"a": a} if a else {"a": a, "c": c}


def _hopf(point: Singularity) -> dict[str, float]:
    cubic = point.terms(3)[0, (2, 1)]
    return {"l1": cubic.real, "frequency_shift": cubic.imag}


def _generalized_hopf(point: Singularity) -> dict[str, float]:
    terms = point.terms(5)
    return {"l1": terms[0, (2, 1)].real, "l2": terms[0, (3, 2)].real}


def _bogdanov_takens(point: Singularity) -> dict[str, float]:
    """The coefficients of w0' = w1, w1' = a w0^2 + b w0 w1."""
    right = modes.jordan_chain(point.jacobian)
    (q0, factor), n = point.normalised(right[:, 0]), len(right)
    q1 = right[:, 1] * (q0 @ right[:, 0])
    bordered = np.block([[point.jacobian.T, q0[:, None]], [q1, 0]])
    p1 = np.linalg.solve(bordered, np.eye(n + 1)[n])[:n]
    p0 = np.linalg.solve(bordered, np.append(p1, 0))[:n]
    stretch, paths = np.linalg.norm(q1), np.zeros((3, 3, n))
    paths[:, 0] = q0, q0 + q1 / stretch, q0 - q1 / stretch
    square, plus, minus = second = point.derivatives(paths)[:, 1]
    a, b = p1 @ square / 2, p0 @ square + p1 @ (plus - minus) * stretch / 4
    a *= abs(a) > _CANCELLED * abs(p1) @ abs(second).max(axis=0)
    return {"a": factor * a, "b": factor * b}


def zero_hopf(point: Singularity, r: int | None = None, z: int | None = None) -> dict[str, float]:
    """The coefficients of the zero-Hopf normal form, which `normal_form` writes out.

    `r` and `z` are the components whose amplitude and whose shift are to be the coordinates.
    """
    terms, [omega] = point.terms(3), point.frequencies
    per_r = 1.0 if r is None else 1 / (2 * abs(_entry(point, omega, r, "oscillate")))
    per_z = 1.0 if z is None else 1 / _entry(point, 0, z, "move along the null vector").real
    f200, f011 = terms[0, (2, 0, 0)].real * per_z, terms[0, (0, 1, 1)].real * per_r**2 / per_z
    f300, f111 = terms[0, (3, 0, 0)].real * per_z**2, terms[0, (1, 1, 1)].real * per_r**2
    turning = (
        terms[1, (1, 1, 0)] * per_z,
        terms[1, (2, 1, 0)] * per_z**2,
        terms[1, (0, 2, 1)] * per_r**2,
    )
    g110, g210, g021 = (term.real for term in turning)
    found = {"f200": f200, "f011": f011, "f300": f300, "f111": f111}
    found |= {"g110": g110, "g210": g210, "g021": g021}
    found |= dict(zip(("w110", "w210", "w021"), (term.imag for term in turning), strict=True))
    found["s"] = np.sign(f200 * f011)
    if f200:
        found["theta"] = g110 / (2 * f200)
    if f200 and f011:
        through_z = g021 / f011 - 3 * f300 / (2 * f200) + f111 / (2 * f011)
        found["E"] = g210 + g110 * through_z - g021 * f200 / f011
    if not (f200 or f011) and g110 and g021:
        forward = -np.sign(g021)  # The unfolding has -r^3, which may take a reversal of time.
        found |= {"a": forward * g210 / g110**2, "b": f111 / g021, "c": -forward * f300 / g110**2}
        found["time_direction"] = forward
    return {name: float(value) + 0 for name, value in found.items()}


def _entry(point: Singularity, frequency: float, component: int, verb: str) -> complex:
    """One component of a critical eigenvector, which must not be zero."""
    if not (entry := point.entry(frequency, component)):
        raise InputError(f"That component does not {verb} at this point. Choose another.")
    return entry


def _double_hopf(point: Singularity) -> dict[str, float]:
    """The coefficients of the two amplitude equations, to fifth order."""
    terms = {
        (index, "".join(map(str, powers))): np.float64(value.real)
        for (index, powers), value in point.terms(5).items()
    }
    p11, p12, p21, p22 = terms[0, "2100"], terms[0, "1011"], terms[2, "1110"], terms[2, "0021"]
    fast, slow = terms[0, "3200"], terms[2, "0032"]
    s1 = terms[0, "1022"] + p12 * (
        terms[2, "1121"] / p21 - 2 * slow / p22 - fast * p22 / (p11 * p21)
    )
    s2 = terms[2, "2210"] + p21 * (
        terms[0, "2111"] / p12 - 2 * fast / p11 - slow * p11 / (p12 * p22)
    )
    found = {"p11": p11, "p12": p12, "p21": p21, "p22": p22, "sign_p11p22": np.sign(p11 * p22)}
    return found | {
        "theta": p12 / p22,
        "delta": p21 / p11,
        "Theta": s1 / p22**2,
        "Delta": s2 / p11**2,
    }


_FORMS = {
    "fold": _zero,
    "branch-point": _zero,
    "cusp": _zero,
    "hopf": _hopf,
    "generalized-hopf": _generalized_hopf,
    "bogdanov-takens": _bogdanov_takens,
    "double-zero": lambda point: {},
    "zero-hopf": zero_hopf,
    "double-hopf": _double_hopf,
}
