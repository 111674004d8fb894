"""Tables as people save them."""

import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import decay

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


@pytest.mark.parametrize("text", ["A[0,2],N[1]\n1,2\n", '"A[0,2]",N[1]\n1,2', "A[0,2] N[1]\n1 2"])
def test_entries_of_arrays_need_no_quotes(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    found = read_members(tmp_path / "a.csv", ["A[0,2]", "N[1]"])
    assert found.to_dict("list") == {"A[0,2]": [1], "N[1]": [2]}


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
