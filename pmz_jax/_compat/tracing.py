"""Whether JAX is tracing."""

import jax
import jax.core
import jax.extend.core
from jaxtyping import PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no transformation, such as `jit` or `grad`, is under way."""
    with jax.extend.core.take_current_trace() as trace:
        return type(trace) is _EAGER


# The class of the eager trace has no public name, so it is read off an instance.
with jax.core.eval_context(), jax.extend.core.take_current_trace() as _trace:
    _EAGER = type(_trace)
