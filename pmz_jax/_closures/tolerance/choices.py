"""The first settings to try for a tolerance, and the next ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._base.inputs import Data, power_of_two
from ..._base.numerics.linalg import uneven
from ..._base.times import Clock
from ..._base.transforms import compiled
from ..._flows.ensemble import Ensemble
from ..._flows.method import AbstractMethod, Evolution
from ..._flows.observe import Observable, Observer
from ..._laws.base import AbstractLaw
from ..._polynomials.families import is_gaussian
from ..._polynomials.sobol import sobol_scores
from ..._systems.base import AbstractSystem, State, check_fits
from ..bases.basis import AbstractBasis
from ..bases.polynomials import Polynomials
from ..bases.quantiles import Quantiles
from ..bases.splines import Splines

MAX_NODES_TRIED = 2**18
MAX_SNAPSHOTS_TRIED = 4096


class Choice(NamedTuple):
    """Keywords of `reduce`, each `None` if it is left to its default."""

    method: AbstractMethod | None
    basis: AbstractBasis | None
    snapshots: Data | None
    dt: Data | None


class Traits(NamedTuple):
    """What a few evaluations show of a model.

    Attributes:
        linear: Its drift and its resolved variables are affine, and its noise additive.
        noisy: Noise acts on the resolved variables directly.
    """

    linear: Bool[Array, ""]
    noisy: Bool[Array, ""]


@compiled
def traits(
    system: AbstractSystem, law: AbstractLaw, observable: Observable, clock: Clock
) -> Traits:
    check_fits(system, clock, law.dim, f"`law` has {law.dim} variables.")
    z = sobol_scores(16, law.scores, law.dtype)
    x = law.transform(z)
    # Far from the start too, since the law will move.
    reach = (law.std() + jnp.abs(law.mean()) + 1) * np.geomspace(
        0.01, 100, 16, dtype=x.dtype
    )[:, None]
    x = x + reach * sobol_scores(16, law.dim, law.dtype)
    times = clock.elapsed[-1] * (uneven((16,), x.dtype) - 0.5)
    observer = Observer(observable, system, clock)

    def slopes(t: Array, x: State) -> Array:
        def rates(x: State) -> Array:
            return jnp.append(
                system.drift_from(system.tabulate(clock.origin, t), x), observable(x)
            )

        return jax.jvp(rates, (x,), (jnp.asarray(uneven(x.shape, x.dtype)),))[1]

    here, there = (jax.vmap(slopes)(times, points) for points in (x, x[::-1]))
    linear = jnp.all(jnp.abs(here - there) <= 1e-4 * jnp.abs(here).max())
    variance = jax.vmap(observer)(times, x).variance
    if variance is None:
        return Traits(linear, jnp.array(False))
    return Traits(linear & observer.constant_noise(law.dim), jnp.any(variance != 0))


def suits_galerkin(evolution: Evolution) -> bool:
    """Whether the law is normal, with a germ on which degree one is cheap."""
    law, noisy = evolution.law, evolution.system.stochastic
    if len(law.mixture_parts().laws) > 1 or (expansion := law.germ_expansion()) is None:
        return False
    if not is_gaussian(expansion.germ) or law.scores > (24 if noisy else 128):
        return False
    return not np.any(law.skewness()) and bool(np.all(np.asarray(law.kurtosis()) == 3))


def first_ensemble(tolerance: float, noisy: bool) -> Ensemble:
    """Sobol nodes converge nearly as their inverse, and noisy paths as its root."""
    size = (2.5 / tolerance) ** 2 if noisy else 160 / tolerance
    return Ensemble(min(max(power_of_two(size), 4096), 32768))


def bases(m: int, ranked: bool) -> list[AbstractBasis]:
    """In the order to try them. `ranked` says that `Quantiles` would serve."""
    if ranked:
        return [Quantiles(n) for n in (256, 1024, 4096)]
    if m == 1:
        return [Splines(n) for n in (16, 32, 64)]
    if m == 2:
        return [Polynomials(3), Splines(8), Splines(16), Polynomials(5), Splines(24)]
    if m == 3:
        return [Polynomials(3), Polynomials(5), Splines(4), Splines(7)]
    return [basis for basis in map(Polynomials, (2, 3, 4, 1)) if basis.size(m) <= 512]
