"""The equations for the coefficients of an expansion, and how far they can be trusted.

With `x = M(xi) = sum(c[a] H[a](xi))`, `J = dM/dxi` and `D = sigma sigma^T / 2`,

    dc[a]/dt = E[b(M) H[a]] + E[D(M) J^-T grad H[a]].
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._compat.lapack import one_at_a_time, solve
from ..._core.numerics.linalg import safe_divide, safe_sqrt
from ..._core.times import Origin
from ..._laws.chaos import Chaos
from ..._laws.polynomials.indices import derivative_tensor
from ..._laws.polynomials.quadrature import AbstractQuadrature
from ..._models.base import AbstractSystem
from ..._models.noise import dense_noise
from ..._solve.stepping.runge_kutta import batch_axis
from .projector import AbstractProjector, projector

Coeffs = Float[Array, "terms state"]


class WeakForm(eqx.Module):
    system: AbstractSystem
    origin: Origin
    drift_rule: AbstractProjector
    noise_rule: AbstractProjector | None
    derivatives: Float[Array, "germ terms lower"] | None

    @classmethod
    def of(
        cls,
        system: AbstractSystem,
        origin: Origin,
        chaos: Chaos,
        drift: AbstractQuadrature,
        noise: AbstractQuadrature,
    ) -> "WeakForm":
        drift_rule = projector(chaos, drift)
        if not system.stochastic:
            return cls(system, origin, drift_rule, None, None)
        noise_rule = drift_rule if noise == drift else projector(chaos, noise)
        derivatives = derivative_tensor(chaos.germ, chaos.terms, chaos.dtype)
        return cls(system, origin, drift_rule, noise_rule, derivatives)

    def __call__(self, elapsed: Float[Array, ""], coeffs: Coeffs) -> Coeffs:
        row = self.system.tabulate(self.origin, elapsed)
        rate = self._drift_term(row, coeffs)
        return rate + self._noise_term(row, coeffs) if self.system.stochastic else rate

    def _over(
        self, fn: Callable[..., Array], row: PyTree, rule: AbstractProjector, c: Coeffs
    ) -> Array:
        """`fn` at each node, along the last axis."""
        return jax.vmap(fn, (None, 1), -1)(row, rule.evaluate(c))

    def _drift_term(self, row: PyTree, coeffs: Coeffs) -> Coeffs:
        return self.projected(lambda x: self.system.drift_from(row, x), coeffs)

    def projected(self, fn: Callable[[Array], Array], coeffs: Coeffs) -> Coeffs:
        """The expansion of a function from states to states."""
        rule, axis = self.drift_rule, batch_axis(coeffs.shape[1])
        values = jax.vmap(fn, axis, axis)(rule.evaluate(coeffs, axis))
        return rule.project(values, len(coeffs), axis)

    def _noise(self, row: PyTree, x: Array) -> Float[Array, "state noise"]:
        return dense_noise(self.system.noise_from(row, x), len(x))

    def _jacobians(
        self, rule: AbstractProjector, coeffs: Coeffs
    ) -> tuple[Array, Array]:
        """`J` at each node, with each row divided by a size that is returned too."""
        assert self.derivatives is not None
        size = jax.lax.stop_gradient(_std(coeffs))
        slopes = jnp.einsum("lab,ai->bil", self.derivatives, coeffs / size)
        jacobians = rule.evaluate(slopes.reshape(len(slopes), -1))
        return jacobians.T.reshape(-1, *slopes.shape[1:]), size

    def _noise_term(self, row: PyTree, coeffs: Coeffs) -> Coeffs:
        # The gradient of each term lies in the span of the lower ones, so the flux
        # `D J^-T` matters only through its projection onto those.
        rule, derivatives = self.noise_rule, self.derivatives
        assert rule is not None and derivatives is not None
        jacobians, size = self._jacobians(rule, coeffs)
        noise = jnp.moveaxis(self._over(self._noise, row, rule, coeffs), -1, 0)
        flux = jax.vmap(solve)(jacobians, (noise / size[:, None]) @ noise.mT) / 2
        lower = rule.project(flux.reshape(len(flux), -1).T, derivatives.shape[2])
        return jnp.einsum(
            "lab,bli->ai", derivatives, lower.reshape(-1, *flux.shape[1:])
        )

    def audit(
        self, check: AbstractProjector, elapsed: Float[Array, ""], coeffs: Coeffs
    ) -> tuple[Array, Array, Array]:
        """Three signs of trouble, measured on the nodes `check`, which are new.

        They are the size of the part of each drift that the expansion misses, the
        variance that noise adds per unit time, and the share of nodes past a fold.
        """
        row = self.system.tabulate(self.origin, elapsed)
        values = self._over(self.system.drift_from, row, check, coeffs)
        gaps = values - check.evaluate(self._drift_term(row, coeffs))
        missed = safe_sqrt(gaps**2 @ check.weights)
        if not self.system.stochastic:
            return missed, jnp.zeros_like(missed), jnp.zeros_like(missed[0])
        noise = self._over(self._noise, row, check, coeffs)
        added = jnp.sum(noise**2, 1) @ check.weights
        jacobians, _ = self._jacobians(check, coeffs)
        signs, _ = jax.vmap(lambda j: one_at_a_time(jnp.linalg.slogdet, j))(jacobians)
        return missed, added, (1 - jnp.abs(check.weights @ signs)) / 2


def _std(coeffs: Coeffs) -> Float[Array, " state"]:
    return safe_sqrt(jnp.sum(coeffs[1:] ** 2, axis=0))


def is_singular(chaos: Chaos) -> Array:
    """Whether the linear part of the expansion has no inverse."""
    coeffs = jax.lax.stop_gradient(chaos.coeffs)
    linear = safe_divide(coeffs[1 : 1 + chaos.scores], _std(coeffs))
    smallest = one_at_a_time(jnp.linalg.svdvals, jnp.nan_to_num(linear))[-1]
    return smallest <= 100 * jnp.finfo(linear.dtype).eps
