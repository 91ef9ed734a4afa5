"""The Galerkin flow: one polynomial chaos expansion for each component of the start."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.clock import durations, interpolate
from .._base.inputs import Data, as_count, check_type, concrete, host_array
from .._base.limits import MAX_OUTPUT, check_size
from .._base.linalg import epsilon, safe_divide, safe_sqrt
from .._base.results import (
    RESULTS,
    Codes,
    all_finite,
    as_result,
    code_if,
    first_failure,
)
from .._base.transforms import compiled
from .._laws.base import AbstractLaw
from .._laws.chaos import Chaos, expand, germ_dims
from .._laws.discrete import Mixture
from .._paths.batch import Problem
from .._paths.general import integrate, state_scale, tolerances
from .._polynomials.indices import IndexSet, index_set
from .._polynomials.quadrature import (
    AbstractQuadrature,
    SobolPoints,
    SparseGauss,
    TensorGauss,
    tensor_points,
)
from .._systems import AbstractSystem, check_fits
from .base import AbstractStoredFlow, Record, fingerprint_of
from .projector import projector
from .timeline import Timeline
from .weak_form import WeakForm, is_singular

MAX_STEPS = 4096
TRUSTED = 0.4
"""The `error` above which a Galerkin flow warns."""

_AUDITS = 16
_AUDIT_NODES = 1024
_SHRINK = (
    "Lower the degree; shrink the germ with `Normal(mean, factor=A)` or "
    "`Normal.truncate`; thin the terms with `Galerkin(degree, max_interaction=..., "
    "hyperbolic=..., anisotropy=...)`; or use `method=Ensemble(size)`."
)


class Galerkin(eqx.Module):
    """Evolve the coefficients of a polynomial chaos expansion: the paper's flow.

    The flow's `error` is the part of the drift that the expansion misses, divided by
    the standard deviation and integrated over time, for the worst variable. Above
    0.4 it warns. An SDE needs a start that is not singular.

    A term `k` is kept if `sum((anisotropy * k) ** hyperbolic) <= degree ** hyperbolic`
    and it involves at most `max_interaction` variables. Linear terms always are.

    Args:
        degree: The highest total degree.
        quadrature: A `TensorGauss`, `SparseGauss` or `SobolPoints`. By default the
            first that is affordable, exact to degree `2 * degree + 3`.
        anisotropy: A cost of at least 1 for each variable of the germ. A cost of 2
            halves the degree in that variable.
        hyperbolic: In (0, 1]. Lower values drop terms that mix variables.
        max_interaction: The most variables of the germ in one term.
    """

    degree: int = eqx.field(static=True)
    quadrature: AbstractQuadrature | None
    anisotropy: tuple[float, ...] | None = eqx.field(static=True)
    hyperbolic: float = eqx.field(static=True)
    max_interaction: int | None = eqx.field(static=True)

    def __init__(
        self,
        degree: int,
        *,
        quadrature: AbstractQuadrature | None = None,
        anisotropy: Data = None,
        hyperbolic: float = 1.0,
        max_interaction: int | None = None,
    ):
        self.degree = as_count("degree", degree)
        check_size("`degree`", self.degree, 100, "Use `method=Ensemble(size)`.")
        kinds = "a `TensorGauss`, a `SparseGauss` or `SobolPoints`"
        check_type("quadrature", quadrature, AbstractQuadrature | None, kinds)
        self.quadrature = quadrature
        self.anisotropy = None
        if anisotropy is not None:
            costs = host_array("anisotropy", anisotropy)
            if costs.ndim != 1 or not (costs >= 1).all():
                raise ValueError(
                    f"`anisotropy` must list costs of at least 1, but is {costs}."
                )
            self.anisotropy = tuple(costs.tolist())
        if not 0 < hyperbolic <= 1:
            raise ValueError(f"`hyperbolic` must lie in (0, 1], but is {hyperbolic}.")
        self.hyperbolic = float(hyperbolic)
        if max_interaction is not None:
            max_interaction = as_count("max_interaction", max_interaction)
        self.max_interaction = max_interaction

    def _indices(self, dim: int) -> IndexSet:
        if self.anisotropy is not None and len(self.anisotropy) != dim:
            raise ValueError(
                f"`anisotropy` must have one entry for each of the {dim} variables of "
                f"the germ, but has {len(self.anisotropy)}."
            )
        options = (self.anisotropy, self.hyperbolic, self.max_interaction)
        return index_set(dim, self.degree, *options, remedy=_SHRINK)

    def _rules(
        self, indices: IndexSet
    ) -> tuple[AbstractQuadrature, AbstractQuadrature]:
        """The quadratures for the drift and for the noise.

        The noise's is smaller: it inverts a matrix at each node, and far nodes are
        where an expansion first folds.
        """
        dim, degree, terms = indices.dim, indices.degree, len(indices)
        rule = self.quadrature
        if rule is not None:
            if (
                (isinstance(rule, TensorGauss) and rule.points <= degree)
                or (isinstance(rule, SparseGauss) and rule.exactness < 2 * degree)
                or (isinstance(rule, SobolPoints) and rule.size < terms)
            ):
                raise ValueError(
                    f"`quadrature` is too coarse to tell {terms} terms of degree "
                    f"{degree} apart. Use at least `TensorGauss({degree + 1})`, "
                    f"`SparseGauss({2 * degree})` or `SobolPoints({terms})`."
                )
            return rule, rule
        tensor = TensorGauss(max(degree + 2, tensor_points(dim, 2048, 2 * degree + 6)))
        sparse = SparseGauss(2 * degree + 3)
        if tensor.count(dim) <= min(max(4096, sparse.count(dim)), 2**26 // terms):
            return tensor, TensorGauss(degree + 2)
        # The rule below this one is cheaper, but diverges from wide starts.
        if sparse.count(dim) * terms <= 2**26:
            return sparse, SparseGauss(2 * degree + 1)
        sobol = SobolPoints(max(2048, 1 << (4 * terms - 1).bit_length()))
        return sobol, sobol


class GalerkinFlow(AbstractStoredFlow):
    """Each of `parts` has a leading axis of time on its coefficients."""

    weights: Float[Array, " parts"]
    parts: tuple[Chaos, ...]
    mixture: bool = eqx.field(static=True)

    def _joined(self, pick: Any) -> AbstractLaw:
        laws = [part._with(pick(part.coeffs)) for part in self.parts]
        return Mixture(self.weights, laws) if self.mixture else laws[0]

    def _law(self, row: Any) -> AbstractLaw:
        return self._joined(lambda coeffs: coeffs[row])

    def _between(self, elapsed: Float[Array, ""], points: int) -> AbstractLaw:
        line = self.record.timeline
        return self._joined(
            lambda coeffs: interpolate(
                line.knots, coeffs, elapsed, points, line.snapshots
            )
        )


def check_galerkin(
    method: Galerkin, system: AbstractSystem, law: AbstractLaw, timeline: Timeline
) -> None:
    """Refuse what is too large or singular, before anything is compiled for it."""
    dims, numbers = germ_dims(law), 0
    for dim in dims:
        indices = method._indices(dim)
        method._rules(indices)[0].check(dim, max(len(indices), law.dim))
        if system.stochastic:
            method._rules(indices)[1].check(dim, law.dim**2)
        numbers += len(indices) * law.dim * len(timeline.grid)
    check_size(
        "coefficients", numbers, MAX_OUTPUT, f"Keep fewer `snapshots`. {_SHRINK}"
    )
    if system.stochastic and (set(dims) != {law.dim} or concrete(_singular(law))):
        raise ValueError(RESULTS[RESULTS.singular_start])


@compiled
def _singular(law: AbstractLaw) -> Array:
    parts = (expand(part, index_set(law.dim, 1)) for part in law._components()[1])
    return jnp.stack([is_singular(part) for part in parts]).any()


@compiled
def evolve_galerkin(
    method: Galerkin, problem: Problem, law: AbstractLaw, timeline: Timeline
) -> tuple[tuple[Array, tuple[Chaos, ...], Record], Array]:
    """The fields of a `GalerkinFlow`, and its error due to bounded germs."""
    check_fits(
        problem.system, problem.clock, law.dim, f"`law` has {law.dim} variables."
    )
    weights, laws = law._components()
    starts = [expand(part, method._indices(part.scores)) for part in laws]

    def solve(start: Chaos) -> Any:
        rules = method._rules(start._indices)
        return problem.isolated(lambda problem: _solve(problem, start, rules))

    if len(starts) > 1 and len({jax.tree.structure(s) for s in starts}) == 1:
        stacked = jax.lax.map(solve, jax.tree.map(lambda *x: jnp.stack(x), *starts))
        solved = [
            jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(starts))
        ]
    else:
        solved = [solve(start) for start in starts]
    coeffs, missed, blocked = zip(*(out for out, _ in solved), strict=True)

    def cut_off(part: AbstractLaw, start: Chaos) -> Array:
        lost = safe_divide(part._variance() - start._variance(), part._variance())
        return safe_sqrt(lost.max() - 100 * epsilon(lost))

    lost = jnp.stack([cut_off(*pair) for pair in zip(laws, starts, strict=True)])
    bounded = weights @ jnp.stack(blocked)
    error = jnp.maximum(weights @ (jnp.stack(missed) + lost), bounded)
    codes = first_failure(
        code_if(~all_finite(law), RESULTS.invalid_input),
        *(codes for _, codes in solved),
    )
    error, bounded = jax.lax.stop_gradient((error, bounded))
    record = Record(
        timeline, error, as_result(codes), fingerprint_of((coeffs, weights))
    )
    parts = tuple(start._with(c) for start, c in zip(starts, coeffs, strict=True))
    return (weights, parts, record), bounded


def _solve(
    problem: Problem, start: Chaos, rules: tuple[AbstractQuadrature, AbstractQuadrature]
) -> tuple[tuple[Array, Array, Array], Codes]:
    system, clock = problem.system, problem.clock
    form = WeakForm.of(system, clock.origin, start, rules)
    coeffs, codes = integrate(
        form, start.coeffs, clock, problem.plan, _scale(problem, start)
    )
    missed, blocked, folded = _audit(
        *jax.lax.stop_gradient((start, coeffs, clock.elapsed)), form
    )
    singular = is_singular(start) if system.stochastic else False
    return (coeffs, missed, blocked), first_failure(
        problem.status(),
        code_if(singular, RESULTS.singular_start),
        codes,
        code_if(folded > 0.02, RESULTS.folded),
    )


def _scale(problem: Problem, start: Chaos) -> Float[Array, "terms state"]:
    """The size of each coefficient: the state's for the mean, else the spread's."""
    system, clock = problem.system, problem.clock
    mean, std = jax.lax.stop_gradient((start.mean(), start.std()))

    def field(t: Array, x: Array) -> Array:
        return system.drift_from(system.tabulate(clock.origin, t), x)

    size = state_scale(field, jnp.abs(mean) + std, mean + std, clock.elapsed[-1])
    rtol, atol = tolerances(mean)
    # Most coefficients are near zero, so theirs is the absolute tolerance that counts.
    spread = jnp.where(std > 0, std, size) * (0.1 * rtol / atol)
    spread = jnp.maximum(spread, size * (epsilon(mean) / atol))
    return (
        jnp.broadcast_to(spread, start.coeffs.shape)
        .at[0]
        .set(jnp.maximum(size, spread))
    )


def _audit(
    start: Chaos, coeffs: Array, elapsed: Array, form: WeakForm
) -> tuple[Array, ...]:
    """The missed drift, the cost of a bounded germ under noise, and the worst fold."""
    rows = np.unique(np.linspace(0, len(elapsed) - 1, _AUDITS).round().astype(int))
    coeffs, elapsed = coeffs[rows], elapsed[rows]
    check = projector(start, SobolPoints(_AUDIT_NODES), solve=False)
    missed, added, folded = jax.lax.stop_gradient(
        jax.lax.map(lambda inputs: form.audit(check, *inputs), (elapsed, coeffs))
    )
    std = safe_sqrt(jnp.sum(coeffs[:, 1:] ** 2, axis=1))
    # A variable that starts fixed is measured by the spread that it soon has.
    std = std.at[:-1].max(std[1:])
    std = std + 1000 * epsilon(std) * jnp.abs(coeffs[:, 0]).max(0)
    widths = durations(elapsed)
    # The share of the variance that came from noise, where the germ is bounded.
    bounded = np.array([family.name != "hermite" for family in start.germ], bool)
    involved = start.multi_indices[:, bounded].any(1).astype(std.dtype)
    share = safe_divide(jnp.einsum("a,tai->ti", involved, coeffs**2), std**2)
    blocked = -jnp.expm1(-widths @ (share * safe_divide(added, std**2)))
    return jnp.max(widths @ safe_divide(missed, std)), blocked.max(), folded.max()
