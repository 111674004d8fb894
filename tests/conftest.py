import hypothesis
import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=["fused", "diffrax"])
def engine(request):
    return request.param


@pytest.fixture
def every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def pytest_itemcollected(item):
    if item.get_closest_marker("slow_on_diffrax") and "diffrax" in item.name:
        item.add_marker("slow")
