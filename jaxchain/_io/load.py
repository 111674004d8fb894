"""Finds a model by its name in the catalogue, or in a user's file or equations."""

import os
import runpy
import sys
from pathlib import Path

from jaxchain._model.diagnosis import place_of
from jaxchain._model.model import Model
from jaxchain._model.parser.build import from_file, parse
from jaxchain._util.errors import InputError, unknown
from jaxchain.models import CATALOGUE, n_level_chain


def load(source: str | os.PathLike[str]) -> Model:
    """A model: "hastings-powell" from the catalogue, a file, or equations as `parse` takes them.

    "mine.ode" is XPPAUT's format and "mine.txt" plain equations; these are never executed.
    "mine.py" is run as Python. It must make one `Model` or call one `model`, unless one is named,
    as in "mine.py:name".

    >>> load("lorenz").replace(rho=99.0).params["rho"]
    99.0
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"load needs a catalogue name, a file or equations, not {source!r}.")
    text = os.fspath(source)
    if (model := from_catalogue(text)) is not None:
        return model
    head, _, tail = text.rpartition(":")
    if text.lower().endswith(".py"):
        return _from_python(Path(text).expanduser(), None)
    if head.lower().endswith(".py"):
        return _from_python(Path(head).expanduser(), tail)
    if text.lower().endswith((".ode", ".txt")):
        return from_file(Path(text).expanduser())
    if os.path.exists(text):
        raise InputError(
            f"Cannot load {text}: a model file must end in .py (Python), .ode (XPPAUT) or .txt "
            "(plain equations)."
        )
    if "=" in text:
        return parse(text)
    raise InputError(f"{unknown('model', text, CATALOGUE)} Or give a .py or .ode file.")


def from_catalogue(name: str) -> Model | None:
    """The catalogue's model of this name, such as "lorenz" or "n-level-chain:5", or None."""
    family, _, levels = name.rpartition(":")
    if family == "n-level-chain" and levels.isdecimal():
        return n_level_chain(int(levels))
    return CATALOGUE[name]() if name in CATALOGUE else None


def _from_python(path: Path, name: str | None) -> Model:
    """A Python file's model: the one named, the one called `model`, or its only one."""
    models = {key: value for key, value in _run(path).items() if isinstance(value, Model)}
    if not models:
        raise InputError(
            f"{path} makes no model. Add a line such as: "
            "model = jaxchain.Model(field, state={'x': 1.0}, params={'a': 2.0})"
        )
    if name is None and len(set(models.values())) > 1 and "model" not in models:
        raise InputError(
            f"{path} makes several models: {', '.join(models)}. "
            f"Name one, as in {path}:{next(iter(models))}."
        )
    name = name or ("model" if "model" in models else next(iter(models)))
    if name not in models:
        raise unknown(f"model in {path}:", name, models)
    return models[name]


def _run(path: Path) -> dict[str, object]:
    """Run a Python file and return its globals. Any failure becomes an InputError."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    # As when Python runs a script, the file can import its neighbours.
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        return runpy.run_path(str(path), run_name="jaxchain_model_file")
    except InputError as error:
        raise InputError(f"In {path}: {error}") from error
    except SyntaxError as error:
        line = f", line {error.lineno}" if error.lineno else ""
        raise InputError(
            f"{error.filename or path}{line} is not valid Python in UTF-8: {error.msg}"
        ) from error
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}{place_of(error)}"
        raise InputError(f"Running {path} raised {cause}") from error
    finally:
        sys.path.remove(folder)
