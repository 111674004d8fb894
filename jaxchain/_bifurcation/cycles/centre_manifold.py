"""The flow on a cycle's centre manifold, to any order, by periodic normalisation.

Near the cycle w(s), orbits are w + H(s, x), with x' = G(x) and time stretched by 1 + B(x). Each
monomial of H_s + H_x G = (1 + B) f(w + H) - f(w) is a linear boundary-value problem for one
coefficient of H, and for the resonant ones of G and B (Iooss, J. Differential Equations 76, 1988;
Kuznetsov, Govaerts, Doedel and Dhooge, SIAM J. Numer. Anal. 43, 2005). A forced cycle has no B.

Functions of s are given at the Radau points, and are multiplied by their multiplier in each period.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxchain._backends.cpu.loops.native import Stack, Vector, native
from jaxchain._bifurcation.orbits.chart import Chart
from jaxchain._numerics.collocation.linear import BoundaryConditions, CondensedSystem
from jaxchain._numerics.collocation.mesh import Mesh

Powers = tuple[int, ...]
_RESONANT = 1e-11  # Products of critical multipliers are equal to rounding, or not at all.


class LinearisedCycle(NamedTuple):
    """A cycle in a chart, with its Jacobians and, unless it is forced, its `flow` w'."""

    chart: Chart
    mesh: Mesh
    scalars: np.ndarray
    w: np.ndarray
    jacobians: np.ndarray
    flow: np.ndarray | None

    def solved(
        self,
        multiplier: complex,
        forcing: np.ndarray,
        columns: Sequence[np.ndarray],
        normals: Sequence[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The h and the numbers a with h' = J h + forcing - a . columns and h(1) = multiplier h(0),
        for which h is orthogonal to the `normals`. A complex problem is solved as two real ones."""
        (points, n), parts = forcing.shape, 1 + np.iscomplexobj(forcing)
        size, count = parts * n, parts * len(columns)
        given = np.array([forcing, *columns, *normals], forcing.dtype).view(float)
        table = np.zeros((points, size, 1 + size + count))
        weighted = np.zeros((count, points + 1, size))
        _fill(self.jacobians, given, self.mesh.weights, table, weighted)
        ends = _ends(n, parts, count, multiplier)
        across = BoundaryConditions(np.zeros(count), np.zeros((count, count)), weighted)
        system = CondensedSystem.of_table(self.mesh, table, tuple(range(0, size + 1, n)))
        [found] = system.solve(ends, *[across] * bool(count))
        amounts, h = found[:count], found[count + size :].reshape(points, size)
        if parts == 1:
            return h, amounts
        return h[:, :n] + 1j * h[:, n:], amounts[::2] + 1j * amounts[1::2]


class Mode(NamedTuple):
    """A critical solution of v' = J v + stretch w' - shear v_0, where v_0 is the first mode."""

    multiplier: complex
    v: np.ndarray
    stretch: float = 0.0
    shear: float = 0.0


class NormalForm(NamedTuple):
    """The coefficient of each resonant monomial in the equation of each coordinate."""

    terms: dict[tuple[int, Powers], complex]
    forcing: float  # The size of the terms from which the last ones are made.


def normal_form_of(cycle: LinearisedCycle, modes: Sequence[Mode], order: int) -> NormalForm:
    """G to this order, for one or two real modes, or for a complex one and its conjugate.

    It raises `LinAlgError` if another multiplier is resonant too, or the field has no derivatives.
    """
    if is_complex := np.iscomplexobj(modes[0].v):
        modes = [modes[0], Mode(modes[0].multiplier.conjugate(), modes[0].v.conj())]
    units, flows = _monomials(len(modes), 1), [] if cycle.flow is None else [cycle.flow]
    manifold = {unit: mode.v for unit, mode in zip(units, modes, strict=True)}
    stretches = {
        unit: complex(m.stretch) for unit, m in zip(units, modes, strict=True) if m.stretch
    }
    terms = {(0, unit): complex(m.shear) for unit, m in zip(units, modes, strict=True) if m.shear}
    nonlinear = dict[Powers, np.ndarray]()
    for degree in range(2, order + 1):
        monomials = _monomials(len(modes), degree)
        nonlinear.update(zip(monomials, _nonlinear(cycle, manifold, degree), strict=True))
        for powers in monomials:
            multiplier = math.prod(m.multiplier**k for m, k in zip(modes, powers, strict=True))
            resonant = [
                k for k, m in enumerate(modes) if abs(m.multiplier - multiplier) < _RESONANT
            ]
            if degree == order and not resonant:
                continue
            if is_complex and powers[0] < powers[1]:
                _mirror(powers, manifold, terms, stretches)
                continue
            rest = nonlinear[powers] + _lower_terms(
                cycle, powers, manifold, nonlinear, terms, stretches
            )
            rest = rest if is_complex and powers[0] != powers[1] else rest.real
            along = flows * bool(abs(multiplier - 1) < _RESONANT)
            columns = [modes[k].v for k in resonant] + along
            manifold[powers], amounts = cycle.solved(multiplier, rest, columns, columns)
            terms.update({(k, powers): a for k, a in zip(resonant, amounts.tolist(), strict=False)})
            if along:
                stretches[powers] = -amounts[-1]
    return NormalForm(terms, float(abs(rest).mean()))


def _lower_terms(
    cycle: LinearisedCycle,
    powers: Powers,
    manifold: dict[Powers, np.ndarray],
    nonlinear: dict[Powers, np.ndarray],
    terms: dict[tuple[int, Powers], complex],
    stretches: dict[Powers, complex],
) -> np.ndarray | float:
    """What the known coefficients of B f - H_x G contribute to one monomial."""
    total: np.ndarray | float = 0.0
    for (index, inner), coefficient in terms.items():
        outer = tuple(
            a - b + (k == index) for k, (a, b) in enumerate(zip(powers, inner, strict=True))
        )
        if sum(outer) > 1 and outer in manifold:
            total = total - outer[index] * coefficient * manifold[outer]
    for inner, coefficient in stretches.items():
        if (outer := tuple(a - b for a, b in zip(powers, inner, strict=True))) in manifold:
            linear = np.einsum("pij,pj->pi", cycle.jacobians, manifold[outer])
            total = total + coefficient * (linear + nonlinear.get(outer, 0))
    return total


def _mirror(
    powers: Powers,
    manifold: dict[Powers, np.ndarray],
    terms: dict[tuple[int, Powers], complex],
    stretches: dict[Powers, complex],
) -> None:
    """Fills in a monomial's coefficients from those of its conjugate."""
    other = powers[::-1]
    manifold[powers] = manifold[other].conj()
    terms.update(
        {(1 - k, powers): terms[k, other].conjugate() for k in (0, 1) if (k, other) in terms}
    )
    if other in stretches:
        stretches[powers] = stretches[other].conjugate()


def _nonlinear(
    cycle: LinearisedCycle, manifold: dict[Powers, np.ndarray], degree: int
) -> np.ndarray:
    """The terms (monomial, point, component) of this degree in f(w + H), without J H.

    They come from derivatives along real paths r -> w + H(s, r x), with one x for each term.
    """
    first, count = next(iter(manifold.values())), len(next(iter(manifold)))
    if count == 1:  # One path will do.
        derivatives = [cycle.w, *(math.factorial(k) * manifold[k,] for k in range(1, degree))]
        path = np.concatenate(derivatives, axis=1).reshape(len(first), degree, -1)
        found = cycle.chart.along_paths(cycle.scalars, path, cycle.mesh.times[1:])
        return found.reshape(1, *first.shape) / math.factorial(degree)
    values, inverse = _samples(np.iscomplexobj(first), degree)
    paths = np.zeros((len(inverse), len(first), degree, first.shape[1]))
    paths[:, :, 0] = cycle.w
    for powers, h in manifold.items():
        paths[:, :, sum(powers)] += (values[powers] * h).real
    times = np.concatenate([cycle.mesh.times[1:]] * len(inverse))
    found = cycle.chart.along_paths(cycle.scalars, paths.reshape(-1, *paths.shape[2:]), times)
    return np.einsum("mk,kpi->mpi", inverse, found.reshape(len(inverse), *first.shape))


@functools.cache
def _samples(is_complex: bool, degree: int) -> tuple[dict[Powers, np.ndarray], np.ndarray]:
    """Each lower monomial's derivative at some x, and the matrix from the derivatives of this
    degree at them to the monomials' coefficients."""
    angles = np.pi * np.arange(degree + 1) / (degree + 1)
    x = (
        np.exp(1j * np.outer(angles, [1, -1]))
        if is_complex
        else np.cos(angles[:, None] - [0, np.pi / 2])
    )
    values = {
        powers: math.factorial(k) * (x ** np.array(powers)).prod(axis=1)[:, None, None]
        for k in range(1, degree + 1)
        for powers in _monomials(2, k)
    }
    matrix = np.hstack([values[powers][:, 0] for powers in _monomials(2, degree)])
    return values, np.linalg.inv(matrix)


@functools.cache
def _monomials(count: int, degree: int) -> list[Powers]:
    """The powers of one or two variables, with the first variable's highest first."""
    return [(degree,)] if count == 1 else [(degree - k, k) for k in range(degree + 1)]


@functools.lru_cache(64)
def _ends(n: int, parts: int, count: int, multiplier: complex) -> BoundaryConditions:
    """h(1) = multiplier h(0), for n real parts and then any imaginary ones."""
    factor = np.array([[multiplier.real, -multiplier.imag], [multiplier.imag, multiplier.real]])
    by_ends = np.stack([-np.kron(factor[:parts, :parts], np.eye(n)), np.eye(parts * n)], axis=1)
    return BoundaryConditions(np.zeros(parts * n), np.zeros((parts * n, count)), by_ends)


@native
def _fill(jacobians: Stack, given: Stack, weights: Vector, table: Stack, weighted: Stack) -> None:
    """Fills in the real problem's table, and the weights of its conditions of orthogonality.

    `given` holds the forcing, the columns and the normals, with any imaginary parts interleaved.
    """
    (points, n, _), size, count = jacobians.shape, table.shape[1], (len(given) - 1) // 2
    parts = size // n
    for point in range(points):
        for part in range(parts):
            for i in range(n):
                row = part * n + i
                table[point, row, 0] = given[0, point, parts * i + part]
                for j in range(n):
                    table[point, row, 1 + part * n + j] = jacobians[point, i, j]
                for k in range(count):
                    for turn in range(parts):  # The second is the same times i.
                        place, source = parts * k + turn, parts * i + (part + turn) % parts
                        sign = -1.0 if turn > part else 1.0
                        table[point, row, 1 + size + place] = -sign * given[1 + k, point, source]
                        normal = sign * given[1 + count + k, point, source]
                        weighted[place, point + 1, row] = weights[point + 1] * normal
