import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import decay, legend, near, square

import jaxchain as jc


def miss(values):
    return (jc.flow(decay(), 1.0, values)[0] - 0.1) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.adam(optax.cosine_decay_schedule(0.1, 300)), optax.sgd(2.0, momentum=0.5)],
    ids=["default", "adam", "sgd"],
)
def test_any_optimiser_finds_the_minimum(optimizer):
    best = jc.steer(decay(), miss, {"k": (0, 3)}, optimizer=optimizer, steps=300)
    assert best.params == {"k": near(np.log(5), 1e-6)} and best.converged


def test_bounds_hold_and_can_be_reached(tmp_path, every_figure_renders):
    def bowl(values):
        return (values["k"] - 0.03) ** 2 * 1e3 + values["x"]

    best = jc.steer(decay(), bowl, {"k": (1e-3, 10), "x": (0.2, 1)})
    assert best.params == near({"k": 0.03, "x": 0.2}, 1e-7) and "x = 0.2 (at a bound)" in repr(best)
    assert (best.paths.path.min(["start", "iteration"]) >= [1e-3, 0.2]).all()
    jc.save(best, tmp_path / "best.nc")
    again = jc.open(tmp_path / "best.nc")
    assert again.params == best.params and again.paths.equals(best.paths)
    assert legend(ax := jc.plot(again))[0] == "best" and ax.get_xscale() == "log"
    assert jc.plot(again, kind="descent").get_xlabel() == "step"


def test_starts_that_blow_up_drop_out():
    def objective(values):
        return (jc.flow(square(), 1.0, values)[0] - 4) ** 2

    best = jc.steer(square().replace(a=2), objective, {"a": (0, 3)})
    assert best.params["a"] == near(0.75, 1e-7) and "failed and dropped out" in repr(best)


def test_what_was_not_achieved_is_said():
    with pytest.warns(jc.JaxchainWarning, match="not come to rest"):
        slow = jc.steer(decay(), lambda v: v["k"] ** 2, {"k": (-1, 3)}, optimizer=optax.sgd(1e-7))
    assert not slow.converged
    with pytest.warns(jc.JaxchainWarning, match="gradient in x is zero"):
        jc.steer(decay(), lambda v: v["k"], {"k": (0, 1), "x": (0, 1)}, optimizer=optax.sgd(0.3))


def test_chaos_is_warned_of_once():
    model = jc.load("lorenz")
    options = {"optimizer": optax.adam(0.01), "steps": 3}
    with pytest.warns(jc.JaxchainWarning) as caught:
        jc.steer(model, lambda v: jc.flow(model, 50.0, v)[0], {"rho": (27, 29)}, **options)
    assert sum("magnifies" in str(said.message) for said in caught) == 1


@pytest.mark.parametrize(
    "objective, options, message",
    [
        (3, {}, "must be a function"),
        (lambda v: jnp.ones(2), {}, "not a scalar"),
        (lambda v: v["x"], {}, "Unknown parameter 'x'"),
        (lambda v: v["k"], {"optimizer": "adam"}, "one of optax's"),
        (lambda v: jnp.log(-v["k"]), {"optimizer": optax.sgd(1)}, "not finite at any"),
    ],
)
def test_bad_input(objective, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.steer(decay(), objective, {"k": (1, 2)}, **options)
