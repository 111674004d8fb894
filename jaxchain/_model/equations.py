"""A model as the equations that its equilibria and cycles solve."""

import functools
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import lax

from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError, listed

from .arguments import flat_rhs
from .box import Box, box_between, box_of
from .clocks import without_clocks
from .conserved import Conserved
from .constraints import Constraints
from .derivatives import SMALL_TILE, linearise
from .field import Field
from .frame import Frame, frame_at
from .layout import Layout
from .model import Model, check_model, declared_ranges, field_of
from .structure.periodicity import angles_of, period_of, periods_in
from .values import entry_of

if TYPE_CHECKING:
    from .structure.scales import Scales

NEARLY_ABSENT = 1e-300
"""Stands in for an absent species under a derivative, where x**1.5 would give infinity times 0."""

_MOST_FACES = 1024  # Up to ten components, every subset is tried.
_RUNAWAY = 100  # In units. A run that goes further is no measure of what is near.
# Fractions of the forcing's period, at which a forced field is sampled.
_PHASES = (0.0371 + np.arange(SMALL_TILE)) / SMALL_TILE
_REPEATS = 1e-7  # Of the change in a rate over a period: how well a declared period must hold.
_varied_fields, _conserved = Cache[Field](), Cache[Conserved]()


class Equations:
    """A model, with its default `state` and `params` as vectors.

    It must be autonomous, unless the verb `takes_forcing` that is periodic. `timed_model` is then
    the model with the time in the place of any clocks.

    `free` names what may change. Only the totals that persist as it does are `conserved`. The
    initial value of each component among those names is `freed`: it follows the model's own
    parameters in `params` and in the `layout`, and acts through the totals alone.

    A face is a set of components that are zero; it is invariant if they stay so.
    """

    def __init__(
        self, verb: str, model: Model, free: Sequence[str] = (), *, takes_forcing: bool = False
    ) -> None:
        check_model(verb, model)
        self.model = model.replace(**model.state, **model.params)
        self.trace = trace = field_of(self.model)
        self.timed_model = without_clocks(self.model, trace) if takes_forcing else self.model
        is_same = self.timed_model is self.model
        self.field = self._own_field = trace if is_same else field_of(self.timed_model)
        self.is_forced = self.field.reads_time
        if self.is_forced and not takes_forcing:
            raise InputError(
                f"The field of {model.name} depends on the time t, so it has no equilibria for "
                f"{verb} to use. Replace the forcing with a parameter. If it is periodic, use "
                "cycle, follow or atlas."
            )
        self.free = tuple(dict.fromkeys(free))
        self.own_layout = Layout.of(model)
        self.freed = tuple(name for name in self.free if name in self.own_layout.components)
        self.layout = self.own_layout.with_parameters(self.freed)
        if self.freed:
            self.field = self.varying(model.params)
        self.state = self.layout.flat_state(self.model.state)
        freed = {name: self.model.state[name] for name in self.freed}
        self.params = self.layout.flat_params(self.model.params | freed)
        self.declared_ranges = declared_ranges(model)
        self.box: Box | None = None  # If it is known, it shows how far the parameters will move.
        if self.is_forced:
            self._check_period(verb, self.params)

    def check_stays_periodic(self, verb: str, name: str, moved: np.ndarray) -> None:
        """Raises unless any forcing has a period at these parameters, where `name` has moved."""
        if not self.is_forced:
            return
        if np.isnan(self.forcing_period(moved)):
            raise InputError(
                f"The forcing of {self.model.name} does not stay periodic as {name} changes, since "
                "its frequencies leave their whole ratio. Tie them together with one parameter."
            )
        self._check_period(verb, moved)

    def _check_period(self, verb: str, params: np.ndarray) -> None:
        """Raises unless the forcing has a period, and any that was declared is true."""
        name, period = self.model.name, self.forcing_period(params)
        if not period > 0:
            raise InputError(
                f"The field of {name} depends on the time t, and no period was found in that, so "
                f"it has no equilibria or cycles for {verb} to use. If the forcing does repeat, "
                "declare it with Model(..., period=...). Otherwise use simulate or regimes."
            )
        if self.model.period is None or self.model.discrete:
            return
        state = self.state + 0.1 * sizes(self.state) * generic_numbers(len(self.state))
        now, later = (
            self._rates_at(state[None], params, period * (_PHASES + turn))[0] for turn in (0, 1)
        )
        allowed = _REPEATS * np.ptp(now, axis=0) + _REPEATS**2 * abs(now).max(axis=0)
        if (abs(later - now) > allowed)[:, ~self.conserved.counters].any():
            raise InputError(
                f"The field of {name} does not repeat after its declared period, {period:.12g}. "
                "Give the period to full precision, as a function if a parameter sets it."
            )

    def _rates_at(
        self, states: np.ndarray, params: np.ndarray, times: np.ndarray, tile: int = SMALL_TILE
    ) -> np.ndarray:
        """The right-hand sides (state, time, component)."""
        rows, every = states.repeat(len(times), axis=0), np.tile(times, len(states))
        rates, _ = linearise(self.field, rows, np.tile(params, (len(rows), 1)), tile, every)
        return rates.reshape(len(states), len(times), -1)

    def forcing_period(self, params: np.ndarray) -> Any:
        """The period of the forcing at these parameters, or at each row of them; or NaN."""
        periods = period_of(self.model, np.atleast_2d(self.own(params)), self.trace)
        return periods.reshape(params.shape[:-1])[()]

    @functools.cached_property
    def angles(self) -> np.ndarray:
        """A mask of the components, other than counters, in which the field is periodic."""
        return np.isin(self.layout.components, [*self._usual_turns]) & ~self.conserved.counters

    @functools.cached_property
    def _usual_turns(self) -> dict[str, float]:
        return angles_of(self.model, self.trace)

    def full_turns(self, params: np.ndarray) -> np.ndarray:
        """Each angle's full turn (..., component) at these parameters, and zero for the rest."""
        rows = np.atleast_2d(self.own(params))
        turns = np.zeros((len(rows), len(self.state)))
        for index in np.flatnonzero(self.angles).tolist():
            usual = self._usual_turns[self.layout.components[index]]
            turns[:, index] = np.nan_to_num(periods_in(self._own_field, index, rows), nan=usual)
        return turns.reshape(*params.shape[:-1], -1)

    @functools.cached_property
    def conserved(self) -> Conserved:
        free = [place for place, name in enumerate(self.own_layout.parameters) if name in self.free]
        freed = [*map(self.layout.component_index, self.freed)]
        field, params = self._own_field, self.own(self.params)
        key = field, params.tobytes(), tuple(free), tuple(freed)
        return _conserved.get(key, lambda: Conserved(field, params, free, freed))

    @functools.cached_property
    def scales(self) -> "Scales":
        """Those of the motion from the model's state. They cost a pilot run."""
        from .structure.scales import scales_of  # It is slow to import, and seldom needed.

        return scales_of(self.model)

    @property
    def size(self) -> np.ndarray:
        """The magnitude of each component near the model's state."""
        return self.size_at(self.state)

    @property
    def range(self) -> np.ndarray:
        """The range of each component's motion from there, short of any run to infinity."""
        return np.minimum(self.scales.range, _RUNAWAY * self.frame_at(self.state).unit)

    def frame_at(self, state: np.ndarray) -> Frame:
        """The origin and the unit of each component near this state. They need no run."""
        moved = self.params if self.box is None else self.box.moved(self.params, 0.1)
        return frame_at(
            self.field, self.state, np.array([self.params, moved]), state, self.declared_ranges
        )

    def size_at(self, state: np.ndarray) -> np.ndarray:
        """The magnitude of each component near this state, which is above zero."""
        return np.maximum(abs(state), self.frame_at(state).unit)

    def own(self, params: np.ndarray) -> np.ndarray:
        """The model's own parameters, without the freed initial values, along the last axis."""
        return params[..., : self.own_layout.parameter_count]

    def start(self, params: np.ndarray) -> np.ndarray:
        """The initial state, with the freed values that each row of `params` has."""
        return self.conserved.start(params, self.state)

    def constraints(self, params: np.ndarray) -> Constraints | None:
        """What keeps the totals and holds the counters at rows of `params`, if there are any."""
        return self.conserved.constraints(params, self.state)

    def jacobian(self, state: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The Jacobian, with the zero eigenvalue of each total and counter moved to the left.

        There is one for each row, if `state` has rows.
        """
        states = np.atleast_2d(state)
        every = np.tile(params, (len(states), 1))
        _, jacobians = linearise(self.field, states, every)
        if constraints := self.constraints(every):
            # At a bifurcation every rate may vanish, so the rates are also taken beside it.
            beside = states + 0.1 * self.frame_at(states[0]).unit * generic_numbers(len(self.state))
            sizes = np.fmax(abs(jacobians), abs(linearise(self.field, beside, every)[1]))
            jacobians = constraints.stabilised(jacobians, constraints.gains(sizes, states))
        return jacobians.reshape(*state.shape, -1)

    def varying(self, names: Collection[str]) -> Field:
        """The field with no derivatives in the other parameters, where some may not exist."""
        function, own = flat_rhs(self.timed_model), tuple(self.model.params)
        names = {*names, *(entry_of(name)[0] for name in names)}

        def field(t: Any, state: Any, params: dict[str, Any]) -> Any:
            held = {k: params[k] if k in names else lax.stop_gradient(params[k]) for k in own}
            return function(t, state, held)

        key = self._own_field, frozenset(names), self.layout
        return _varied_fields.get(key, lambda: Field(field, self.layout))

    def invariant(
        self,
        absent: np.ndarray,
        state: np.ndarray,
        params: np.ndarray,
        tile: int = SMALL_TILE,
        *,
        any_totals: bool = False,
    ) -> np.ndarray:
        """The largest invariant face within each row of the mask `absent` (row, component).

        It holds no counter. It leaves enough components to make up the model's totals, unless
        `any_totals` will do.
        """
        absent = absent & ~self.conserved.counters
        rows = np.flatnonzero(absent.any(axis=1))
        if not len(rows):
            return absent
        elsewhere = state + 0.1 * self.frame_at(state).unit * generic_numbers(len(state))
        times = _PHASES * self.forcing_period(params) if self.is_forced else np.zeros(1)
        while len(rows):
            states, every = np.where(absent[rows], 0, elsewhere), np.tile(params, (len(rows), 1))
            leaving = absent[rows] & (self._rates_at(states, params, times, tile) != 0).any(axis=1)
            if not any_totals and (constraints := self.constraints(every)):
                leaving |= constraints.unmet(absent[rows] & ~leaving)
            absent[rows] &= ~leaving
            rows = rows[leaving.any(axis=1) & absent[rows].any(axis=1)]
        return absent

    def faces(self, params: np.ndarray, tile: int, *, any_totals: bool = False) -> np.ndarray:
        """The sets of components that can be absent together, the empty set first."""
        masks = _subsets(len(self.state))
        found = distinct_masks(
            self.invariant(masks, self.state, params, tile, any_totals=any_totals)
        )
        return found[np.argsort(found.sum(axis=1), kind="stable")]

    @property
    def tries_every_face(self) -> bool:
        return 2 ** len(self.state) <= _MOST_FACES


def equations_in(
    verb: str, model: Model, bounds: Any, free: Sequence[str] = (), *, takes_forcing: bool = False
) -> tuple[Equations, Box]:
    """The equations with the names in a user's `bounds` free as well, and the box of those."""
    names = [*free, *(bounds if isinstance(bounds, Mapping) else ())]
    equations = Equations(verb, model, names, takes_forcing=takes_forcing)
    given = box_of(model, bounds, state_too=True)
    for name in equations.freed:
        weights = equations.conserved.matrix(equations.params)
        if not weights[:, equations.layout.component_index(name)].any():
            others = " and ".join(other for other in equations.free if other in model.params)
            raise InputError(
                f"{name} is a state component that no conserved total holds"
                f"{f' as {others} varies' if others else ''}, so its initial value moves no "
                "equilibrium or cycle. Choose from: "
                f"{listed(equations.own_layout.parameters) or 'no parameters'}."
            )
    equations.box = box = box_between(equations.layout.parameters, given.bounds())
    for axis, name in enumerate(box.names):
        equations.check_stays_periodic(verb, name, box.only(axis).moved(equations.params, 1e-3))
    return equations, box


def sizes(states: np.ndarray) -> np.ndarray:
    """The magnitude of each component. A zero gets that of the state's largest, or 1."""
    largest = abs(states).max(axis=-1, keepdims=True)
    return np.where(states != 0, abs(states), np.where(largest > 0, largest, 1))


def distinct_masks(masks: np.ndarray) -> np.ndarray:
    """`np.unique` of the rows, in a small part of its time."""
    distinct = sorted({row.tobytes() for row in masks})
    return np.frombuffer(b"".join(distinct), bool).reshape(-1, masks.shape[1]).copy()


def _subsets(count: int) -> np.ndarray:
    """Masks of the sets of components to try as faces."""
    if 2**count <= _MOST_FACES:
        return np.array(list(itertools.product([False, True], repeat=count)))
    # One species missing or alone, the chain cut at each level, and a sample of the rest.
    one, tail = np.eye(count, dtype=bool), np.tri(count + 1, count, -1, dtype=bool)
    rng = np.random.default_rng(0)
    sample = rng.random((_MOST_FACES // 4, count)) < rng.random((_MOST_FACES // 4, 1))
    return np.concatenate([one, ~one, tail, ~tail, sample])
