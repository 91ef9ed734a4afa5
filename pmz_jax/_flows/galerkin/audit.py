"""How far a Galerkin flow can be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.inputs import concrete
from ..._core.numerics.interpolation import durations
from ..._core.numerics.linalg import epsilon, safe_divide, safe_sqrt
from ..._core.results import warn_if_above
from ..._laws.base import AbstractLaw
from ..._laws.chaos import Chaos
from ..._laws.polynomials.quadrature import SobolPoints
from ..resolved import Record
from .projector import projector
from .weak_form import WeakForm

TRUSTED = 0.4
"""The `error` above which a Galerkin flow warns."""


_AUDITS = 16


_AUDIT_NODES = 1024


class Audit(NamedTuple):
    """Three measures of how far a Galerkin flow can be trusted.

    Attributes:
        missed: The drift that the expansion misses, integrated over time, in standard
            deviations.
        bounded: The share of a variance that noise has added to the terms of a bounded
            germ, which cannot spread past their bounds.
        folded: The largest share of the mass that lies past a fold of the expansion.
    """

    missed: Float[Array, ""]
    bounded: Float[Array, ""]
    folded: Float[Array, ""]


def audit(
    start: Chaos, coeffs: Array, elapsed: Array, form: WeakForm, pulsed: bool
) -> Audit:
    rows = np.unique(
        np.linspace(0, len(elapsed) - 1, _AUDITS * (4 if pulsed else 1))
        .round()
        .astype(int)
    )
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
    bounded = np.array([not family.gaussian for family in start.germ], bool)
    involved = start.multi_indices[:, bounded].any(1).astype(std.dtype)
    share = safe_divide(jnp.einsum("a,tai->ti", involved, coeffs**2), std**2)
    blocked = -jnp.expm1(-widths @ (share * safe_divide(added, std**2)))
    return Audit(
        jnp.max(widths @ safe_divide(missed, std)), blocked.max(), folded.max()
    )


def truncation_error(law: AbstractLaw, start: Chaos) -> Float[Array, ""]:
    """What the degree cuts off the start, in standard deviations.

    That part lies in the tails. At the 0.1 % quantile it is up to ten times its root
    mean square, so that multiple is returned.
    """
    variance = law.std() ** 2
    lost = safe_divide(variance - start.std() ** 2, variance)
    return 10 * safe_sqrt(lost.max() - 100 * epsilon(lost))


def warn_of_error(record: Record, bounded: Float[Array, ""]) -> None:
    cause = (
        "The Galerkin flow is probably inaccurate: its `error`, the part of the start "
        "and the drift that the expansion misses, is {error} standard deviations. "
        "Use `reduce(..., tolerance=0.02)`, or `method=Ensemble(size)`."
    )
    if (known := concrete(bounded)) is not None and known > TRUSTED:
        cause = (
            "The Galerkin flow is probably inaccurate in its tails (`error` is "
            "{error}): noise spreads the law without bound, but an expansion in a "
            "bounded germ keeps a bounded support. Use `method=Ensemble(size)`."
        )
    warn_if_above(record.error, TRUSTED, record.result, cause)
