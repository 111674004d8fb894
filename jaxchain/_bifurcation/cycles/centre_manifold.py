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
        table = np.zeros((points, size, 1 + size + count))
        ends = BoundaryConditions(
            np.zeros(size), np.zeros((size, count)), np.zeros((size, 2, size))
        )
        across = BoundaryConditions(
            np.zeros(count), np.zeros((count, count)), np.zeros((count, points + 1, size))
        )
        diagonal = np.arange(size)
        ends.by_profile[diagonal, 1, diagonal] = 1
        ends.by_profile[diagonal, 0, diagonal] = -multiplier.real
        if parts == 2:
            ends.by_profile[diagonal, 0, np.roll(diagonal, n)] = multiplier.imag * np.repeat(
                [1, -1], n
            )
        table[:, :, 0] = _as_real(forcing, parts)
        for part in range(parts):
            table[:, part * n : (part + 1) * n, 1 + part * n : 1 + (part + 1) * n] = self.jacobians
            for k, (column, normal) in enumerate(zip(columns, normals, strict=True)):
                place, turn = parts * k + part, (1, 1j)[part]
                table[:, :, 1 + size + place] = _as_real(-turn * column, parts)
                across.by_profile[place, 1:] = self.mesh.weights[1:, None] * _as_real(
                    turn * normal, parts
                )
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
    values, inverse = _samples(count, np.iscomplexobj(first), degree)
    paths = np.zeros((len(inverse), len(first), degree, first.shape[1]))
    paths[:, :, 0] = cycle.w
    for powers, h in manifold.items():
        paths[:, :, sum(powers)] += (values[powers] * h).real
    times = np.concatenate([cycle.mesh.times[1:]] * len(inverse))
    found = cycle.chart.along_paths(cycle.scalars, paths.reshape(-1, *paths.shape[2:]), times)
    return np.einsum("mk,kpi->mpi", inverse, found.reshape(len(inverse), *first.shape))


@functools.cache
def _samples(
    count: int, is_complex: bool, degree: int
) -> tuple[dict[Powers, np.ndarray], np.ndarray]:
    """Each lower monomial's derivative at some x, and the matrix from the derivatives of this
    degree at them to the monomials' coefficients."""
    angles = np.pi * np.arange(degree + 1 if count == 2 else 1) / (degree + 1)
    x = (
        np.exp(1j * np.outer(angles, [1, -1]))
        if is_complex
        else np.cos(angles[:, None] - [0, np.pi / 2])
    )
    values = {
        powers: math.factorial(k) * (x[:, :count] ** np.array(powers)).prod(axis=1)[:, None, None]
        for k in range(1, degree + 1)
        for powers in _monomials(count, k)
    }
    matrix = np.hstack([values[powers][:, 0] for powers in _monomials(count, degree)])
    return values, np.linalg.inv(matrix)


def _monomials(count: int, degree: int) -> list[Powers]:
    """The powers of one or two variables, with the first variable's highest first."""
    return [(degree,)] if count == 1 else [(degree - k, k) for k in range(degree + 1)]


def _as_real(values: np.ndarray, parts: int) -> np.ndarray:
    return values if parts == 1 else np.concatenate([values.real, values.imag], axis=1)
