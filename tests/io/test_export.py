"""Results saved as tables."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from problems import failures_expected, oscillator, square

import jaxchain as jc


def exported(result, folder, name="out.csv"):
    jc.save(result, folder / name)
    return pd.read_csv(folder / name, sep=",\t"["tsv" in name], converters={"y": str})


def test_a_table_has_every_digit_and_every_failure(tmp_path):
    with failures_expected():
        result = jc.simulate(square(), [0.5, 2], {"a": [-1, 1], "y": [1]})
    table = exported(result, tmp_path, "out.tsv")
    assert table[["a", "y(0)", "time"]].values.tolist()[1:3] == [[-1, 1, 2], [1, 1, 0.5]]
    np.testing.assert_array_equal(
        [float(y or "nan") for y in table["y"]], result.state.values.ravel()
    )
    assert table["status"].tolist() == ["ok", "ok", "diverged", "diverged"]


def test_other_results_as_tables(tmp_path):
    model, over = oscillator(), {"mu": [-1, 1]}
    table = exported(jc.regimes(model, over), tmp_path)
    assert table["regime"].tolist() == ["steady", "cycle"]
    assert_allclose(table[["exponents_1", "exponents_2"]], [[-1, -1], [0, -2]], atol=1e-5)
    table = exported(jc.peaks(model.replace(x=1, y=0), "y", time=10), tmp_path)
    assert_allclose(table["times"], [np.pi / 2, 2.5 * np.pi], rtol=1e-8)
    table = exported(jc.follow(model.replace(mu=-1, x=0, y=0), {"mu": (-1, 1)}), tmp_path)
    [hopf] = table[table["kind"] == "hopf"].itertuples()
    assert_allclose([hopf.mu, abs(hopf.eigenvalues_1_imag)], [0, 1], atol=1e-9)
