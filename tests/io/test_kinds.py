"""Every row of the table of kinds is recognised, drawn, summarised, exported and reopened."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from events_and_noise import WELL

import jaxchain as jc
from jaxchain._bifurcation.periodic.collection import Orbits
from jaxchain._cli.saved import POINT_LISTS
from jaxchain._cli.summary import SUMMARIES, summary
from jaxchain._integrate.control import NOISE_TOLERANCES
from jaxchain._integrate.tolerance import RANGE_FRACTION, RANGES
from jaxchain._io.stored import CODECS
from jaxchain._plot import PLOTTERS
from jaxchain._plot.datasets import DRAWERS
from jaxchain._results.kinds import DATASET_KINDS, FRAGMENT, OBJECT_KINDS, kind_of
from jaxchain._results.record import ResultRecord, SolverTolerances
from jaxchain.series import _samples

DATA = Path(__file__).parent / "data"
KINDS = (*DATASET_KINDS, *OBJECT_KINDS)
# A saddle at the origin, between two foci that have a Hopf bifurcation at d = 0.
DUFFING = jc.parse("x' = y; y' = a*x - b*x^3 - d*y; a = 1; b = 1; d = 0.3; x(0) = 1.2; y(0) = 0")
TIMES = np.linspace(0, 6, 25)
WAVES = pd.DataFrame({"a": np.cos(4 * TIMES), "b": np.sin(5 * TIMES)}, TIMES)
HEIGHTS = jc.series.events([1, 5, 1, 1, 4, 1, 6, 2])


def fitted():
    data = pd.DataFrame({"x": example("states").state.sel(component="x").values}, TIMES)
    return jc.fit(DUFFING, data, {"d": (0.1, 1)}, starts=1, segments=1)


EXAMPLES = {
    "statistics": lambda: jc.simulate(WELL, TIMES, replicates=99, seed=1, statistics=True),
    "phase plane": lambda: jc.phase_plane(DUFFING, {"x": (-2, 2), "y": (-2, 2)}),
    "manifolds": lambda: jc.manifolds(example("points")),
    "basins": lambda: jc.basins(DUFFING, {"x": [-1.2, 1.2]}),
    "section": lambda: jc.section(DUFFING, ("y", 0), time=20),
    "peaks": lambda: jc.peaks(DUFFING, "x", time=20),
    "averages": lambda: jc.averages(DUFFING, time=20),
    "return map": lambda: jc.series.return_map(HEIGHTS),
    "distinct points": lambda: jc.series.distinct(HEIGHTS),
    "peak statistics": lambda: jc.series.peak_statistics(HEIGHTS),
    "mean frequency": lambda: jc.series.mean_frequency(HEIGHTS),
    "phase": lambda: jc.series.phase(HEIGHTS),
    "order parameter": lambda: jc.series.order_parameter(WAVES),
    "spread of frequencies": lambda: jc.series.frequency_spread(WAVES),
    "power spectrum": lambda: jc.series.spectrum(HEIGHTS),
    "laminar lengths": lambda: jc.series.laminar_lengths(HEIGHTS, centre=1, width=0.5),
    "surfaces": lambda: jc.surfaces(DUFFING, {"b": (1, 2), "a": (1, 2), "d": (-1, 1)}, slices=2),
    "atlas": lambda: jc.atlas(DUFFING, {"a": [1, 2], "d": [0.2, 0.4]}),
    "regimes": lambda: jc.regimes(DUFFING),
    "Lyapunov spectra": lambda: jc.lyapunov(DUFFING),
    "stability": lambda: jc.stability(DUFFING, {"d": [-0.1, 0.1]}),
    "estimates": lambda: example("fit").to_dataset(),
    "states": lambda: jc.simulate(DUFFING, TIMES),
    "fit": fitted,
    "steered": lambda: jc.steer(DUFFING, lambda p: (p["d"] - 0.5) ** 2, {"d": (0, 1)}, starts=2),
    "located points": lambda: jc.locate(DUFFING, "hopf", {"d": (-1, 0.5)}, starts=2),
    # A search takes long, so these are assembled from stored cycles.
    "periodic orbits": lambda: Orbits(jc.open(DATA / "format-1-cycles.nc"), max_period=1),
    "cascade": lambda: jc.cascade(jc.load("rossler").replace(c=2.5), {"c": (2.5, 3)}, doublings=1),
    "point": lambda: example("points")[0],
    "branch": lambda: jc.open(DATA / "format-1-branch.nc"),
    "points": lambda: jc.equilibria(DUFFING),
    "branches": lambda: [example("branch")],
}
SLOW = {"phase plane", "manifolds", "basins", "surfaces", "atlas", "cascade"}
SLOW |= {"estimates", "fit", "steered", "located points"}


@functools.cache
def example(name):
    return EXAMPLES[name]()


def each(kinds):
    cases = [pytest.param(k, id=k.name, marks=[pytest.mark.slow] * (k.name in SLOW)) for k in kinds]
    return pytest.mark.parametrize("kind", cases)


def test_every_row_has_its_functions_and_every_function_a_row():
    assert sorted(EXAMPLES) == sorted(kind.name for kind in KINDS)
    assert all(kind.pictures for kind in KINDS)
    assert {kind.plotter for kind in KINDS} == set(PLOTTERS)
    assert {picture.name for kind in DATASET_KINDS for picture in kind.pictures} == set(DRAWERS)
    assert {kind.summary for kind in (*KINDS, FRAGMENT)} == set(SUMMARIES)
    assert {kind.points for kind in KINDS} == {None, *POINT_LISTS}
    assert {kind.codec for kind in OBJECT_KINDS} == set(CODECS)


@each(KINDS)
@pytest.mark.usefixtures("every_figure_renders")
def test_a_result_is_drawn_summarised_exported_and_reopened(kind, tmp_path):
    result = example(kind.name)
    assert kind_of(result) is kind
    assert jc.plot(result).has_data()

    jc.save(result, tmp_path / "table.csv")
    assert len(pd.read_csv(tmp_path / "table.csv"))

    jc.save(result, tmp_path / "result.nc")
    reopened = jc.open(tmp_path / "result.nc")
    assert kind_of(reopened) is kind
    assert summary(reopened) == summary(result) != ""
    jc.save(reopened, tmp_path / "again.nc")
    first, again = (xr.load_dataset(tmp_path / name) for name in ("result.nc", "again.nc"))
    assert again.identical(first)


@each(DATASET_KINDS)
def test_a_dataset_says_what_it_is_and_is_known_without_its_record(kind):
    result = example(kind.name)
    assert ResultRecord(result.attrs).verb in kind.verbs
    markers = {name for other in DATASET_KINDS for name in other.markers}
    assert markers.intersection(result) == set(kind.variables)
    assert kind_of(result.drop_attrs()) is kind


def test_the_variables_decide_where_they_do_not_fit_the_record():
    spectra = xr.Dataset({"exponents": 0.0, "state": 0.0}, attrs={"verb": "lyapunov"})
    assert kind_of(spectra).name == "Lyapunov spectra"
    assert kind_of(spectra[["state"]]).name == "states"
    assert kind_of(spectra.assign(regime=0)).name == "regimes"
    assert kind_of(spectra.assign_coords(slope=1.0)).name == "Lyapunov spectra"
    assert kind_of(spectra[[]]) is FRAGMENT


@each(DATASET_KINDS)
def test_the_command_refuses_a_result_that_is_cut_down_to_one_variable(kind, command):
    jc.save(example(kind.name)[[kind.markers[0]]], "part.nc")
    code, _, err = command("show part.nc")
    assert code == 2 and "the whole result" in err


def test_a_part_with_its_status_is_summarised_but_not_drawn():
    part = example("states")[["status"]]
    assert kind_of(part) is FRAGMENT and "status: " in summary(part)
    with pytest.raises(jc.InputError, match="whole result"):
        jc.plot(part)
    assert "\n  x: " in summary(example("regimes").drop_vars("exponents"))


def test_curves_that_have_lost_their_points_are_refused():
    with pytest.raises(jc.InputError, match="lost part of its curves"):
        jc.branches(example("surfaces")[["curve_kind"]])


def test_what_is_not_a_result_has_no_kind():
    namesake = type("Point", (), {})()
    for value in (3, "regimes", xr.DataArray(0.0), namesake, [example("branch"), 3]):
        assert kind_of(value) is None


def test_the_record_gives_typed_values():
    record = ResultRecord(example("states").attrs)
    assert (record.params, record.state) == (DUFFING.params, DUFFING.state)
    assert record.tolerances == SolverTolerances(example("states").rtol, None, False)
    assert ResultRecord({}).tolerances is None


def test_series_takes_the_noise_of_the_solver_as_the_solver_does():
    assert _samples.NOISE_TOLERANCES == NOISE_TOLERANCES
    assert (_samples.RANGES, _samples.RANGE_FRACTION) == (RANGES, RANGE_FRACTION)


@pytest.mark.slow
def test_a_dataset_is_opened_analysed_and_saved_without_jax(tmp_path):
    script = f"""
import sys, jaxchain as jc
jc.save(jc.open({str(DATA / "format-1.nc")!r}), "table.csv")
jc.save(jc.series.distinct(([0, 1, 2], [0, 1, 0])), "result.nc")
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
