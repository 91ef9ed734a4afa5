"""Short descriptions of the public objects."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._compat.tracing import is_traced
from .inputs import concrete
from .names import Labels
from .results import RESULTS, as_result, code


def numbers(x: PyTree) -> str:
    value = concrete(x)
    if value is None:
        return "traced"
    return np.array2string(
        value,
        threshold=6,
        edgeitems=3,
        separator=", ",
        formatter={"float_kind": lambda v: f"{v:.4g}"},
    )


def outcome(result: RESULTS) -> str:
    worst = np.asarray(code(result)).max(initial=0)
    return RESULTS[as_result(worst)] or "successful"


def summary(obj: PyTree, describe: Callable[[], tuple[str, dict[str, str]]]) -> str:
    """A heading and aligned rows, or the plain structure if there are no values.

    A PyTree may be traced, batched by `vmap`, or filled with placeholders.
    """
    if not is_traced(obj):
        try:
            with jax.ensure_compile_time_eval():
                heading, rows = describe()
        except (AttributeError, IndexError, TypeError, ValueError):
            return eqx.tree_pformat(obj)
        width = max(map(len, rows))
        lines = [f"  {name:<{width}}  {text}" for name, text in rows.items()]
        return "\n".join([heading, *lines])
    return eqx.tree_pformat(obj)


def names_row(labels: Labels) -> dict[str, str]:
    if labels is None:
        return {}
    return {"names": ", ".join(labels[:8]) + ", ..." * (len(labels) > 8)}


def solves_row(solves: Array | None, converged: Array | None) -> dict[str, str]:
    if solves is None:
        return {}
    missed = converged is not None and not converged
    return {"solves": f"{int(solves):,}" + ", not converged" * missed}
