"""A model with names gives what its array twin gives, and the names reach results."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import pmz_jax as pmz
from tests.helpers import KEY, close, solve

TS = np.linspace(0, 2, 5)


def named(t, x, args):
    return {"b": x["z"] - x["b"], "z": -x["a"] * x["z"]}


NAMED = pmz.ODE(named)
TWIN = pmz.ODE(lambda t, x, args: [-x[2] * x[0], x[0] - x[1], 0])
# The keys are not in alphabetical order, into which `jit` would sort them.
START = {"z": stats.norm(2, 0.3), "b": pmz.Uniform(0, 1), "a": 0.5}
ARRAY = pmz.Product(pmz.Normal(2, 0.09), pmz.Uniform(0, 1), pmz.Dirac(0.5))
STEPS = {"dt": 0.1}


@pytest.mark.quick
def test_paths():
    y0 = {"z": [1.0, 2.0], "b": 0, "a": [0.5, 0.25]}
    paths = jax.jit(lambda: pmz.simulate(NAMED, y0, TS, **STEPS))()
    expected = solve(lambda t, x: [-x[2] * x[0], x[0] - x[1], 0], [2, 0, 0.25], TS)
    close(paths.ys[1], expected, 1e-5)
    assert paths.names == ("z", "b", "a") and "z, b, a" in repr(paths)
    data = paths.to_xarray()
    assert list(data) == ["z", "b", "a"] and paths["b"].shape == (2, 5)
    close(data["b"].sel(time=2.0)[1], expected[-1, 1], 1e-5)
    frame = pmz.simulate(NAMED, pandas.DataFrame(y0), TS, **STEPS)
    close(frame["b"], paths["b"], 1e-14)


def test_vectors_and_noise():
    system = pmz.SDE(
        lambda t, x, args: {"x": -x["rate"] * x["x"]}, lambda t, x, args: {"x": 0.5}
    )
    twin = pmz.SDE(lambda t, x, args: -x[0] * x * jnp.array([0.0, 1, 1]), [0, 0.5, 0.5])
    law = pmz.as_law({"rate": 2, "x": pmz.Normal([1, 3], 0.1)})
    method = {"method": pmz.Ensemble(256), "key": KEY, "snapshots": 2, **STEPS}
    flow = pmz.evolve(system, law, TS, **method)
    close(flow.mean(), pmz.evolve(twin, law.labelled(None), TS, **method).mean(), 1e-12)
    assert flow.evaluate(1.0).marginal("x").dim == 2 and flow.names == ("rate", "x")


@pytest.mark.slow
def test_surrogates(tmp_path):
    surrogate = pmz.reduce(NAMED, START, ["b", "z"], TS)
    twin = pmz.reduce(TWIN, ARRAY, [1, 0], TS)
    pmz.save(tmp_path / "file", surrogate)
    paths = pmz.simulate(pmz.load(tmp_path / "file"), {"z": 2.1, "b": 0.4}, TS, **STEPS)
    close(paths.ys, pmz.simulate(twin, [0.4, 2.1], TS, **STEPS).ys, 1e-9)
    assert paths.names == surrogate.sample(KEY, 4, TS).names == ("b", "z")
    assert pmz.plot.paths(paths, "z").get_ylabel() == "z"


def test_questions():
    exact = np.exp(-0.5 * TS)
    mean = pmz.conditional_mean(NAMED, START, "z", [3.0], TS, **STEPS)
    close(mean["z"], 3 * exact, 1e-5)
    table = pmz.forecast(NAMED, START, "z", TS, f=lambda x: x["z"] / x["a"], **STEPS)
    close(table.mean({"z": 3.0})[:, 0], 6 * exact, 1e-4)
    event = pmz.probability(NAMED, START, "z", 3.5 / np.e, TS, key=KEY, **STEPS)
    close(event.value, stats.norm.sf(5), 4 * float(event.stderr))


@pytest.mark.quick
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: pmz.reduce(NAMED, START, "B", TS), "'z', 'b', 'a'. Did you mean 'b'"),
        (lambda: pmz.reduce(TWIN, ARRAY, "b", TS), "no names"),
        (lambda: pmz.evolve(NAMED, {"z": 1, "b": 2}, TS), "unknown name 'a'"),
        (
            lambda: pmz.evolve(pmz.ODE(lambda t, x, args: {"zz": 1}), START, TS),
            "`drift` returns has the unknown name 'zz'",
        ),
        (
            lambda: pmz.simulate(
                NAMED, {"z": [1, 2], "b": [1, 2, 3], "a": [1] * 4}, TS
            ),
            "shape",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
