import gc
import os
import shlex
import tempfile

import hypothesis
import matplotlib
import matplotlib.pyplot as plt
import pytest

from jaxchain._cli import main

matplotlib.use("agg")
gc.set_threshold(200_000)  # JAX's caches hold millions of objects, which are slow to look through.

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # Workers and commands share the run's own cache.
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCHAIN_CACHE"] = folder.name


@pytest.fixture(params=["fused", "diffrax"])
def engine(request):
    return request.param


@pytest.fixture
def every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


def pytest_itemcollected(item):
    if item.get_closest_marker("slow_on_diffrax") and "diffrax" in item.name:
        item.add_marker("slow")
