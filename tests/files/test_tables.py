"""Tables as people save them, and results as tables."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import decay, failures_expected, oscillator, square

import jaxchain as jc
from jaxchain._util.tables.members import read_members
from jaxchain._util.tables.series import read_series

CLEAN = "k,x\n0.5,1200.25\n1.125,-3\n"
ROWS = [[0.5, 1200.25], [1.125, -3]]


def members(tmp_path, content, name="members.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_members(tmp_path / name, ["k", "x", "y"])


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "German": "Läufe, März 2020\n\nK;X\n0,5;1.200,25\n;\n1,125;-3\n".encode("cp1252"),
    "French": "k;x\n0,5;1\N{NARROW NO-BREAK SPACE}200,25\n1,125;\N{MINUS SIGN}3\n",
    "quoted": '"k","x"\n"0.5","1,200.25"\n"1.125","-3"\n',
    "sep line": "sep=|\nk|x\n.5|1.20025E+03\n+1.125|-3.\n",
    "aligned": "  k      x\n# a note\n0.5  1200.25\n1.125     -3",
    "padded": "Runs,,,\n,,,\n, k , x(0) ,\n,(1/day),[mg],\n,0.5,1200.25,\n,1.125,-3,\n,,,\n",
    "remarks": "k,x,Remarks\n-,(mg),\n0.5,1200.25,\n1.125,-3,see run 4\n",
    "from R": '"","k","x"\n"1",0.5,1200.25\n"2",1.125,-3\n',
    "xlsx": workbook(Notes=[["by hand"]], Runs=[["Title"], [], ["K", "x"], ROWS[0], ["1.125", -3]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_members(tmp_path, form):
    table = members(tmp_path, FORMS[form])
    assert [*table.columns] == ["k", "x"] and table.values.tolist() == ROWS


BAD = {
    "k;x\n1,250;2\n": "could be a fraction or thousands",
    "k;x\n1,5;2\n1.5;3\n": "Line 2 .* '1,5' for k",
    "k,x\n1,5,2,5\n": "Line 2 .* has 4 cells",
    "k,x\n1,2\n3\n": "Line 3 .* has 1 cell",
    "k,x\n1,\n": "nothing for x",
    "k,x\n1,#DIV/0!\n": "'#DIV/0!' for x",
    "k,x\n1,5%\n": "'5%' for x",
    "k,xx\n1,2\n": "Did you mean 'x'",
    "k,xx\n1,5%\n": "Unknown column 'xx'",
    "name,k\na,1\nb,2\nTotal,3\n": "Line 4 .* If it sums up the others",
    "k,K\n1,2\n": "two columns for k",
    "1,2\n3,4\n": "no header",
    "k,x\n": "fewer than two rows",
    "": "fewer than two rows",
    b"\x89PNG\0\0": "not text",
    b"\xd0\xcf\x11\xe0": "old or a locked workbook",
    workbook(a=[["k"], [1]])[:900]: "Save it again",
    workbook(a=[["k"], ["=1+1"]]): "formula with no value",
    workbook(a=[["k"], [1]], b=[["k"], [2]]): "several sheets: a, b",
}


@pytest.mark.parametrize("number", range(len(BAD)))
def test_doubt_is_an_error(tmp_path, number):
    content, message = [*BAD.items()][number]
    with pytest.raises(jc.InputError, match=message):
        members(tmp_path, content)


def test_a_named_sheet(tmp_path):
    (tmp_path / "two.xlsx").write_bytes(workbook(a=[["k"], [1]], b=[["k"], [2]]))
    assert jc.simulate(decay(), 1, f"{tmp_path}/two.xlsx:b").k.values.tolist() == [2]


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=4),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ."]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from(["", "Größen\n", "Run 7 of 12\n\n"]),
)
def test_numbers_come_back_exactly_or_not_at_all(tmp_path_factory, rows, marks, encoding, title):
    lines = [marks[0].join(map(repr, row)).replace(".", marks[1]) for row in rows]
    text = "\n".join([f"{title}k{marks[0]}x", *lines])
    try:
        table = members(tmp_path_factory.getbasetemp(), text.encode(encoding))
    except jc.InputError as error:
        assert "a fraction or thousands" in str(error) and marks[0] != ","
    else:
        assert [*map(tuple, table.values)] == rows


def test_a_series_with_dates_and_gaps(tmp_path):
    (path := tmp_path / "counts.csv").write_text("Hares\nN;Date\n1,5;30.01.1995\nNA;01.02.1995\n")
    table = read_series(path, known=["n"])
    assert [*table.index.day] == [30, 1] and table["n"].fillna(-1).tolist() == [1.5, -1]
    path.write_text("date,n\n01/02/1995,1\n02/02/1995,2\n")
    with pytest.raises(jc.InputError, match=r"Line 2 .* such as 1995-06-30"):
        read_series(path)


def test_statistics_and_fits_read_a_workbook(tmp_path):
    times = np.arange(0, 4.1, 0.125)
    rows = zip(times, 3 * np.exp(-0.7 * times), np.sin(2 * np.pi * times), strict=True)
    (path := tmp_path / "data.xlsx").write_bytes(
        workbook(a=[["Tank 3"], ["Time", "X", "w"], *rows])
    )
    assert_allclose(jc.series.peaks(path, "W").times, [0.25, 1.25, 2.25, 3.25], atol=1e-9)
    model = jc.parse("x' = -k*x; k = 1; x(0) = 1")
    found = jc.fit(model, path, {"k": (0, 3)}, observe={"x": "x"}, starts=2)
    assert found.params["k"] == pytest.approx(0.7, 1e-6)


def test_members_in_and_a_table_out(command):
    names = ["=1+1", "-2+3", "@SUM(A1)", "a;=b", "plain"]
    Path("in.csv").write_text("name,K\n" + "".join(f"{n},{k}\n" for k, n in enumerate(names)))
    code, _, err = command("""simulate "x'=-k*x; k=1; x(0)=1" -t 1 --members in.csv --out o.csv""")
    assert code == 0, err
    text = Path("o.csv").read_text(encoding="utf-8-sig")
    rows = [*csv.DictReader(io.StringIO(text))]
    assert [row["member"] for row in rows] == ["'=1+1", "'-2+3", "'@SUM(A1)", "a;=b", "plain"]
    assert '"a;=b"' in text
    assert_allclose([float(row["x"]) for row in rows], np.exp(-np.arange(5)), rtol=1e-8)
    for more in "--vary x=1,2", "--set k=1":
        code, _, err = command(f"""simulate "x'=-k*x; k=1; x(0)=1" -t 1 --members in.csv {more}""")
        assert code == 2 and "Keep one" in err


def test_a_result_never_replaces_the_table_that_it_came_from(command):
    Path("in.csv").write_text(text := "x,y\n1,2\n2,3\n3,1\n")
    for line in (
        "simulate lorenz -t 1 --members in.csv",
        "series peak-statistics in.csv",
        "fit lorenz in.csv --vary rho=1:2",
    ):
        code, _, err = command(f"{line} --out ./in.csv")
        assert code == 2 and "would overwrite" in err and Path("in.csv").read_text() == text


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
