"""What a sequence of events, or a measured series, says about its source.

Every function takes either, and returns a dataset that `plot` and `save` take.

Events are a result of `jaxchain.peaks` or `jaxchain.section`, or of `peaks` or `events` here. A
series is a pandas Series or DataFrame indexed by time, a pair `(times, values)`, a DataArray along
`time`, or a result of `simulate`.

`of` names the component or column. Where events are needed, those of a series are all its maxima:
call `peaks` first to choose a prominence. A member that failed or was stopped gives NaN.
"""

# `plot` imports this package, so its modules leave SciPy to load `signal` at its first use.
from ._events import events, peaks
from ._laminar import laminar_lengths
from ._oscillators import frequency_spread, order_parameter, phases
from ._peak_statistics import peak_statistics
from ._phase import mean_frequency, phase
from ._returns import distinct, return_map
from ._spectrum import spectrum

__all__ = [
    "distinct",
    "events",
    "frequency_spread",
    "laminar_lengths",
    "mean_frequency",
    "order_parameter",
    "peak_statistics",
    "peaks",
    "phase",
    "phases",
    "return_map",
    "spectrum",
]
