"""Laws that choose by weight: among samples, or among other laws."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._base.inputs import Data, as_array, float_dtype, require
from .._base.linalg import centre, safe_divide
from .._base.names import frame_labels
from .._base.transforms import cast, compiled
from .._paths.devices import with_auto_axes
from .base import (
    AbstractLaw,
    Components,
    Conditioned,
    Nodes,
    Points,
    Vector,
    shape_of,
)
from .expectation import Expectation, weighted_moments
from .statistics import TailFunction, invert_tails


def _read_weights(weights: Data, count: int, of: str, dtype: DTypeLike) -> Array:
    given = with_auto_axes(as_array("weights", weights, dtype))
    if given.shape != (count,):
        raise ValueError(
            f"`weights` must have one entry for each of the {count} {of}, but has "
            f"shape {given.shape}."
        )
    message = "`weights` must not be negative, but are {value}."
    valid = require(lambda: given >= 0, given, message)
    valid = require(
        lambda: jnp.any(given > 0), valid, "`weights` must not all be zero."
    )
    with jax.ensure_compile_time_eval():
        valid = valid / jax.lax.stop_gradient(valid.max())  # The sum might overflow.
        return valid / valid.sum()


def _choose(weights: Float[Array, " k"], z: Float[Array, " n"]) -> Int[Array, " n"]:
    """The choice that each standard normal makes."""
    edges = jnp.cumsum(jax.lax.stop_gradient(weights))
    level = jnp.clip(special.ndtr(z), 1e-30, 1) * edges[-1]
    return jnp.minimum(jnp.searchsorted(edges, level), len(weights) - 1)


def _unit(weights: Array) -> Array:
    """One in value, with the derivative of `log(weights)`."""
    return safe_divide(weights, jax.lax.stop_gradient(weights))


class Empirical(AbstractLaw):
    """Weighted samples. To evolve them, use an `Ensemble`, or `fit_chaos` first.

    Args:
        samples: Shape `(n, dim)`, or `(n,)` for one variable. A frame gives names.
        weights: Shape `(n,)`; equal by default. They are normalised.
    """

    samples: Points
    weights: Float[Array, " nodes"]

    def __init__(self, samples: Data, weights: Data | None = None):
        points = with_auto_axes(as_array("samples", samples))
        if points.ndim not in (1, 2) or points.size == 0:
            raise ValueError(
                f"`samples` must have shape `(n, dim)`, but has shape {points.shape}."
            )
        count, self._labels = len(points), frame_labels(samples)
        with jax.ensure_compile_time_eval():
            self.samples = points.reshape(count, -1)
        if weights is None:
            self.weights = jnp.full(count, 1 / count, points.dtype)
        else:
            self.weights = _read_weights(weights, count, "samples", points.dtype)

    @property
    def dim(self) -> int:
        return self.samples.shape[-1]

    @property
    def scores(self) -> int:
        return 1

    def transform(self, z: Float[Array, "nodes scores"]) -> Points:
        return self.samples[_choose(self.weights, z[:, 0])]

    @compiled
    def mean(self) -> Vector:
        return centre(self.samples, self.weights)[0]

    @compiled
    def cov(self) -> Float[Array, "state state"]:
        _, gaps = centre(self.samples, self.weights)
        return (gaps.T * self.weights) @ gaps

    def _variance(self) -> Vector:
        return self.weights @ centre(self.samples, self.weights)[1] ** 2

    @compiled
    def _expect(self, f: Callable[[Vector], Data]) -> Expectation:
        mean = weighted_moments(f, self.samples, self.weights).mean
        return Expectation(mean, jnp.zeros((), mean.dtype))

    def _detail(self) -> str:
        return f", {len(self.weights):,} samples"

    @compiled
    def _marginal(self, indices: tuple[int, ...]) -> "Empirical":
        return Empirical(self.samples[:, np.array(indices)], self.weights)

    def score_weights(self, z: Float[Array, "nodes scores"]) -> Float[Array, " nodes"]:
        return _unit(self.weights[_choose(self.weights, z[:, 0])])

    def finite_support(self) -> Nodes:
        return self.samples, self.weights


class Mixture(AbstractLaw):
    """One of `laws`, chosen at random. A Galerkin flow evolves each for itself.

    Args:
        weights: One for each law. They are normalised.
        laws: Laws of one dimension.

    Example:
        ```python
        law = pmz.Mixture([1, 1], [pmz.Normal(-1, 0.25), pmz.Normal(1, 0.25)])
        assert jnp.allclose(law.cov(), 1.25)
        ```
    """

    weights: Float[Array, " parts"]
    laws: tuple[AbstractLaw, ...]

    def __init__(self, weights: Data, laws: Sequence[object]):
        from .convert import as_law  # It builds laws of this kind.

        if not isinstance(laws, Iterable) or not (laws := tuple(laws)):
            raise ValueError("`laws` must be a sequence of at least one law.")
        parts = [as_law(law, "laws[i]") for law in laws]
        if len(dims := {law.dim for law in parts}) > 1:
            raise ValueError(
                f"`laws` must all have one dimension, but have {sorted(dims)}."
            )
        dtype, labels = float_dtype(parts), parts[0].labels
        self._labels = labels
        if labels is not None:
            parts = [
                p if p.labels in (None, labels) else p.marginal(labels) for p in parts
            ]
        self.weights = _read_weights(weights, len(laws), "laws", dtype)
        self.laws = cast(tuple(part.labelled(None) for part in parts), dtype)

    @property
    def dim(self) -> int:
        return self.laws[0].dim

    @property
    def scores(self) -> int:
        return 1 + max(law.scores for law in self.laws)

    def _chosen(self, z: Array, fn: Callable[[AbstractLaw, Array], Array]) -> Array:
        values = jnp.stack([fn(law, z[:, 1 : 1 + law.scores]) for law in self.laws])
        return values[_choose(self.weights, z[:, 0]), jnp.arange(len(z))]

    def _each(self, fn: Callable[[AbstractLaw], Array]) -> Array:
        return jnp.stack([fn(law) for law in self.laws])

    def _gaps(self) -> tuple[Vector, Float[Array, "parts state"]]:
        return centre(self._each(lambda law: law.mean()), self.weights)

    def transform(self, z: Float[Array, "nodes scores"]) -> Points:
        return self._chosen(z, lambda law, own: law.transform(own))

    @compiled
    def mean(self) -> Vector:
        return self._gaps()[0]

    @compiled
    def cov(self) -> Float[Array, "state state"]:
        _, gaps = self._gaps()
        within = jnp.tensordot(self.weights, self._each(lambda law: law.cov()), 1)
        return within + (gaps.T * self.weights) @ gaps

    def _variance(self) -> Vector:
        within = self._each(lambda law: law.std() ** 2)
        return self.weights @ (within + self._gaps()[1] ** 2)

    def _shape(self) -> Float[Array, "2 state"]:
        std = self.std()
        d = safe_divide(self._gaps()[1], std)
        s = safe_divide(self._each(lambda law: law.std()), std)
        skew, kurt = jnp.moveaxis(self._each(lambda law: shape_of(law)), 1, 0)
        third = skew * s**3 + 3 * d * s**2 + d**3
        fourth = kurt * s**4 + 4 * d * skew * s**3 + 6 * d**2 * s**2 + d**4
        return jnp.stack([self.weights @ third, self.weights @ fourth])

    def _detail(self) -> str:
        return f", {len(self.laws)} components"

    @compiled
    def _marginal(self, indices: tuple[int, ...]) -> "Mixture":
        return Mixture(self.weights, [law.marginal(indices) for law in self.laws])

    def tail_function(self) -> TailFunction:
        parts = [law.tail_function() for law in self.laws]

        def tails(x: Points) -> tuple[Points, Points]:
            below, above = zip(*(part(x) for part in parts), strict=True)
            blend = functools.partial(jnp.tensordot, self.weights, axes=1)
            return blend(jnp.stack(below)), blend(jnp.stack(above))

        return tails

    @compiled
    def _quantile(self, q: Float[Array, " levels"]) -> Float[Array, "levels state"]:
        # It lies between the least and the greatest of the components' own quantiles.
        own, level = self._each(lambda law: law.quantile(q)), q[:, None]
        present = (self.weights > 0)[:, None, None]
        low = jnp.min(jax.lax.stop_gradient(own), 0, initial=jnp.inf, where=present)
        high = jnp.max(jax.lax.stop_gradient(own), 0, initial=-jnp.inf, where=present)
        x = invert_tails(self.tail_function(), level, low, high)
        # At an atom the quantile moves with that component alone.
        atoms = present & (own == x) & (self._each(lambda law: law.std()) == 0)[:, None]
        at_atom = jnp.take_along_axis(own, jnp.argmax(atoms, 0)[None], 0)[0]
        x = jnp.where(atoms.any(0), at_atom, x)
        return jnp.where(level == 0, low, jnp.where(level == 1, high, x))

    @compiled
    def _pdf(self, x: Points) -> Float[Array, " nodes"]:
        return self.weights @ self._each(lambda law: law.pdf(x))

    def conditioned(self, indices: tuple[int, ...], values: Array) -> Conditioned:
        parts = [law.conditioned(indices, values) for law in self.laws]
        logs = jnp.stack([part.log_density for part in parts])
        ranks = jnp.stack([part.rank for part in parts])
        possible = (logs > -jnp.inf) & (self.weights > 0)
        rank = jnp.min(jnp.where(possible, ranks, len(indices)))
        possible = possible & (ranks == rank)
        logs = logs + jnp.log(jnp.where(possible, self.weights, 1))
        logs = jnp.where(possible, jnp.minimum(logs, 1e30), -jnp.inf)
        # An impossible condition must leave a law that an outer mixture can ignore.
        weights = jax.nn.softmax(jnp.where(possible.any(), logs, 0))
        law = Mixture(weights, [part.law for part in parts])
        return Conditioned(law, special.logsumexp(logs), rank)

    def score_weights(self, z: Float[Array, "nodes scores"]) -> Float[Array, " nodes"]:
        inner = self._chosen(z, lambda law, own: law.score_weights(own))
        return inner * _unit(self.weights)[_choose(self.weights, z[:, 0])]

    def mixture_parts(self) -> Components:
        inner = [law.mixture_parts() for law in self.laws]
        weights = [self.weights[k] * own for k, (own, _) in enumerate(inner)]
        laws = tuple(part for _, parts in inner for part in parts)
        return Components(jnp.concatenate(weights), laws)
