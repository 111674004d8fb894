"""The normal-form coefficients of cycles' bifurcations. The manual gives each normal form.

They are per unit of time, for eigenfunctions whose root mean square is 1 in the model's own units.
"""

import cmath
import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.rates import VariationalSolutions
from jaxchain._numerics.collocation.mesh import Mesh
from jaxchain._numerics.collocation.problem import finite_or_zero
from jaxchain._numerics.generic import generic_numbers

from .centre_manifold import LinearisedCycle, Mode, normal_form_of
from .floquet import floquet_eigenfunction

# For each kind with one simple multiplier: the coefficient's name, and its monomial.
_SIMPLE = {
    "cycle-fold": ("a", (2,)),
    "cycle-cusp": ("c", (3,)),
    "period-doubling": ("c", (3,)),
    "generalized-period-doubling": ("e", (5,)),
    "torus": ("l1", (2, 1)),
    "chenciner": ("l2", (3, 2)),
}
_NAMES = {
    **{kind: (name,) for kind, (name, _) in _SIMPLE.items()},
    **dict.fromkeys(["resonance-1:1", "resonance-1:2"], ("a", "b")),
    "resonance-1:3": ("b", "l1"),
    "resonance-1:4": ("a", "b", "l1"),
    "fold-flip": ("a", "b", "c"),
}
_NOISE = 1e-9  # Of the terms that a coefficient is made from.
_NO_CHAIN = 1e-3  # A greater remainder shows that a double multiplier has two eigenfunctions.


class LeadingCoefficient(NamedTuple):
    """That of a fold, a doubling or a torus point. The `test` function has its sign along a curve,
    and no units."""

    named: dict[str, float]
    test: float
    noise: float


def unknown_coefficients(kind: str) -> dict[str, float]:
    return dict.fromkeys(_NAMES.get(kind, ()), math.nan)


def leading_coefficient(cycle: LinearisedCycle, kind: str, mode: Mode) -> LeadingCoefficient:
    """The coefficient for a simple critical multiplier, or NaN if it has none."""
    name, powers = _SIMPLE[kind]
    try:
        terms, forcing = normal_form_of(cycle, [mode], sum(powers))
    except np.linalg.LinAlgError:
        return LeadingCoefficient(unknown_coefficients(kind), math.nan, math.nan)
    value, noise = terms[0, powers].real, _NOISE * forcing / float(abs(mode.v).mean())
    unit = _length(cycle, mode) ** (sum(powers) - 1) * cycle.chart.duration(cycle.scalars)
    return LeadingCoefficient({name: value / unit * (abs(value) > noise)}, value, noise)


def coefficients_of(cycle: LinearisedCycle, kind: str, multiplier: complex) -> dict[str, float]:
    """All of a point's, or NaN where they are not defined. `multiplier` is a critical one."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if kind in _SIMPLE:
            return leading_coefficient(cycle, kind, mode_of(cycle, multiplier)).named
        if kind in _NAMES:
            values = _of_a_resonance(cycle, kind, _unit_mode(cycle, multiplier))
            return dict(zip(_NAMES[kind], map(float, values), strict=True))
    return unknown_coefficients(kind)


def _of_a_resonance(cycle: LinearisedCycle, kind: str, mode: Mode) -> list[float]:
    period = cycle.chart.duration(cycle.scalars)

    def terms_of(modes: list[Mode], order: int) -> dict[tuple[int, tuple[int, ...]], complex]:
        return {key: g / period for key, g in normal_form_of(cycle, modes, order).terms.items()}

    if kind == "fold-flip":
        g = terms_of([_unit_mode(cycle, 1.0), _unit_mode(cycle, -1.0)], 2)
        return [g[0, (2, 0)].real, g[0, (0, 2)].real, g[1, (1, 1)].real]
    if kind in ("resonance-1:1", "resonance-1:2"):
        degree = 2 if kind == "resonance-1:1" else 3
        g = terms_of([mode, _next_in_chain(cycle, mode, period)], degree)
        return [g[1, (degree, 0)].real, (g[1, (degree - 1, 1)] + degree * g[0, (degree, 0)]).real]
    order = int(kind[-1])
    g = terms_of([mode._replace(multiplier=cmath.rect(1, 2 * math.pi / order))], 3)
    cubic, resonant = g[0, (2, 1)], abs(g[0, (0, order - 1)])
    if order == 3:
        return [resonant, cubic.real]
    with np.errstate(all="ignore"):
        return [*np.array([cubic.real, cubic.imag]) / resonant, cubic.real]


def mode_of(cycle: LinearisedCycle, multiplier: complex) -> Mode:
    """The eigenfunction of a critical multiplier."""
    flow, count = cycle.flow if multiplier == 1 else None, cycle.w.shape[1]
    v, extras = floquet_eigenfunction(cycle.mesh, cycle.jacobians, multiplier, flow)
    v = v[1:, :count] + 1j * v[1:, count:] if v.shape[1] > count else v[1:]
    return Mode(multiplier, v, float(extras.sum()))


def _unit_mode(cycle: LinearisedCycle, multiplier: complex) -> Mode:
    mode = mode_of(cycle, multiplier)
    length = _length(cycle, mode)
    return Mode(multiplier, mode.v / length, mode.stretch / length)


def _next_in_chain(cycle: LinearisedCycle, mode: Mode, period: float) -> Mode:
    """The generalized eigenfunction of a double multiplier."""
    flows = [cycle.flow] if cycle.flow is not None and mode.multiplier == 1 else []
    # Without the first column the equations are singular, and solvable only for a true chain.
    waves = np.cos(np.outer(cycle.mesh.times[1:], 9 * generic_numbers(cycle.w.shape[1])) + 1)
    forcing = -period * mode.v
    columns = [abs(forcing).mean() * waves, *flows]
    v, amounts = cycle.solved(mode.multiplier, forcing, columns, [mode.v, *flows])
    if abs(amounts[0]) > _NO_CHAIN:
        raise np.linalg.LinAlgError
    return Mode(mode.multiplier, v, -float(amounts[1:].sum()), period)


def _length(cycle: LinearisedCycle, mode: Mode) -> float:
    """A mode's root mean square in the model's units, without any part along the flow that is
    arbitrary. It is negative if a real mode's largest value is."""
    chart, mesh = cycle.chart, cycle.mesh
    if chart.has_breaks:
        mesh = Mesh(chart.periodicity.warped(chart.params(cycle.scalars), mesh.edges))
    units = chart.unit * np.where(
        chart.logs, chart.states(cycle.scalars, cycle.w)[:, chart.present], 1
    )
    v, weights = mode.v * units, mesh.weights[1:, None]
    if cycle.flow is not None and mode.multiplier == 1:
        flow = cycle.flow * units
        v = v - flow * (weights * v * flow).sum() / (weights * flow * flow).sum()
    length = math.sqrt((weights * abs(v) ** 2).sum())
    return length if mode.multiplier != 1 else math.copysign(length, v.flat[abs(v).argmax()])


def with_absent_species(cycle: LinearisedCycle) -> LinearisedCycle:
    """The same cycle in the chart that has every component, for a mode that leaves its face."""
    chart, whole, mesh = cycle.chart, cycle.chart.whole, cycle.mesh
    centres = chart.widened(cycle.scalars[: chart.count])[whole.present]
    scalars = np.append(centres, cycle.scalars[chart.count : chart.free.stop + 1])
    w = np.ascontiguousarray(chart.widened(cycle.w)[:, whole.present])
    flow = None if cycle.flow is None else chart.widened(cycle.flow)[:, whole.present]
    table = whole.derivatives(scalars, w, mesh.times[1:], VariationalSolutions())
    jacobians = finite_or_zero(table[..., 1 : 1 + whole.count])
    return LinearisedCycle(whole, mesh, scalars, w, jacobians, flow)
