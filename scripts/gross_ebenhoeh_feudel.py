"""Gross, Ebenhöh and Feudel, "Long food chains are in general chaotic", Oikos 109 (2005)."""

import functools
import sys

import numpy as np
import xarray as xr
from gallery import Paper, along, centres, failures_expected, is_in, panels, regime, relabel
from matplotlib.colors import LogNorm
from matplotlib.patches import Rectangle

import jaxchain as jc

paper = Paper("gross-ebenhoeh-feudel")

CHAIN, LEVELS = jc.load("four-level-chain"), (3, 4, 5, 6)
GAMMA = {"gamma": (0.02, 1)}
WHOLE = {"p": (1, 2), "gamma": (0.5, 0.7)}
CLOSE = {"p": (1.68, 1.86), "gamma": (0.6226, 0.6274)}
CLOSEST = {"p": (1.742, 1.762), "gamma": (0.6237, 0.6247)}

WORDS = {"Hopf": "Hopf 1", "branch point": "det J = 0", "Bogdanov-Takens": "Takens-Bogdanov"}


@functools.cache
def general(levels: int) -> jc.Model:
    return jc.load(f"n-level-chain:{levels}").replace(X1=1)


def in_gamma(levels: int, kind: str, **params: float) -> list[jc.Point]:
    return jc.follow(general(levels).replace(**params), GAMMA).points(kind)


@functools.cache
def surfaces(levels: int, *, slices: int) -> xr.Dataset:
    return jc.surfaces(general(levels), {"r": (0, 1), "p": (1, 2), "gamma": (0, 1)}, slices=slices)


def double_hopf_lines(found: xr.Dataset) -> list[jc.Branch]:
    return [line for line in jc.branches(found) if line.kind == "double-hopf"]


@paper.step
def figure_1() -> None:
    axes = panels("ab;cd", *(f"{n} levels" for n in LEVELS), solid="abcd", size=(11, 10.5))
    lines, counts = [], []
    for ax, levels in zip(axes, LEVELS, strict=True):
        found = surfaces(levels, slices=paper.size(20, 3))
        jc.plot(found, ax).view_init(elev=14, azim=-125)
        relabel(ax, WORDS)
        is_hopf = found.curve_found_on[found.triangles[:, 0]] == "hopf"
        counts.append(len(np.unique(found.surface[is_hopf.values])))
        lines.append(double_hopf_lines(found))
    paper.claim("Hopf surfaces, 3 to 6 levels", "1, 2, 2, 3", counts, "1, 2, 2, 3")
    paper.claim("double-Hopf lines, 3 to 6 levels", "0, 1, 1, 3", [*map(len, lines)], "0, 1, 1, 3")
    ends = [
        r for some in lines for r in sorted(along([p for line in some for p in line.at(p=2)], "r"))
    ]
    truth = "0.2557977791; 0.5950638164; 0.1848513485, 0.4058501724, 0.7359008330"
    paper.claim(
        "r of those lines at p = 2", "they reach high p", ends, truth, 1e-8, agrees=len(ends) == 5
    )


@paper.step
def stability() -> None:
    grid = {"r": np.linspace(0.1, 1, paper.size(10, 2)), "p": np.linspace(1, 2, paper.size(11, 2))}
    grid["gamma"] = centres((0, 1.5), paper.size(150, 30))
    stable = [jc.stability(general(n), grid).stable.astype(int) for n in LEVELS]
    rises_once = all((s.diff("gamma") >= 0).all() and s[..., -1].all() for s in stable)
    where = "above all surfaces" if rises_once else "elsewhere too"
    paper.claim(
        "where the steady state is stable", "above all surfaces", where, "above all surfaces"
    )
    highest = [
        [in_gamma(n, "hopf", r=0.5, p=p)[-1].params["gamma"] for p in (2, 1)] for n in LEVELS
    ]
    falls, truth = np.diff(highest), "0.0396, 0.0212, 0.0300, 0.0109"
    paper.claim(
        "fall of the critical gamma from p = 1 to 2, at r = 0.5",
        "it falls",
        falls,
        truth,
        1e-4,
        agrees=falls.min() > 0,
    )

    grid = {"gamma": np.linspace(0.64, 0.65, 101), "r": np.linspace(0.33, 0.37, 41)}
    best = jc.stability(general(4).replace(p=1.5), grid).stable.sum("gamma").idxmax("r").item()
    [corner] = jc.follow(in_gamma(4, "hopf", p=1.5)[-1], {"r": (0.1, 1), **GAMMA}).points(
        "double-hopf"
    )
    paper.claim(
        "the most stable r, 4 levels, p = 1.5",
        "the double-Hopf point's",
        best,
        0.3463135183,
        0.002,
        agrees=abs(best - corner.params["r"]) < 0.002,
    )


@paper.step
def zero_eigenvalues() -> None:
    zeros = [in_gamma(n, "branch-point", r=0.3, p=1.1) for n in LEVELS]
    counts = [*map(len, zeros)]
    paper.claim(
        "zeros of det J in gamma at p = 1.1, 3 to 6 levels",
        "it folds back for odd N",
        counts,
        "2, 1, 2, 1",
        agrees=counts == [2, 1, 2, 1],
    )
    curves = [jc.follow(points[0], {"p": (0.8, 4), **GAMMA}) for points in zeros]
    p3, p4, p5, p6 = found = [curve.points("zero-hopf")[0].params["p"] for curve in curves]
    truth = "0.8651809939, 3.6419775135, 1.2076165544, 2.0776228894"
    paper.claim(
        "p of the first zero-Hopf point at r = 0.3",
        "high for even N, low for odd",
        found,
        truth,
        1e-8,
        agrees=min(p4, p6) > max(p3, p5),
    )
    odd = sum(len(curve.points("bogdanov-takens")) for curve in curves[::2])
    remark = "Not confirmed; only r = 0.3 and p from 0.8 to 4 are searched"
    paper.claim(
        "Takens-Bogdanov points for odd N",
        "at low p",
        f"{odd} found",
        "0 found",
        agrees=odd > 0,
        remark=remark,
    )
    line = jc.follow(curves[0].points("zero-hopf")[0], {"r": (5e-4, 1), "p": (0.5, 4), **GAMMA})
    [end] = line.at(r=0.001)
    place, truth = (
        [end.params[name] for name in ("r", "p", "gamma")],
        "(0.001, 0.9995002499, 0.5004995010)",
    )
    paper.claim(
        "(r, p, gamma) where the surfaces of 3 levels meet",
        "(0, 1, 0.5)",
        place,
        truth,
        1e-8,
        remark="It is the limit as r falls",
    )


@paper.step
def figure_2() -> None:
    [ax] = panels("a", "4 levels, p = 1.9", solid="a", size=(8, 7))
    box = {"b": (0, 1), "r": (0, 1), "gamma": (0.4, 0.9)}
    found = jc.surfaces(general(4).replace(p=1.9), box, slices=paper.size(20, 3))
    jc.plot(found, ax).view_init(elev=20, azim=-25)
    relabel(ax, WORDS)
    [line] = double_hopf_lines(found)
    r, truth = (
        along([line.at(b=b)[0] for b in (1, 0.6, 0.2)], "r"),
        "0.2698511316, 0.2374360476, 0.1062317001",
    )
    paper.claim(
        "r of the double-Hopf line at b = 1, 0.6, 0.2",
        "it falls with b",
        r,
        truth,
        1e-8,
        agrees=r[0] > r[1] > r[2],
    )


def double_hopf() -> jc.Point:
    hopf = jc.follow(CHAIN.replace(X1=1), {"gamma": WHOLE["gamma"]}).points("hopf")[-1]
    return jc.follow(hopf, WHOLE).points("double-hopf")[0]


@paper.step
def the_specific_chain() -> None:
    point = double_hopf()
    place = [point.params["p"], point.params["gamma"], *point.frequencies]
    truth = "1.7175111137, 0.6263505035; 0.4362435285, 0.03181648307"
    paper.value("double-Hopf point at r = 0.3: p, gamma; frequencies", place, truth, 1e-8)
    line = jc.follow(point, {"r": (0.15, 0.5), "p": (1, 3), **GAMMA})
    p, truth = (
        along([line.at(r=r)[0] for r in (0.4, 0.3, 0.2)], "p"),
        "1.3119287569, 1.7175111137, 2.5377433721",
    )
    paper.claim(
        "p of the double-Hopf point at r = 0.4, 0.3, 0.2",
        "it rises as r falls",
        p,
        truth,
        1e-8,
        agrees=p[0] < p[1] < p[2],
    )
    own, same = (
        jc.equilibrium(m.replace(X1=1, gamma=0.6)).eigenvalues for m in (CHAIN, general(4))
    )
    miss = abs(own - same).max()
    paper.claim("the specific chain's eigenvalues less the general one's", "0", miss, 0, 1e-12)


def mapped(window: dict, cells: tuple[int, int], **spans: float) -> xr.Dataset:
    over = {name: centres(window[name], count) for name, count in zip(window, cells, strict=True)}
    with failures_expected():
        return jc.atlas(CHAIN, over, **spans)


def frame(ax: object, window: dict) -> None:
    (left, right), (low, high) = window.values()
    ax.add_patch(
        Rectangle((left, low), right - left, high - low, fill=False, ec="white", lw=1, zorder=3)
    )


def report_long_runs(where: str, found: xr.Dataset) -> None:
    """Of the cells whose run did not fail."""
    sound = found.status == 0
    undecided = sound & is_in(found, "undecided")
    at_first = undecided | (found.time_measured > found.attrs["time"])
    counts = f"{at_first.sum().item()} and {undecided.sum().item()} of {sound.sum().item()}"
    paper.value(f"{where}: undecided cells after the first run and the last", counts)


@paper.step
def figure_3() -> None:
    [ax] = panels("a", "The four-level chain, r = 0.3", size=(9, 8))
    found = mapped(
        WHOLE,
        paper.size((128, 128), (5, 5)),
        transient=paper.size(5e4, 5e3),
        time=paper.size(1e5, 1e4),
        patience=paper.size(16, 1),
    )
    frame(jc.plot(found, ax), CLOSE)
    curves = [c for c in jc.branches(found) if c.kind == "hopf" and np.allclose(c[0].state, 1)]
    crossings = {round(p.params["p"], 6) for curve in curves for p in curve.points("double-hopf")}
    counts = [len(curves), len(crossings)]
    paper.claim("Hopf curves of the steady state at 1, and their crossings", "2, 1", counts, "2, 1")
    if not paper.quick:
        shares = [
            100 * is_in(found, name).mean().item()
            for name in ("steady", "cycle", "torus2", "chaos")
        ]
        paper.value(
            "steady, cycle, 2-torus and chaos, in % of the map", shares, "19.5, 47.8, 2.9, 28.0", 3
        )
        chaos = found.where(is_in(found, "chaos"))
        each = 100 / is_in(found, "chaos").sum()
        above, clear = (chaos.exponents.sel(order=2) > 1e-4).sum(), (chaos.n_positive > 1).sum()
        paper.value("% of the chaos with λ2 above 1e-4", each * above, 100 * 134 / 470, 3)
        paper.value("% of the chaos with λ2 clearly positive, as marked", each * clear)
        report_long_runs("the whole map", found)


@paper.step
def exponents() -> None:
    for p, gamma, name, truth, within in (
        (1.8, 0.68, "steady", "-0.005797417, -0.005797417, -0.032602583, -0.032602583", 1e-8),
        (1.2, 0.68, "cycle", "0, -0.006671203, -0.043868378, -0.043868378", 2e-4),
        (1.3, 0.535, "torus2", "0, 0, -0.006104, -0.453486", [2e-4, 2e-4, 2e-4, 1e-3]),
        (1.9, 0.615, "chaos", "0.00292, 0, -0.00535, -0.0484", [3e-4, 3e-4, 3e-4, 1e-3]),
        (1.3, 0.59, "chaos", "0.0095, 0.0032, 0, -0.269", [5e-4, 5e-4, 5e-4, 4e-3]),
    ):
        found = jc.regimes(CHAIN.replace(p=p, gamma=gamma), time=1e6 if name == "chaos" else 1e5)
        if p == 1.9:
            paper.claim("regime at high p: p = 1.9, gamma = 0.615", "chaos", regime(found), name)
        else:
            paper.value(f"regime at p = {p}, gamma = {gamma}", regime(found), name)
        paper.value(f"exponents at p = {p}, gamma = {gamma}", found.exponents, truth, within)


@paper.step
def double_hopf_close_up() -> None:
    regimes, spans = panels(
        "a;b", "Regimes beside the double-Hopf point", "The run that each cell needed", size=(9, 11)
    )
    found = mapped(
        CLOSE,
        paper.size((80, 56), (5, 4)),
        transient=paper.size(1e5, 1e4),
        time=paper.size(1e5, 2e4),
        patience=paper.size(64, 2),
        rtol=1e-7,
    )
    tori = [jc.follow(double_hopf(), CLOSE, kind="torus", which=which) for which in (0, 1)]
    frame(jc.plot(tori, jc.plot(found, regimes)), CLOSEST)
    needed = found.time_measured.clip(min=found.attrs["time"]).T
    needed.plot(ax=spans, norm=LogNorm(), cmap="magma_r", cbar_kwargs={"label": "time measured"})
    if not paper.quick:
        report_long_runs("the close-up", found)


@paper.step
def search_for_3_tori() -> None:
    regimes, third = panels("ab", "Regimes", "The third exponent of its 2-tori", size=(12, 5.4))
    spans = {
        "transient": paper.size(4e5, 1e4),
        "time": paper.size(4e5, 2e4),
        "patience": paper.size(16, 1),
    }
    found = mapped(CLOSEST, paper.size((24, 16), (4, 3)), rtol=1e-8, **spans)
    jc.plot(found, regimes, kind="regimes").locator_params("x", nbins=4)
    pull = -found.exponents.sel(order=3, drop=True).where(is_in(found, "torus2")).T
    pull.plot(ax=third, norm=LogNorm(1e-6, 1e-3), cbar_kwargs={"label": "-λ3"})
    third.locator_params("x", nbins=4)
    if not paper.quick:
        report_long_runs("the search", found)
        count, remark = is_in(found, "torus3").sum().item(), "Not confirmed, with r inferred"
        cells = f"{count} of {found.regime.size} cells"
        paper.claim(
            "3-tori beside the double-Hopf point",
            "a region",
            cells,
            agrees=count > 1,
            remark=remark,
        )


if __name__ == "__main__":
    sys.exit(paper.main(__doc__))
