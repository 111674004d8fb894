"""Letellier and Aziz-Alaoui, "Analysis of the dynamics of a realistic ecological model" (2002)."""

import functools
import sys
from typing import Any

import numpy as np
import xarray as xr
from claims import pairs_once
from gallery import BLUE, GREEN, RED, Paper, along, centres, orbit, panels, regime, relabel

import jaxchain as jc
from jaxchain import series

paper = Paper("letellier-aziz-alaoui")

CHAIN = jc.load("leslie-gower")
BISTABLE, HOMOCLINIC = CHAIN.replace(c0=0.038), CHAIN.replace(a1=1.91742, c0=0.029101)
FAR = {"x": 1.2, "y": 1.2, "z": 1.2}
PX = {"surface": ("x", 0.8), "direction": -1}
PRINTED_WORDS = {
    1.866: """1 10 100 101 1011 10010 10011 10110 10111 20010 20011 100101 101110 101111 200100
        200101""",
    1.93: """1 10 20 21 100 101 200 201 210 211 1011 2110 2111 10110 20100 20110 20111 20200 21010
        21011 21020 21021 21100 21101 21110 21120 21121 21200 21201 100101 200100 200101 201110
        210201 210211 211011 211020 211021 211100 211121""",
}


def on_px(model: jc.Model, over: object = None, **spans: object) -> xr.Dataset:
    return jc.section(model, over=over, **PX, **{"transient": 5000, **spans})


def on_pz(model: jc.Model) -> xr.Dataset:
    return jc.peaks(model, "z", minima=True, transient=5000, time=paper.size(4e5, 4e4), keep=20_000)


def inner(model: jc.Model) -> jc.Point:
    """F4+, the only positive equilibrium."""
    [point] = [point for point in jc.equilibria(model) if point.state.all()]
    return point


@functools.cache
def fold_and_doubling(c0: float) -> list[jc.Point]:
    """Of the period-1 cycle that the tangent bifurcation makes."""
    model = CHAIN.replace(c0=c0, a1={0.03: 1.98, 0.038: 1.7924}[c0], **FAR)
    return jc.follow(jc.cycle(model), {"a1": (model.params["a1"] - 0.02, 2.01)}).points()[:2]


@functools.cache
def homoclinic_orbit() -> jc.Point:
    return jc.connections(inner(HOMOCLINIC), {"c0": (0.028, 0.03)})[0]


@functools.cache
def orbits_to_period_6(a1: float) -> Any:
    return jc.periodic_orbits(CHAIN.replace(a1=a1), max_period=6, **PX)


@paper.step
def figure_1() -> None:
    [ax] = panels("a", "The attractor at a1 = 1.93", size=(7.5, 5.6))
    plane, found = {"ax": ax, "components": ["x", "y"]}, jc.equilibria(CHAIN, negative=True)
    jc.plot(orbit(CHAIN, 5000, 11_000, 60_000), kind="phase", linewidth=0.3, **plane)
    guesses = {"F0": (0, 0, 0), "F1": (1, 0, 0), "F2": (0, 0.2, -0.2), "F3": (0.3, 0.4, 0)}
    guesses |= {"F4+": (0.8, 0.2, 0.1), "F4-": (-0.1, 0.2, -0.4)}
    points = {
        n: min(found, key=lambda p, at=at: abs(p.state - at).max()) for n, at in guesses.items()
    }
    card = {"fc": "white", "ec": "none", "pad": 1}
    for name, point in points.items():
        jc.plot([point], color=RED, label="equilibrium, projected", **plane)
        ax.annotate(name, point.state[:2], (7, 5), textcoords="offset points", color=RED, bbox=card)
    pair = [*points["F4+"].state, *points["F4-"].state]
    truth = "(0.80805853, 0.21477087, 0.08652890), (-0.11893936, 0.21477087, -0.43608796)"
    remark = "Both are real. F4+ is positive, and the paper's figure 12 uses it"
    paper.claim(
        "F4+ and F4- at a1 = 1.93",
        "complex",
        pair,
        truth,
        1e-7,
        agrees=len(found) < 6,
        remark=remark,
    )
    result = jc.regimes(CHAIN, transient=5000, time=3e5)
    paper.claim("regime at a1 = 1.93", "chaos", regime(result), "chaos")
    paper.value(
        "Lyapunov exponents at a1 = 1.93",
        result.exponents,
        "0.0219, 0, -0.4890",
        [7e-4, 7e-4, 2e-3],
    )


@paper.step
def figure_2() -> None:
    [ax] = panels("a", "Crossings of Px, c0 = 0.03", size=(11, 5.6))
    over = {"a1": np.linspace(1.6, 3.6, paper.size(2500, 60))}
    jc.plot(on_px(CHAIN, over, time=paper.size(30_000, 5000)).drop_vars("end_state"), ax)
    relabel(ax, {"no events": "the attractor does not reach Px"})
    [hopf] = jc.follow(inner(CHAIN), {"a1": (1.6, 2)}).points("hopf")
    paper.value("Hopf point of F4+, in a1", hopf.params["a1"], 1.6505253264, 1e-7)
    forward = along(
        jc.cascade(CHAIN.replace(a1=1.7), {"a1": (1.6, 2)}, doublings=3).doublings, "a1"
    )
    paper.value("first doublings, in a1", forward, "1.7771455541, 1.8139721375, 1.8225473482", 1e-7)
    back = along(jc.cascade(CHAIN.replace(a1=5.5), {"a1": (3.5, 6)}, doublings=3).doublings, "a1")[
        ::-1
    ]
    truth, remark = "3.6526004178, 3.8420857884, 5.1917672000", "It lies beyond the diagram's end"
    paper.claim(
        "the reverse cascade, in a1",
        "above 3.02",
        back,
        truth,
        1e-7,
        agrees=min(back) > 3.02,
        remark=remark,
    )


@paper.step
def figure_3() -> None:
    titles = (
        "a1 = 1.866, on Px",
        "a1 = 1.93, on Px",
        "a1 = 1.977403, on Pz",
        "Its lower left corner",
    )
    axes = panels("ab;cd", *titles, size=(9.5, 9))
    for ax, a1 in zip(axes, (1.866, 1.93), strict=False):
        jc.plot(series.return_map(on_px(CHAIN.replace(a1=a1), time=2e5, keep=6000)), ax)
    tangent, corner = series.return_map(on_pz(CHAIN.replace(a1=1.977403))), (0.0249, 0.0265)
    jc.plot(tangent, axes[2])
    jc.plot(tangent, axes[3]).set(xlim=corner, ylim=corner)
    for ax in axes:
        ax.locator_params(nbins=5)
    low, high = 1.8642, 1.8658  # A window of period 3 lies between them.
    maps = [jc.periodic_orbits(CHAIN.replace(a1=a1), max_period=1, **PX) for a1 in (low, high)]
    counts = [len(found.critical_points) + 1 for found in maps]
    found, truth = (
        f"{counts[0]} branches at {low}, {counts[1]} at {high}",
        "2 branches at 1.8642, 3 at 1.8658",
    )
    for what, printed in (
        ("a1 at which the map gains a third branch", "1.86560"),
        ("the same, elsewhere in the paper", "1.85653"),
    ):
        paper.claim(
            what, printed, found, truth, agrees=counts == [2, 3] and low < float(printed) < high
        )


@paper.step
def figure_4() -> None:
    axes = panels("a;b", "Intermittency at a1 = 1.9774", "Its maxima", size=(11, 5.6))
    run = orbit(CHAIN.replace(a1=1.9774), 5000, 19_000, 100_000)
    jc.plot(run, axes[0], components=["z"], linewidth=0.5)
    jc.plot(series.peaks(run, "z"), axes[1], kind="events").set_xlim(axes[0].get_xlim())
    fold = fold_and_doubling(0.03)[0].params["a1"]
    paper.claim("tangent bifurcation, in a1", "1.977403", fold, 1.9774518823, 1e-7)


@paper.step
def figure_5() -> None:
    histogram, law = panels(
        "ab", "Laminar runs at a1 = 1.9774", "Their lengths near the fold", size=(11, 4.8)
    )
    fold, gaps = fold_and_doubling(0.03)[0], np.geomspace(1e-6, 1e-3, paper.size(13, 4))
    over = {"a1": [1.9774, *(fold.params["a1"] - gaps)]}
    found = on_px(CHAIN, over, time=paper.size(8e6, 2e6), keep=500_000)
    runs = series.laminar_lengths(found, "y", centre=0.27285124, width=5e-4)
    jc.plot(runs.isel(a1=0), histogram)
    in_time = histogram.secondary_xaxis(
        "top", (lambda n: n * fold.period, lambda t: t / fold.period)
    )
    in_time.set_xlabel("time")
    law.loglog(gaps, runs.longest[1:], "o", color=BLUE, label="longest run")
    law.loglog(gaps, runs.mean_length[1:], "s", color=RED, label="mean run")
    law.loglog(gaps, 0.483 / np.sqrt(gaps), color="black", linewidth=0.8, label="0.483/√ε")
    law.set(xlabel="ε, the distance in a1 below the fold", ylabel="crossings")
    law.legend()
    remark = "The shape is that of type I. The paper does not say what counts as laminar"
    paper.claim(
        "the histogram's far peak, in time",
        "near 4000",
        runs.longest[0] * fold.period,
        3400,
        110,
        remark=remark,
    )
    paper.value("longest runs at ε = 1e-6 and 1e-3", runs.longest[[1, -1]], "479, 11", 2)


@paper.step
def figure_7() -> None:
    values = 2.1, 2.2, 3.02
    for ax, a1 in zip(
        panels("abc", *(f"a1 = {a1}, on Pz" for a1 in values), size=(13, 4.6)), values, strict=True
    ):
        jc.plot(series.return_map(on_pz(CHAIN.replace(a1=a1))), ax).locator_params(nbins=5)
    found = jc.periodic_orbits(CHAIN.replace(a1=3.02), ("z'", 0), max_period=1, of="z")
    paper.claim("turning points of the map at a1 = 3.02", "1", len(found.critical_points), 1)
    largest = jc.lyapunov(CHAIN, {"a1": [*values, 3.6]}, transient=5000, time=3e5).exponents[:, 0]
    paper.value(
        "largest exponents at a1 = 2.1, 2.2, 3.02, 3.6",
        largest,
        "0.0224, 0.0233, 0.0122, 0.0016",
        7e-4,
    )


@paper.step
def figure_8() -> None:
    [ax] = panels("a", "The fold of period 1, and the doubling from period 4 to 8", size=(7.5, 5.6))
    plane = {"a1": (1.68, 2.02), "c0": (0.029, 0.039)}
    starts = [CHAIN.replace(c0=c0, a1=a1) for c0, a1 in ((0.03, 1.7), (0.032, 1.6), (0.038, 1.55))]
    points = [jc.cascade(start, {"a1": (1.5, 2)}, doublings=3).doublings[-1] for start in starts]
    folds, *doublings = (jc.follow(p, plane) for p in (fold_and_doubling(0.03)[0], *points))
    jc.plot([folds, *doublings], ax).set(xlim=plane["a1"], ylim=plane["c0"])
    relabel(ax, {"bounds a stable state": ""})
    ax.plot(along(points, "a1"), along(points, "c0"), "o", color="black", markersize=4, zorder=5)
    found = along([folds.at(c0=c0)[0] for c0 in (0.032, 0.034, 0.036)], "a1")
    paper.value(
        "the fold at c0 = 0.032, 0.034, 0.036",
        found,
        "1.9079476189, 1.8503477303, 1.8069762829",
        1e-7,
    )
    truth = "1.8225473482, 1.7790997025, 1.7923311963"
    paper.value("the doubling at c0 = 0.03, 0.032, 0.038", along(points, "a1"), truth, 1e-7)
    paper.claim(
        "c0 above which attractors coexist", "about 0.036", coexistence(folds), 0.0355, 5e-4
    )


def coexistence(folds: jc.Branch) -> float:
    """The least c0 at which a run just past the fold does not end on the new cycle."""
    for c0 in np.linspace(0.0345, 0.0365, 9):
        model = CHAIN.replace(c0=c0, a1=folds.at(c0=c0)[0].params["a1"] + 1e-4)
        ends = on_px(model, {"x": centres((0, 1), 8)}, transient=3e5, time=2000)
        if (series.distinct(ends).period != 1).any():
            return c0
    return np.nan


@paper.step
def figure_9() -> None:
    [ax] = panels(
        "a", "Crossings of Px, c0 = 0.038, each run from the end of the last", size=(11, 5.6)
    )
    over = {"a1": np.linspace(1.6, 2.2, paper.size(1200, 40))}
    jc.plot(on_px(BISTABLE, over, time=paper.size(20_000, 3000), carry="a1"), ax).set_ylim(
        0.255, 0.29
    )
    fold, doubling = along(fold_and_doubling(0.038), "a1")
    paper.claim("a1 at which the second attractor appears", "1.7804", fold, 1.7805050687, 1e-7)
    over = {
        "a1": np.linspace(1.891, 1.892, 6),
        "x": centres((0, 1.5), 4),
        "y": centres((0, 1.5), 4),
    }
    crisis = jc.basins(BISTABLE, over).vanishes.max("label").mean()
    paper.claim("a1 at which the first meets its crisis", "1.8915", crisis, 1.89139, 2e-4)
    remark = "The caption says c0 = 0.038, but the value fits the next row"
    paper.claim(
        "a1 at which the second doubles", "2.002", doubling, 1.8662042559, 1e-7, remark=remark
    )
    paper.claim(
        "the same at c0 = 0.03",
        "2.002",
        fold_and_doubling(0.03)[1].params["a1"],
        2.0013108667,
        1e-7,
    )


def coexisting(model: jc.Model, title: str) -> tuple[list[int], list[float]]:
    """The cycles that the paper's two starts reach: their crossings of Px, and their periods."""
    axes, crossings, periods = panels("ab", title, "", size=(11, 5)), [], []
    for start, colour, width in (model, BLUE, 0.8), (model.replace(**FAR), RED, 0.8):
        cycle = jc.cycle(start)
        crossings.append(on_px(cycle.model, transient=1, time=cycle.period).n_events.item())
        periods.append(cycle.period)
        turn = jc.derive(model, cycle.orbit, ["z'"])
        label = f"from x = y = z = {start.state['x']:g}"
        for ax, shown in zip(axes, (["x", "y"], ["z", "z'"]), strict=True):
            jc.plot(
                turn, ax, kind="phase", components=shown, label=label, color=colour, linewidth=width
            )
    return crossings, periods


@paper.step
def figure_10() -> None:
    crossings, periods = coexisting(BISTABLE.replace(a1=1.7924), "c0 = 0.038, a1 = 1.7924")
    remark = "The text has 0.17924, and the caption this value"
    paper.claim("periods that coexist at a1 = 1.7924", "8, 1", crossings, "8, 1", remark=remark)
    paper.value(
        "the two cycles' periods in time, at a1 = 1.7924",
        periods,
        "431.01286885, 70.81287455",
        1e-5,
    )


@paper.step
def figure_11() -> None:
    crossings, periods = coexisting(CHAIN.replace(a1=2.5), "c0 = 0.03, a1 = 2.5")
    starts = jc.pairs(**{name: [0.2, FAR[name]] for name in FAR})
    tops = jc.peaks(CHAIN.replace(a1=2.5), "z", starts, transient=2e4, time=3000, prominence=0.1)
    large, remark = series.distinct(tops).period, "Counted in large peaks of z"
    paper.claim("periods that coexist at a1 = 2.5", "1, 2", large, "1, 2", remark=remark)
    paper.value("the two cycles' crossings of Px, at a1 = 2.5", crossings, "4, 8")
    paper.value(
        "the two cycles' periods in time, at a1 = 2.5", periods, "123.03964146, 250.63808732", 1e-5
    )


@paper.step
def figure_12() -> None:
    phase, returns = panels(
        "ab", "a1 = 1.91742, c0 = 0.029101", "Its return map, on Pz", size=(11, 5.2)
    )
    loop = homoclinic_orbit()
    look = {"ax": phase, "kind": "phase", "components": ["z", "z'"]}
    run = jc.derive(HOMOCLINIC, orbit(HOMOCLINIC, 5000, 10_000, 50_000), ["z'"])
    jc.plot(run, label="attractor", linewidth=0.3, **look)
    label = f"homoclinic orbit, at c0 = {loop.params['c0']:.7f}"
    jc.plot(
        jc.derive(loop.model, loop.orbit, ["z'"]), label=label, color=RED, linewidth=1.2, **look
    )
    jc.plot(series.return_map(on_pz(HOMOCLINIC)), returns)
    paper.claim(
        "c0 of the homoclinic orbit at a1 = 1.917420",
        "0.029101",
        loop.params["c0"],
        0.029080579,
        1e-7,
    )
    values, truth = (
        pairs_once(inner(HOMOCLINIC).eigenvalues),
        "0.0369566246 ± 0.1983837118i, -0.5757842828",
    )
    paper.value("eigenvalues of F4+ in figure 12", values, truth, 1e-7)


@paper.step
def figure_13() -> None:
    axes, saddle = (
        panels("a;b;c", "a1 = 1.91742, c0 = 0.029101", "", "", size=(11, 6.4)),
        inner(HOMOCLINIC),
    )
    run = orbit(HOMOCLINIC, 5000, 8000, 20_000)
    for ax, name, level in zip(axes, "xyz", saddle.state, strict=True):
        jc.plot(run, ax, components=[name], label="orbit", linewidth=0.8).set_xlabel(
            "time" * (name == "z")
        )
        ax.legend(
            [ax.lines[0], ax.axhline(level, color=GREEN, linestyle="--", linewidth=0.8)],
            ["orbit", "F4+"],
        )

    def distance(t: float, state: np.ndarray, p: dict) -> float:
        return ((state - saddle.state) ** 2).sum()

    nearest = (
        jc.averages(HOMOCLINIC, transient=5000, time=1e6, of={"d": distance}).least.item() ** 0.5
    )
    remark = "The orbit lingers at F4+"
    paper.claim(
        "distance from the slow phase to an equilibrium",
        "none is near",
        nearest,
        0,
        1e-3,
        agrees=nearest > 0.01,
        remark=remark,
    )
    printed = "(-0.000011, 0.002946, -0.003570)"
    for x, truth, remark in (
        (0.795345, "(0.047622, 0.000204, -0.003570)", "x may be a slip"),
        (0.863638, printed, "x is fitted to the first"),
    ):
        rates = CHAIN.field(0, np.array([x, 0.160453, 0.073065]), HOMOCLINIC.params)
        paper.claim(
            f"rates at the slow point, with x = {x}", printed, rates, truth, 2e-6, remark=remark
        )


@paper.step
def periodic_orbits() -> None:
    axes, rows = panels("ab", *(f"a1 = {a1}" for a1 in PRINTED_WORDS), size=(11, 6)), []
    counts = {1.866: "1, 1, 2, 1, 2, 3", 1.93: "1, 3, 6, 6, 20, 35"}
    remarks = {1.866: "Not in the attractor: {}", 1.93: "The list is not complete"}
    for ax, (a1, text) in zip(axes, PRINTED_WORDS.items(), strict=True):
        found, printed = orbits_to_period_6(a1), text.split()
        jc.plot(found, ax, kind="return")
        missing = [word for word in printed if word not in found.words]
        remark = remarks[a1].format(", ".join(missing))
        paper.claim(
            f"printed orbits that are found at a1 = {a1}",
            str(len(printed)),
            len(printed) - len(missing),
            {1.866: 10, 1.93: 40}[a1],
            remark=remark,
        )
        paper.value(
            f"orbits of 1 to 6 crossings at a1 = {a1}", [*found.counts.values()], counts[a1]
        )
        for o in found:
            numbers = (
                f"{o.state[1]:.8f}",
                f"{o.state[2]:.8f}",
                f"{o.period:.5f}",
                f"{o.multipliers[0].real:.5g}",
            )
            rows.append((a1, o.word, *numbers, "yes" if o.word in printed else ""))
    header = "a1", "word", "y", "z", "period", "multiplier", "in the paper"
    paper.table("The periodic orbits", header, rows)


if __name__ == "__main__":
    sys.exit(paper.main(__doc__))
