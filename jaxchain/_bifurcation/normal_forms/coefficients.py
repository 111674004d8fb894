"""The named coefficients of each bifurcation, in MatCont's conventions.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, chapter 8.
docs/normal-forms.md defines every name.
"""

import math

import numpy as np

from jaxchain._bifurcation.kinds import KINDS, critical_eigenvalues
from jaxchain._model.derivatives import along_paths, linearise
from jaxchain._model.equations import Equations
from jaxchain._numerics.eigenvalues import closest_to
from jaxchain._util.errors import InputError

from . import modes
from .homological import Powers, normal_terms

# The smallest face is taken whose critical eigenvalues are within this factor of the best.
_AS_CLOSE = 10
# Of the Jacobian's size. Below this, one face fits as well as another.
_EIGENVALUE_ROUNDING = 1e-10
# Of the Jacobian's size, and of an eigenvalue's own. One that is this near a critical eigenvalue,
# or zero, makes the homological equations singular.
_SIMPLE_ATOL = 1e-11
_SIMPLE_RTOL = 1e-8
# Of the terms that were summed. What is left below this is rounding, and is reported as zero.
_CANCELLED = 1e-10
_ZERO_ENTRY = 1e-9  # Of a unit eigenvector. So small an entry cannot serve as a coordinate.


class Singularity:
    """A bifurcation point, within the smallest invariant face that holds its critical modes."""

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
        _, [jacobian] = linearise(equations.field, state[None], params[None])
        [absent] = equations.invariant((state == 0)[None], state, params)
        blocks = modes.blocks(equations, state, params, jacobian, absent, critical)
        blocks = [block for block in blocks if block.sum() >= len(critical)] or [absent | True]
        spectra = [np.linalg.eigvals(modes.restricted(jacobian, block)) for block in blocks]
        misses = np.array([modes.mismatch(values, critical) for values in spectra])
        fastest = abs(jacobian).max()
        self.block = blocks[
            np.argmax(misses <= _AS_CLOSE * misses.min() + _EIGENVALUE_ROUNDING * fastest)
        ]
        self.jacobian = modes.restricted(jacobian, self.block)
        self._size = np.maximum(equations.size, abs(state))[self.block]

        values = np.linalg.eigvals(self.jacobian)
        others = values[~closest_to(values[None], critical[None])[0]]
        gaps = abs(others[:, None] - np.append(critical, 0))
        self.is_simple = bool(
            (gaps > _SIMPLE_ATOL * fastest + _SIMPLE_RTOL * abs(others[:, None])).all()
        )

    def vector(self, frequency: float) -> np.ndarray:
        return modes.eigenvector(self.jacobian, 1j * frequency)

    def derivatives(self, paths: np.ndarray) -> np.ndarray:
        """The derivatives (path, order, component) of f along paths from here, from order 1."""
        start = np.broadcast_to(self._state, (len(paths), 1, len(self._state)))
        whole = np.concatenate([start, modes.embedded(paths, self.block)], axis=1)
        found = along_paths(self._field, whole, np.tile(self._params, (len(paths), 1)))
        return found[:, 1:, self.block]

    def terms(self, order: int) -> dict[tuple[int, Powers], complex]:
        """The resonant coefficients up to `order`, as `normal_terms` gives them."""
        null_vector = self.vector(0) if KINDS[self.kind].zeros else None
        pairs = [(omega, self.vector(omega)) for omega in self.frequencies]
        return normal_terms(self.derivatives, self.jacobian, self._size, null_vector, pairs, order)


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
    n, (q0, q1) = len(right), right.T
    bordered = np.block([[point.jacobian.T, q0[:, None]], [q1, 0]])
    p1 = np.linalg.solve(bordered, np.eye(n + 1)[n])[:n]
    p0 = np.linalg.solve(bordered, np.append(p1, 0))[:n]
    stretch, paths = np.linalg.norm(q1), np.zeros((3, 3, n))
    paths[:, 0] = q0, q0 + q1 / stretch, q0 - q1 / stretch
    square, plus, minus = second = point.derivatives(paths)[:, 1]
    a, b = p1 @ square / 2, p0 @ square + p1 @ (plus - minus) * stretch / 4
    return {"a": a * (abs(a) > _CANCELLED * abs(p1) @ abs(second).max(axis=0)), "b": b}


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
    entry = modes.embedded(point.vector(frequency), point.block)[component]
    if abs(entry) < _ZERO_ENTRY:
        raise InputError(f"That component does not {verb} at this point. Choose another.")
    return complex(entry)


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
