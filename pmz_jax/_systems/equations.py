"""Equations that users give as functions."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.functions import as_function, as_pytree, call
from .._base.inputs import Data, as_array, float_dtype, host_array, is_traced
from .._base.times import Clock, Origin, offset, read_times
from .._base.transforms import cast
from .base import AbstractSystem, Noise, State, as_state
from .noise import check_noise, dense_noise


class AbstractEquation(AbstractSystem):
    _jumps: eqx.AbstractVar[Clock | None]

    @property
    def jump_ts(self) -> Float[Array, " jumps"] | None:
        """The times at which the model jumps, sorted, if any were declared."""
        return None if self._jumps is None else self._jumps.ts

    def jumps_since(self, origin: Origin) -> Float[Array, " jumps"] | None:
        if self._jumps is None:
            return None
        with jax.ensure_compile_time_eval():
            wider = float_dtype(origin, self._jumps.ts)
            own = cast(self._jumps, wider)
            since = offset(own.origin, origin.astype(wider)) + own.elapsed
            return since.astype(origin.dtype)


def _read_jumps(jump_ts: Data | None) -> Clock | None:
    if jump_ts is None:
        return None
    times = as_array("jump_ts", jump_ts)
    if times.ndim > 1:
        raise ValueError(
            f"`jump_ts` must be a vector of times, but has shape {times.shape}."
        )
    if not times.size:
        return None
    if is_traced(jump_ts):
        ordered = jnp.sort(times.ravel())
        return Clock(ordered, jnp.zeros(2, times.dtype), ordered)
    ordered = np.unique(host_array("jump_ts", jump_ts))
    # Counting from a far first time keeps digits; from a near one, it would lose them.
    if abs(ordered[0]) > np.ptp(ordered):
        return read_times(ordered, times.dtype, name="jump_ts")
    times = as_array("jump_ts", ordered, times.dtype)
    return Clock(times, as_array("jump_ts", [0, 0], times.dtype), times)


class ODE(AbstractEquation):
    """The equation `dx/dt = drift(t, x, args)`.

    Args:
        drift: A JAX function, or a callable module, that returns shape `(N,)`.
        args: PyTree PyTree of parameters. Gradients reach it as `system.args`.
        jump_ts: The times at which the model jumps, as for a dose or a switch. Every
            solver lands on both sides of each, and gradients reach them.

    Example:
        ```python
        decay = pmz.ODE(lambda t, x, rate: -rate * x, args=0.5)
        assert decay.drift(0, [2.0]) == -1
        ```
    """

    _drift: Callable[..., Data]
    args: PyTree
    _jumps: Clock | None

    def __init__(
        self,
        drift: Callable[..., Data],
        args: PyTree = None,
        *,
        jump_ts: Data | None = None,
    ):
        self._drift = as_function("drift", drift, "t", "x", "args")
        self.args = as_pytree(args)
        self._jumps = _read_jumps(jump_ts)

    def drift(self, t: Data, x: Data) -> State:
        return _evaluate_drift(self._drift, t, as_state(x), self.args)


class SDE(AbstractEquation):
    """The Itô equation `dx = drift(t, x, args) dt + diffusion(t, x, args) dW`.

    Args:
        drift: A JAX function, or a callable module, that returns shape `(N,)`.
        diffusion: A constant, or a function like `drift`. A scalar stands for that
            multiple of the identity, shape `(N,)` for a diagonal matrix, and shape
            `(N, q)` couples the state to `q` Wiener processes.
        args: PyTree PyTree of parameters. Gradients reach it as `system.args`.
        jump_ts: The times at which the model jumps, as for a dose or a switch. Every
            solver lands on both sides of each, and gradients reach them.

    Example:
        ```python
        stock = pmz.SDE(lambda t, x, args: 0.03 * x, lambda t, x, args: 0.4 * x)
        assert stock.diffusion(0, [100.0]).shape == (1, 1)
        ```
    """

    _drift: Callable[..., Data]
    _diffusion: Callable[..., Data] | Array
    args: PyTree
    _jumps: Clock | None

    def __init__(
        self,
        drift: Callable[..., Data],
        diffusion: Data | Callable[..., Data],
        args: PyTree = None,
        *,
        jump_ts: Data | None = None,
    ):
        self._drift = as_function("drift", drift, "t", "x", "args")
        if callable(diffusion):
            self._diffusion = as_function("diffusion", diffusion, "t", "x", "args")
        else:
            self._diffusion = constant = as_array("diffusion", diffusion)
            check_noise(constant, len(constant) if constant.ndim else 1)
        self.args = as_pytree(args)
        self._jumps = _read_jumps(jump_ts)

    @property
    def stochastic(self) -> bool:
        return True

    def drift(self, t: Data, x: Data) -> State:
        return _evaluate_drift(self._drift, t, as_state(x), self.args)

    def diffusion(self, t: Data, x: Data) -> Float[Array, "state noise"]:
        x = as_state(x)
        return dense_noise(self.noise_from(t, x), len(x))

    def noise_from(self, row: PyTree, x: State) -> Noise:
        if callable(self._diffusion):
            t = jnp.asarray(row, x.dtype)
            noise = call("diffusion", self._diffusion, x.dtype, t, x, self.args)
        else:
            noise = self._diffusion.astype(x.dtype)
        check_noise(noise, len(x))
        return noise


def _evaluate_drift(
    drift: Callable[..., Data], t: Data, x: State, args: PyTree
) -> State:
    value = call("drift", drift, x.dtype, jnp.asarray(t, x.dtype), x, args)
    if value.shape != x.shape and not value.size == x.size == 1:
        raise ValueError(
            f"`drift` must return the shape of the state, {x.shape}, but returned "
            f"{value.shape}."
        )
    return value.reshape(x.shape)
