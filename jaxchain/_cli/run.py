"""A verb on a model, from start to finish: check everything, compute, save, draw, summarise."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxchain
from jaxchain._model.model import time_of
from jaxchain._util.errors import InputError, JaxchainWarning
from jaxchain._util.tables.members import read_members

from . import values
from .output import Output

_VARIABLES = {
    "simulate": ["state"],
    "lyapunov": ["state", "exponents"],
    "regimes": ["state", "exponents", "regime"],
    "atlas": ["state", "exponents", "regime", "curve_kind"],
    "stability": ["state", "eigenvalues"],
    "peaks": ["state", "n_events", "value"],
    "section": ["state", "n_events", "direction"],
    "averages": ["average"],
    "basins": ["attractor"],
}
_BOUNDED = ("surfaces", "phase_plane", "locate", "fit")
_READERS = {
    "atlas": values.bounds_or_numbers,
    **dict.fromkeys(_BOUNDED, values.bounds),
}
_HOLD_ORBITS = ("simulate", "peaks", "section", "basins")
_PICTURE_TIMES = 20_001


def run(
    verb: str, *, model: str, changes: tuple[str, ...], vary: tuple[str, ...] = (), **arguments: Any
) -> None:
    over: Any = values.assignments("--vary", vary, _READERS.get(verb, values.numbers))
    defaults = values.assignments("--set", changes, values.number)
    output = Output.taken_from(arguments)
    loaded = jaxchain.load(model).replace(**defaults)
    if (table := arguments.pop("members", None)) is not None:
        if over:
            raise InputError("--members and --vary both say who the members are. Keep one.")
        over = read_members(table, [*loaded.params, *loaded.state])
    for name in {*over} & defaults.keys() if verb != "phase_plane" else ():
        option = "--members" if table else "--vary"
        raise InputError(f"{name} is in both {option} and --set. Keep one.")
    if verb == "simulate":
        arguments["t"] = time_of(loaded, "--time", arguments["t"])
    elif verb in ("peaks", "section", "averages"):
        arguments["time"] = time_of(loaded, "--time", arguments["time"])
    if verb not in ("equilibrium", "equilibria", "periodic_orbits"):
        arguments["bounds" if verb in _BOUNDED else "over"] = over

    # One member's end state makes a dull picture, so the way there is drawn.
    draws_path = verb == "simulate" and np.ndim(arguments["t"]) == 0 and output.kind != "state"
    draws_path &= not len(over) or output.kind is not None
    available = (verb == "averages" and arguments["of"]) or list(loaded.state)
    derived = _derivatives(loaded, output.components) if verb in _HOLD_ORBITS else []
    if output.plot is not None and verb in _VARIABLES and (verb != "atlas" or len(over) == 2):
        from jaxchain._plot.choice import choose

        choose(
            output.kind,
            output.components,
            [*available, *derived],
            [name for name in over if (np.ptp(over[name]) if table else len(over[name]) > 1)],
            has_time=draws_path or np.size(arguments.get("t", 0)) > 1,
            variables=_VARIABLES[verb],
        )

    def path() -> Any:
        arguments.update(t=np.linspace(0, arguments["t"], _PICTURE_TIMES), progress=False)
        arguments.pop("store")
        with warnings.catch_warnings(action="ignore", category=JaxchainWarning):
            return jaxchain.simulate(loaded, **arguments)

    if verb == "locate":
        arguments["kind"] = arguments.pop("point")
    with _client(arguments.pop("scheduler", None)) as shared:
        started = time.perf_counter()
        result = getattr(jaxchain, verb)(loaded, **arguments, **shared)
        taken = time.perf_counter() - started
    from .summary import summary  # It knows every kind of result, which is slow to import.

    text = summary(result, taken)
    if arguments.get("store"):
        text += f"\nStored in {arguments['store']}"

    def pictured() -> Any:
        drawn = path() if draws_path else result
        return jaxchain.derive(loaded, drawn, derived) if derived else drawn

    output.deliver(result, text, pictured)


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[dict[str, Any]]:
    if address is None:
        yield {}
        return
    if not address.strip():  # Dask would start a cluster of its own.
        raise InputError("--scheduler is empty. Give an address such as tcp://node:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install '.[cluster]'") from None
    try:
        client = Client(address, set_as_default=False)
    except Exception as error:  # Dask raises many kinds for an address that it cannot read.
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Give the address that it "
            "prints, such as tcp://node:8786."
        ) from None
    with client:
        yield {"executor": client}


def _derivatives(model: "jaxchain.Model", components: Any) -> list[str]:
    """Those of the picture's components that are aux or have primes, checked before the run."""
    from jaxchain._model.quantity import function_of

    wanted = [name for name in components or () if name not in model.state]
    for name in wanted:
        function_of(model, name)
    return wanted
