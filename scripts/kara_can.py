"""Kara and Can, "Hopf point analysis for ratio-dependent food chain models"."""

import sys

import numpy as np
import xarray as xr
from claims import pairs_once
from gallery import (
    RED,
    Paper,
    along,
    failures_expected,
    orbit,
    panels,
    regime,
    relabel,
    textbook_l1,
)

import jaxchain as jc

paper = Paper("kara-can")

SET_B = jc.load("ratio-dependent")
SET_A = SET_B.replace(c1=5, c2=11, d1=1, d2=2, m1=1.1, m2=1, x=0.5, y=0.05, z=0)
SET_C = jc.load("ratio-dependent-two-level")
HOPF_C1, HOPF_M2 = 44 / 7, 2.006135341758383242584
BOUNDS = {"m2": (1.98, 2.06)}


def portrait(model: jc.Model, end: float, shown: str, title: str) -> tuple[jc.Point, list]:
    """The orbit round its equilibrium, beside each component in time."""
    count, run = len(model.state), orbit(model, 0, end, 6000)
    layout = ";".join("a" + letter for letter in "bcd"[:count])
    axes = panels(layout, title, *[""] * count, solid="a" * (len(shown) == 3), size=(10, 4.8))
    on_its_face = model.replace(z=0) if count > len(shown) else model
    rest = jc.equilibrium(on_its_face)
    jc.plot(run, axes[0], kind="phase", components=[*shown], label="orbit, from the dot")
    jc.plot([rest], axes[0], components=[*shown], color=RED, label="equilibrium")
    for ax, name in zip(axes[1:], model.state, strict=True):
        jc.plot(run, ax, components=[name]).set_xlabel("time" * (ax is axes[-1]))
    if count > len(shown):
        axes[-1].set_yscale("log")
    return rest, axes


def first_period(model: jc.Model) -> float:
    return jc.peaks(model, "x", time=100).times.diff("event")[0].item()


def collapse(model: jc.Model, name: str) -> float:
    return jc.simulate(model, 1000, stop=f"{name} < 1e-6").time_reached.item()


@paper.step
def figure_1() -> None:
    model = SET_A.replace(c1=HOPF_C1, x=0.436, y=0.044, z=1e-8)
    portrait(model, 200, "xy", "Set A at the Hopf point, c1 = 44/7")
    [hopf] = jc.follow(SET_A, {"c1": (5, 6.5)}).points("hopf")
    paper.claim("Hopf point of E0, in c1", "6.2857142857143", hopf.params["c1"], 44 / 7, 1e-10)
    paper.claim("E0 there", "(0.428571, 0.0428571, 0)", hopf.state, "(3/7, 3/70, 0)", 1e-10)
    values = pairs_once(hopf.eigenvalues)
    paper.claim("its eigenvalues", "0 ± 0.197385i, -1", values, "0 ± 0.197385508488i, -1", 1e-9)
    paper.claim("period in figure 1", "31.94", first_period(model), 31.940392, 1e-3)


@paper.step
def figure_2() -> None:
    rest, _ = portrait(SET_A.replace(x=0.545, y=0.054, z=1e-5), 100, "xy", "Set A, c1 = 5")
    paper.claim("E0 at c1 = 5", "(0.545455, 0.0545455, 0)", rest.state, "(6/11, 3/55, 0)", 1e-10)
    pair, truth = pairs_once(rest.eigenvalues)[:2], "-0.111570247934 ± 0.192714443246i"
    paper.claim("its complex pair", "-0.11157 ± 0.192714i", pair, truth, 1e-9)


@paper.step
def figure_3() -> None:
    model = SET_A.replace(c1=6.5, x=0.405, y=0.0405, z=1e-7)
    rest, _ = portrait(model, 140, "xy", "Set A, c1 = 6.5")
    paper.claim("E0 at c1 = 6.5", "(0.409091, 0.0409091, 0)", rest.state, "(9/22, 9/220, 0)", 1e-10)
    pair, truth = pairs_once(rest.eigenvalues)[:2], "0.018595041322 ± 0.191948709511i"
    remark = "A zero is missing; the two-level section has it"
    paper.claim("its complex pair", "0.18595 ± 0.191949i", pair, truth, 1e-9, remark=remark)


@paper.step
def figure_4() -> None:
    """The start is the printed E1, so the loop is as small as its rounding."""
    [hopf] = jc.follow(SET_B.replace(m2=1.5), {"m2": (1.1, 5)}).points("hopf")
    model = hopf.model.replace(x=0.651682, y=0.348318, z=0.350455)
    run = jc.simulate(model, np.linspace(0, 100, 6000), rtol=1e-13)
    run = run.assign(state=1e7 * (run.state - hopf.state))
    run = run.assign_coords(component=[f"({name} - {name}*) / 1e-7" for name in model.state])
    loop, series = panels("ab", "Set B at the Hopf point", "", solid="a", size=(10, 4.8))
    jc.plot(run, loop, kind="phase", label="orbit, from the dot")
    jc.plot(run.isel(component=0), series)

    paper.claim("Hopf point of E1, in m2", "2.0061353417583831", hopf.params["m2"], HOPF_M2, 1e-10)
    truth = "(0.651682058980, 0.348317941020, 0.350454990629)"
    paper.claim("E1 there", "(0.651682, 0.348318, 0.350455)", hopf.state, truth, 1e-9)
    values, truth = pairs_once(hopf.eigenvalues), "0 ± 1.289500871951i, -0.446169901472"
    paper.claim("its eigenvalues", "0 ± 1.2895i, -0.44617", values, truth, 1e-9)
    remark = "It is 2π/ω. The point is subcritical, so no small limit cycle exists there"
    paper.claim("period in figure 4", "4.87", hopf.period, 4.8725716, 1e-5, remark=remark)
    paper.value("l1/ω at E1's Hopf point", textbook_l1(hopf), 0.0596946372, 1e-6)


def interior(rest: jc.Point, state: tuple[str, str], eigenvalues: tuple[str, str]) -> None:
    """Each is printed, and then true."""
    paper.claim(f"E1 at m2 = {rest.params['m2']:g}", state[0], rest.state, state[1], 1e-9)
    values = pairs_once(rest.eigenvalues)
    paper.claim("its eigenvalues", eigenvalues[0], values, eigenvalues[1], 1e-9)


@paper.step
def figure_5() -> None:
    model = SET_B.replace(m2=1.5, x=0.4, y=0.5, z=0.3)
    interior(
        portrait(model, 50, "xyz", "Set B, m2 = 1.5")[0],
        ("(0.466667, 0.533333, 0.266667)", "(7/15, 8/15, 4/15)"),
        ("-0.163679 ± 1.19028i, -0.268198", "-0.163678701421 ± 1.190281755163i, -0.268198152713"),
    )
    truth = "(0.454938014499, 0.572022465839, 0.273252223206)"
    paper.value("figure 5's state at t = 10", jc.simulate(model, 10).state, truth, 1e-7)


@paper.step
def figure_6() -> None:
    model = SET_B.replace(m2=2.3, x=0.72, y=0.28, z=0.36)
    interior(
        portrait(model, 60, "xyz", "Set B, m2 = 2.3")[0],
        ("(0.721739, 0.278261, 0.361739)", "(0.721739130435, 0.278260869565, 0.361739130435)"),
        ("0.0695709 ± 1.24092i, -0.530371", "0.069570945017 ± 1.240917430587i, -0.530370623493"),
    )
    paper.value("time at which y falls to 1e-6 in figure 6", collapse(model, "y"), 83.2, 0.1)


@paper.step
def figure_7() -> None:
    rest, axes = portrait(SET_B, 600, "xyz", "Set B, m2 = 2.007")
    cycle = jc.cycle(SET_B)
    jc.plot(cycle, axes[0], color="black", linewidth=1.6, label="stable cycle")
    interior(
        rest,
        ("(0.651918, 0.348082, 0.350518)", "(0.651918285999, 0.348081714001, 0.350518285999)"),
        ("0.00022607 ± 1.28942i, -0.446435", "0.000226069826 ± 1.289423418776i, -0.446435284346"),
    )
    remark = "It is the large cycle of the diagram, not one born at the Hopf point"
    paper.claim("period in figure 7", "8.37", cycle.period, 8.366160779, 1e-6, remark=remark)
    paper.value(
        "multipliers in figure 7", cycle.multipliers.real, "1, 0.409017928, 0.093453705", 1e-5
    )


@paper.step
def figure_8() -> None:
    model = SET_C.replace(c1=HOPF_C1)
    portrait(model, 200, "xy", "Two levels at the Hopf point, c1 = 44/7")
    paper.claim("period in figure 8", "31.83", first_period(model), 31.833639, 1e-3)
    [hopf] = jc.follow(SET_C, {"c1": (5, 6.5)}).points("hopf")
    nature = {-1: "weak stable focus", 0: "centre", 1: "weak unstable focus"}[
        np.sign(hopf.coefficients["l1"])
    ]
    remark = "l1 is negative, and a centre's is zero"
    paper.claim("C1 at c1 = 44/7", "centre", nature, "weak stable focus", remark=remark)
    paper.value("l1/ω at C1's Hopf point", textbook_l1(hopf), -0.4022914032, 1e-6)


@paper.step
def figure_9() -> None:
    portrait(SET_C.replace(c1=5, x=0.545, y=0.0545), 100, "xy", "Two levels, c1 = 5")
    prey_alone = jc.equilibrium(SET_C.replace(x=1, y=0))
    paper.claim("eigenvalues of C0", "0.1, -1", prey_alone.eigenvalues.real, "0.1, -1", 1e-10)


@paper.step
def figure_10() -> None:
    model = SET_C.replace(c1=6.5, x=0.41, y=0.041)
    portrait(model, 220, "xy", "Two levels, c1 = 6.5")
    paper.value("time at which x falls to 1e-6 in figure 10", collapse(model, "x"), 249.0, 0.1)


@paper.step
def bifurcations() -> None:
    whole, detail = panels("ab", "Three levels, set B", "Its cascade", size=(11, 5.2))
    rests = jc.follow(SET_B, BOUNDS)
    cycles = jc.follow(jc.cycle(rests.points("hopf")[0]), BOUNDS)
    jc.plot([rests, cycles], whole, components=["y"])
    jc.plot(maxima(2.03, 2.06), whole).set(ylabel="y", xlim=BOUNDS["m2"])
    jc.plot(maxima(2.034, 2.047), detail)
    for ax in whole, detail:
        relabel(ax, {"stopped": "both consumers die out"})

    fold, doubling = cycles.points()[:2]
    paper.value("fold of cycles, in m2", fold.params["m2"], 1.988025202, 1e-6)
    paper.value("first period doubling", doubling.params["m2"], 2.035868611, 1e-6)
    periods = [cycle.period for cycle in cycles.at(m2=2)]
    paper.value("periods of the two cycles at m2 = 2", periods, "5.110064595, 7.881080333", 1e-5)


def maxima(low: float, high: float) -> xr.Dataset:
    over = {"m2": np.linspace(low, high, paper.size(1200, 60))}
    start = SET_B.replace(x=0.95, y=0.05, z=0.035)  # On the large cycle.
    return jc.peaks(start, "y", over, transient=2e4, time=3000, prominence=1, stop="y < 1e-12")


@paper.step
def two_level_bifurcations() -> None:
    branch, family = panels("ab", "Two levels, set C", "Its cycles", size=(11, 4.8))
    rests = jc.follow(SET_C, {"c1": (6.28, 6.3)})
    cycles = jc.follow(jc.cycle(rests.points("hopf")[0]), rests.bounds)
    jc.plot([rests, cycles], branch, components=["x"]).locator_params("x", nbins=5)
    jc.plot(cycles, family, kind="phase")
    end = along(cycles.points("heteroclinic"), "c1")
    paper.value("heteroclinic loop of the two-level chain, in c1", end, 6.29680687, 1e-5)
    paper.value("period of its cycle at c1 = 6.29", cycles.at(c1=6.29)[0].period, 34.6150296, 1e-4)


@paper.step
def regimes() -> None:
    wild = jc.regimes(SET_B.replace(m2=2.044), time=1e5)
    paper.value("regime at m2 = 2.044", regime(wild), "chaos")
    paper.value("its Lyapunov exponents", wild.exponents, "0.036, 0, -0.420", 0.005)
    with failures_expected():
        scan = jc.regimes(SET_B, {"m2": np.linspace(1.9, 2.05, paper.size(1000, 50))}, time=2e4)
    tori = int(scan.regime.isin([2, 3]).sum())
    found = f"{tori or 'no'} tori for m2 from 1.9 to 2.05"
    remark = "Not confirmed: the paper gives no settings"
    paper.claim("quasi-periodic motion", "mentioned", found, agrees=tori > 0, remark=remark)


if __name__ == "__main__":
    sys.exit(paper.main(__doc__))
