"""A chain written with arrays gives what the same chain gives with scalar names, in every verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from numpy.testing import assert_allclose, assert_array_equal
from problems import flags, only

import jaxchain as jc

SOURCE = """
import jax.numpy as jnp
import jaxchain as jc

def field(t, y, p):
    N, (a, b) = y["N"], p["F"]
    eaten = a * N[:2] * N[1:] / (1 + b * N[:2])
    own = jnp.append(N[0] * (1 - p["K"] * N[0]), -p["d"] * N[1:])
    return {"N": own - jnp.append(eaten, 0) + jnp.append(0, eaten)}

params = {"F": [[5, 0.1], [2.2, 2]], "d": [0.4, 0.01], "K": 1}
model = jc.Model(field, {"N": [0.8, 0.2, 8]}, params, positive=True)
"""
exec(SOURCE, defined := {})
ARRAYS, SCALARS = defined["model"], jc.load("hastings-powell").replace(b1=2.2)
B1, HOPF = np.array([2, 2.2, 2.25]), 2.113786521
LINEAR = jc.Model(
    lambda t, y, p: {"x": p["A"] @ y["x"]}, {"x": [1.0, 0.5]}, {"A": [[-1, 0.5], [0.2, -2]]}
)
STACK = np.random.default_rng(0).normal(size=(5, 2, 2))
STARTS = np.random.default_rng(1).normal(size=(5, 2))


def solution(A, x, t=1):
    return scipy.linalg.expm(t * np.array(A)) @ x


@given(array_shapes(max_dims=3, max_side=3), st.data())
def test_an_entry_is_read_and_replaced_by_its_name(shape, data):
    index = data.draw(st.tuples(*(st.integers(0, side - 1) for side in shape)))
    name = f"A[{','.join(map(str, index))}]"
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    model = jc.Model(lambda t, y, p: -p["A"].sum() * y, {"x": 1}, {"A": values})
    assert model.params[name] == values[index]
    changed, values[index] = model.replace(**{name: -7}), -7
    assert_array_equal(changed.params["A"], values)
    assert model.params[name] != -7


def test_each_member_has_its_own_matrix_and_start(engine):
    result = jc.simulate(LINEAR, 1, jc.pairs(A=STACK, x=STARTS), engine=engine)
    assert result.component.values.tolist() == ["x[0]", "x[1]"]
    assert_allclose(result.state, [*map(solution, STACK, STARTS)], rtol=1e-7)
    assert_array_equal(result["A"], STACK)


def test_a_stack_is_one_dimension_of_a_grid():
    result = jc.simulate(LINEAR, 1, {"A": STACK, "x[1]": [0, 3]})
    assert result.state.dims == ("A", "x[1]", "component")
    expected = [[solution(A, [1, x]) for x in (0, 3)] for A in STACK]
    assert_allclose(result.state, expected, rtol=1e-7)


@pytest.mark.parametrize("order", [1, -1])
def test_a_varied_entry_replaces_that_of_each_matrix(order):
    result = jc.simulate(LINEAR, 1, dict([("A", STACK), ("A[0,0]", [-3, 0])][::order]))
    expected = [solution(A, [1, 0.5]) for A in STACK * [[0, 1], [1, 1]]]
    assert_allclose(result.state.sel({"A[0,0]": 0}), expected, rtol=1e-7)


def test_a_state_may_mix_numbers_and_arrays_of_any_rank():
    def field(t, y, p):
        return {"M": -y["c"] * y["M"], "c": 0 * y["c"]}

    result = jc.simulate(jc.Model(field, {"M": STACK[0], "c": 2}), 1)
    assert result.component.values.tolist() == ["M[0,0]", "M[0,1]", "M[1,0]", "M[1,1]", "c"]
    assert_allclose(result.state, [*STACK[0].ravel() * np.exp(-2), 2], rtol=1e-7)


def test_a_large_shared_matrix_with_one_entry_varied():
    A = np.random.default_rng(0).normal(size=(40, 40)) / 7 - np.eye(40)
    model = jc.Model(LINEAR.field, {"x": np.ones(40)}, {"A": A})
    result = jc.simulate(model, 1, {"A[3,5]": [0, 2]})
    for found, A[3, 5] in zip(result.state, [0, 2], strict=True):
        assert_allclose(found, solution(A, np.ones(40)), atol=1e-7)
    other = jc.simulate(model.replace(A=A.T), 1)
    assert_allclose(other.state, solution(A.T, np.ones(40)), atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LINEAR.replace(A=np.eye(3)), r"shape \(2, 2\), and was given one of shape \(3, 3"),
        (lambda: LINEAR.replace(A=1), r"given one number.*A\[0,0\]"),
        (lambda: LINEAR.replace(**{"A[2,0]": 1}), r"A\[2,0\].*A\[0,0\] to A\[1,1\]"),
        (lambda: LINEAR.replace(A=[[1, np.nan], [0, 1]]), r"A\[0,1\]"),
        (lambda: LINEAR.replace(A=[[1, 2], [3]]), "A "),
        (lambda: jc.simulate(LINEAR, 1, {"A": [1, 2, 3]}), r"shape \(2, 2\)"),
        (lambda: jc.simulate(LINEAR, 1, jc.pairs(A=np.eye(2))), r"shape \(2, 2\)"),
        (lambda: jc.simulate(ARRAYS, 1, jc.pairs(K=STARTS)), "K"),
        (lambda: jc.flow(LINEAR, 1.0, {"A": np.ones(4)}), r"shape \(2, 2\)"),
        (lambda: jc.follow(ARRAYS, {"d": (0, 1)}), r"d\[0\]"),
        (lambda: jc.peaks(ARRAYS, "N", time=10), r"N\[0\]"),
        (lambda: jc.simulate(jc.Model(lambda t, y, p: y["x"], {"x": [1, 2]}), 1), "dict"),
        (
            lambda: jc.simulate(jc.Model(lambda t, y, p: {"x": y["x"][:1]}, {"x": [1, 2]}), 1),
            r"\(1,\).*\(2,\)",
        ),
    ],
)
def test_a_wrong_shape_is_explained(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
def test_events_and_averages():
    options = {"time": 300, "transient": 100}
    for verb, arguments, names, variable in [
        (jc.peaks, ("N[2]",), ("z",), "value"),
        (jc.section, (("N[0]", 0.8),), (("x", 0.8),), "state"),
        (jc.averages, (), (), "average"),
    ]:
        found = verb(ARRAYS, *arguments, {"F[1,0]": B1}, **options)
        expected = verb(SCALARS, *names, {"b1": B1}, **options)
        assert np.isfinite(expected[variable]).any()
        assert_allclose(found[variable], expected[variable], rtol=1e-6)


def test_text_and_functions_of_the_state():
    run = jc.simulate(ARRAYS, [1, 5, 500], {"d[1]": [0.01, 0.02]}, stop="N[2] < 7.2")
    twin = jc.simulate(SCALARS, [1, 5, 500], {"d2": [0.01, 0.02]}, stop="z < 7.2")
    assert flags(run.status) == ["ok", "stopped"]
    assert_allclose(run.stop_time, twin.stop_time, rtol=1e-7)
    total = jc.derive(ARRAYS, run, lambda t, y, p: y["N"].sum() * p["d"][1])
    assert_allclose(total.state[..., -1], twin.state.sum("component", skipna=False) * twin.d2, 1e-7)


def test_regimes_and_their_map():
    found = jc.regimes(ARRAYS, {"F[1,0]": B1[:2], "d[1]": [0.01, 0.1]})
    assert flags(found.regime) == [["steady", "cycle"], ["cycle", "cycle"]]
    assert found.present.sel(component="N[2]").values.tolist() == [[True, False]] * 2
    assert found.period[1, 0].item() == pytest.approx(57.792303, rel=1e-5)
    assert jc.plot(found).get_xlabel() == "F[1,0]"


def test_continuation_in_one_entry(tmp_path):
    hopf = only(jc.follow(ARRAYS, {"F[1,0]": (2, 3.2)}).points())
    assert hopf.params["F[1,0]"] == hopf.params["F"][1, 0] == pytest.approx(HOPF, abs=1e-8)
    jc.save(hopf, tmp_path / "hopf.nc")
    again = jc.open(tmp_path / "hopf.nc", model=ARRAYS)
    assert_array_equal(again.params["F"], hopf.params["F"])
    curve = jc.follow(again, {"F[1,0]": (2, 3.2), "d[1]": (0.009, 0.011)})
    b1, d2 = (curve.to_dataset().params.sel(parameter=n).values[3] for n in ("F[1,0]", "d[1]"))
    leading = jc.equilibrium(SCALARS.replace(b1=b1, d2=d2)).eigenvalues[0]
    assert abs(leading.real) < 1e-9 < abs(leading.imag)
    assert jc.plot(curve).get_ylabel() == "d[1]"


@pytest.mark.slow
def test_the_other_verbs_of_bifurcations():
    assert len(jc.equilibria(ARRAYS)) == len(jc.equilibria(SCALARS))
    found, expected = jc.stability(ARRAYS, {"F[1,0]": B1}), jc.stability(SCALARS, {"b1": B1})
    assert_allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-8)
    hopf = only(jc.locate(ARRAYS, "hopf", {"F[1,0]": (2, 3.2)}, starts=4))
    assert hopf.params["F[1,0]"] == pytest.approx(HOPF, abs=1e-8)
    twin = only(jc.follow(SCALARS, {"b1": (2, 3.2)}).points())
    assert jc.normal_form(hopf) == pytest.approx(jc.normal_form(twin), rel=1e-6)
    cycle = jc.cycle(ARRAYS)
    assert cycle.period == pytest.approx(57.792303, abs=1e-6)
    doubling, twin = (
        jc.follow(start, {name: (2.15, 2.35)}).points("period-doubling")[0].params[name]
        for start, name in [(cycle, "F[1,0]"), (jc.cycle(SCALARS), "b1")]
    )
    assert doubling == pytest.approx(twin, abs=1e-8)
    atlas = jc.atlas(ARRAYS, {"F[1,0]": B1, "d[1]": [0.009, 0.01, 0.011]})
    assert "hopf" in [branch.kind for branch in jc.branches(atlas)]
    assert jc.plot(atlas).get_xlabel() == "F[1,0]"
    slopes = [
        jax.grad(lambda x, m=m, n=n: jc.differentiable.cycle(m, {n: x}).period)(value)
        for m, n, value in [(ARRAYS, "d", ARRAYS.params["d"]), (SCALARS, "d2", 0.01)]
    ]
    assert slopes[0][1] == pytest.approx(float(slopes[1]), rel=1e-6)


@pytest.mark.slow
def test_basins_of_starting_vectors():
    rivals = jc.models.lotka_volterra([[-1, -2], [-2, -1]])
    starts = np.random.default_rng(0).uniform(0.1, 1, (20, 2))
    result = jc.basins(rivals, jc.pairs(N=starts))
    winners = result.present.sel(label=result.attractor).argmax("component")
    assert_array_equal(winners, starts.argmax(axis=1))
    assert result.present.sel(label=[0, 1]).sum("component").values.tolist() == [1, 1]


def test_gradients_by_a_whole_array():
    A, x = jnp.array(LINEAR.params["A"]), jnp.array(LINEAR.state["x"])
    found = jax.grad(lambda v: jc.flow(LINEAR, 1.0, v)[0])({"A": A, "x": x})
    expected = jax.grad(lambda A, x: (jax.scipy.linalg.expm(A) @ x)[0], (0, 1))(A, x)
    assert_allclose(found["A"], expected[0], rtol=1e-6)
    assert_allclose(found["x"], expected[1], rtol=1e-6)

    community = jc.models.lotka_volterra(A)
    slope = jax.jacobian(lambda r: jc.differentiable.equilibrium(community, {"r": r}).state)
    assert_allclose(slope(jnp.ones(2)), -np.linalg.inv(A), rtol=1e-9)


@pytest.mark.slow
def test_a_whole_matrix_is_fitted_and_steered():
    A, times = np.array([[-0.3, 1], [-2, -0.1]]), np.linspace(0, 5, 30)
    series = np.array([solution(A, [1, 2], t) for t in times])
    data = {"time": times, "x[0]": series[:, 0], "x[1]": series[:, 1]}
    found = jc.fit(LINEAR, data, {"A": (-3, 3)}, starts=8)
    assert_allclose(found.params["A"], A, atol=1e-6)
    assert_allclose(found.state["x"], [1, 2], atol=1e-6)
    jc.plot(found)

    best = jc.steer(LINEAR, lambda v: jnp.sum((jc.flow(LINEAR, 1.0, v) - 1) ** 2), {"x": (-9, 9)})
    assert_allclose(solution(LINEAR.params["A"], best.params["x"]), 1, atol=1e-6)


@pytest.mark.parametrize("over", [jc.pairs(A=STACK, x=STARTS), {"A": STACK, "x[0]": [1, 2]}])
def test_files_and_stores_keep_the_arrays(tmp_path, over):
    result = jc.simulate(LINEAR, 1, over)
    jc.save(result, tmp_path / "a.nc")
    xr.testing.assert_equal(jc.open(tmp_path / "a.nc"), result)
    for _ in range(2):
        xr.testing.assert_equal(jc.simulate(LINEAR, 1, over, store=tmp_path / "a.zarr"), result)
    with pytest.raises(jc.InputError, match="another run"):
        jc.simulate(LINEAR, 1, {"A": 2 * STACK, "x[0]": [1, 2]}, store=tmp_path / "a.zarr")
    jc.save(result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv", comment="#")
    assert_allclose(np.unique(table["A[0,1]"]), np.sort(STACK[:, 0, 1]))
    assert_allclose(table["x[1]"], result.state.sel(component="x[1]").values.ravel())


def test_entries_go_by_name_at_the_command_line(command, tmp_path):
    (tmp_path / "chain.py").write_text(SOURCE)
    (tmp_path / "members.csv").write_text('"F[1,0]",N[2]\n2,8\n2.5,9\n')
    expected = jc.simulate(SCALARS.replace(d1=0.3, a2=0.2), 5, jc.pairs(b1=[2, 2.5], z=[8, 9]))
    start = "simulate chain.py -t 5 --set d=0.3,0.01 --set F[0,1]=0.2"
    assert command(f"{start} --members members.csv --out a.nc --plot a.png")[0] == 0
    assert_allclose(jc.open("a.nc").state, expected.state, rtol=1e-7)
    assert command(f"{start} --vary F[1,0]=2,2.5 --out b.nc")[0] == 0
    assert_allclose(jc.open("b.nc").state[0], expected.state[0], rtol=1e-7)
    code, out, _ = command("follow chain.py --vary F[1,0]=2:3.2")
    assert code == 0 and "2.11378" in out
    code, _, err = command("simulate chain.py -t 5 --set d=1,2,3")
    assert code and "shape (2,)" in err and "Traceback" not in err
