"""The points on curves of cycles in real models, and the ways in which a curve could mislead.

Unless a source is named, the values are from shooting with a fixed-step Runge-Kutta method of order
8 and derivatives to third order. Halving its step moves them by less than 1e-13.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import near, only
from seasons import BRUSSELATOR, JUNCTION, SEASONAL

import jaxchain as jc
from jaxchain._bifurcation.cycles import tracing
from jaxchain._bifurcation.cycles.retracing import without_retracing
from jaxchain._bifurcation.surveys import cycles as cycle_surveys
from jaxchain._numerics.arclength.continuation import StopReason

pytestmark = pytest.mark.slow
MILD = SEASONAL.replace(b0=0.4, eps=0.1)
SEASONS = {"eps": (0, 1.2), "b0": (0.1, 0.6)}
DRIVE = {"f": (0, 0.3), "w": (0.3, 2)}


def has(curve, kind, tolerance=1e-7, **params):
    return any(
        {name: point.params[name] for name in params} == near(params, tolerance)
        for point in curve.points(kind)
    )


def test_the_yearly_cycle_and_the_curves_that_bound_it():
    yearly = jc.cycle(MILD)
    assert yearly.state == near([0.38528576492, 0.23358305498], 1e-9)
    assert yearly.multipliers[0] == near(-0.70976634432 + 0.18374845119j, 1e-8)
    torus = jc.follow(yearly, {"b0": (0.2, 0.6)}).points("torus")[0]
    assert [torus.params["b0"], torus.coefficients["angle"]] == near(
        [0.33389273637, 2.6786880654], 1e-8
    )
    flip = jc.follow(yearly, {"eps": (0, 1)}).points()[0]
    assert flip.params["eps"] == near(0.3055940005, 1e-8)
    curve = jc.follow(flip, SEASONS)
    assert has(curve, "generalized-period-doubling", eps=0.31889681741, b0=0.41195832347)
    assert has(curve, "generalized-period-doubling", eps=1.0933323062, b0=0.21826314019)
    for each in (curve, jc.follow(torus, SEASONS)):
        assert has(each, "resonance-1:2", eps=0.33696275106, b0=0.34014705163)
    degenerate = min(curve.points("generalized-period-doubling"), key=lambda p: p.params["b0"])
    folds = jc.follow(degenerate, SEASONS, kind="cycle-fold")
    assert min(p.params["eps"] for p in folds.at(b0=0.25)) == near(0.058170259668, 1e-8)


def test_the_edges_of_a_junctions_step():
    folds = jc.follow(jc.cycle(JUNCTION), {"i": (0, 2)}).points("cycle-fold")
    assert sorted(p.params["i"] for p in folds) == near([0.61097515794, 1.0037459488], 1e-8)


def test_the_resonances_of_the_forced_brusselator():
    torus = jc.follow(BRUSSELATOR, {"f": (0, 0.2)}).points("torus")[0]
    curve = jc.follow(torus, DRIVE)
    assert has(curve, "resonance-1:4", f=0.11000406588, w=1.6382878339)
    assert has(curve, "resonance-1:3", f=0.080509236142, w=1.2530469931)
    assert has(curve, "resonance-1:2", f=0.058338986934, w=0.97642783095)
    edge = jc.follow(curve.points("resonance-1:4")[0], DRIVE, kind="cycle-fold")
    assert edge[0].n_periods == 4 and edge[0].params["w"] == near(
        1.50015, 1e-4
    )  # The tongue's tip.
    slower = BRUSSELATOR.replace(f=0.012, w=0.45, x=0.3693, y=3.148)
    curve = jc.follow(jc.follow(slower, {"f": (0, 0.02)}).points("torus")[0], DRIVE)
    assert has(curve, "chenciner", f=0.0019665482959, w=0.39857544505)


def test_matconts_adaptive_control():
    # MatCont's manual gives 1.698711 and 0.6782783.
    model = jc.parse(
        "x' = y; y' = z; z' = x^2 - alpha*z - beta*y - x; alpha = 0.8; beta = 1",
        state={"x": -0.337572, "y": 0, "z": 0.460347},
    )
    flip = jc.follow(jc.cycle(model), {"alpha": (0.5, 0.9)}).points("period-doubling")[0]
    curve = jc.follow(flip, {"alpha": (-2, 2), "beta": (0, 2)})
    assert all(has(curve, "resonance-1:2", alpha=0, beta=b) for b in (1.6987106923, 0.67827831506))


def test_the_fold_flip_of_the_extended_lorenz_84_model():
    model = jc.parse(
        "X' = (F - X)/4 - Y^2 - Z^2 - 0.987*U^2; Y' = X*Y - X*Z - Y + 0.2; Z' = X*Y + X*Z - Z\n"
        "U' = 0.987*U*X - 1.04*U + S; F = 1.5; S = 0.0003",
        state={"X": 1.07648, "Y": 0, "Z": -0.0528507, "U": 0.039258},
    )
    flip = jc.follow(jc.cycle(model), {"F": (1.4, 1.9)}).points("period-doubling")[1]
    curve = jc.follow(flip, {"F": (1.4, 2), "S": (-0.001, 0.001)})
    assert has(curve, "fold-flip", 1e-8, F=1.7620532881, S=0.00028059768367)


def test_the_homoclinic_curve_of_a_bogdanov_takens_point():
    model = jc.parse("x' = y; y' = a + b*y + x^2 - x*y; a = -1; b = -2; x(0) = -1; y(0) = 0")
    box = {"a": (-1.5, 0.5), "b": (-2, 1)}
    hopf = jc.follow(jc.follow(model, {"b": (-3, 1)}).points("hopf")[0], box)
    curve = jc.follow(only(hopf.points("bogdanov-takens")), box, kind="homoclinic")
    # SciPy closed the gap between the manifolds.
    found = [only(curve.at(a=a)).params["b"] for a in (-0.25, -1)]
    assert found == near([-0.36454524742, -0.74344426632], 1e-8)


def test_every_branch_of_a_ring_leaves_its_symmetric_point():
    ring = jc.Model(
        lambda t, y, p: p["mu"] * y - y**3 + 0.1 * (jnp.sum(y) - 3 * y),
        dict.fromkeys("abc", 0.0),
        {"mu": -0.5},
    )
    flat = jc.follow(ring, {"mu": (-0.5, 1)})
    states = [
        np.sort(point.state)
        for which in range(6)
        for point in jc.follow(flat.points()[1], flat.bounds, which=which).at(mu=0.34)
    ]
    assert sum(state == near([-0.2, 0, 0.2], 1e-8) for state in states) == 6


def test_the_cycles_of_a_forced_ring_leave_their_symmetric_point():
    def field(t, y, p):  # The ring above, about a common motion.
        x = y - jnp.sin(t)
        return p["mu"] * x - x**3 + 0.1 * (jnp.sum(x) - 3 * x) + jnp.cos(t)

    ring = jc.Model(field, dict.fromkeys("abc", 0.0), {"mu": -0.5})
    flat = jc.follow(ring, {"mu": (-0.5, 0.6)})
    point = flat.points("cycle-branch-point")[1]
    assert point.params["mu"] == near(0.3, 1e-7)
    branches = [jc.follow(point, flat.bounds, which=which) for which in range(3)]
    states = np.array([only(branch.at(mu=0.5)).state for branch in branches])
    assert sorted(abs(states).argmax(axis=1)) == [0, 1, 2]
    rates = 0.2 * states - states**3 + 0.1 * states.sum(axis=1, keepdims=True)
    assert rates == near(0 * states, 1e-8) and np.ptp(states, axis=1).min() > 0.3
    assert all(branch.ends[0].reason == "branch-point" for branch in branches)


def test_a_fold_curve_of_period_3_goes_on():
    def seasonal(t, y, p):  # The forcing is an oscillator, s and c.
        x, z, s, c = y
        eaten, gap, w = 2 * x / (p["b0"] * (1 + p["eps"] * s) + x), 1 - s * s - c * c, 2 * jnp.pi
        return w * (x * (1 - x) - eaten * z), w * z * (eaten - 1), s * gap + w * c, c * gap - w * s

    model = jc.Model(seasonal, {"x": 0.3, "z": 0.2, "s": 0, "c": 1}, {"b0": 0.156, "eps": 0.0625})
    folds = jc.follow(jc.cycle(model), {"b0": (0.08, 0.5)}).points("cycle-fold")
    curves = [jc.follow(fold, {"eps": (0, 0.95), "b0": (0.05, 0.6)}) for fold in folds]
    assert any(p.params["b0"] == near(0.241983, 2e-6) for c in curves for p in c.at(eps=0.4))


def test_a_run_that_goes_back_over_its_cycles_is_cut_and_reported(monkeypatch):
    def there_and_back(run):
        back = [node._replace(tangent=-node.tangent) for node in run.nodes[-2::-1]]
        cut = without_retracing(run._replace(nodes=run.nodes + back))
        assert (len(cut.nodes), cut.stop) == (len(run.nodes), StopReason.RETRACING)
        return cut

    monkeypatch.setattr(tracing, "without_retracing", there_and_back)
    with pytest.warns(jc.JaxchainWarning, match="turned back on itself"):
        jc.follow(MILD.replace(eps=0.15), {"eps": (0, 0.3)})


def test_a_reactors_spike_gets_the_mesh_that_its_multipliers_need():
    reactor = jc.parse(
        "k = D*exp(T); a' = k*(1 - a) - a; b' = k*(1 - a - 0.04*b) - b\n"
        "T' = 17*k*(1 - a + 0.04*b) - 4.4*T; D = 0.5; a(0) = 0.99; b(0) = 0.5; T(0) = 5"
    )
    hopf = jc.follow(reactor.replace(D=0.01, a=0, b=0, T=0), {"D": (0.005, 1)}).points("hopf")[-1]
    branch = jc.follow(hopf, {"D": (0.15, 1)}, kind="cycle")
    assert [end.reason for end in branch.ends] == ["hopf", "bound"]
    assert max(abs(point.multipliers - 1).min() for point in branch) < 1e-4


def test_the_atlas_of_the_seasons(every_figure_renders):
    over = {"eps": np.linspace(0.02, 0.45, 16), "b0": np.linspace(0.22, 0.48, 16)}
    result = jc.atlas(SEASONAL, over)
    curves = jc.branches(result)
    assert {1, 2} <= {*result.n_periods.values.flat}
    assert sum(has(c, "resonance-1:2", eps=0.33696275106) for c in curves) == 2
    folds = [c for c in curves if c.kind == "cycle-fold" and c[0].n_periods == 2]
    assert min(p.params["eps"] for c in folds for p in c.at(b0=0.25)) == near(0.058170259668, 1e-8)
    assert {"R2", "GPD"} <= {text.get_text() for text in jc.plot(result).texts}


# Its cycles have r^2 = 2 +- sqrt(1 - a^2 - b^2): an isola, with no Hopf point.
ISOLA = jc.parse(
    "g = 1 - a^2 - b^2 - (x^2 + y^2 - 2)^2; x' = g*x - 3*y; y' = g*y + 3*x\n"
    "a = 0; b = 0; x(0) = 2; y(0) = 0"
)
ROUND_THE_ISOLA = {"a": np.linspace(-1.3, 1.3, 12), "b": np.linspace(-1.2, 1.2, 12)}


def test_an_atlas_starts_from_the_cycles_on_its_map():
    folds = only(jc.branches(jc.atlas(ISOLA, ROUND_THE_ISOLA, cycles=True)))
    assert [np.hypot(*point.params.values()) for point in folds] == near([1] * len(folds), 1e-8)


def test_an_atlas_says_what_its_cap_left_out(monkeypatch):
    monkeypatch.setattr(cycle_surveys, "_MOST_BRANCHES", 1)
    over = {"b1": np.linspace(2, 2.4, 4), "d2": np.linspace(0.0095, 0.0105, 4)}
    with pytest.warns(jc.JaxchainWarning, match="branches of cycles are followed on a line"):
        jc.atlas(jc.load("hastings-powell"), over, cycles=True)


def test_a_fold_curve_runs_from_a_generalized_hopf_point_to_an_invasion():
    chain = jc.load("hastings-powell").replace(d1=0.6)
    box = {"d1": (0.1, 1.1), "d2": (0.002, 0.024)}
    hopf = jc.follow(jc.follow(chain, {"d2": box["d2"]}).points("hopf")[0], box)
    folds = jc.follow(hopf.points("generalized-hopf")[0], box, kind="cycle-fold")
    again = jc.follow(folds[len(folds) // 2], box)
    assert [end.reason for end in again.ends] == ["hopf", "zero-population"]
    assert again[-1].kind == "cycle-cusp" and again[-1].transverse == near([1], 1e-6)
