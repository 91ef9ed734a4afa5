"""Laying a grid over a problem, and its start onto the grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.derivatives import constant
from ..._base.numerics.linalg import total
from ..._base.periods import Periods, is_periodic
from ..._base.transforms import where_rows
from ..._laws.base import AbstractLaw, representative_nodes, sobol_nodes
from ..._laws.gridded import cell_widths
from ..._laws.statistics.histogram import quantile_table, table_scores
from ..._paths.chunks import solve_paths
from ..._paths.problem import Problem
from .generator import Bounds, Cells

_PATHS = 4096


def find_bounds(problem: Problem, law: AbstractLaw) -> Bounds:
    """Where a few paths go, with their tails continued like normal ones."""
    problem, law = constant((problem, law))
    x0, weights = sobol_nodes(law, _PATHS)
    ys, codes = solve_paths(problem, x0)
    ok = codes == 0
    ys, weights = where_rows(ok, ys, ys[jnp.argmax(ok)]), jnp.where(ok, weights, 0)
    weights, z = weights / weights.sum(), jnp.asarray(table_scores(32), ys.dtype)

    # In standard deviations. Two variables have far fewer cells to spend on the tails.
    reach = 9 if law.dim == 1 else 6.5

    def ends(y: Array) -> Array:
        table = weights @ y + quantile_table(y, weights, 32, 512)
        outer, inner = (
            jnp.interp(jnp.array([-at, at], z.dtype), z, table) for at in (2.6, 1.3)
        )
        low, high = outer + (outer - inner) * (reach - 2.6) / 1.3
        return jnp.stack([jnp.minimum(low, y.min()), jnp.maximum(high, y.max())])

    found = jax.vmap(jax.vmap(ends, 1), 1)(ys)
    low, high = found[..., 0].min(0), found[..., 1].max(0)
    margin = 0.02 * jnp.where(high > low, high - low, jnp.maximum(jnp.abs(low), 1))
    return constant(jnp.stack([low - margin, high + margin], axis=1))


def start_masses(
    law: AbstractLaw, bounds: Bounds, cells: Cells, periods: Periods
) -> Float[Array, "*cells"]:
    """Mass beyond the bounds goes round a circle, or else to the cells at the edge."""
    if periods is not None:
        return deposit(*representative_nodes(law, 2**17), bounds, cells, periods)
    shares, parts = law.mixture_parts()
    return total(
        shares[k] * _masses(part, bounds, cells) for k, part in enumerate(parts)
    )


def _masses(law: AbstractLaw, bounds: Bounds, cells: Cells) -> Float[Array, "*cells"]:
    size = 1 if not law.scores else 4096 if len(cells) == 1 else 2**17
    deposited = deposit(*representative_nodes(law, size), bounds, cells)
    if len(cells) > 1 or not law.scores or law.finite_support():
        return deposited
    # Nodes do not reach the far tails, and the distribution function does.
    (width,) = cell_widths(bounds, cells)
    edges = bounds[0, 0] + width * jnp.arange(1, math.prod(cells), dtype=width.dtype)
    below, above = (p[:, 0] for p in law.tail_function()(edges[:, None]))
    zero, one = jnp.zeros_like(below[:1]), jnp.ones_like(below[:1])
    below, above = (
        jnp.concatenate([zero, below, one]),
        jnp.concatenate([one, above, zero]),
    )
    exact = jnp.maximum(
        jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above)), 0
    )
    return jnp.where(law.std()[0] > 2 * width, exact, deposited)


def deposit(
    x: Float[Array, "nodes state"],
    weights: Float[Array, " nodes"],
    bounds: Bounds,
    cells: Cells,
    periods: Periods = None,
) -> Float[Array, "*cells"]:
    """Share each node among three cells of each axis, smoothly and keeping its mean."""
    places = (x - bounds[:, 0]) / cell_widths(bounds, cells) - 0.5
    nearest = jnp.round(jax.lax.stop_gradient(places))
    d = places - nearest
    shares = jnp.stack([(0.5 - d) ** 2 / 2, 0.75 - d**2, (0.5 + d) ** 2 / 2], axis=2)
    rows, sizes = nearest[..., None] + jnp.arange(-1, 2), jnp.array(cells)[:, None]
    circles = np.array(is_periodic(periods, len(cells)))[:, None]
    rows = jnp.where(circles, rows % sizes, jnp.clip(rows, 0, sizes - 1))
    rows, masses = rows.astype(jnp.int32), weights[:, None] * shares[:, 0]
    if len(cells) == 1:
        return jnp.zeros(cells, x.dtype).at[rows[:, 0]].add(masses)
    masses = masses[:, :, None] * shares[:, 1, None]
    return (
        jnp.zeros(cells, x.dtype).at[rows[:, 0, :, None], rows[:, 1, None]].add(masses)
    )
