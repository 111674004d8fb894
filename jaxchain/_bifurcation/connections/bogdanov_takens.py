"""The start of the homoclinic curve that leaves a Bogdanov-Takens point.

Near the point the flow is nearly that of x'' = omega^2 x - x^2, whose loop is a sech^2 that reaches
half as far again from the saddle as the focus is (Kuznetsov, Elements of Applied Bifurcation
Theory, section 8.4). The Hopf curve gives parameters close enough for Newton's method.
"""

import numpy as np

from jaxchain._bifurcation.equilibria import tracing
from jaxchain._bifurcation.equilibria.newton import NewtonStarts
from jaxchain._bifurcation.equilibria.starts import start_along
from jaxchain._bifurcation.orbits.curve import OrbitCurveStart
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._model.derivatives import SMALL_TILE
from jaxchain._model.equations import Equations

from .guess import ConnectionGuess, curve_near
from .saddle import roots_from

# Of the first loop, in the components' units. A small one is a better guess, and a large one suits
# more of the curve.
_SIZES = 0.05, 0.015, 0.15, 0.004, 0.001
_NEAREST_STEPS = 25
_DIFFERENCE = 1e-5
_SAME_SIZE = 0.5  # Relative: how far the solved loop, or its saddle, may be from the guess.


def start_at_bogdanov_takens(region: Region, point: PointRecord) -> OrbitCurveStart | None:
    """It is None if no saddle lies beside the Hopf points, as where a symmetry forbids one."""
    if (along := start_along(region, point, "hopf")) is None:
        return None
    equations, box = region.equations, region.box
    steps = tracing.trace(point.source, along).points
    first, last = (
        abs((steps[k].params - point.params)[box.columns] / box.width).max() for k in (0, -1)
    )
    steps = [p for p in steps[:: 1 if first < last else -1][:_NEAREST_STEPS] if p.kind == "hopf"]
    steps = [p for p in steps if box.surrounds(p.params)]
    units = equations.frame_at(point.state).unit
    offsets = [_offset_of_saddle(equations, hopf, units) for hopf in steps]
    sizes = np.array([abs(offset / units).max() for offset in offsets])
    misses = [np.nan_to_num(abs(np.log(sizes / size)), nan=np.inf) for size in _SIZES]
    for index in dict.fromkeys(int(miss.argmin()) for miss in misses if np.isfinite(miss).any()):
        guess = _loop(equations, steps[index], offsets[index], units)
        if not (near := guess and curve_near(region, guess)):
            continue
        curve, u = near
        growth = np.where(np.arange(len(u)) < curve.scalars, 0, u)
        if (start := curve.start_near(u, growth)) is not None:
            ratio = start.curve.amplitudes(start.first.u)[0] / curve.amplitudes(u)[0]
            if abs(ratio - 1) < _SAME_SIZE:
                return start
    return None


@np.errstate(all="ignore")
def _offset_of_saddle(equations: Equations, hopf: PointRecord, units: np.ndarray) -> np.ndarray:
    """From the focus to the field's other zero along its slowest direction, to second order."""
    [absent] = equations.invariant((hopf.state == 0)[None], hopf.state, hopf.params)

    def jacobian(state: np.ndarray) -> np.ndarray:
        return (equations.jacobian(state, hopf.params) * units / units[:, None])[~absent][
            :, ~absent
        ]

    left, values, right = np.linalg.svd(np.nan_to_num(jacobian(hopf.state)))
    direction = np.zeros(len(units))
    direction[~absent] = right[-1] * units[~absent]
    up, down = (jacobian(hopf.state + side * _DIFFERENCE * direction) for side in (1, -1))
    curvature = left[:, -1] @ (up - down) @ right[-1] / (2 * _DIFFERENCE)
    return -2 * values[-1] / curvature * direction


def _loop(
    equations: Equations, hopf: PointRecord, offset: np.ndarray, units: np.ndarray
) -> ConnectionGuess | None:
    """The loop round a Hopf point's equilibrium, from the saddle near this offset."""
    guess, params = (hopf.state + offset)[None], hopf.params
    absent = equations.invariant(guess == 0, hopf.state, params)
    starts = NewtonStarts(guess, params[None], units[None], absent, np.zeros_like(absent))
    [saddle] = roots_from(equations, starts, SMALL_TILE)
    if not abs((saddle - guess) / units).max() < _SAME_SIZE * abs(offset / units).max():
        return None
    values, vectors = np.linalg.eig(equations.jacobian(saddle, params))
    parts = np.linalg.lstsq(vectors / units[:, None], (hopf.state - saddle) / units, rcond=None)[0]
    shares = abs(vectors * parts / units[:, None]).max(axis=0)
    pair = np.argsort(-shares / np.maximum(abs(values), hopf.frequencies[0]))[:2]
    if values[pair].imag.any() or not values[pair].real.prod() < 0:
        return None
    rates, modes = values[pair].real, (vectors * parts)[:, pair].real.T
    rate = np.sqrt(-rates.prod())
    x = np.linspace(-4, 4, 321)
    height = 1.5 / np.cosh(x) ** 2
    amounts = height[:, None] * (1 - np.outer(np.tanh(x), rate / rates))
    states = np.where(absent, 0, saddle + amounts @ modes)
    return ConnectionGuess(2 * x / rate, states, saddle, saddle, params)
