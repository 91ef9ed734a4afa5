"""Ordinary and stochastic differential equations."""

import abc
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ._base.clock import Clock, Origin, absolute
from ._base.functions import as_function, as_pytree, call, ignores_argument
from ._base.inputs import Data, as_array, check_type
from ._base.results import RESULTS, Codes, code

State = Float[Array, " state"]
Noise = Float[Array, ""] | Float[Array, " state"] | Float[Array, "state noise"]
"""A diffusion in its compact form: a multiple of the identity, a diagonal, or full."""

Workload = Literal["scalar", "columns", "look-up", "other"]
"""What a drift mostly does: arithmetic on one variable or several, or table look-ups.

It decides which steps share a loop. With `"scalar"`, several can, and their noise too.
"""


class AbstractSystem(eqx.Module):
    """The Itô equation `dx = drift(t, x) dt + diffusion(t, x) dW`.

    A subclass defines `drift`; for an SDE, also `diffusion` and `stochastic`.

    Solvers reach a system through `tabulate`, `drift_from` and `noise_from`. If much
    of the work depends on the time alone, do it in `tabulate`, which runs once per
    step for a whole batch, and override the other two to use what it returns.
    """

    @abc.abstractmethod
    def drift(self, t: Data, x: Data) -> State:
        """The drift at one time and one state."""

    def diffusion(self, t: Data, x: Data) -> Float[Array, "state noise"]:
        """The diffusion matrix at one time and one state. It is zero for an ODE."""
        x = as_state(x)
        return jnp.zeros((len(x), len(x)), x.dtype)

    @property
    def stochastic(self) -> bool:
        """Whether there is noise."""
        return False

    def tabulate(self, origin: Origin, elapsed: Float[Array, ""]) -> PyTree:
        """All that depends only on the time, `origin.sum() + elapsed`, as arrays."""
        return absolute(origin, elapsed)

    def drift_from(self, row: PyTree, x: State) -> State:
        """The drift, given what `tabulate` returned."""
        return jnp.asarray(self.drift(row, x), x.dtype)

    def noise_from(self, row: PyTree, x: State) -> Noise:
        """The diffusion, given what `tabulate` returned: scalar, diagonal or full."""
        return jnp.asarray(self.diffusion(row, x), x.dtype)

    @property
    def _has_landmarks(self) -> bool:
        """Whether it knows its `_landmarks`, its `_spread` and which paths `_strayed`.

        Such a system can adapt steps for many paths together.
        """
        return False

    def _landmarks(self, origin: Origin) -> Float[Array, " marks"]:
        """Increasing times since `origin`, dense where the system changes fast."""
        return jnp.zeros(0)

    @property
    def _workload(self) -> Workload:
        return "other"

    def _spread(self, row: PyTree) -> Array | float:
        """The typical distance between two paths."""
        return 0.0

    def _strayed(
        self, clock: Clock, first: Array, last: Array
    ) -> Bool[Array, " batch"]:
        """Which paths, given their ends, ran away from where the system holds."""
        return jnp.zeros(len(first), bool)

    def _preferred_dtype(self) -> Any:
        """The dtype of a start that has none of its own, such as a list."""
        return float

    def _check_times(self, clock: Clock, name: str = "ts") -> None:
        """Raise if the system does not hold at these concrete times."""

    def _status(self, clock: Clock) -> Codes:
        """Whether the system is sound and holds at these, possibly traced, times."""
        return code(RESULTS.successful)


class ODE(AbstractSystem):
    """The equation `dx/dt = drift(t, x, args)`.

    Args:
        drift: A JAX function, or a callable module, that returns shape `(N,)`.
        args: Any PyTree of parameters. Gradients reach it as `system.args`.

    Example:
        ```python
        decay = pmz.ODE(lambda t, x, rate: -rate * x, args=0.5)
        assert decay.drift(0, [2.0]) == -1
        ```
    """

    _drift: Callable[..., Any]
    args: PyTree

    def __init__(self, drift: Callable[..., Any], args: PyTree = None):
        self._drift = as_function("drift", drift, "t", "x", "args")
        self.args = as_pytree(args)

    def drift(self, t: Data, x: Data) -> State:
        return _evaluate_drift(self._drift, t, as_state(x), self.args)


class SDE(AbstractSystem):
    """The Itô equation `dx = drift(t, x, args) dt + diffusion(t, x, args) dW`.

    Args:
        drift: A JAX function, or a callable module, that returns shape `(N,)`.
        diffusion: A constant, or a function like `drift`. A scalar stands for that
            multiple of the identity, shape `(N,)` for a diagonal matrix, and shape
            `(N, q)` couples the state to `q` Wiener processes.
        args: Any PyTree of parameters. Gradients reach it as `system.args`.

    Example:
        ```python
        stock = pmz.SDE(lambda t, x, args: 0.03 * x, lambda t, x, args: 0.4 * x)
        assert stock.diffusion(0, [100.0]).shape == (1, 1)
        ```
    """

    _drift: Callable[..., Any]
    _diffusion: Callable[..., Any] | Array
    args: PyTree

    def __init__(self, drift: Callable[..., Any], diffusion: Data, args: PyTree = None):
        self._drift = as_function("drift", drift, "t", "x", "args")
        if callable(diffusion):
            self._diffusion = as_function("diffusion", diffusion, "t", "x", "args")
        else:
            self._diffusion = constant = as_array("diffusion", diffusion)
            check_noise(constant, len(constant) if constant.ndim else 1)
        self.args = as_pytree(args)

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


def as_state(x: Data, dtype: Any = None) -> State:
    state = jnp.atleast_1d(as_array("x", x, dtype))
    if state.ndim != 1:
        raise ValueError(
            f"`x` must be one state, but has shape {state.shape}. Use `jax.vmap` for "
            "a batch."
        )
    return state


def _evaluate_drift(drift: Callable[..., Any], t: Data, x: State, args: Any) -> State:
    value = call("drift", drift, x.dtype, jnp.asarray(t, x.dtype), x, args)
    if value.shape != x.shape and not value.size == x.size == 1:
        raise ValueError(
            f"`drift` must return the shape of the state, {x.shape}, but returned "
            f"{value.shape}."
        )
    return value.reshape(x.shape)


def check_noise(noise: Array, size: int, name: str = "diffusion") -> None:
    if noise.ndim > 2 or noise.shape[:1] not in ((), (size,)) or noise.size == 0:
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({size},) or ({size}, q) for "
            f"a state of {size} variables, but has shape {noise.shape}."
        )


def dense_noise(noise: Noise, size: int) -> Float[Array, "state noise"]:
    return noise if noise.ndim == 2 else jnp.diag(jnp.broadcast_to(noise, (size,)))


def noise_times(matrix: Float[Array, "m state"], noise: Noise) -> Float[Array, "m q"]:
    """`matrix @ noise`, without forming a diagonal `noise`."""
    return matrix @ noise if noise.ndim == 2 else matrix * noise


def noise_size(system: AbstractSystem, clock: Clock, x: State) -> int:
    """The number of Wiener processes that drive `system`."""
    if not system.stochastic:
        return 0
    row = system.tabulate(clock.origin, clock.elapsed[0])
    noise = jax.eval_shape(lambda x: system.noise_from(row, x), x)
    return noise.shape[1] if noise.ndim == 2 else len(x)


def has_additive_noise(system: AbstractSystem, row: PyTree, x: State) -> bool:
    """Whether the diffusion provably does not depend on the state."""
    return ignores_argument(lambda x: system.noise_from(row, x), x)


def check_system(system: Any) -> None:
    check_type("system", system, AbstractSystem, "an `ODE`, an `SDE` or a surrogate")


def check_fits(system: AbstractSystem, clock: Clock, size: int, source: str) -> None:
    """Trace the system once, so that a mismatch is reported outside any solver.

    `source` says which argument gave the state its `size`.
    """

    def trace(clock: Clock, x: State) -> None:
        row = system.tabulate(clock.origin, clock.elapsed[0])
        system.drift_from(row, x)
        if system.stochastic:
            system.noise_from(row, x)

    try:
        jax.eval_shape(trace, clock, jax.ShapeDtypeStruct((size,), clock.ts.dtype))
    except (IndexError, TypeError, ValueError) as error:
        if isinstance(error, TypeError) and str(error).startswith("`"):
            raise  # `call` has said what to write instead.
        raise ValueError(
            f"{source} The system failed on such a state: {error}"
        ) from error
