"""The error and the warning that jaxchain raises."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

_OURS = ("jaxchain", "jax")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """A model, argument or file that jaxchain cannot use. The message says what to change."""

    __module__ = "jaxchain"  # Tracebacks then show the public name.


class JaxchainWarning(UserWarning):
    """Something about a run that its user should know, such as members that failed."""

    __module__ = "jaxchain"


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package and JAX, which may call back."""
    if (held := _held.get()) is not None:
        return held.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxchainWarning, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collects what `warn` is given in a list; in this thread alone, unlike `catch_warnings`."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


@contextlib.contextmanager
def as_input_error(cause: str, remedy: str) -> Iterator[None]:
    """A context in which a result's missing or misshapen variable raises `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{cause} ({error!r}). {remedy}") from error


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    names = list(known)
    if own := [entry for entry in names if entry.startswith(f"{name}[")]:
        return InputError(f"{name} is an array, and one {what} is needed: one of {listed(own)}.")
    if (tight := str(name).replace(" ", "")) in names:
        return InputError(f"Unknown {what} {name!r}. Write it without spaces: {tight!r}.")
    is_entry = any(entry.startswith(str(name).partition("[")[0] + "[") for entry in names)
    folded = {run[0].casefold(): run[0] for run in _by_array(names) if not is_entry}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from: {listed(names)}." if names else "There are none."
    return InputError(f"Unknown {what} {name!r}.{guess} {choices}")


def listed(names: Iterable[str]) -> str:
    """The names with commas between. An array's entries are given as a range: N[0] to N[29]."""
    return ", ".join(
        f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in _by_array(names)
    )


def _by_array(names: Iterable[str]) -> list[list[str]]:
    """Runs of names. Those in one are an array's entries, with no gap in a vector's."""
    runs: list[list[str]] = []
    for name in names:
        array, bracket, index = name.partition("[")
        last = runs[-1][-1] if runs else ""
        follows = last == f"{array}[{int(index[:-1]) - 1}]" if index[:-1].isdecimal() else True
        if bracket and follows and last.startswith(array + bracket):
            runs[-1].append(name)
        else:
            runs.append([name])
    return runs
