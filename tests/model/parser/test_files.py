"""Models in XPPAUT's format and as plain equations, against closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import near, only
from scipy.integrate import solve_ivp

import jaxchain as jc

# A state called p, a parameter called lambda, a function used before it is defined, mixed case.
CELL = """# Grüße from a cell\r
" a note to the reader\r
dP/dT = Hill(n, K) - lambda*p   # synthesis less decay
n' = (drive - N)/ \\
     tau
D'=-d**2
drive = if(p>0.2)then(gamma)else(gamma/2) + 0*heav(t-1)
hill(u,k)=u^2/(k^2+u^2)
param lambda = 0.5, gamma=2 K=.7
p tau=1.5e0
number scale=10
!rate=1/tau
init p=0.3, N = 1
d(0)=2
aux Flux=scale*lambda*P
aux rate=rate
@total=4, dt=.01, meth=cvode, xp=t
set slow {tau=100}
d
whatever follows is not read
"""


@pytest.fixture
def ode(tmp_path):
    def load(text, encoding="utf-8", name="mine.ode"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return jc.load(tmp_path / name)

    return load


def rhs(model, t=0.0):
    values = model.field(t, np.array([*model.state.values()]), model.params)
    return [float(value) for value in values]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
def test_the_habits_of_real_files(ode, encoding):
    model = ode(CELL, encoding)
    assert model.state == {"P": 0.3, "n": 1, "D": 2} and model.time == 4
    assert model.params == {"lambda": 0.5, "gamma": 2, "K": 0.7, "tau": 1.5}
    assert rhs(model) == near([1 / 1.49 - 0.15, 1 / 1.5, -4], 1e-15)


def test_a_file_runs_for_its_total_and_gives_its_aux(ode):
    def field(t, y, tau):
        return y[1] ** 2 / (0.49 + y[1] ** 2) - 0.5 * y[0], (2 - y[1]) / tau, -(y[2] ** 2)

    result = jc.simulate(ode(CELL), over={"tau": [1, 2]})
    for tau in (1, 2):
        end = solve_ivp(field, (0, 4), [0.3, 1, 2], args=[tau], rtol=1e-12, atol=1e-12).y[:, -1]
        assert_allclose(result.state.sel(tau=tau), end, rtol=1e-8)
        assert_allclose(result.aux.sel(tau=tau), [5 * end[0], 1 / tau], rtol=1e-8)


def test_an_aux_quantity_serves_as_a_component():
    model = jc.parse("x' = v; v' = -x; aux power = 3*x*v; x(0) = 1; v(0) = 0; @ total=7")
    assert jc.peaks(model, "power").value.dropna("event").values == near([1.5, 1.5], 1e-8)
    orbit = jc.simulate(model, np.linspace(0, 7, 50))
    line = only(jc.plot(orbit, components=["power"]).get_lines())
    assert_allclose(line.get_ydata(), -1.5 * np.sin(2 * orbit.time), atol=1e-8)


def test_a_brief_pulse_is_not_stepped_over(ode):
    model = ode("x'=heav(t-501)*heav(501.2-t)\n@ total=1000")
    assert jc.simulate(model).state.item() == near(0.2, 1e-7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u[1..3]'=[j]*10+u[j-1]\nu0=7\ninit u[1..3]=[j]", [17, 21, 32]),
        ("%[1..2]\na[j]'=b[j]\nb[j]=[j]^2\n%", [1, 4]),
        ("g[0..2]=[j]+1\nx'=g[2]", [3]),
        ("a'=sum(0,1)of(shift(b,i')*(i'+1))\nb'=0\nc'=0\ni b=3,c=5", [13, 0, 0]),
        ("f(t)=t+3\nx'=f\ny'=f(4)", [3, 7]),
        ("f(x,y)=x-y\nx'=f(y,x)\ny'=0\nx(0)=1\ny(0)=5", [4, 0]),
        ("a'=mod(-1,3)\nb'=heav(0)\nc'=flr(-.5)\nd'=log(exp(2))", [2, 1, -1, 2]),
        ("a'=atan2(1,0)/pi\nb'=-2^2\nc'=not(a)+sign(a)\nd'=(a<1)&(b>=0)", [0.5, -4, 1, 1]),
        ("x'=1\ninit x=1\ninit x=2\nb x-x'\nonly x", [1]),
    ],
)
def test_xppauts_grammar(ode, text, expected):
    assert rhs(ode(text)) == near(expected, 1e-14)


@pytest.mark.parametrize(
    ("text", "in_xppaut", "usual"), [("2^3^2", 64, 512), ("1+2<4", 2, 1), ("1|0*0+1", 2, 1)]
)
def test_where_xppaut_groups_differently_it_is_followed_aloud(ode, text, in_xppaut, usual):
    with pytest.warns(jc.JaxchainWarning, match="line 1.*Add parentheses"):
        assert rhs(ode(f"x'={text}")) == [in_xppaut]
    assert rhs(jc.parse(f"x'={text}", {"x": 0})) == [usual]


def test_a_value_that_xppaut_would_cut_short_warns(ode):
    with pytest.warns(jc.JaxchainWarning, match="XPPAUT would read it as 8"):
        assert ode("x'=b\npar b=8/3").params == {"b": 8 / 3}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y'=delay(x,1)", "a delay"),
        ("wiener w", "noise"),
        ("y'=normal(0,1)", "noise"),
        ("markov z 2", "markov"),
        ("y(t+1)=y/2", "a map"),
        ("@ meth=discrete", "a map"),
        ("table w w.tab", "a table"),
        ("global 1 x-1 {x=0}", "a global flag"),
        ("u(t)=int{exp(-t)#u}", "Volterra"),
        ("0=x+y", "algebraic"),
        ("export {x} {y}", "compiled code"),
        ("#include other.ode", "not included"),
        ("y'=k*y", "k is not defined"),
        ("y'=2y", "For a product"),
        ("y'=(1+y", "ends too soon"),
        ("y'=sine(y)", "Did you mean 'sin'"),
        ("y'=max(y)", "takes 2 arguments"),
        ("X'=1", "defined already, on line 2. XPPAUT's names ignore case"),
        ("a=a+1", "needs itself"),
        ("f(u)=f(u)", "needs itself"),
        ("init z=1", "has no equation"),
        ("par t=1", "its own meaning"),
        ("par a=1,5", "'5' is not a name"),
        ("@ total=long", "must be a number"),
        ("y''=-y", "Only first derivatives"),
        ("y'=__import__('os').getcwd()", "Did not expect"),
    ],
)
def test_a_refusal_names_its_cause_and_its_line(ode, line, message):
    with pytest.raises(jc.InputError, match=rf"mine\.ode, line 3, .*{message}"):
        ode(f"# first\nx'=-x\n{line}\ndone\n")


def test_plain_equations_serve_every_verb():
    model = jc.parse(
        ["eaten = N*P/(1 + N)", "dN/dt = N*(1 - N/K) - eaten", "P' = eaten - d*P", "d = 1/2"],
        state={"N": 1, "P": 1},
        params={"K": 2},
        positive=True,
    )
    assert only(jc.follow(model, {"K": (2, 6)}).points("hopf")).params["K"] == near(3, 1e-9)


def test_plain_equations_mind_case_and_assume_no_start():
    assert rhs(jc.parse("x' = k - K; k = 1; K = 3; x(0) = 0")) == [-2]
    for text, message in ("x' = -x", "no initial value"), ("x' = X; x(0) = 1", "Did you mean x"):
        with pytest.raises(jc.InputError, match=message):
            jc.parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x' = 0 < x < 1", "Comparisons cannot be chained"),
        ("f(u) = u; x' = f", "f is a function"),
        ("x' = i'", "index of sum"),
    ],
)
def test_a_refusal_of_plain_equations_names_its_cause(text, message):
    with pytest.raises(jc.InputError, match=message):
        jc.parse(text, {"x": 0})


def test_a_long_sum_is_not_deep():
    model = jc.parse("x' = " + "+".join(["k"] * 1000), {"x": 0}, {"k": 2})
    assert jc.simulate(model, 1).state.item() == pytest.approx(2000)
