"""Calls each verb where a second CPU device is JAX's default, and stands for a GPU.

It prints a line for each place that compiles for that device, or puts an array on it.
"""

import os
import sys
import traceback
import warnings

os.environ["JAX_NUM_CPU_DEVICES"] = "2"

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
from jax._src import compiler
from jax._src.interpreters import pxla

import jaxchain as jc

matplotlib.use("agg")
GPU = jax.devices()[1]
jax.config.update("jax_default_device", GPU)
uses = set()


def watch(module, name, position):
    """Notes each call of one of JAX's functions whose devices, in this position, are the GPU."""
    original = getattr(module, name)

    def watched(*arguments, **options):
        devices = arguments[position] if len(arguments) > position else options["devices"]
        if list(np.ravel(devices)) == [GPU]:
            frames = [f for f in traceback.extract_stack() if f.filename.startswith(jc.__path__[0])]
            uses.add(" < ".join(f"{f.name}:{f.lineno}" for f in frames[::-1]) or "the user")
        return original(*arguments, **options)

    setattr(module, name, watched)


watch(compiler, "compile_or_get_cached", 2)
watch(pxla, "batched_device_put", 3)


def hopf(t, y, p):
    gain = p["mu"] - (y**2).sum()
    turned = jnp.zeros(2).at[jnp.array([1, 0])].add(y * jnp.array([1.0, -1.0]))
    return gain * y + p["w"] * turned


def pulsed(t, y, p):
    return jnp.interp(t, jnp.arange(3.0), jnp.array([0, 1.0, 0])) - jnp.where(y > 2, 2, p["k"]) * y


def verbs():
    model = jc.Model(hopf, {"x": 0.5, "y": 0}, {"mu": 1, "w": 1})
    decay = jc.Model(lambda t, y, p: -p["k"] * y, {"x": 1}, {"k": 1})
    forced = jc.Model(pulsed, {"x": 1}, {"k": 1})
    parsed = jc.parse(
        "x' = y\ny' = x - x^2 + a*y - 0.5*x*y\naux e = x^2\npar a = 0.2\ninit x = 0.9, y = 0"
    )
    mu, span = {"mu": (-1, 1.5)}, np.linspace(-1, 1, 4)
    yield "structure", lambda: [jc.structure(m) for m in (model, forced)]
    yield "simulate", lambda: [jc.simulate(m, [1, 2]) for m in (model, forced, parsed)]
    yield "stiff", lambda: jc.simulate(decay, 1, solver="kvaerno3")
    yield "derive", lambda: jc.derive(model, jc.simulate(model, 1), "x''")
    yield "peaks", lambda: jc.peaks(model, "x", time=20, stop="x > 9")
    yield "section", lambda: jc.section(model, ("x", 0), time=20)
    driven = jc.parse("x' = cos(w*t) - x; w = 1; x(0) = 0")
    yield "strobe", lambda: jc.strobe(driven, time=20)
    yield "forced", lambda: (jc.follow(driven, {"w": (0.5, 2)}), jc.differentiable.cycle(driven))
    yield "averages", lambda: jc.averages(model, time=5)
    yield "regimes", lambda: jc.plot(jc.regimes(model, {"mu": [-1, 1]}))
    yield "basins", lambda: jc.basins(model, {"x": span, "y": span})
    yield "equilibria", lambda: (jc.equilibria(parsed), jc.stability(model, {"mu": span}))
    yield "follow", lambda: jc.normal_form(jc.follow(jc.equilibrium(model), mu).points()[0])
    yield "cycle", lambda: jc.follow(jc.cycle(model), {"mu": (0.5, 1.5)})
    yield "atlas", lambda: jc.atlas(model, {"mu": span, "w": [1, 1.5, 2]})
    yield "phase_plane", lambda: jc.plot(jc.phase_plane(parsed))
    yield (
        "connections",
        lambda: jc.connections(jc.equilibrium(parsed.replace(x=0)), {"a": (0.1, 0.5)}),
    )
    yield "flow", lambda: (jc.flow(forced, [1.0, 2.0]), jc.flow(decay, 1.0, solver="bosh3"))
    yield "differentiable.averages", lambda: jc.differentiable.averages(decay, time=1)
    yield "differentiable.lyapunov", lambda: jc.differentiable.lyapunov(decay, time=1)
    yield "crossing", lambda: jc.differentiable.crossing(model, ("x", 0), within=9)
    yield "differentiable.equilibrium", lambda: jc.differentiable.equilibrium(decay)
    yield "differentiable.cycle", lambda: jc.differentiable.cycle(model)
    yield "fit", lambda: jc.plot(jc.fit(decay, {"time": [0, 1, 3], "x": [8, 4, 1]}, {"k": (0, 3)}))
    yield "locate", lambda: jc.locate(model, "hopf", mu, starts=4)
    yield "steer", lambda: jc.steer(decay, lambda v: (v["k"] - 2) ** 2, {"k": (0, 3)})
    harvested = jc.parse("x' = x*(1 - x); every 1: x = h*x; h = 0.5; x(0) = 1")
    yield "jumps", lambda: jc.follow(harvested, {"h": (0.45, 0.6)})
    mapped = jc.parse("x(t+1) = r*x*(1 - x); r = 2.5; x(0) = 0.5")
    yield "maps", lambda: (jc.regimes(mapped), jc.follow(mapped, {"r": (2, 3.2)}))
    noisy = jc.parse("x' = w - x; wiener w; x(0) = 0")
    yield "statistics", lambda: jc.statistics(jc.simulate(noisy, 1, replicates=9, seed=1))
    yield "the user's own jit", lambda: jax.jit(lambda k: jc.flow(decay, 1.0, {"k": k}))(2.0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxchainWarning)
    for name, verb in verbs():
        if name in sys.argv[1:] or not sys.argv[1:]:
            verb()
            while uses:
                print(f"{name}: {uses.pop()}", flush=True)
