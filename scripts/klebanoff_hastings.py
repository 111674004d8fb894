"""Klebanoff and Hastings, "Chaos in three species food chains", J. Math. Biol. 32 (1994)."""

import sys

import jax.numpy as jnp
import numpy as np
from claims import pairs_once
from gallery import BLUE, GREEN, RED, Paper, along, orbit, panels, regime, textbook_l1
from jax import Array

import jaxchain as jc

paper = Paper("klebanoff-hastings")

CHAIN, UNFOLDING = jc.load("hastings-powell"), jc.load("planar-unfolding")
DEGENERATE = UNFOLDING.replace(mu1=0, mu2=0, mu3=0, b=1, c=1)
DEATH_RATES = {"d1": (0.1, 1.1), "d2": (0.002, 0.024)}
VIEW = {"elev": 18, "azim": 50}


@paper.step
def equilibria() -> None:
    """The paper's formulas, at the standard parameters."""
    *_, planar, interior = jc.equilibria(CHAIN)
    states = "(0.105263157895, 0.235457063712, 0)", "(0.819245991237, 0.125, 9.808199707904)"
    spectra = (
        "0.054736842105 ± 0.518655837831i, 0.006007532957",
        "0.038687055325 ± 0.074817286984i, -0.611210116492",
    )
    for name, point, state, eigenvalues in zip(
        ("E2", "E3"), (planar, interior), states, spectra, strict=True
    ):
        paper.claim(f"{name}, from its formula", state, point.state, state, 1e-9)
        paper.value(f"eigenvalues of {name}", pairs_once(point.eigenvalues), eigenvalues, 1e-9)


@paper.step
def figure_2() -> None:
    [ax] = panels("a", "The teacup, at the standard parameters", solid="a", size=(7, 6))
    jc.plot(orbit(CHAIN, 1000, 6000, 40_000), ax, kind="phase", linewidth=0.4).view_init(**VIEW)
    found = jc.regimes(CHAIN, time=3e5)
    paper.claim("regime at the standard parameters", "chaos", regime(found), "chaos")
    paper.value(
        "Lyapunov exponents of the teacup",
        found.exponents,
        "0.00685, 0, -0.4637",
        [1e-3, 5e-4, 3e-3],
    )
    truth = "(0.972542315206, 0.022225370159, 8.379398989251)"
    paper.value("state at t = 100", jc.simulate(CHAIN, 100).state, truth, 1e-6)


@paper.step
def figure_3() -> None:
    [ax] = panels("a", "Without the top predator, b1 = 2.5", size=(6.5, 5))
    model = CHAIN.replace(b1=2.5, x=0.5, y=0.2, z=0)
    cycle, plane = jc.cycle(model), {"ax": ax, "components": ["x", "y"]}
    jc.plot(orbit(model, 0, 500, 10_000), kind="phase", label="orbit, from the dot", **plane)
    jc.plot(cycle, color="black", label="limit cycle", **plane)
    jc.plot([jc.equilibrium(model.replace(x=0.1))], color=RED, label="E2", **plane)
    across, _, inside = cycle.multipliers.real
    paper.claim(
        "multiplier of the cycle within z = 0",
        "it attracts",
        inside,
        0.306384083,
        1e-6,
        agrees=inside < 1,
    )
    paper.value(
        "figure 3's cycle: period, multiplier across z = 0",
        [cycle.period, across],
        "18.383752487, 1.026512408",
        1e-6,
    )


@paper.step
def figure_4() -> None:
    tube, climb = panels("ab", "The tube, b1 = 2", "", solid="a", size=(11, 5.4))
    model = CHAIN.replace(b1=2, x=0.1, y=0.21, z=0.01)
    run, rest = orbit(model, 0, 8000, 60_000), jc.equilibrium(CHAIN.replace(b1=2))
    jc.plot(run, tube, kind="phase", linewidth=0.25, label="orbit, from the dot").view_init(**VIEW)
    jc.plot([rest], tube, color=RED, label="E3")
    jc.plot(run, climb, components=["z"])
    values, truth = (
        pairs_once(rest.eigenvalues),
        "-0.016685807037 ± 0.122286692330i, -0.346628385925",
    )
    paper.claim("eigenvalues of E3 in figure 4", "stable", values, truth, 1e-9, agrees=rest.stable)


@paper.step
def route_to_chaos() -> None:
    for name, start, truth in (
        ("E2", {"x": 0.1, "z": 0}, 1.215410713196),
        ("E3", {}, 2.113786520614),
    ):
        [hopf] = jc.follow(CHAIN.replace(b1=2, **start), {"b1": (1.1, 2.2)}).points("hopf")
        paper.value(f"Hopf point of {name}, in b1", hopf.params["b1"], truth, 1e-8)
    l1 = textbook_l1(hopf)
    paper.claim(
        "l1/ω at E3's Hopf point", "a stable cycle is born", l1, -6.1923275, 1e-4, agrees=l1 < 0
    )
    found = along(
        jc.cascade(CHAIN.replace(b1=2.2), {"b1": (2.2, 2.5)}, doublings=3).doublings, "b1"
    )
    truth = "2.290883220, 2.378002426, 2.390795300"
    paper.claim("period doublings, in b1", "they occur", found, truth, 1e-7, agrees=len(found) > 1)


@paper.step
def figure_5() -> None:
    rim, fate = panels("ab", "d1 = 0.3, d2 = 0.01118", "", solid="a", size=(11, 5.4))
    model = CHAIN.replace(d1=0.3, d2=0.01118)
    saddle = jc.cycle(model, (0.92, 0.06, 8.6))
    for shift, colour, label in (0.05, RED, "leaving upward"), (-0.05, BLUE, "leaving downward"):
        start = saddle.model.replace(z=saddle.state[2] + shift)
        run = orbit(start, 0, 700, 10_000)
        jc.plot(run, rim, kind="phase", color=colour, label=label).view_init(**VIEW)
        jc.plot(orbit(start, 0, 2500, 10_000), fate, components=["z"], color=colour, label=label)
    jc.plot(saddle, rim, color="black", linewidth=2, label="saddle cycle")
    sizes, truth = saddle.multipliers.real[::2], "1.171608786, 0.002411325"
    is_saddle = sizes[0] > 1 > sizes[1]
    paper.claim("multipliers of the rim's cycle", "a saddle", sizes, truth, 1e-5, agrees=is_saddle)
    ends = jc.simulate(model, 1e5, {"z": np.linspace(8, 12, 8)}, stop="z < 1e-6")
    lost = int((ends.status != 0).sum())
    remark = "Not confirmed at these values: the teacup is a transient"
    paper.claim(
        "a teacup attractor beside it",
        "implied",
        f"z dies out from {lost} of 8 starts",
        "z dies out from 8 of 8 starts",
        agrees=lost < 8,
        remark=remark,
    )


def tube_of_cycles(d1: float) -> jc.Branch:
    """From where the top predator invades the planar cycle."""
    bounds = {"d2": (0.0095, 0.0116)}
    return jc.follow(jc.follow(jc.cycle(CHAIN.replace(d1=d1, z=0)), bounds).points()[0], bounds)


@paper.step
def figure_6() -> None:
    titles = "d2 = 0.01: no cycle", "d2 = 0.011: two cycles", "d2 = 0.011", "The cycles, d1 = 0.39"
    before, after, heights, diagram = panels("ab;cd", *titles, solid="ab", size=(11, 10))
    model, tube = CHAIN.replace(d1=0.39, d2=0.011, x=0.9, y=0.06), tube_of_cycles(0.39)
    lower, upper = sorted(tube.at(d2=0.011), key=lambda cycle: cycle.least[2])
    rising, falling = {"color": RED, "label": "z rises"}, {"color": BLUE, "label": "z falls"}
    up = orbit(model.replace(d2=0.01, z=0.3), 1, 3000, 40_000)
    jc.plot(up, before, kind="phase", linewidth=0.25, **rising).view_init(**VIEW)
    down = orbit(upper.model.replace(z=upper.state[2] - 0.1), 1, 30_000, 300_000)
    jc.plot(down, after, kind="phase", linewidth=0.03, **falling).view_init(**VIEW)
    jc.plot(lower, after, color="black", linewidth=2, label="stable cycle")
    jc.plot(upper, after, color=GREEN, linewidth=2, label="saddle cycle").set_zlim(0, 6)
    for z in 0.5, upper.state[2] + 0.1:
        run = jc.simulate(upper.model.replace(z=z), down.time.values[::5], stop="z > 6")
        jc.plot(run, heights, components=["z"], **rising)
    jc.plot(down, heights, components=["z"], **falling).set_ylim(0, 6)
    jc.plot(tube, diagram, components=["z"]).locator_params("x", nbins=4)
    nature = ", ".join("stable" if cycle.stable else "unstable" for cycle in (lower, upper))
    paper.claim("the lower and the upper cycle", "stable, unstable", nature, "stable, unstable")


@paper.step
def folds_of_the_tube() -> None:
    for d1, truth in (0.4, 0.011045269198), (0.39, 0.010941814375), (0.3, 0.009971150301):
        fold = along(tube_of_cycles(d1).points("cycle-fold"), "d2")[0]
        is_inside = 0.01 < fold < 0.011
        remark = "The paper does not give d1"
        paper.claim(
            f"fold of cycles in d2, if d1 = {d1}",
            "0.01 to 0.011",
            fold,
            truth,
            1e-8,
            agrees=is_inside,
            fitted=d1 == 0.39,
            remark=remark,
        )
    invasion = jc.follow(jc.cycle(CHAIN.replace(z=0)), {"d2": (0.0095, 0.0116)}).points()
    paper.claim(
        "the lower cycle meets the planar one, in d2",
        "it does",
        along(invasion, "d2"),
        0.011352064905,
        1e-8,
        agrees=len(invasion) == 1,
    )


@paper.step
def figure_7() -> None:
    for ax, a in zip(
        panels("abc", "a = 1", "a = 0", "a = -1", size=(12, 4.8)), (1, 0, -1), strict=True
    ):
        model = DEGENERATE.replace(a=a, r=0.05, z=1.4)
        jc.plot(jc.phase_plane(model, {"r": (0, 1.5), "z": (-1.5, 1.5)}), ax)


@paper.step
def figure_8() -> None:
    def rotating(t: Array, state: Array, p: dict[str, Array]) -> tuple[Array, ...]:
        u, v, z = state
        r = jnp.hypot(u, v)
        outward, upward = UNFOLDING.field(t, jnp.array([r, z]), p)
        return outward * u / r - p["omega"] * v, outward * v / r + p["omega"] * u, upward

    model = jc.Model(rotating, {"u": 0.05, "v": 0, "z": 1.4}, {**DEGENERATE.params, "omega": 20})
    axes = panels("abc", "a = 1", "a = 0", "a = -1", solid="abc", size=(12, 4.6))
    for ax, a in zip(axes, (1, 0, -1), strict=True):
        jc.plot(
            orbit(model.replace(a=a), 0, 20, 8000), ax, kind="phase", label="orbit, from the dot"
        )
        ax.set(xlabel="r cos θ", ylabel="r sin θ")
        ax.set(xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), zlim=(0, 1.5))
        ax.view_init(elev=20)


def connection(
    model: jc.Model,
    name: str,
    bracket: tuple[float, float],
    window: dict,
    *ends: tuple[float, float],
) -> jc.Point:
    """The planes at each end of the paper's bracket, and between them at the connection itself."""
    rests = [jc.equilibrium(model.replace(r=r, z=z, **{name: bracket[0]})) for r, z in ends]
    [loop, *_] = jc.connections(rests[0], {name: bracket}, *rests[1:])
    values = bracket[0], loop.params[name], bracket[1]
    axes = panels("abc", *(f"{name} = {value:.8g}" for value in values), size=(12, 5))
    for ax, value in zip(axes, values, strict=True):
        jc.plot(jc.phase_plane(model.replace(**{name: value}), window), ax)
    jc.plot(loop, axes[1], color="black", linewidth=2, label=f"{loop.kind} orbit")
    return loop


def hopf_point(
    figure: int, model: jc.Model, name: str, bounds: tuple[float, float], truth: str
) -> None:
    [hopf] = jc.follow(model, {name: bounds}).points("hopf")
    found = hopf.params[name], hopf.frequencies[0], textbook_l1(hopf)
    paper.value(f"figure {figure}'s Hopf point: {name}, ω, l1/ω", found, truth, [1e-8, 1e-8, 1e-5])


@paper.step
def figure_9() -> None:
    model = UNFOLDING.replace(a=0.75, b=1, c=0.1, mu1=-0.75, mu2=-1.5, mu3=2.66, r=1.5, z=1.5)
    window = {"r": (0, 2.5), "z": (0, 2.5)}
    mu3 = connection(model, "mu3", (2.68, 2.685), window, (0.52, 0.68)).params["mu3"]
    paper.claim(
        "homoclinic orbit, in mu3",
        "2.680 to 2.685",
        mu3,
        2.68352365,
        1e-7,
        agrees=2.68 < mu3 < 2.685,
    )
    inside = jc.equilibrium(model.replace(mu3=mu3))
    remark = "Its eigenvalues are complex"
    paper.claim(
        "the equilibrium inside it",
        "stable node",
        f"{'stable ' * inside.stable}{inside.type}",
        "stable focus",
        remark=remark,
    )
    hopf_point(9, model, "mu3", (2.6, 2.7), "2.627392155980, 0.990532282247, 1.6425133")


@paper.step
def figure_10() -> None:
    model, window = UNFOLDING.replace(r=0.75, z=1.6), {"r": (0, 1.5), "z": (0, 4)}
    mu1 = connection(model, "mu1", (-1, -0.99), window, (0, 3.7), (0, 0.3)).params["mu1"]
    paper.claim(
        "heteroclinic loop, in mu1", "-1 to -0.99", mu1, -0.99929168, 1e-7, agrees=-1 < mu1 < -0.99
    )
    hopf_point(10, model, "mu1", (-1.3, -1), "-1.196240629645, 2.981411103086, -0.17022875")


@paper.step
def figure_11() -> None:
    model = UNFOLDING.replace(a=-1, b=-1, c=0, mu1=1, mu2=-1, mu3=0.47, r=1.005, z=0.01)
    window = {"r": (0, 1.3), "z": (0, 2.4)}
    mu3 = connection(model, "mu3", (0.48, 0.49), window, (1, 0), (0, 2.1)).params["mu3"]
    paper.claim(
        "heteroclinic loop, in mu3", "0.48 to 0.49", mu3, 0.48559516, 1e-7, agrees=0.48 < mu3 < 0.49
    )
    hopf_point(
        11,
        model.replace(r=0.6, z=1.4),
        "mu3",
        (0.44, 0.5),
        "0.457427107756, 1.189984250434, -0.23877070",
    )


@paper.step
def the_unfolding() -> None:
    model = UNFOLDING.replace(a=1, b=1, c=1, mu1=-1, mu2=-2, mu3=4.01, r=1, z=1)
    [hopf] = jc.follow(model, {"mu3": (3.99, 4.1)}).points("hopf")
    l1 = textbook_l1(hopf)
    paper.claim(
        "l1/ω at the Hopf point (1, 1), a = b = c = 1",
        "subcritical",
        l1,
        1.13137085,
        1e-7,
        agrees=l1 > 0,
    )
    on_the_axis = model.replace(mu1=-5.9, mu3=3, r=0, z=2)
    [pitchfork] = jc.follow(on_the_axis, {"mu1": (-7, -5)}).points("branch-point")
    remark = "The paper's 2aZ holds only if b = mu3 - 2cZ"
    paper.claim(
        "cubic term of the pitchfork at Z = 2, mu = (-6, -2, 3)",
        "4",
        pitchfork.coefficients["c"],
        -6,
        1e-7,
        remark=remark,
    )


def closed_forms(a1: float, b1: float, a2: float, b2: float, **_: float) -> dict[str, float]:
    """The zero-Hopf point and its coefficients. r is the amplitude of y; z is the model's own."""
    w, s = 4 * a1 * b1 + b2 * (b1 + 1) ** 2, b1 + 1
    c10 = -16 * a1 * a2**3 * b1**5 * s**4 / w**4
    return {
        "d1": a1 * (b1 - 1) / (b1 * s),
        "d2": a2 * s**2 / w,
        "g110": 2 * a1 * a2 * b1 * b2 * s**2 / w**2 - a2 * b1 * (b1**2 - 1) / w,
        "g210": -c10 - 2 * a2**2 * b1**3 * s**3 / w**2,
        "g021": -a1 * b1 * (b1 - 1) / (2 * s**2),
        "f111": -32 * a1**3 * a2 * b1**3 * b2 / w**3
        - 8 * a1**2 * a2 * b1**3 * (b1 - 1) / (s * w**2),
        "f300": c10,
    }


TERMS = {
    "g110": "r z in r'",
    "g210": "r z² in r'",
    "g021": "r³ in r'",
    "f111": "r² z in z'",
    "f300": "z³ in z'",
}


def zero_hopf_point() -> jc.Point:
    [invasion] = jc.follow(CHAIN, {"d2": DEATH_RATES["d2"]}).points("branch-point")
    return jc.follow(invasion, DEATH_RATES).points("zero-hopf")[0]


@paper.step
def zero_hopf() -> None:
    """Autodiff against the closed forms, all along the line of zero-Hopf points."""
    line = jc.follow(zero_hopf_point(), {"b1": (1.5, 6), "d1": (0.1, 1.1), "d2": (0.002, 0.04)})
    points = [line.at(b1=b1)[0] for b1 in np.linspace(1.5, 6, paper.size(19, 4))]
    forms = [jc.normal_form(point, r="y", z="z") for point in points]
    b1, misses = np.linspace(1.5, 6, 200), []
    for ax, key in zip(panels("abc;de.", *TERMS.values(), size=(11, 6.4)), TERMS, strict=True):
        ax.plot(
            b1, closed_forms(**{**CHAIN.params, "b1": b1})[key], color="black", label="closed form"
        )
        ax.plot(
            along(points, "b1"), [form[key] for form in forms], "o", color=RED, label="autodiff"
        )
        ax.set(xlabel="b1", ylabel="coefficient")
        ax.legend()
        misses += [
            form[key] / closed_forms(**p.params)[key] - 1
            for p, form in zip(points, forms, strict=True)
        ]
    paper.value(
        "largest relative miss of the five coefficients, b1 from 1.5 to 6",
        np.abs(misses).max(),
        0,
        1e-8,
    )


@paper.step
def zero_hopf_coefficients() -> None:
    point, exact = zero_hopf_point(), closed_forms(**CHAIN.params)
    form, place = jc.normal_form(point, r="y", z="z"), [point.params[name] for name in DEATH_RATES]
    paper.claim(
        "zero-Hopf point (d1, d2), from its formula",
        "(5/6, 2/115)",
        place,
        [exact["d1"], exact["d2"]],
        1e-10,
    )
    paper.claim("z² and r² in z'", "0, 0", [form["f200"], form["f011"]], "0, 0", 1e-10)
    lost = "The text at hand lacks a minus sign; the paper's prose has it negative"
    for key, closed, remark in (
        ("g110", "-39/2645", "Up to the scale of z"),
        ("g210", "-5616/1399205", "Up to the scale of z"),
        ("g021", "-15/16", lost),
        ("f111", "-5805/97336", lost),
        ("f300", "-486/6996025", lost),
    ):
        paper.claim(
            f"{TERMS[key]}, from its formula", closed, form[key], exact[key], 1e-12, remark=remark
        )
    found, truth = [form[key] for key in "abc"], "-240/13, 774/12167, 54/169"
    paper.claim(
        "a, b, c of the unfolding", "b, c > 0", found, truth, 1e-8, agrees=min(found[1:]) > 0
    )


if __name__ == "__main__":
    sys.exit(paper.main(__doc__))
