"""Flows from recorded paths."""

import jax.numpy as jnp
from jaxtyping import Array

from .._base.inputs import Data, as_array, concrete
from .._base.results import RESULTS, all_finite, as_result, code_if
from .._base.times import read_times
from .._base.transforms import compiled
from .._systems.base import AbstractSystem, check_fits, check_system
from .base import AbstractStoredFlow, fingerprint_of
from .nodal import NodalFlow, sampling_error
from .resolved import Record
from .timeline import Timeline


def from_paths(
    ts: Data,
    xs: Data,
    system: AbstractSystem | None = None,
    *,
    deterministic: bool = False,
) -> AbstractStoredFlow:
    """A flow from recorded paths, valid on all of `[ts[0], ts[-1]]`.

    With a `system`, closures use its drift and noise. Without one, they estimate both
    from the increments, with a bias of the order of the recording's step. The flow's
    `error` is one over the root of the number of paths.

    Args:
        ts: The times of the recording, strictly increasing, even or not.
        xs: The states, `(paths, T, N)`. For one long path, pass `xs[None]`, and
            project with `stationary=True`.
        system: The model that made the paths, if it is known.
        deterministic: Whether paths without a system are smooth. Then the drift comes
            from high-order differences, and there is no noise.

    Example:
        ```python
        ts = jnp.linspace(0, 1, 21)
        xs = jnp.linspace(1, 2, 50)[:, None, None] * jnp.exp(-ts)[None, :, None]
        surrogate = pmz.project(pmz.from_paths(ts, xs, deterministic=True), 0)
        assert jnp.allclose(surrogate.drift(0.5, [1.0]), -1, atol=1e-3)
        ```
    """
    states = as_array("xs", xs)
    if states.ndim != 3 or states.size == 0:
        raise ValueError(
            f"`xs` must have shape `(paths, T, N)`, but has shape {states.shape}. Pass "
            "`xs[None]` for one path, or `xs[..., None]` for one variable."
        )
    clock = read_times(ts, states.dtype)
    if len(clock.ts) != states.shape[1]:
        raise ValueError(
            f"`ts` has {len(clock.ts)} times, but `xs` has {states.shape[1]} in its "
            f"second axis: its shape, {states.shape}, is read as `(paths, T, N)`."
        )
    known = concrete(clock.elapsed)
    if known is not None and (known[1:] <= known[:-1]).any():
        raise ValueError(f"`ts` must be strictly increasing in {states.dtype}.")
    if system is None:
        if len(clock.ts) < 2:
            raise ValueError("`ts` needs at least two times to estimate a drift from.")
    else:
        check_system(system)
        if deterministic and system.stochastic:
            raise ValueError("`deterministic=True` contradicts a `system` with noise.")
        size = states.shape[2]
        check_fits(system, clock, size, f"`xs` has {size} variables.")
    rough = not deterministic if system is None else system.stochastic
    return _recorded(system, Timeline.at(clock), states, rough)


@compiled
def _recorded(
    system: AbstractSystem | None, timeline: Timeline, xs: Array, rough: bool
) -> NodalFlow:
    weights = jnp.full(len(xs), 1 / len(xs), xs.dtype)
    valid = all_finite(xs) & jnp.all(jnp.diff(timeline.grid) > 0)
    result = as_result(code_if(~valid, RESULTS.invalid_input))
    fingerprint = fingerprint_of((xs, timeline.grid))
    record = Record(timeline, sampling_error(weights), result, fingerprint)
    return NodalFlow(
        system,
        record,
        states=jnp.moveaxis(xs, 1, 0),
        weights=weights,
        diverged=jnp.int32(0),
        modelled=system is not None,
        rough=rough,
    )
