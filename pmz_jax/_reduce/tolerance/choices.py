"""The first settings to try for a tolerance, and the next ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compat.structure import dependence
from ..._core.inputs import Data, on_device, power_of_two
from ..._core.numerics.linalg import golden_sequence
from ..._core.times import Clock
from ..._core.transforms import compiled_plainly
from ..._flows.method import AbstractMethod, Evolution
from ..._laws.base import AbstractLaw
from ..._laws.polynomials.families import is_gaussian
from ..._models.base import AbstractSystem, State, check_fits
from ..._solve.observe import Observable, Observer
from ..._surrogates.bases.basis import AbstractBasis
from ..._surrogates.bases.polynomials import Polynomials
from ..._surrogates.bases.quantiles import Quantiles
from ..._surrogates.bases.splines import Splines

MAX_NODES_TRIED = 2**18
MAX_SNAPSHOTS_TRIED = 4096


class Choice(NamedTuple):
    """Keywords of `reduce`, each `None` if it is left to its default."""

    method: AbstractMethod | None
    basis: AbstractBasis | None
    snapshots: Data | None
    dt: Data | None


def is_linear(evolution: Evolution, observable: Observable) -> bool:
    """Whether its program shows that a model and its resolved variables are affine."""
    system, clock, law = evolution.task.system, evolution.task.clock, evolution.law
    check_fits(system, clock, law.dim, f"`law` has {law.dim} variables.")
    state = jax.ShapeDtypeStruct((law.dim,), law.dtype)

    def rates(x: State) -> Array:
        row = system.tabulate(clock.origin, 0.382 * clock.elapsed[-1])
        return jnp.append(system.drift_from(row, x), observable(x))

    def jacobian(x: State) -> Array:
        return jax.jvp(rates, (x,), (jnp.ones(law.dim, law.dtype),))[1]

    if any(dependence(jacobian, state, apart=False)):
        return False
    observer = Observer(observable, system, clock)
    return not system.stochastic or observer.constant_noise(law.dim)


@compiled_plainly
def is_noisy(
    system: AbstractSystem, law: AbstractLaw, observable: Observable, clock: Clock
) -> Bool[Array, ""]:
    """Whether noise acts on the resolved variables directly, at any of a few points."""
    x = law.transform(jnp.asarray(2 * golden_sequence((16, law.scores), law.dtype) - 2))
    # The points lie far from the start too, since the law will move.
    reach = np.geomspace(0.01, 100, 16, dtype=x.dtype)[:, None] * (jnp.abs(x) + 1)
    x = x + reach * (golden_sequence(x.shape, x.dtype, 7) - 1)
    times = clock.elapsed[-1] * (golden_sequence((16,), x.dtype) - 0.5)
    variance = jax.vmap(Observer(observable, system, clock))(times, x).variance
    return jnp.array(False) if variance is None else jnp.any(variance != 0)


def suits_galerkin(evolution: Evolution) -> bool:
    """Whether the law is normal, with a germ on which degree one is cheap."""
    law, noisy = evolution.law, evolution.task.system.stochastic
    if len(law.mixture_parts().laws) > 1 or (expansion := law.germ_expansion()) is None:
        return False
    if not is_gaussian(expansion.germ) or law.scores > (24 if noisy else 128):
        return False
    return not np.any(law.skewness()) and bool(np.all(np.asarray(law.kurtosis()) == 3))


def first_paths(dim: int) -> int:
    """The most paths to begin with. A large model starts with few, and is refined."""
    return max(2**20 // power_of_two(dim), 1024)


def first_ensemble(
    tolerance: float, noisy: bool, law: AbstractLaw
) -> tuple[int, np.ndarray | None]:
    """The size and the directions of the ensemble to try first for a `tolerance`.

    The error of Sobol nodes falls nearly as the inverse of their number, and that of
    noisy paths as the inverse of its root.
    """
    size = (2.5 / tolerance) ** 2 if noisy else 160 / tolerance
    size = min(max(power_of_two(size), 4096), 32768, first_paths(law.dim))
    return size, _principal_directions(law, tolerance / 4)


def _principal_directions(law: AbstractLaw, lost: float) -> np.ndarray | None:
    """The fewest directions of the scores that keep nearly each variable's spread.

    A share `lost` of a standard deviation may be missed. The result is `None` unless it
    halves the scores of a large law. The check of the surrogate uses the whole law, and
    any later ensemble does too.
    """
    if not 32 < law.scores <= 4096 or law.scores * law.dim > 2**25:
        return None
    z = on_device(np.eye(law.scores + 1, law.scores), law.dtype)
    x = np.asarray(law.transform(z))
    factor = (x[:-1] - x[-1]).astype(float)
    spreads, used = np.linalg.norm(factor, axis=0), factor.any(1)
    if not np.isfinite(spreads).all() or not used.any():
        return None
    # Each variable is measured in its own spread, whatever its unit.
    factor = factor[used][:, spreads > 0] / spreads[spreads > 0]
    axes = np.linalg.eigh(factor @ factor.T)[1].T[::-1]
    left = 1 - np.cumsum((axes @ factor) ** 2, axis=0).min(1)
    count = 1 + int(np.argmax(left <= max(lost**2, 1e-12)))
    directions = np.zeros((count, law.scores))
    directions[:, used] = axes[:count]
    return directions.astype(law.dtype) if 2 * count <= law.scores else None


def bases(m: int, ranked: bool) -> list[AbstractBasis]:
    """The bases for `m` variables, in the order to try them.

    `ranked` says that `Quantiles` would serve.
    """
    if ranked:
        return [Quantiles(n) for n in (256, 1024, 4096)]
    if m == 1:
        return [Splines(n) for n in (16, 32, 64)]
    if m == 2:
        return [Polynomials(3), Splines(8), Splines(16), Polynomials(5), Splines(24)]
    if m == 3:
        return [Polynomials(3), Polynomials(5), Splines(4), Splines(7)]
    return [basis for basis in map(Polynomials, (2, 3, 4, 1)) if basis.size(m) <= 512]


def graded_snapshots(
    times: Float[np.ndarray, " snapshots"],
    errors: Float[np.ndarray, " intervals"],
    tolerance: float,
) -> Float[np.ndarray, " new"]:
    """Snapshots that are closer where interpolation errs, as in a fast transient.

    They are as many as before if that can do, so that the model is not compiled again.
    """
    # The error is taken to fall as the cube of the spacing.
    parts = np.clip(
        (8 * np.nan_to_num(errors, posinf=1e9) / tolerance) ** (1 / 3), 0.6, 12
    )
    parts = np.maximum(
        parts, 0.7 * np.maximum(np.roll(parts, 1), np.append(parts[1:], 0))
    )
    factor = power_of_two(0.9 * parts.mean()) if parts.max() > 2 else 2
    count = min(factor * len(errors) + 1, MAX_SNAPSHOTS_TRIED)
    edges = np.append(0, np.cumsum(parts))
    places = np.interp(np.linspace(0, edges[-1], count), edges, np.arange(len(times)))
    # A law that leaves a point changes fastest at once.
    places = np.where(places < 1, places**2, places)
    return np.interp(places, np.arange(len(times)), times)
