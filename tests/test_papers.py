"""The papers' scripts, the checks that they make, and the pages and pictures that they leave."""

import ast
import importlib
import re
import sys

import gallery
import matplotlib.pyplot as plt
import numpy as np
import pytest
from claims import Claim
from gallery import MARK, ROOT, Paper
from hypothesis import given
from hypothesis import strategies as st
from papers import SCRIPTS
from problems import near, values

import jaxchain as jc

every_paper = pytest.mark.parametrize("script", SCRIPTS)


def paper_and_page(script):
    paper = importlib.import_module(script).paper
    return paper, (ROOT / "docs" / f"{paper.name}.md").read_text(encoding="utf-8")


def pictures(root, paper):
    return {path.name for path in (root / "figures" / paper.name).iterdir()}


@every_paper
@pytest.mark.slow
def test_quick_mode(script, tmp_path):
    paper, page = paper_and_page(script)
    assert paper.run(tmp_path, quick=True) == []
    assert pictures(tmp_path, paper) == pictures(ROOT, paper)
    assert len(paper.claims) > 20
    for claim in paper.claims:
        verdict = f"{claim.printed} | * | {claim.verdict}" if claim.printed else ""
        row = re.escape(f"\n| {claim.what} | {verdict}").replace(r"\ \*\ ", "[^|]*")
        assert re.search(row, page), f"The page is out of date: {claim.what}"


@every_paper
def test_the_page_shows_every_picture_and_no_failure(script):
    paper, page = paper_and_page(script)
    assert set(re.findall(rf"figures/{paper.name}/(\S+\.png)", page)) == pictures(ROOT, paper)
    assert page.count(MARK) == 1 and "| yes" in page and "FAILED" not in page


def test_the_pictures_are_small():
    assert sum(path.stat().st_size for path in (ROOT / "figures").rglob("*.png")) < 15e6


@pytest.mark.parametrize("script", [*SCRIPTS, "gallery", "claims"])
def test_only_the_public_api_is_used(script):
    for node in ast.walk(ast.parse((ROOT / "scripts" / f"{script}.py").read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not re.search(r"[. ]_|scipy", ast.unparse(node))
        if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
            assert ast.unparse(node.value) == "self"


@pytest.mark.parametrize(
    ("printed", "computed", "verdict"),
    [
        ("31.94", 31.9404, "yes"),
        ("0.0409091", 9 / 220, "yes"),
        ("-0.11157 ± 0.192714i", [-0.1115702, 0.1927144], "yes"),
        ("(5/6, 2/115)", [5 / 6, 2 / 115], "yes"),
        ("about 0.865", 0.86317, "nearly, 0.2% off"),
        ("0.825", 0.7948, "**no**, 4% off"),
        ("0.18595", 0.018595, "**no**"),
        ("-1", -1.6, "**no**"),
        ("1, 2", [1], "**no**"),
        ("1.5", np.nan, "**no**"),
        ("centre", "focus", "**no**"),
    ],
)
def test_verdicts(printed, computed, verdict):
    assert Claim("", computed, printed=printed).verdict == verdict


@given(st.floats(-1e3, 1e3), st.integers(0, 9), st.floats(0, 0.9), st.floats(1.1, 9))
def test_a_check_holds_within_its_tolerance_and_nowhere_else(truth, digits, inside, outside):
    within = 10.0**-digits
    assert Claim("", truth + inside * within, truth, within).holds
    assert abs(float(Claim("", truth, truth, within).shown) - truth) < within / 10
    for wrong in (truth - outside * within, np.nan, [], [truth, truth]):
        assert not Claim("", wrong, truth, within).holds


def test_a_wrong_number_fails_the_command_and_shows_on_the_page(tmp_path, monkeypatch, capsys):
    paper, page = Paper("trial"), tmp_path / "docs" / "trial.md"
    page.parent.mkdir()
    page.write_text(f"Prose.\n{MARK}old table")
    monkeypatch.setattr(gallery, "ROOT", tmp_path)

    @paper.step
    def figure_1():
        plt.plot([0, 1])
        paper.claim("a pair", "1.0 ± 2.0i", [1.04, 2], "1.5 ± 2i", 0.01)

    for arguments in ["--quick"], ["--only", "figure-1"], []:
        assert "old table" in page.read_text(encoding="utf-8")
        monkeypatch.setattr(sys, "argv", ["trial", *arguments])
        assert paper.main("") == 1
        assert "FAILED: a pair: 1.04 ± 2i, not 1.5 ± 2i" in capsys.readouterr().err
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Prose.") and "| 1.04 ± 2i | yes | **FAILED**" in text
    assert "old table" not in text and pictures(tmp_path, paper) == {"figure-1.png"}


# fmt: off
# For each number of levels and each p, every double-Hopf point: r, gamma, and the frequencies.
DOUBLE_HOPF = {
    3: {1.5: [], 2: []},
    4: {
        1: [(0.5393044716, 0.7267989148, 0.6887179486, 0.1583162357)],
        1.5: [(0.3463135183, 0.6448297108, 0.4813740912, 0.04910968166)],
        1.7175111137: [(0.3, 0.6263505035, 0.4362435285, 0.03181648307)],
        2: [(0.2557977791, 0.6088967262, 0.3935333894, 0.01852162881)],
    },
    5: {
        1.5: [(0.6328058912, 0.7721624181, 0.8114582941, 0.2843276141)],
        2: [(0.5950638164, 0.7536387994, 0.7595017007, 0.2344985218)],
    },
    6: {
        1.5: [(0.2808004332, 0.7739139487, 0.03676716761, 0.002640853611),
              (0.5143333574, 0.7161139031, 0.6592771732, 0.03199332559),
              (0.7585527399, 0.8394918027, 1.019597003, 0.5105722416)],
        2: [(0.1848513485, 0.7615161569, 0.01281577587, 0.0003725015535),
            (0.4058501724, 0.6692366312, 0.5411203173, 0.007170983265),
            (0.7359008330, 0.8267271045, 0.9770829564, 0.4609758346)],
    },
}


# fmt: on


@pytest.mark.slow
@pytest.mark.usefixtures("every_figure_renders")
@pytest.mark.parametrize("levels", DOUBLE_HOPF)
def test_surfaces_and_their_double_hopf_lines(levels):
    """Against the roots of exact polynomials. The paper's first figure has computed them."""
    result = importlib.import_module("gross_ebenhoeh_feudel").surfaces(levels, slices=3)
    lines = [branch for branch in jc.branches(result) if branch.kind == "double-hopf"]
    assert len(lines) == {3: 0, 4: 1, 5: 1, 6: 3}[levels]
    for p, expected in DOUBLE_HOPF[levels].items():
        points = [point for line in lines for point in line.at(p=p)]
        found = sorted((*values(q, "r", "gamma"), *q.frequencies) for q in points)
        assert found == [near(point, 1e-9) for point in expected]

    corners = result.isel(curve_step=result.triangles[:, 0])
    is_hopf = (corners.curve_found_on == "hopf").values
    assert len(np.unique(result.surface[is_hopf])) == levels // 2
    assert len(np.unique(result.surface[~is_hopf])) == 1
    legend = [text.get_text() for text in jc.plot(result).get_legend().get_texts()]
    assert ("double Hopf" in legend) == (levels > 3)
