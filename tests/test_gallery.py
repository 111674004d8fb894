"""How the papers' scripts judge a claim, and report one that fails."""

import sys

import gallery
import matplotlib.pyplot as plt
import numpy as np
import pytest
from claims import Claim
from gallery import MARK, Paper
from hypothesis import given
from hypothesis import strategies as st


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
    assert "old table" not in text
    assert [path.name for path in (tmp_path / "figures" / "trial").iterdir()] == ["figure-1.png"]
