"""One model in other units, on offsets, reordered, and with components that change nothing.

Units and offsets are parameters, so one compiled model serves every example of a property test.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st

import jaxchain as jc

EXTRAS = {"constant": 3.0, "copy": 2.0, "counter": 0.0}


def transformed(model, *, shifted=False, extras=(), reverse=False):
    """The model in the variables u = unit * (y + offset), and the time t * `time_unit`.

    Only a `shifted` one has offsets, and it is not `positive`. Of the `extras`, "constant" stays
    as it is, "copy" moves as the first component does, and "counter" adds up its square and 1.
    """
    names, original = list(model.state), model.field
    order = [*names, *extras][:: -1 if reverse else 1]

    def field(t, u, p):
        u = dict(zip(order, u, strict=True))
        y = [u[n] / p[f"unit_{n}"] - (p[f"offset_{n}"] if shifted else 0) for n in names]
        own = {name: p[name] for name in model.params}
        rates = jnp.asarray(original(t / p["time_unit"], jnp.stack(y), own))
        rates = dict(zip(names, rates, strict=True))
        rates |= {"constant": 0.0, "copy": rates[names[0]], "counter": 1 + y[0] ** 2}
        return [rates[n] * (p[f"unit_{n}"] / p["time_unit"]) for n in order]

    params = {**model.params, "time_unit": 1.0, **{f"unit_{n}": 1.0 for n in order}}
    params |= {f"offset_{n}": 0.0 for n in names if shifted}
    state = {n: (model.state | EXTRAS)[n] for n in order}
    positive = model.positive and not shifted and "copy" not in extras
    return jc.Model(field, state, params, positive=positive, name=model.name)


@dataclass
class Units:
    """A transformed `model` with its units chosen, and the way back to the original's."""

    model: jc.Model
    names: list
    unit: np.ndarray
    offset: np.ndarray
    time: float

    @classmethod
    def of(cls, model, original, unit, offset=0.0, time=1.0, extra_unit=1.0):
        names = list(original.state)
        unit, offset = (np.broadcast_to(np.asarray(x, float), len(names)) for x in (unit, offset))
        values = {"time_unit": time, **original.params}
        for name, factor, shift in zip(names, unit, offset, strict=True):
            values |= {name: factor * (original.state[name] + shift), f"unit_{name}": factor}
            values |= {f"offset_{name}": shift} if shift else {}
        for name in EXTRAS.keys() & model.state.keys():
            values |= {name: extra_unit * EXTRAS[name], f"unit_{name}": extra_unit}
        return cls(model.replace(**values), names, unit, offset, time)

    def original(self, states):
        """States (..., component) of `model`, as those of the original."""
        places = [list(self.model.state).index(name) for name in self.names]
        return np.asarray(states)[..., places] / self.unit - self.offset


def units(model, original, largest_offset=1e5):
    """A strategy of `Units` for a transformed `model`. Offsets are in the original's units."""
    count = len(original.state)

    def powers(most):
        return st.sampled_from([most, -most, most // 2, -most // 2, 0]).map(lambda n: 1.3 * 10.0**n)

    is_shifted = any(name.startswith("offset_") for name in model.params)
    offsets = st.sampled_from([1, -1, 0.003, 0]).map(lambda x: x * largest_offset * is_shifted)
    return st.builds(
        Units.of,
        st.just(model),
        st.just(original),
        st.lists(powers(12), min_size=count, max_size=count),
        st.lists(offsets, min_size=count, max_size=count),
        powers(9),
        powers(12),
    )
