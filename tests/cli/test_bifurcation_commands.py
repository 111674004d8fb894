import os

import pytest
from problems import python

MINE = """
import jaxchain
field = lambda t, y, p: [p["a"] + p["b"] * y[0] - y[0] ** 3]
model = jaxchain.Model(field, {"x": -2}, {"a": -2.5, "b": 3})
"""


@pytest.mark.slow
def test_from_a_model_to_a_normal_form(command):
    _, out, _ = command("equilibria hastings-powell --out all.nc --plot all.png")
    assert "2  unstable focus  0.105263" in out
    _, out, _ = command("follow all.nc --point 2 --vary d1=0.3:1.1 --out b.nc --plot b.png")
    assert "0  hopf  0.8333333333" in out and "end: reached the bound d1 = 1.1" in out
    command("follow b.nc --vary d1=0.1:1.1 --vary d2=0.002:0.03 --out c.nc --plot c.pdf")
    _, out, _ = command("normal-form c.nc --point zero-hopf --r y --z z")
    assert f"  a = {-240 / 13:.10g}\n" in out and "  g021 = -0.9375\n" in out
    line = "follow c.nc --vary d1=0.1:1.1 --vary d2=0.002:0.03 --kind branch-point"
    assert "branch-point curve over d1, d2" in command(line)[1]
    assert "d1=0.833333333333" in command("show c.nc --point 0")[1]
    assert "1.25" in command("follow b.nc --point end --vary d1=1:2")[1]


@pytest.mark.slow
def test_going_on_in_another_process_with_a_users_model(command, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    assert python(
        "-m", "jaxchain", *["follow", "mine.py", "--vary", "a=-3:3", "--out", "s.nc"]
    ).stdout
    assert command("show s.nc --plot s.png")[1].count("fold") == 2
    onward = "follow s.nc --vary a=-3:3 --vary b=-1:4"
    for line, message in [
        (f"{onward} --point 0", "--model mine.py"),
        (f"{onward} --point 0 --model lorenz", "another model"),
        (f"{onward} --model mine.py", "2 points to choose from"),
        (f"{onward} --model mine.py --point 2", "no point 2"),
        (f"{onward} --model mine.py --point flod", "Did you mean 'fold'"),
        (f"{onward} --model mine.py --point 0 --set b=2", "Leave out --set"),
        ("follow s.nc --vary a=-3:3 --model mine.py --point 0", "needs 2 free parameters"),
    ]:
        code, _, err = command(line)
        assert code == 2 and message in err
    assert "0  cusp" in command(f"{onward} --point 0 --model mine.py")[1]


@pytest.mark.slow
def test_stability_and_an_atlas(command):
    _, out, _ = command("stability lorenz --vary rho=24,25 --set x=8 --set y=8 --out s.nc")
    assert "stable: 1 of 2" in out and "z: 23 to 24" in out
    assert "holds no points" in command("normal-form s.nc")[2]
    ranges = "--vary d1=0.7:1:4 --vary d2=0.015:0.02:4"
    _, out, _ = command(f"atlas hastings-powell {ranges} --out a.nc --plot a.png")
    assert "16 members" in out and out.count("zero-hopf") == 1
    assert "c = 0.3195266272" in command("normal-form a.nc")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("follow lorenz", "Missing option '--vary'"),
        ("follow lorenz --vary rho=1:30:50", "Write lo:hi"),
        ("follow lorenz --vary rho=1:30 --vary sigma=1:20", "--out branch.nc"),
        ("follow lorenz --vary rho=1:20", "outside the bounds"),
        ("follow absent.nc --vary rho=1:20", "no file"),
        ("atlas lorenz --vary rho=1:20 --plot a.png", "two parameters"),
        ("atlas lorenz --vary rho=1:20 --vary x=1:2", "state component"),
        ("surfaces lorenz --vary rho=1:20", "three parameters"),
        ("equilibria lorenz --starts 0", "at least 1"),
        ("equilibrium lorenz --plot absent/a.png", "no folder"),
    ],
)
def test_bad_input_to_continuation(command, line, message):
    code, _, err = command(line)
    assert code == 2 and message in err and os.listdir() == []
