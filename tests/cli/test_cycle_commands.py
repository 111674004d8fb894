import warnings
from pathlib import Path

import pytest

from jaxchain._cli import main


@pytest.mark.slow
def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("from loops import FISH, FRONT, TWISTED")

    def run(line):
        main(line.split())
        return capsys.readouterr().out

    assert "period: 6.283185307" in run("cycle mine.py:TWISTED --guess x=1,z=0.1 --out c.nc")
    assert "period-doubling" in run("follow c.nc --vary a=-0.3:0.2 --out b.nc")
    assert "half its period" in run("follow b.nc --point 0 --vary a=-0.3:0.2")
    assert "cascade over a" in run("cascade b.nc --vary a=-0.3:0.2 --doublings 1 --out k.nc")
    assert "period-doubling" in run("show k.nc --point 0 --plot k.png --kind multipliers")
    run("equilibria mine.py:FRONT --out e.nc")
    assert "0.3535533906" in run("connections e.nc --point 2 --to 0 --vary c=0:1 --plot f.png")
    with warnings.catch_warnings(action="default"):
        text = run("connections e.nc --point 2 --to 0 --vary c=0:0.21 --plot n.png")
    assert "No connections." in text
    assert "2 saddles" in run("manifolds e.nc --plot m.png") and not Path("n.png").exists()
    assert "saddle at x=0, v=0" in run("phase-plane mine.py:FISH --out p.nc")
    assert "Wrote p.png" in run("show p.nc --plot p.png")
    for line, words in [
        ("cycle mine.py:FRONT", "steady state"),
        ("cycle lorenz --point 0", "need a saved result"),
        ("cycle e.nc --point 0", "Hopf point"),
        ("connections lorenz --to 1 --vary rho=1:30", "jaxchain equilibria MODEL"),
        ("phase-plane lorenz", "two components"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main(line.split())
        assert words in capsys.readouterr().err
