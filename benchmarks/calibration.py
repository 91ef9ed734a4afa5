"""A predator and its prey, with eight unknowns, beside NumPyro's NUTS.

The data are simulated. NUTS has a dense mass matrix, and its time for sampling is
scaled to the effective sample size that would give our `error`.
"""

from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import pmz_jax as pmz

from .tools import KEY, in_fresh_process, table, timed

_TS, _NAMES = np.arange(21.0), ("a", "b", "c", "d", "H", "L")
_WARMUP, _DRAWS = 500, 2000
_MEDIANS = np.array([1, 0.05, 1, 0.05, 10, 10])
_SPREADS = np.array([0.5, 0.8] * 2 + [1, 1])


def _rates(y: Any, k: Any) -> list[Any]:
    return [(k[0] - k[1] * y[1]) * y[0], (k[3] * y[0] - k[2]) * y[1]]


def _data() -> np.ndarray:
    k = 0.55, 0.028, 0.8, 0.024
    ys = integrate.solve_ivp(
        lambda t, y: _rates(y, k), (0, 20), [34, 6], t_eval=_TS, rtol=1e-9
    ).y
    return ys.T * np.exp(np.random.default_rng(0).normal(0, 0.25, (21, 2)))


def ours() -> list[Any]:
    jax.config.update("jax_enable_x64", False)

    def drift(t: Any, x: Any, args: None) -> dict[str, Any]:
        rates = _rates([x["H"], x["L"]], [x[name] for name in "abcd"])
        return dict(zip("HL", rates, strict=True))

    laws = map(pmz.LogNormal, np.log(_MEDIANS), _SPREADS)
    system, prior = pmz.ODE(drift), dict(zip(_NAMES, laws, strict=True))
    data, noise = dict(zip("HL", _data().T, strict=True)), pmz.LogNormal(-1, 1)
    options = {"noise": {"H": noise, "L": noise}, "log": True, "key": KEY}
    found = timed(lambda: pmz.calibrate(system, prior, _TS, data, **options), 2)
    law = found.value.law
    moments = np.array([law.mean(), law.std()]).tolist()
    return [found.first, found.warm, float(found.value.error), moments]


def nuts(effective: float) -> list[Any]:
    import numpyro
    from numpyro import distributions, infer

    jax.config.update("jax_enable_x64", False)
    data = _data()

    def model() -> None:
        x = numpyro.sample("x", distributions.LogNormal(np.log(_MEDIANS), _SPREADS))
        noise = numpyro.sample("noise", distributions.LogNormal(-jnp.ones(2), 1))
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: jnp.array(_rates(y, k))),
            *(diffrax.Tsit5(), 0, 20, 0.1, x[4:], x[:4]),
            saveat=diffrax.SaveAt(ts=_TS),
            stepsize_controller=diffrax.PIDController(1e-5, 1e-5),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        numpyro.sample("data", distributions.LogNormal(jnp.log(ys), noise), obs=data)

    # It starts near the answer, since a chain from the prior often stays in a poor
    # mode.
    start = infer.init_to_value(values={"x": jnp.array([0.5, 0.03, 0.8, 0.02, 30, 6])})
    kernel = infer.NUTS(
        model, dense_mass=True, init_strategy=start, forward_mode_differentiation=True
    )

    @jax.jit
    def sample(key: Any) -> Any:
        chain = infer.MCMC(
            kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False
        )
        chain.run(key)
        return chain.get_samples()["x"]

    found = timed(lambda: sample(KEY), 1)
    draws = np.asarray(found.value, float)
    reached = numpyro.diagnostics.effective_sample_size(draws[None]).min()
    warm = found.warm * (_WARMUP + _DRAWS * effective / reached) / (_WARMUP + _DRAWS)
    moments = [draws.mean(0).tolist(), draws.std(0).tolist()]
    return [found.first - found.warm + warm, warm, moments]


def run(out: Path) -> None:
    first, warm, error, own = in_fresh_process(ours)[0]
    # The largest distance of eight marginals of n draws is about 2.4 / sqrt(n).
    effective = (2.4 / error) ** 2
    *theirs, other = in_fresh_process(nuts, effective)[0]
    gap = np.abs(np.subtract(own, other) / other[1]).max()
    table(
        [f"For {effective:,.0f} effective draws", "First call, s", "Warm, s"],
        [["`calibrate`", first, warm], ["NumPyro's NUTS", *theirs]],
    )
    print(f"Their means and spreads agree to {gap:.2f} standard deviations.")
