import numpy as np
import pytest
from counts import COUNTS, TIMES
from problems import legend, near, only

import jaxchain as jc
from jaxchain._cli import main


def test_locate(tmp_path, capsys):
    (model := tmp_path / "cusp.py").write_text(
        "import jaxchain as jc\n"
        "model = jc.Model(lambda t, y, p: [p['a'] + p['b'] * y[0] - y[0] ** 3], "
        "{'x': -2}, {'a': -2, 'b': 3})\n"
    )
    out, picture = str(tmp_path / "folds.nc"), tmp_path / "folds.png"
    main(["locate", str(model), "fold", "--vary", "a=0:5", "--out", out, "--plot", str(picture)])
    said = capsys.readouterr()
    assert "0  fold  2 " in said.out and "locate: 100%" in said.err and picture.exists()
    assert only(jc.open(out)).params["a"] == near(2, 1e-9)


def test_fit(tmp_path, capsys, every_figure_renders):
    (model := tmp_path / "dying.py").write_text(
        "import jaxchain as jc\n"
        "model = jc.Model(lambda t, y, p: [-p['k'] * y[0]], {'x': 1}, {'k': 1}, positive=True)\n"
    )
    table, out, picture = (str(tmp_path / name) for name in ("counts.csv", "fit.nc", "fit.png"))
    COUNTS.rename(columns={"x": "$lynx$"})[["$lynx$", "time"]].to_csv(table, index=False)
    options = ["--vary", "k=0:3", "--observe", "$lynx$=x", "--log", "--out", out, "--plot", picture]
    main(["fit", str(model), table, *options])
    said, found = capsys.readouterr(), jc.open(out)
    assert repr(found) in said.out and "fit: 100%" in said.err
    assert found.params["k"] == near(-np.polyfit(TIMES, np.log(COUNTS.x), 1)[0], 1e-6)
    assert legend(ax := jc.plot(found)) == [r"\$lynx\$", r"\$lynx\$, fitted"]
    assert ax.get_yscale() == "log" and jc.plot(found, kind="residuals").get_yscale() == "linear"
    with pytest.raises(SystemExit):
        main(["follow", out, "--vary", "k=0:3"])
    assert "holds no points" in capsys.readouterr().err
