"""A verb on a model, from start to finish: check everything, compute, save, draw, summarise."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxchain
from jaxchain._ensemble.tally import EVENTS
from jaxchain._model.layout import Layout
from jaxchain._model.model import time_of
from jaxchain._model.quantity import expanded, function_of
from jaxchain._results.kinds import DATASET_KIND_OF_VERB, STATISTICS
from jaxchain._results.record import ResultRecord
from jaxchain._results.row import MANY_TIMES, UNORDERED
from jaxchain._util.errors import InputError, JaxchainWarning
from jaxchain._util.tables.members import read_members
from jaxchain._util.threads import meanwhile

from . import values
from .changes import ModelChanges
from .output import OutputFiles

_BOUNDED = ("surfaces", "phase_plane", "locate", "fit")  # Their --vary gives bounds, not values.
_READERS = {
    "atlas": values.bounds_or_numbers,
    **dict.fromkeys(_BOUNDED, values.bounds),
}
# `derive` can add components to these.
_HOLD_ORBITS = ("simulate", "peaks", "section", "strobe", "basins")
_PICTURE_TIMES = 20_001  # Of the orbit that is drawn in place of an end state.
_FAN_TIMES = 201  # And of many replicates.


def run(verb: str, *, model: str, vary: tuple[str, ...] = (), **arguments: Any) -> None:
    """Run a verb with a command's options, and deliver its result.

    `vary` has the texts of --vary. Options that are not used here go to the verb.
    """
    over: Any = values.assignments("--vary", vary, _READERS.get(verb, values.numbers))
    changes, output = ModelChanges.popped_from(arguments), OutputFiles.popped_from(arguments)
    loaded = changes.load(model)
    layout = Layout.of(loaded)
    if (table := arguments.pop("members", None)) is not None:
        if over:
            raise InputError("--members and --vary both say who the members are. Keep one.")
        over = read_members(table, [*layout.parameters, *layout.components])
    for name in {*over} & changes.defaults.keys() if verb != "phase_plane" else ():
        option = "--members" if table else "--vary"
        raise InputError(f"{name} is in both {option} and --set. Keep one.")
    if verb == "simulate":
        arguments["t"] = time_of(loaded, "--time", arguments["t"])
    elif verb in ("peaks", "section", "strobe", "averages"):
        arguments["time"] = time_of(loaded, "--time", arguments["time"])
    if verb not in ("equilibrium", "equilibria", "periodic_orbits"):
        arguments["bounds" if verb in _BOUNDED else "over"] = over

    # One member's end state makes a dull picture, so the orbit that leads there is drawn.
    draws_orbit = verb == "simulate" and np.ndim(arguments["t"]) == 0 and output.kind != "state"
    draws_orbit &= not len(over) or output.kind is not None
    has_replicates = (arguments.get("replicates") or 1) > 1
    draws_orbit &= not has_replicates or output.kind in ("series", "phase", "spacetime", "fan")
    available: Any = expanded(layout, (verb == "averages" and arguments["of"]) or layout.components)
    derived = _derived_components(loaded, output.components) if verb in _HOLD_ORBITS else []
    # An ensemble may run for hours, so a picture that it cannot have is refused first.
    kind = None if verb in _BOUNDED else DATASET_KIND_OF_VERB.get(verb)
    if output.plot is not None and kind and (verb != "atlas" or len(over) == 2):
        from jaxchain._plot.choice import choose_for_dataset, shows_statistics

        has_many_times = draws_orbit or np.size(arguments.get("t", 0)) > 1
        names = [name for name in over if (np.ptp(over[name]) if table else len(over[name]) > 1)]
        found = {
            MANY_TIMES: has_many_times,
            UNORDERED: table is not None and len(names) > 2,
            "extinction_time": arguments.get("extinct"),
            "stop_time": arguments.get("stop"),
        }
        if has_replicates:
            ends = [name for name in EVENTS if found[name]]
            is_one_sample = not (names or has_many_times or ends)
            if arguments["statistics"] or shows_statistics(
                output.kind, arguments["replicates"], is_one_sample
            ):
                kind = STATISTICS
                found |= {
                    f"{EVENTS[n]}_{s}": True for n in ends for s in ("probability", "survival")
                }
                found["state_mean"] = True
            else:
                found[UNORDERED], names = not names, [*names, "replicate"]
        choose_for_dataset(
            kind,
            output.kind,
            output.components,
            [*available, *derived],
            names,
            features=[*kind.variables, "present", "n_peaks", *(f for f in found if found[f])],
        )

    def orbit() -> Any:
        end, count = arguments["t"], _PICTURE_TIMES
        if loaded.noise is not None:
            arguments.update(seed=ResultRecord(result.attrs).seed)
            count = _FAN_TIMES if has_replicates else count
        times = np.linspace(0, end, count)
        arguments.update(t=np.unique(times.round()) if loaded.discrete else times, progress=False)
        arguments.pop("store")
        with warnings.catch_warnings(action="ignore", category=JaxchainWarning):
            return jaxchain.simulate(loaded, **arguments)

    if verb == "locate":
        arguments["kind"] = arguments.pop("point")
    with (
        _executor_option(arguments.pop("scheduler", None)) as executor,
        meanwhile([output.prepare], has_room=arguments.get("threads") != 1),
    ):
        started = time.perf_counter()
        result = getattr(jaxchain, verb)(loaded, **arguments, **executor)
        seconds = time.perf_counter() - started
    from .summary import summary  # It knows every kind of result, which is slow to import.

    text = summary(result, seconds)
    if arguments.get("store"):
        text += f"\nStored in {arguments['store']}"

    def to_draw() -> Any:
        drawn = orbit() if draws_orbit else result
        return jaxchain.derive(loaded, drawn, derived) if derived else drawn

    output.write(result, text, to_draw)


@contextlib.contextmanager
def _executor_option(address: str | None) -> Iterator[dict[str, Any]]:
    """The verb's `executor`, as a keyword: a client of the Dask scheduler at `address`, if any."""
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


def _derived_components(model: "jaxchain.Model", components: Any) -> list[str]:
    """Those of the picture's components that are aux or have primes, checked before the run."""
    wanted = [name for name in components or () if name not in model.state]
    for name in wanted:
        function_of(model, name)
    return wanted
