"""`derive`, which adds derivatives and other functions of the state to a result's components."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxchain._model.constant_arrays import with_constant_arrays
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_model
from jaxchain._model.quantity import Named, Quantities, functions_of
from jaxchain._results.coordinates import varied_array
from jaxchain._results.record import ResultRecord
from jaxchain._util.errors import InputError

# Each variable that holds states, and where their times may be.
_TIMES_OF = {
    "state": ("times", "time", "time_reached"),
    "end_state": ("time_reached",),
    "orbit": ("orbit_times",),
}


def derive(
    model: Model, result: xr.Dataset, of: Named | Sequence[Named] | Mapping[str, Named]
) -> xr.Dataset:
    """A copy of `result` with more components: derivatives such as "z''", or functions(t, y, p).

    Derivatives are exact, by autodiff of the model's field at each member's own parameters.

    >>> from jaxchain import simulate
    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 3.0})
    >>> derive(decay, simulate(decay, 0.0), ["x'", "x''"]).state.values.tolist()
    [1.0, -3.0, 9.0]
    """
    check_model("derive", model)
    state_variables = [
        name for name in _TIMES_OF if isinstance(result, xr.Dataset) and name in result
    ]
    if not state_variables or not (record := ResultRecord(result.attrs)).has_params:
        raise InputError("derive needs a whole result that holds states, such as simulate's.")
    layout, defaults, present = Layout.of(model), record.params, result["component"].values
    is_alike = {*record.layout.param_shapes} == {*layout.param_shapes}
    if not (is_alike and {*layout.components} <= {*np.ravel(present)}):
        raise InputError(
            f"This result does not have the components and parameters of {model.name}. Give the "
            "model that made it, and select components afterwards."
        )
    model = with_constant_arrays(model.replace(**defaults), [*map(str, result.coords)])
    functions = functions_of(model, of)
    for name in [name for name in functions if name in present]:
        if isinstance(of, Mapping) and of[name] != name:
            raise InputError(f"The result has a component {name!r} already. Choose another name.")
        del functions[name]
    if not functions:
        return result.copy()
    quantities = Quantities([*functions.values()], model, np.float64, "quantity")

    extended = result.drop_vars(state_variables).reindex(component=[*present, *functions])
    for name in state_variables:
        states = result[name].transpose(..., "component")
        template = states.isel(component=0, drop=True)
        times = next((result[key] for key in _TIMES_OF[name] if key in result), xr.DataArray(0.0))
        flat_times = times.variable.set_dims(dict(template.sizes)).values.ravel()
        known = states.sel(component=list(layout.components)).values.reshape(template.size, -1)
        new = quantities.at(flat_times, known, *_params(model, result, template))
        values = np.concatenate([states.values, new.reshape(*template.shape, -1)], axis=-1)
        extended[name] = states.dims, values.astype(states.dtype), states.attrs
    return extended


def _params(model: Model, result: xr.Dataset, like: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of parameters, and the number of that for each cell of `like`."""
    layout, given = Layout.of(model), dict[str, xr.Variable]()
    for name in [name for name in map(str, result.coords) if name in model.params]:
        whole = varied_array(result, name)
        values = (result[name] if whole is None else whole).variable
        # The attractors of a table of members lie along its distinct settings, not its members.
        is_aligned = {*values.dims[: values.ndim - np.ndim(model.params[name])]} <= {*like.dims}
        given[name] = values if is_aligned else result[f"setting_{name}"].variable
    dims = [dim for dim in like.dims if any(dim in values.dims for values in given.values())]
    sizes = {dim: like.sizes[dim] for dim in dims}
    numbers = np.arange(math.prod(sizes.values())).reshape([*sizes.values()])
    rows = np.tile(layout.flat_params(model.params), (numbers.size, 1))
    for name, values in sorted(given.items(), key=lambda item: -np.ndim(model.params[item[0]])):
        spread = values.set_dims(sizes | dict(values.sizes)).values
        rows[:, layout.places(name).ravel() - layout.dimension] = spread.reshape(len(rows), -1)
    return rows, xr.Variable(dims, numbers).set_dims(dict(like.sizes)).values.ravel()
