"""Some variables of a law."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .base import AbstractLaw, Components, Conditioned, Nodes, Points, Vector, shape_of
from .expansion import Expansion
from .statistics import TailFunction


class Selection(AbstractLaw):
    """Some variables of another law, in any order."""

    law: AbstractLaw
    indices: tuple[int, ...] = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return len(self.indices)

    @property
    def scores(self) -> int:
        return self.law.scores

    def _pick(self, x: Array) -> Array:
        return x[..., np.array(self.indices)]

    def transform(self, z: Float[Array, "nodes scores"]) -> Points:
        return self._pick(self.law.transform(z))

    def mean(self) -> Vector:
        return self._pick(self.law.mean())

    def cov(self) -> Float[Array, "state state"]:
        return self._pick(self._pick(self.law.cov()).T)

    def _variance(self) -> Vector:
        return self._pick(self.law.std() ** 2)

    def _shape(self) -> Float[Array, "2 state"]:
        return self._pick(shape_of(self.law))

    def _marginal(self, indices: tuple[int, ...]) -> AbstractLaw:
        return self.law.marginal(tuple(self.indices[i] for i in indices))

    def _quantile(self, q: Float[Array, " levels"]) -> Float[Array, "levels state"]:
        return self._pick(self.law.quantile(q))

    def tail_function(self) -> TailFunction:
        whole = self.law.tail_function()

        def tails(x: Points) -> tuple[Points, Points]:
            padded = jnp.zeros((len(x), self.law.dim), x.dtype)
            below, above = whole(padded.at[:, np.array(self.indices)].set(x))
            return self._pick(below), self._pick(above)

        return tails

    def _pdf(self, x: Points) -> Float[Array, " nodes"]:
        if self.dim < self.law.dim:
            return super()._pdf(x)
        return self.law.pdf(x[:, np.argsort(self.indices)])

    def conditioned(self, indices: tuple[int, ...], values: Array) -> Conditioned:
        given = self.law.conditioned(tuple(self.indices[i] for i in indices), values)
        return given._replace(law=Selection(given.law, self.indices))

    def score_weights(self, z: Float[Array, "nodes scores"]) -> Float[Array, " nodes"]:
        return self.law.score_weights(z)

    def finite_support(self) -> Nodes | None:
        atoms = self.law.finite_support()
        return atoms and (self._pick(atoms[0]), atoms[1])

    def mixture_parts(self) -> Components:
        weights, parts = self.law.mixture_parts()
        return Components(weights, tuple(Selection(p, self.indices) for p in parts))

    def germ_expansion(self) -> Expansion | None:
        whole = self.law.germ_expansion()
        return whole and Expansion(
            whole.germ,
            lambda xi: self._pick(whole.evaluate(xi)),
            lambda indices: self._pick(whole.coefficients(indices)),
        )
