"""The papers' scripts, and the pages and pictures that they leave.

The scripts cache their costliest results, so that further checks of those cost nothing here.
"""

import ast
import importlib
import re

import numpy as np
import pytest
from gallery import MARK, ROOT
from loops import others
from papers import SCRIPTS
from problems import legend, near, values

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
    assert ("double Hopf" in legend(jc.plot(result))) == (levels > 3)


# The model of Letellier and Aziz-Alaoui (2002), by a Taylor integrator with Newton shooting: each
# orbit's word, its greatest y on the section, its period and its unstable multiplier.
FEW = """
1      0.26146654  34.72788 -2.1043   10     0.26607896  69.02153 -3.8906
101    0.26748003 103.96704   6.606   100    0.26821650 104.91745 -3.7507
1011   0.26670749 138.43082  -16.09   10111  0.26704178 173.21053   32.24
10110  0.26726820 172.93584 -28.014   101110 0.26675383 207.49235  63.318
101111 0.26687691 207.90390 -69.621   100101 0.26835350 209.41295 -17.596
"""
MANY = """
1      0.26238732  35.13271 -2.8058   10     0.26660081  69.24767 -7.7138
20     0.26965701  83.51845  9.5848   21     0.27063770  85.71765  -6.842
101    0.26722336 104.35115  21.771   100    0.26819286 106.03940 -10.838
200    0.26851980 110.11547  14.725   201    0.26904230 116.06107 -31.202
211    0.27158533 121.63684  10.498   210    0.27177131 121.43631 -8.2171
1011   0.26698262 139.44528 -61.006   2011   0.26924087 152.19036  84.713
2010   0.26938338 151.96722 -79.884   2120   0.27074696 169.78524 -60.041
2110   0.27109086 155.84984  42.163   2111   0.27118688 156.47101 -40.464
10111  0.26706577 174.58230  171.31   10110  0.26719234 173.61703 -167.83
20110  0.26911619 185.88068  238.34   20111  0.26916817 186.98646 -241.44
20101  0.26946137 187.22617  220.52   20100  0.26951587 188.36546 -152.76
20200  0.26955681 194.29344  194.43   20201  0.26959527 199.25685  -304.8
21201  0.27083351 201.52924  195.02   21200  0.27086224 198.30936 -151.63
21100  0.27092559 190.90507  109.16   21101  0.27096503 190.51342  -126.4
21111  0.27131758 191.70612  103.96   21110  0.27134864 191.25438 -100.06
21120  0.27148327 205.93850  102.77   21121  0.27151031 207.13875 -82.599
21021  0.27187467 206.57888  51.373   21020  0.27189201 205.82156 -55.583
21010  0.27205133 190.96858   26.63   21011  0.27206044 191.10457 -24.741
101110 0.26698956 208.71071   470.4   101111 0.26703581 209.71247 -480.53
100101 0.26830664 211.50673 -80.453   200101 0.26839869 212.68551  86.822
200100 0.26849456 215.56742 -152.49   201200 0.26905727 226.79850 -544.87
201100 0.26906969 221.74975  437.85   201101 0.26909041 220.72038  -675.4
201111 0.26919380 222.24096  673.94   201110 0.26921215 221.48904 -656.72
201010 0.26941509 221.32457  611.15   201011 0.26943331 222.16031 -623.56
202011 0.26961598 235.58784  820.87   202010 0.26962902 235.40555 -772.81
212021 0.27074900 255.42991  415.56   212020 0.27076039 253.37139 -569.17
212010 0.27079388 237.96107  513.39   212011 0.27080415 238.16656 -534.04
211011 0.27100873 225.50844  347.78   211010 0.27102179 224.99226 -338.51
211020 0.27106736 239.73302  386.77   211021 0.27107978 241.37833 -298.64
211121 0.27120055 242.10519  285.61   211120 0.27121204 240.69473 -359.17
211110 0.27125833 226.29241  299.15   211111 0.27126983 226.80192 -301.63
211101 0.27139830 226.04136  267.86   211100 0.27140956 226.33681 -236.22
211200 0.27143631 234.56209   320.7   211201 0.27144403 236.90894  -372.1
210211 0.27178932 243.03263 -81.736   210201 0.27194049 236.00164  174.84
210200 0.27194458 234.82943 -160.94   210100 0.27197846 225.69669  102.05
210101 0.27198362 225.58747 -104.73
"""


@pytest.mark.parametrize(
    ("a1", "table", "critical"),
    [(1.866, FEW, [0.252562, 0.268750]), (1.93, MANY, [0.252583, 0.268353])],
    ids=["10", "71"],
)
@pytest.mark.slow
@pytest.mark.usefixtures("every_figure_renders")
def test_leslie_gowers_periodic_orbits(a1, table, critical):
    found = importlib.import_module("letellier_aziz_alaoui").orbits_to_period_6(a1)
    words, *numbers = np.reshape(table.split(), (-1, 4)).T
    y, periods, multipliers = np.array(numbers, float)
    assert found.words == words.tolist() and found.critical_points == near(critical, 1e-5)
    assert [orbit.state[:2] for orbit in found] == near(np.column_stack([0.8 + 0 * y, y]), 1e-7)
    assert [orbit.period for orbit in found] == near(periods, 1e-4)
    assert [others(orbit)[0] for orbit in found] == pytest.approx(multipliers, rel=1e-3)
    assert "critical point" in legend(jc.plot(found, kind="return"))


@pytest.mark.slow
def test_leslie_gowers_homoclinic_orbit():
    loop = importlib.import_module("letellier_aziz_alaoui").homoclinic_orbit()
    assert loop.params["c0"] == near(0.029080579, 1e-8) and loop.coefficients["shilnikov"]
    assert 1 / loop.coefficients["saddle_index"] == near(0.064, 1e-3)
    curve = jc.follow(loop, {"a1": (1.9, 1.93), "c0": (0.028, 0.03)})
    crossings = [point.params["a1"] for point in curve.at(c0=0.029101)]
    assert crossings == near([1.920083] * 2, 1e-6)  # A thin hairpin.
