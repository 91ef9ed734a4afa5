import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pmz_jax as pmz
from tests.helpers import DECAY, KEY, close
from tests.models import exact_recording


@pytest.fixture(scope="module")
def flow():
    return pmz.evolve(
        DECAY,
        pmz.Normal([1, 0], [[1, 0.5], [0.5, 1]]),
        [0, 0.5, 1],
        method=pmz.Galerkin(1),
    )


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend().get_texts()
    figure.canvas.draw()
    plt.close(figure)


@pytest.mark.quick
def test_paths(ax):
    paths = pmz.simulate(DECAY, [[1], [2], [6]], [0, 1])
    assert pmz.plot.paths(paths, ax=ax) is ax
    close(ax.lines[0].get_ydata(), [2, 2 / np.e], 1e-7)


@pytest.mark.quick
def test_marginals(flow, ax):
    assert pmz.plot.marginals(flow, ts=[0, 1], ax=ax) is ax
    x, y = ax.lines[1].get_data()
    close(y, stats.norm(1 / np.e, 1 / np.e).pdf(x), 0.02)


@pytest.mark.quick
def test_density_contours_enclose_their_mass(ax):
    assert pmz.plot.density(pmz.Normal([0, 0], 1), ax=ax) is ax
    close(2 * np.pi * ax.collections[0].levels, [0.05, 0.25, 0.5, 0.75], 0.01)


@pytest.mark.quick
def test_closure(flow, ax):
    assert pmz.plot.closure(flow, pmz.project(flow, 0), 0.5, ax=ax) is ax
    x, y = ax.lines[1].get_data()
    close(y, -x, 1e-8)


@pytest.mark.slow
def test_a_recording():
    xs = exact_recording(-1, 1, 0.1, 50_000)
    flow = pmz.from_paths(0.1 * np.arange(len(xs)), xs[None], names="x")
    surrogate = pmz.project(flow, "x", stationary=True)
    report = pmz.diagnose(flow, surrogate, key=KEY)
    curves = {
        pmz.plot.histogram: stats.norm(0, 0.5**0.5).pdf,
        pmz.plot.free_energy: np.square,
        pmz.plot.autocorrelation: lambda lag: np.exp(-lag),
        pmz.plot.timescales: np.ones_like,
        lambda _, ax: pmz.plot.closure(flow, surrogate, None, ax=ax): np.negative,
        lambda _, ax: pmz.plot.marginals(flow, ax=ax): stats.norm(0, 0.5**0.5).pdf,
    }
    for draw, truth in curves.items():
        ax = draw(report, ax=Figure().subplots())
        if ax.lines:
            x, y = ax.lines[-1].get_data()
        else:
            y, edges, _ = ax.patches[-1].get_data()
            x = (edges[1:] + edges[:-1]) / 2
        close(y[np.abs(x) < 1], truth(x[np.abs(x) < 1]), 0.2)
        assert "x" in ax.get_xlabel() + ax.get_ylabel()


@pytest.mark.slow
def test_report(flow, ax):
    assert (
        pmz.plot.report(pmz.diagnose(flow, pmz.project(flow, 0), key=KEY), ax=ax) is ax
    )
    close(ax.lines[0].get_ydata(), 0, 1e-10)
