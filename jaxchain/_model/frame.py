"""An origin and a unit for each component, in which to solve for equilibria.

A component's magnitude is usually a good unit. It is not if the component sits on an offset, or
starts at or near zero. The unit is then the distance over which the field is nonlinear. A run
cannot show that, since beside a stable equilibrium nothing moves.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._numerics.eigenvalues import fastest_rates
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import Cache

from .derivatives import linearise
from .field import Field

_OFFSET = 30  # A component of more than so many lengths sits on an offset.
_UNIT = 3  # Its unit, in lengths.
_FINEST = 2e-5  # Of the magnitude. In a smaller unit, rounding would keep Newton's method busy.
_NEARLY_ZERO = 1e-3  # Of a length, or of the initial value. So little says nothing about scale.
_LINEAR = 1e-3  # A gain below this shows that a displacement is neither too long nor rounding.
_FAINT = 1e-6  # Of its value nearby: a coupling this weak says nothing about scale.
# Displacements, over the magnitude: those that look for an offset, and those that find a length.
_QUICK = 10.0 ** -np.arange(1, 8) / 3
_RELATIVE, _ABSOLUTE = 1.07 * 10.0 ** np.arange(-13, 32), 1.07 * 10.0 ** np.arange(-40, 41)
_ROUNDING = 2e-15

_probes = Cache["_Probe"]()


class Frame(NamedTuple):
    """Each component's origin, which is zero unless it sits on an offset, and its unit."""

    origin: np.ndarray
    unit: np.ndarray

    def scale(self, states: np.ndarray) -> np.ndarray:
        """For each component, a change that counts as large at these states."""
        return np.maximum(abs(states - self.origin), self.unit)

    def take(self, rows: np.ndarray) -> "Frame":
        """The frames of these rows, if each row has its own."""
        return self if self.unit.ndim == 1 else Frame(self.origin[rows], self.unit[rows])


def frame_at(
    field: Field, start: np.ndarray, params: np.ndarray, state: np.ndarray, declared: np.ndarray
) -> Frame:
    """The frame near `state`, for a model with this `start`.

    `params` has two rows: the model's, and others that it will be given. `declared` has the ranges
    that the user gave, and NaN for the rest.
    """
    key = field, start.tobytes(), params.tobytes()
    probe = _probes.get(key, lambda: _Probe(field, start, params))
    magnitude = np.maximum(abs(start), abs(state))
    vanishes = (start == 0) | (abs(state) <= _NEARLY_ZERO * abs(start)) | probe.outweighed
    if probe.is_plain and not vanishes.any() and np.isnan(declared).all():
        return Frame(np.zeros(len(start)), magnitude)
    lengths = np.where(np.isnan(declared), probe.lengths(), declared)
    shifted = abs(start) > _OFFSET * lengths
    small = (vanishes | (declared > 0)) & (abs(start) < _NEARLY_ZERO * lengths)
    moved = np.max([_UNIT * lengths, abs(state - start), _FINEST * magnitude], axis=0)
    unit = np.where(shifted, moved, magnitude)
    # A faint nonlinearity is far away, and so large a unit would swamp the other components.
    lengths = np.minimum(lengths, _OFFSET * probe.matters_at(np.where(small, np.inf, unit)))
    unit = np.where(small, np.maximum(magnitude, lengths), unit)
    return Frame(np.where(shifted, start, 0), unit)


class _Probe:
    """Measures how nonlinear a field is around one state.

    The measure is the gain: the change in the Jacobian, relative to each component's own rate,
    round the loops of feedback that it is part of. So no unit or offset enters it.
    """

    @np.errstate(all="ignore")
    def __init__(self, field: Field, state: np.ndarray, params: np.ndarray) -> None:
        self._field, self._state, self._params = field, state, params[0]
        rhs, jacobians = linearise(field, np.array([state, state]), params)
        self._rhs, self._jacobian = rhs[0], jacobians[0]
        self._speeds = _finite(abs(rhs)).max(axis=0)
        moduli = _finite(abs(jacobians)).max(axis=0)
        self._couplings = couplings = moduli - np.diag(moduli.diagonal())
        rates = _loop_rates(moduli)
        if ((rates > 0) & (rates < _FAINT * rates.max())).any():
            # A rate may be slow only because another component is nearly zero, for a moment.
            _, [soon] = linearise(field, (state + 0.3 * rhs[0] / rates.max())[None], params[:1])
            rates[rates < _FAINT * np.minimum(_loop_rates(_finite(abs(soon))), rates.max())] = 0
        self._rates = rates if rates.all() else np.where(rates > 0, rates, fastest_rates(moduli))
        paths = _finite(couplings / self._rates[:, None])
        self._paths = np.eye(len(state)) + paths + paths @ paths
        self._absent = (state == 0) & (self._speeds == 0)
        self._lengths: np.ndarray | None = None

        self.outweighed = _NEARLY_ZERO * paths @ abs(state) > abs(state)
        """A mask of the components that the others drive to far more than their magnitude."""
        steps = np.concatenate([_QUICK, -_QUICK])
        gains = self._gains(steps[:, None] * state * generic_numbers(len(state)), None)
        self.is_plain = bool(state.all() and (gains < _OFFSET / 2 * abs(steps)).all())
        """Whether every component is known to be on no offset."""

    def lengths(self) -> np.ndarray:
        """For each component, the distance over which the field is nonlinear in it."""
        if self._lengths is None:
            lengths = np.array([*map(self._length, range(len(self._state)))])
            self._lengths = self._completed(np.where(self._is_faint(lengths), np.inf, lengths))
        return self._lengths

    @np.errstate(all="ignore")
    def _is_faint(self, lengths: np.ndarray) -> np.ndarray:
        """A mask of the lengths that are long only because another component is nearly zero."""
        moved = self._state + np.diag(0.3 * _finite(lengths))
        _, jacobians = linearise(self._field, moved, np.tile(self._params, (len(moved), 1)))
        others = 1 - np.eye(len(moved))
        couplings = (_finite(abs(jacobians)) * others[:, None]).max(axis=0) * others
        matters = (lengths[:, None] / _finite(couplings / self._rates[:, None])).min(axis=0)
        return matters < _FAINT * np.minimum(lengths, self.matters_at(lengths))

    @np.errstate(all="ignore")
    def matters_at(self, units: np.ndarray) -> np.ndarray:
        """The change in each component that would move another by one of these units."""
        return (units[:, None] / _finite(self._couplings / self._rates[:, None])).min(axis=0)

    @np.errstate(all="ignore")
    def _length(self, component: int) -> float:
        """The least displacement at which the gain would reach 1, or infinity."""
        magnitude, along = abs(self._state[component]), np.eye(len(self._state))[component]
        steps, found = magnitude * _RELATIVE if magnitude else _ABSOLUTE, np.inf
        for side in (1, -1):
            gains = self._gains(side * steps[:, None] * along, component)
            counts = np.logical_or.accumulate(gains < _LINEAR) & (gains > _LINEAR**2)
            found = min(found, (steps / np.minimum(gains, 1))[counts].min(initial=np.inf))
        return found

    def _gains(self, offsets: np.ndarray, component: int | None) -> np.ndarray:
        """The gain at each displacement, which is along one `component` or along them all."""
        states = self._state + offsets
        offsets = states - self._state
        rhs, jacobians = linearise(self._field, states, np.tile(self._params, (len(states), 1)))
        changes = _finite(abs(jacobians - self._jacobian))
        # A displacement may pass over a sigmoid, which then shows only in the secant.
        linear = offsets @ _finite(self._jacobian).T
        terms = abs(rhs) + abs(self._rhs) + abs(states) @ _finite(abs(self._jacobian)).T
        missed = _finite(np.maximum(abs(rhs - self._rhs - linear) - _ROUNDING * terms, 0))
        changes += _finite(missed[:, :, None] / abs(offsets[:, None, :])) / (offsets[0] != 0).sum()
        # Where a component's own rate is zero, as at a fold, its speed sets the pace.
        rates = self._rates + _finite(0.1 * self._speeds / abs(offsets))
        # An absent species' rate of growth passes through zero with no effect on the others.
        others = self._absent & (np.arange(len(self._state)) != component)
        loops = _finite(changes / np.where(others, np.inf, rates)[:, :, None]) @ self._paths
        twice = (loops * loops.transpose(0, 2, 1)).sum(axis=2)
        gains = np.maximum(loops.diagonal(0, 1, 2), np.sqrt(twice)).max(axis=1)
        return np.where(np.isfinite(rhs).all(axis=1), gains, np.nan)

    @np.errstate(all="ignore")
    def _completed(self, lengths: np.ndarray) -> np.ndarray:
        """The lengths, with one for each component in which the field is linear: the change that
        matters to another component, or else the change that the others cause in it."""
        couplings, off_diagonal = self._couplings, 1 - np.eye(len(lengths))
        while (unknown := np.isinf(lengths)).any():
            # At the state itself a product of components may couple nothing.
            step = 0.3 * np.where(unknown, 0, lengths) * generic_numbers(len(lengths))
            moved = self._state + step
            _, [jacobian] = linearise(self._field, moved[None], self._params[None])
            couplings = np.maximum(couplings, _finite(abs(jacobian)) * off_diagonal)
            paths = _finite(couplings / self._rates[:, None])
            matters = (lengths[:, None] / paths).min(axis=0)
            caused = (paths * np.where(unknown, 0, lengths)).max(axis=1)
            found = np.where(matters < np.inf, matters, np.where(caused > 0, caused, np.inf))
            if not (unknown & (found < np.inf)).any():
                guesses = np.where(self._state != 0, abs(self._state), self._speeds / self._rates)
                guesses = _finite(guesses)
                first = (unknown * (1 + (guesses > 0))).argmax()
                found[first] = guesses[first] or 1
            lengths = np.where(unknown, found, lengths)
        return lengths


def _loop_rates(moduli: np.ndarray) -> np.ndarray:
    """Each component's fastest rate, round the loops of up to three entries of a Jacobian."""
    couplings = moduli - np.diag(moduli.diagonal())
    square = couplings @ couplings
    loops = moduli.diagonal(), square.diagonal() ** 0.5, (square * couplings.T).sum(1) ** (1 / 3)
    return _finite(np.max(loops, axis=0))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
