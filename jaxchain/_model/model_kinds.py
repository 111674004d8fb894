"""Which verbs take a model with noise, with jumps, or a map, and what the others say."""

from typing import Any, Protocol

from jaxchain._util.errors import InputError, listed

_ANY = {"simulate", "averages", "lyapunov", "derive", "structure", "open"}
_DETERMINISTIC = {
    *_ANY,
    *("regimes", "peaks", "strobe", "basins", "cycle", "follow", "cascade", "atlas"),
    *("flow", "fit", "steer", "differentiable.averages", "differentiable.lyapunov"),
}
_WITH_JUMPS = {*_DETERMINISTIC, "section", "differentiable.crossing"}
_OF_MAPS = {*_DETERMINISTIC, "equilibrium", "equilibria", "stability"}
_FOR_A_MAP = {
    "section": "Its orbit crosses nothing: use strobe, which gives every iterate.",
    "periodic_orbits": "Use cycle, with a period and a guess.",
}


class _Model(Protocol):
    name: str
    jumps: tuple[Any, ...]
    noise: Any
    discrete: bool


def check_kind(verb: str, model: _Model) -> None:
    """Refuses a model of a kind that the verb does not take."""
    if model.noise is not None and verb not in _ANY:
        raise InputError(
            f"{model.name} has noise, under which {verb} has no meaning. Ask it of "
            "model.without_noise() (--no-noise at the command line), or use "
            f"{listed(['simulate', 'averages', 'lyapunov'])}."
        )
    if model.jumps and verb not in _WITH_JUMPS:
        raise InputError(
            f"{model.name} has jumps, which {verb} does not take. Use cycle, follow or atlas for "
            "its cycles, or ask it of the field alone, as model.without_jumps() (--no-jumps at the "
            "command line)."
        )
    if model.discrete and verb not in _OF_MAPS:
        remedy = _FOR_A_MAP.get(verb, "Use equilibria, cycle, follow or atlas.")
        raise InputError(f"{model.name} is a map, which {verb} does not take. {remedy}")
