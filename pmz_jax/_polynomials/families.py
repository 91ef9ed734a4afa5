"""The univariate laws that a germ is made of, with their orthonormal polynomials."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float

from .._base.inputs import concrete
from .._base.lapack import eigh

Name = Literal["hermite", "legendre", "laguerre", "jacobi"]
PARAMETER_COUNTS = {"hermite": 0, "legendre": 0, "laguerre": 1, "jacobi": 2}


class Family(eqx.Module):
    """One variable of a germ.

    | Name | Law |
    |---|---|
    | `hermite` | standard normal |
    | `legendre` | uniform on (-1, 1) |
    | `laguerre` | gamma of unit scale, with one parameter |
    | `jacobi` | beta on (0, 1), with two parameters |

    Known parameters are static, in `fixed`, so that an optimiser sees only the
    coefficients of an expansion. Traced ones are the leaf `traced`.
    """

    name: Name = eqx.field(static=True)
    fixed: tuple[float, ...] = eqx.field(static=True, default=())
    traced: Float[Array, " parameters"] | None = None

    @property
    def symmetric(self) -> bool:
        return self.name in ("hermite", "legendre")

    @property
    def parameters(self) -> Any:
        return np.array(self.fixed) if self.traced is None else self.traced

    def frozen(self) -> "Family":
        """The same family, with its parameters static if they are known."""
        known = None if self.traced is None else concrete(self.traced)
        return self if known is None else Family(self.name, tuple(known.tolist()))

    def recurrence(self, size: int) -> tuple[Any, Any]:
        """`a` and `b` in `x H[n] = b[n] H[n + 1] + a[n] H[n] + b[n - 1] H[n - 1]`."""
        xp = np if self.traced is None else jnp
        n = xp.arange(1, size + 1, dtype=self.parameters.dtype)
        if self.name == "hermite":
            return 0 * n, xp.sqrt(n)
        if self.name == "legendre":
            return 0 * n, n / xp.sqrt(4 * n**2 - 1)
        if self.name == "laguerre":
            (k,) = self.parameters
            return 2 * (n - 1) + k, xp.sqrt(n * (n - 1 + k))
        p, q = self.parameters
        # The general formulas are 0/0 in their first entry for some p and q.
        first, s = n == 1, 2 * n + p + q - 2
        a = 0.5 + (p - q) * (p + q - 2) / xp.where(first, 1, 2 * s * (s - 2))
        ratio = xp.where(first, 1, (n + p + q - 2) / xp.where(first, 1, s - 1))
        b = xp.sqrt(n * (n + p - 1) * (n + q - 1) * ratio / (s + 1)) / s
        return xp.where(first, p / (p + q), a), b

    def values(self, x: Any, degree: int) -> list[Any]:
        """The polynomials of degree 0 to `degree` at `x`."""
        a, b = (c.astype(x.dtype) for c in self.recurrence(degree + 1))
        out = [0 * x + 1]
        for n in range(degree):
            older = b[n - 1] * out[n - 1] if n else 0
            out.append(((x - a[n]) * out[n] - older) / b[n])
        return out

    def gauss(self, points: int) -> tuple[Any, Any]:
        """The nodes and weights of the Gauss rule, from the recurrence."""
        xp = np if self.traced is None else jnp
        a, b = self.recurrence(points)
        off = xp.diag(b[:-1], 1)
        jacobi: Any = xp.diag(a) + off + off.T
        nodes = np.linalg.eigvalsh(jacobi) if xp is np else eigh(jacobi)[0]
        if self.symmetric:
            nodes = (nodes - nodes[::-1]) / 2
        if self.traced is None:
            weights = 1 / sum(h**2 for h in self.values(nodes, points - 1))
            return nodes, weights

        def advance(carry: Any, abb: Any) -> Any:
            older, h = carry
            newer = ((nodes - abb[0]) * h - abb[2] * older) / abb[1]
            return (h, jnp.clip(newer, -1e15, 1e15)), h**2

        rows = (a, b, jnp.roll(b, 1))
        _, squares = jax.lax.scan(advance, (0 * nodes, 0 * nodes + 1), rows)
        return nodes, 1 / squares.sum(0)

    def derivatives(self, degree: int, dtype: Any) -> Float[Array, "n k"]:
        """The matrix with `H[n]' = sum(D[n, k] H[k] for k in range(n))`."""
        nodes, weights = (jnp.asarray(x, dtype) for x in self.gauss(degree + 1))
        values, slopes = jax.jvp(
            lambda x: jnp.stack(self.values(x, degree)),
            (nodes,),
            (jnp.ones_like(nodes),),
        )
        return jnp.tril((slopes * weights) @ values.T, -1)

    def from_score(self, z: Array) -> Array:
        """The increasing map that turns a standard normal `z` into this variable."""
        if self.name == "hermite":
            return z
        if self.name == "legendre":
            return special.erf(z * 0.5**0.5)
        return self._bound(jnp.interp(z, *self._score_table(z.dtype)))

    def quantile(self, q: Array) -> Array:
        if self.name == "legendre":
            return 2 * q - 1
        if self.name == "hermite":
            return special.ndtri(q)
        inner = jnp.where((q > 0) & (q < 1), q, 0.5)
        rough = self.from_score(special.ndtri(inner))
        # Newton's method supplies the last digits, and the table the derivatives,
        # which JAX's incomplete beta function lacks.
        family, x, target = jax.lax.stop_gradient((self, rough, inner))
        p = jnp.asarray(family.parameters, q.dtype)
        for _ in range(2):
            if self.name == "laguerre":
                cdf = special.gammainc(p[0], x)
            else:
                cdf = special.betainc(p[0], p[1], x)
            step = (cdf - target) / jnp.exp(family.log_density(x))
            x = x - jnp.where(jnp.abs(step) < 1e-3 * x, step, 0)
        x = rough + jax.lax.stop_gradient(x - rough)
        top = jnp.inf if self.name == "laguerre" else 1.0
        return jnp.where(q == 0, 0, jnp.where(q == 1, top, x + 0 * q))

    def log_density(self, x: Array) -> Array:
        from jax.scipy import stats

        p = jnp.asarray(self.parameters, x.dtype)
        if self.name == "hermite":
            return stats.norm.logpdf(x)
        if self.name == "legendre":
            inside = jnp.abs(x) <= 1 + 4 * jnp.finfo(x.dtype).eps
            return jnp.where(inside, jnp.full_like(x, -np.log(2)), -jnp.inf)
        if self.name == "laguerre":
            return stats.gamma.logpdf(x, p[0])
        return stats.beta.logpdf(x, p[0], p[1])

    def _bound(self, y: Array) -> Array:
        return jnp.exp(y) if self.name == "laguerre" else jax.nn.sigmoid(y)

    def _score_table(self, dtype: Any) -> tuple[Array, Array]:
        """Normal scores along a grid of the variable's logarithm, or its logit."""
        p = jnp.asarray(self.parameters, dtype)
        known = jax.lax.stop_gradient(p)
        middle = jnp.log(known[0]) - jnp.log(known[1:]).sum()
        spread = jnp.sqrt(jnp.sum(1 / known))
        reach = jnp.arcsinh(12 + 45 / (known.min() * spread))
        y = spread * jnp.sinh(reach * jnp.linspace(-1, 1, 8193, dtype=dtype))
        mid = (y[1:] + y[:-1]) / 2
        if self.name == "laguerre":
            log_mass = p[0] * mid - known[0] * jnp.expm1(jnp.minimum(mid, 30))
        else:
            logit = middle + mid
            log_mass = -p[0] * jax.nn.softplus(-logit) - p[1] * jax.nn.softplus(logit)
        mass = jnp.exp(log_mass - log_mass.max()) * jnp.diff(y)
        mass = mass / mass.sum()
        below, above = jnp.cumsum(mass)[:-1], jnp.cumsum(mass[::-1])[::-1][1:]
        tail = special.ndtri(jnp.clip(jnp.minimum(below, above), 1e-19, 0.6))
        return jnp.where(below < above, tail, -tail), middle + y[1:-1]


Germ = tuple[Family, ...]
HERMITE = Family("hermite")
LEGENDRE = Family("legendre")


def from_scores(germ: Germ, z: Float[Array, "n germ"]) -> Float[Array, "n germ"]:
    """Turn independent standard normal scores into values of the germ."""
    if all(family.name == "hermite" for family in germ):
        return z
    return jnp.stack([family.from_score(z[:, i]) for i, family in enumerate(germ)], 1)
