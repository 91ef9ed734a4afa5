"""Generated models against SciPy. `PMZ_MODELS=500 pytest ...` tries more of them."""

import itertools
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import pmz_jax as pmz
from tests.helpers import close


def generate(seed):
    """A pair with a pulse and a switch, in random units and on a random clock."""
    rng = np.random.default_rng(seed)
    span, stiff = 10 ** rng.uniform(-3, 4), seed % 4 == 3
    parameters = {
        "sizes": 10 ** rng.uniform(-9, 9, 2),
        "span": span,
        "first": span * rng.choice([0, 0, 3]),
        "rates": 10 ** rng.uniform(-1, [1, 5 if stiff else 1.5]),
        "growth": rng.uniform(-1, 1),
        "pulse": [rng.uniform(0.05, 0.9), 10 ** rng.uniform(-3, -1)],
        "smooth": rng.integers(2),
        "switch": rng.uniform(0.1, 0.9),
        "dose": rng.uniform(0.5, 2),
    }
    start = rng.uniform(0.1, 1, 2) * (rng.random() < 0.6)  # Or at rest.
    return (
        jax.tree.map(float, {k: np.asarray(v).tolist() for k, v in parameters.items()}),
        start,
        stiff,
    )


def unit_drift(xp, s, u, p):
    """In units of the span and the sizes."""
    (middle, width), (slow, fast) = p["pulse"], p["rates"]
    z = (s - middle) / width
    pulse = (
        xp.where(p["smooth"] > 0, xp.exp(-4 * z**2), 1.0 * (xp.abs(z) < 0.5)) / width
    )
    rate = xp.where(s < p["switch"], -slow, p["growth"] * slow / 2)
    return xp.stack([rate * u[0] + p["dose"] * pulse, fast * (xp.tanh(u[0]) - u[1])])


def drift(t, x, p):
    sizes = jnp.stack(p["sizes"])
    return (
        unit_drift(jnp, (t - p["first"]) / p["span"], x / sizes, p) * sizes / p["span"]
    )


def exact(p, start):
    middle, width = p["pulse"]
    cuts = np.clip(
        [0, 1, p["switch"], *(middle + width * np.array([-3, -0.5, 0.5, 3]))], 0, 1
    )
    for piece in itertools.pairwise(np.unique(cuts)):
        inner = piece[0] + 1e-12, piece[1] - 1e-12
        start = integrate.solve_ivp(
            lambda s, u, inner=inner: unit_drift(np, np.clip(s, *inner), u, p),
            piece,
            start,
            "LSODA",
            rtol=1e-10,
            atol=1e-16,
        ).y[:, -1]
    return start


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_values_and_gradients_agree_with_scipy(stiff, precision):
    solver = diffrax.Kvaerno5() if stiff else None

    @jax.jit
    def solve(p, start):
        def end(dose):
            sizes, ts = jnp.stack(p["sizes"]), p["first"] + p["span"] * jnp.arange(2.0)
            system = pmz.ODE(drift, p | {"dose": dose})
            u = pmz.simulate(system, start * sizes, ts, solver=solver).ys[-1] / sizes
            return u.sum(), u

        return end(p["dose"])[1], jax.grad(end, has_aux=True)(p["dose"])[0]

    # In float32, the rounding of a late clock is a part in 2,000 of the narrowest
    # pulse.
    tolerance = 3e-3 if precision is np.float32 else 1e-5
    for p, start, kind in map(generate, range(int(os.environ.get("PMZ_MODELS", 24)))):
        if kind == stiff:
            above, below = (
                exact(p | {"dose": p["dose"] + h}, start).sum() for h in (1e-3, -1e-3)
            )
            value, slope = solve(p, start)
            close(value, exact(p, start), rtol=tolerance)
            if not stiff:  # Outside `jit`, the steps are taken by a loop of our own.
                sizes, ts = np.array(p["sizes"]), p["first"] + p["span"] * np.arange(2)
                ys = pmz.simulate(pmz.ODE(drift, p), start * sizes, ts).ys
                close(np.asarray(ys[-1]) / sizes, exact(p, start), rtol=tolerance)
            close(slope, (above - below) / 2e-3, 1e-6, tolerance)
