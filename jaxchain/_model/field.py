"""A model's function, traced: what the engines differentiate and compile."""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from numpy.typing import DTypeLike

from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError, listed, warn
from jaxchain._util.jit import on_host

from . import randomness
from .diagnosis import explaining
from .layout import Layout
from .packing import regrouped
from .primitives import NON_SMOOTH, primitives_in
from .stable_forms import stabilised

_stable_traces = Cache[Any]()


class TracedJump(NamedTuple):
    """A `Jump`, with its functions traced. It has `when`, or `times`, or a period."""

    reset: "Field"
    when: "Field | None"  # Its value has the shape (1,).
    direction: int
    times: tuple[float, ...]
    period: float | None = None
    period_place: int | None = None  # Among the parameters, if the period is one of them.
    phase: float = 0.0

    @property
    def is_periodic(self) -> bool:
        return not (self.when or self.times)

    def period_at(self, params: Any) -> Any:
        """For parameters (..., parameter), in NumPy or JAX."""
        return self.period if self.period_place is None else params[..., self.period_place]


class Field:
    """A model's right-hand side f(t, state, params), traced as a function of arrays.

    `function` takes the state vector and a dict of the parameters, and returns a vector.

    Two fields are equal when they have the same traced operations and constants, whatever the
    Python function and the names. So a model built twice compiles once, and one whose globals
    have changed never runs stale code. What is evaluated is the trace in its stable forms.
    """

    # Only an `ExtendedField` has these.
    jumps: tuple[TracedJump, ...] = ()
    noise: "Field | None" = None
    next_state: "Field | None" = None

    def __init__(
        self,
        function: Callable[..., Any],
        layout: Layout,
        dtype: DTypeLike = np.float64,
        *,
        role: str = "field",
    ) -> None:
        self.layout = layout
        self.dtype: np.dtype = np.dtype(dtype)
        self._recipe = function, role

        self._specs = (
            jax.ShapeDtypeStruct((), np.float64),
            jax.ShapeDtypeStruct((layout.dimension,), self.dtype),
            [jax.ShapeDtypeStruct(shape, self.dtype) for _, shape in layout.param_shapes],
        )
        with on_host(), explaining(role, layout):
            self._traced = _with_own_constants(self._trace())
            self._fingerprint = _fingerprint(self._traced), self._custom_derivatives()
            self._hash = hash(self._fingerprint)  # Every call looks the field up in a cache.
            self._stable = _stable_traces.get(self, self._checked_and_stabilised)
        self.time_dependent: bool = dce_jaxpr(self._traced.jaxpr, [True])[1][0]

    def __call__(self, t: jax.Array, state: jax.Array, params: Any) -> jax.Array:
        """The value (component,). `params` is a vector, or parts of one that JAX tells apart."""
        parts = params if isinstance(params, tuple | list) else [params]
        return jaxpr_as_fun(self._stable)(t, state, *self._by_name(parts))[0]

    @property
    def flow(self) -> "Field":
        """The right-hand side alone, without any jumps or noise."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its value."""
        return self._traced.out_avals[0].shape

    @property
    def reads_time(self) -> bool:
        """Whether anything that moves the state does: the field, a jump or the noise."""
        parts = [self, self.noise, *(part for jump in self.jumps for part in jump[:2])]
        is_timed = any(not jump.when for jump in self.jumps)
        return is_timed or any(part.time_dependent for part in parts if part)

    @property
    def is_map(self) -> bool:
        return self.next_state is not None

    def _by_name(self, parts: Any) -> list[Any]:
        return regrouped(parts, [spec.shape for spec in self._specs[2]])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so it is made again where it arrives."""
        return self._recipe, self.layout, self.dtype, self.digest

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        (function, role), layout, dtype, digest = state
        Field.__init__(self, function, layout, dtype, role=role)
        if self.digest != digest:
            raise InputError(
                f"The {role} computes something else on a worker than here. Give the workers the "
                "same versions of JAX and of the model's modules, and restart them."
            )

    @functools.cached_property
    def digest(self) -> str:
        """A hash that is the same for equal fields in every process with one version of JAX."""
        seen: Any = self._fingerprint
        if any("callback" in name for name in self._primitives):
            # The trace does not show what a callback does, so ask it.
            seen = seen, self._probe()
        return digest_of([seen])

    @functools.cached_property
    def is_transparent(self) -> bool:
        """Whether the digest shows all that the field and its derivatives compute. A custom rule
        or primitive is Python code, which can be edited without a change to the trace."""
        plain = {value.name for name, value in vars(jax.lax).items() if name.endswith("_p")}
        plain |= {"add_any", "jit"}
        return self._primitives <= plain and " at 0x" not in repr(self._fingerprint)

    @functools.cached_property
    def may_be_non_smooth(self) -> bool:
        """Whether it has an operation with a jump or a corner, which no orbit need meet."""
        return bool(self._primitives & NON_SMOOTH)

    def uses(self, primitives: Iterable[str]) -> bool:
        return not self._primitives.isdisjoint(primitives)

    @functools.cached_property
    def _primitives(self) -> set[str]:
        return primitives_in(self._traced.jaxpr.eqns)

    def check(self, state: Mapping[str, Any], params: Mapping[str, Any]) -> None:
        """Warns of, or refuses, the mistakes that JAX lets pass: float32 data, and bad indices."""
        if any(const.dtype == np.float32 for const in self._traced.consts):
            warn(
                "The field uses a float32 array, which holds 7 digits. Make it with NumPy's "
                "default type, or import jaxchain before making JAX arrays."
            )
        used = self._primitives
        # jax.numpy's own functions gather out of bounds on purpose.
        if "gather" in used or not used & {"dynamic_slice", "scatter", "scatter-add"}:
            return
        flat = self.layout.flat_state(state), self.layout.flat_params(params)
        values = [vector.astype(self.dtype) for vector in flat]
        with on_host():
            error, _ = jax.jit(checkify.checkify(self, checkify.index_checks))(0.0, *values)
        if found := error.get():
            message = (
                f"The {self._recipe[1]} has {found.strip()} Indices start at 0, and the state has "
                f"{self.layout.dimension} components: {listed(self.layout.components)}."
            )
            shapes = [(self.layout.dimension,), *(s for _, s in self.layout.state_shapes if s)]
            if "dynamic_slice" in used and any(f"shape {shape}" in found for shape in shapes):
                raise InputError(message)
            warn(message)

    def _trace(self) -> Any:
        def on_arrays(t: jax.Array, y: jax.Array, p: list[jax.Array]) -> jax.Array:
            names = (name for name, _ in self.layout.param_shapes)
            return self._recipe[0](t, y, dict(zip(names, p, strict=True))).astype(self.dtype)

        return jax.make_jaxpr(on_arrays)(*self._specs)

    def _probe(self) -> list[str]:
        """The field's value at one arbitrary point, to a few digits."""
        size = self._specs[1].size
        point = np.linspace(0.6, 0.9, size + self.layout.parameter_count, dtype=self.dtype)
        with on_host(), jax.core.eval_context():
            params = self._by_name([point[size:]])
            [values] = jaxpr_as_fun(self._traced)(np.float64(0.5), point[:size], *params)
        return [f"{value:.5e}" for value in np.ravel(values)]

    def _checked_and_stabilised(self) -> Any:
        """The trace that is evaluated. A function that is not the same at each call is refused."""
        function, role = self._recipe

        def again() -> None:
            first, second = self._fingerprint[0], _fingerprint(self._trace())
            # A callback is a new object in each trace.
            if first != second and digest_of([first]) != digest_of([second]):
                raise randomness.refusal(role)

        if randomness.draws(function, again) or self._has_random_callback(function):
            raise randomness.refusal(role)
        return stabilised(self._traced, state=slice(2))

    def _has_random_callback(self, function: Callable[..., Any]) -> bool:
        if not self._primitives & {"io_callback", "pure_callback"}:
            return False
        try:
            return self._probe() != self._probe() or randomness.draws(function, self._probe)
        except (RuntimeError, ValueError):  # The point is outside the callback's domain.
            return False

    def _custom_derivatives(self) -> Hashable:
        """The fingerprint of any `custom_jvp` rules: two fields can differ by those alone."""
        if "custom_jvp_call" not in self._primitives:
            return None

        def derivative(t: jax.Array, y: jax.Array, p: list[jax.Array], dy: jax.Array) -> jax.Array:
            return jax.jvp(lambda y: jaxpr_as_fun(self._traced)(t, y, *p)[0], (y,), (dy,))[1]

        try:
            return _fingerprint(jax.make_jaxpr(derivative)(*self._specs, self._specs[1]))
        except (TypeError, ValueError, NotImplementedError):  # It can still be simulated.
            return None


def digest_of(values: Iterable[Any]) -> str:
    """One hash of fields, and of anything whose `repr` says what it is."""
    texts = [value.digest if isinstance(value, Field) else repr(value) for value in values]
    return hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(texts)).encode()).hexdigest()


def _with_own_constants(traced: Any) -> Any:
    """The trace, with copies of the NumPy arrays that it closes over.

    Caches keep a field and trace it again later, by when its user may have changed one in place.
    """
    return traced.replace(
        consts=[c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
    )


def _fingerprint(value: Any) -> Hashable:
    """A jaxpr, or a parameter of one of its equations, as a value that can be compared."""
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if not hasattr(value, "eqns"):
        return value if isinstance(value, Hashable) else repr(value)
    jaxpr, numbers = getattr(value, "jaxpr", value), dict[Any, int]()

    def variables(*of: Any) -> Hashable:
        return tuple(
            (
                v.aval,
                _contents(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)),
            )
            for v in of
        )

    parts = [
        tuple(map(_contents, getattr(value, "consts", ()))),
        variables(*jaxpr.constvars, *jaxpr.invars),
    ]
    for eqn in jaxpr.eqns:
        # The other parameters of a custom derivative are functions, new at every trace.
        custom = eqn.primitive.name.startswith("custom_") and "call_jaxpr" in eqn.params
        params = eqn.params["call_jaxpr"] if custom else [*eqn.params.items()]
        parts.append((eqn.primitive, _fingerprint(params), variables(*eqn.invars, *eqn.outvars)))
    return (*parts, variables(*jaxpr.outvars))


def _contents(array: Any) -> bytes:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()
