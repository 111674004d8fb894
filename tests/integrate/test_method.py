"""The choice of the engine and the solver. Nothing here is compiled."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import decay, scalar

import jaxchain as jc
from jaxchain._integrate.engines import DIFFRAX_ON_HOST, FUSED
from jaxchain._integrate.method import Method
from jaxchain._integrate.settings import settings_of
from jaxchain._model.model import field_of


def method_for(model, **options):
    settings = settings_of(options, 1e-9, allows_taylor=True)
    return Method.for_ensemble(settings, field_of(model, settings.dtype), prefers_taylor=True)


@pytest.mark.parametrize(
    ("options", "engine", "solver"),
    [
        ({}, "fused", "taylor"),
        ({"engine": "diffrax"}, "diffrax", "dopri8"),
        ({"dtype": "float32"}, "fused", "tsit5"),
        ({"solver": "rodas"}, "fused", "rodas"),
        ({"solver": "Dopri5"}, "fused", "dopri5"),
        ({"solver": "kvaerno5"}, "diffrax", "kvaerno5"),
    ],
)
def test_the_choice(options, engine, solver):
    method = method_for(decay(), **options)
    assert (method.engine.name, method.solver) == (engine, solver)


@pytest.mark.parametrize(
    "switch", [abs, jnp.floor, jnp.sign, lambda x: x > 1, lambda x: jnp.stack([x, -x]).max()]
)
def test_no_field_with_a_jump_or_a_corner_gets_the_taylor_method_by_default(switch):
    assert method_for(scalar(lambda x: switch(x) - x, 1)).solver == "dopri8"


def test_verners_pair_takes_the_tight_tolerances_of_a_model_too_large_for_series():
    matrix = np.random.default_rng(0).standard_normal((40, 40))
    web = jc.Model(lambda t, y, p: y * (matrix @ y), {f"n{k}": 1 for k in range(40)})
    assert [method_for(web, rtol=rtol).solver for rtol in (1e-9, 1e-12)] == ["dopri8", "vern9"]


def test_the_choice_does_not_ask_jax_for_its_devices_here_or_on_a_worker(monkeypatch):
    for name in ("default_backend", "devices", "local_devices"):
        monkeypatch.setattr(jax, name, None)
    sent = [pickle.dumps(method_for(decay(), solver=solver)) for solver in (None, "heun")]
    arrived = [(method.engine, method.solver) for method in map(pickle.loads, sent)]
    assert arrived == [(FUSED, "taylor"), (DIFFRAX_ON_HOST, "heun")]


@pytest.mark.parametrize(
    ("engine", "solver", "message"),
    [("fused", "heun", "and rodas, not Heun"), ("diffrax", "taylor", "has no taylor solver")],
)
def test_a_solver_that_the_engine_lacks_is_refused(engine, solver, message):
    with pytest.raises(jc.InputError, match=message):
        method_for(decay(), engine=engine, solver=solver)
