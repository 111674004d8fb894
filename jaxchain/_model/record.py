"""What every result says of where it came from."""

import functools
import importlib.metadata
import json
from typing import Any

from jaxchain import __version__
from jaxchain._util.format import FORMAT_ATTRIBUTE, FORMAT_VERSION

from .model import Model


def record(verb: str, model: Model) -> dict[str, Any]:
    return {
        "verb": verb,
        "model": model.name,
        "model_description": model.description,
        "model_state": json.dumps(model.state),
        "model_params": json.dumps(model.params),
        "model_positive": int(model.positive),
        FORMAT_ATTRIBUTE: FORMAT_VERSION,
        "jaxchain_version": __version__,
        **_versions(),
    }


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("jax", "diffrax", "llvmlite")
    return {f"{name}_version": importlib.metadata.version(name) for name in packages}
