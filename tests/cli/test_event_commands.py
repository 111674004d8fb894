from pathlib import Path

import numpy as np
import pytest
from problems import near

import jaxchain as jc
from jaxchain._cli import main

MODELS = """
import jaxchain as jc
circle = jc.Model(lambda t, y, p: (-y[1], y[0]), {"x": 1, "y": 0})
wells = jc.Model(lambda t, y, p: p["a"] + 3 * y - y**3, {"x": 1}, {"a": 0})
"""
COUNTS = [1, 5.5, 2, 1, 3.5, 2, 1, 5.5, 0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MODELS)

    def run(line, fails=False):
        if fails:
            with pytest.raises(SystemExit, match="2"):
                main(line.split())
            return capsys.readouterr().err
        main(line.split())
        return capsys.readouterr().out

    return run


def test_a_section_in_derivative_coordinates_and_its_frequency(run):
    options = "--time 30 --keep 3 --out s.nc --plot s.png --components y,y',y''"
    text = run(f"section mine.py:circle --surface x=0.6 --direction falling {options}")
    assert "events: 5" in text and "only the last 3" in text and "y: 0.8" in text
    assert "angular_frequency: 1\n" in run("series mean-frequency s.nc")


def test_peaks_averages_and_stops(run):
    assert "values: -1\n" in run("peaks mine.py:circle --of y' --minima --time 9")
    assert "y: average 0.63662, least" in run("averages mine.py:circle --time 3.14159265")
    assert "stopped at t = 1.5707963" in run("simulate mine.py:circle --time 9 --stop x<0")


def test_basins_over_a_parameter(run):
    text = run("basins mine.py:wells --vary a=0,1.5,2.5 --vary x=-3,3 --plot b.png --out b.nc")
    assert "attractor 1 (steady): 0 to 50%, vanishes between 1.5 and 2.5" in text
    assert "attractor 0 (steady): 50 to 100%" in run("show b.nc --plot s.png --kind shares")


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("year,count", "{},{}", "utf-8"),
        ("# lynx\r\nyear;count", "{};{}\r", "utf-8-sig"),
        ("année\tcount", "{}\t{}", "utf-16"),
        ('"année", "count",', '"{}", {},', "cp1252"),
        ("", "  {}   {}", "ascii"),
        ("date,count", "2001-03-0{},{}", "ascii"),
    ],
)
def test_tables_as_people_save_them(run, header, row, encoding):
    rows = [row.format(time, value) for time, value in enumerate(COUNTS, 1)]
    rows = [line.replace(".", ",") for line in rows] if ";" in header else rows
    Path("counts.csv").write_bytes("\n".join([header, *rows, ""]).encode(encoding))
    run("series peak-statistics counts.csv --out found.nc")
    result = jc.open("found.nc")
    assert [result.interval.item(), result.height.item()] == near(
        [3, np.mean([5.5, 3.5, 5.5])], 1e-12
    )
    assert "interval: 6\n" in run("series peak-statistics counts.csv --prominence 3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fewer than two rows"),
        ("t,n\n1,2\n2,3,4\n", "Line 3 of counts.csv has 3 cells"),
        ("t,n\n1,2\n2,3\n3,1\nTotal,6\n", "Line 5 of counts.csv has the time 'Total'"),
        ("t,n\n01/02/2001,2\n", "1995-06-30"),
        ('t,n\n1,"1,234"\n2,3\n3,1\n', "'1,234', which could be"),
        ("t,n\n1,2\n2,\n3,1\n", "no finite value at time 2"),
        ("t,n,n\n1,2,3\n", "two columns named"),
        ("\0\0", "not text"),
    ],
)
def test_bad_tables(run, text, message):
    Path("counts.csv").write_text(text)
    assert message in run("series spectrum counts.csv", fails=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("peaks lorenz --of w --time 1", "Unknown component 'w'"),
        ("peaks lorenz --of z --time 1e9 --plot a.png --components w'", "Unknown component"),
        ("peaks lorenz --of z --time 1e9 --plot a.png --kind orbit", "Unknown kind"),
        ("section lorenz --surface z --time 1", "name=value"),
        ("simulate lorenz --time 1 --stop z", "Cannot read the stop"),
        ("series spectrum nowhere.csv", "Check the path"),
    ],
)
def test_bad_input_is_refused_before_the_run(run, line, message):
    assert message in run(line, fails=True)
