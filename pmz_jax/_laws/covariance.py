"""Turning a covariance, as users give it, into its lower Cholesky factor."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import as_array, concrete
from .._core.numerics.linalg import cholesky, epsilon, safe_sqrt
from .._core.transforms import compiled


def factor_of(cov: Array) -> Float[Array, "state state"]:
    """The factor of a vector of variances or a matrix, forgiving round-off.

    A concrete `cov` that is not positive semidefinite raises; a traced one gives NaN.
    """
    known = concrete(cov)
    if known is None:
        return _traced_factor(cov)
    factor = _concrete_factor(known.astype(float), epsilon(cov), _tolerance(cov))
    return as_array("cov", factor, cov.dtype)


def _tolerance(cov: Array) -> float:
    """The error in a correlation that counts as round-off."""
    return 1e-6 if cov.dtype == jnp.float64 else 1e-4


@compiled
def _traced_factor(cov: Array) -> Array:
    variances = cov if cov.ndim == 1 else jnp.diagonal(cov)
    floor = 16 * epsilon(cov) * variances.max()
    std = safe_sqrt(variances)
    if cov.ndim == 1:
        return jnp.where((cov >= -floor).all(), jnp.diag(std), jnp.nan)
    factor = cholesky((cov + cov.T) / 2)
    bound = 10 * _tolerance(cov) * jnp.outer(std, std) + floor
    return jnp.where((jnp.abs(factor @ factor.T - cov) <= bound).all(), factor, jnp.nan)


def _concrete_factor(cov: np.ndarray, eps: float, tolerance: float) -> np.ndarray:
    variances = cov if cov.ndim == 1 else np.diagonal(cov)
    floor = 16 * eps * max(variances.max(), 0)
    if variances.min() < -floor:
        raise ValueError(
            "`cov` must be positive semidefinite, but holds the negative variance "
            f"{variances.min():.3g}."
        )
    std = np.sqrt(np.maximum(variances, 0))
    if cov.ndim == 1:
        return np.diag(std)
    if (np.abs(cov - cov.T) > tolerance * np.outer(std, std) + floor).any():
        raise ValueError(
            "`cov` must be symmetric, but differs from its transpose by "
            f"{np.abs(cov - cov.T).max():.3g}. For a factor, pass `factor=`."
        )
    # Working with correlations makes every threshold independent of units.
    live = np.flatnonzero(std)
    block = np.ix_(live, live)
    correlation = ((cov + cov.T) / 2)[block] / np.outer(std[live], std[live])
    lower = _factor_correlation(correlation, eps, tolerance)
    if lower is None or (np.abs(cov[std == 0]) > floor).any():
        raise ValueError(
            "`cov` must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(cov)[0]:.3g}."
        )
    factor = np.zeros_like(cov)
    factor[block] = std[live, None] * lower
    return factor


def _factor_correlation(
    correlation: np.ndarray, eps: float, tolerance: float
) -> np.ndarray | None:
    try:
        lower = np.linalg.cholesky(correlation)
        if (np.diagonal(lower) ** 2 > tolerance).all():
            return lower
    except np.linalg.LinAlgError:
        pass
    # Elimination is unstable near singularity; orthogonalising a square root is not.
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -tolerance * values[-1]:
        return None
    kept = values > 8 * eps * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    basis = np.zeros_like(root)
    for i, row in enumerate(root):
        for _ in range(2):
            row = row - (basis[:i] @ row) @ basis[:i]
        if (norm := np.linalg.norm(row)) > max(1e-10, 8 * eps):
            basis[i] = row / norm
    return np.tril(root @ basis.T)
