"""The resolved variables and their rates at the nodes of a flow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.clock import Clock, stencil
from .._base.functions import as_function, call
from .._base.inputs import as_indices
from .._flows.base import AbstractFlow
from .._flows.nodal import NodalFlow
from .._laws.base import AbstractLaw
from .._laws.nodes import regression_nodes
from .._systems import AbstractSystem, State, has_additive_noise, noise_times
from .basis import AbstractBasis


class Observable(eqx.Module):
    """The resolved variables: entries of the state, or a function of it."""

    indices: tuple[int, ...] | None = eqx.field(static=True)
    function: Callable[[State], Any] | None
    size: int = eqx.field(static=True)

    def __call__(self, x: State) -> Float[Array, " m"]:
        if self.function is None:
            return x[np.array(self.indices)]
        return call("resolved", self.function, x.dtype, x).reshape(self.size)

    def noise(
        self, system: AbstractSystem, row: PyTree, x: State
    ) -> Float[Array, "m q"]:
        """How the Wiener processes drive the resolved variables."""
        noise = system.noise_from(row, x)
        if self.function is None and noise.ndim == 2:
            return noise[np.array(self.indices)]
        return noise_times(jax.jacrev(self)(x), noise)

    def drift(
        self, system: AbstractSystem, row: PyTree, x: State
    ) -> Float[Array, " m"]:
        """The drift of the resolved variables, by Itô's formula."""
        drift = system.drift_from(row, x)
        if self.function is None:
            return self(drift)

        def slope(x: State, v: State) -> Array:
            return jax.jvp(self, (x,), (v,))[1]

        if not system.stochastic:
            return slope(x, drift)
        noise = system.noise_from(row, x)

        def curvature(j: Array) -> Array:
            v = (
                noise[:, j]
                if noise.ndim == 2
                else jnp.where(jnp.arange(len(x)) == j, noise, 0)
            )
            return jax.jvp(lambda x: slope(x, v), (x,), (v,))[1]

        columns = jnp.arange(noise.shape[1] if noise.ndim == 2 else len(x))
        return (
            slope(x, drift) + jax.lax.map(curvature, columns, batch_size=16).sum(0) / 2
        )


def read_observable(
    resolved: Any, dim: int, dtype: Any, name: str = "resolved"
) -> Observable:
    if not callable(resolved):
        indices = as_indices(name, resolved, dim)
        return Observable(indices, None, len(indices))
    function = as_function(name, resolved, "x")
    state = jax.ShapeDtypeStruct((dim,), dtype)
    shape = jax.eval_shape(lambda x: call(name, function, dtype, x), state).shape
    if len(shape) > 1 or shape == (0,):
        raise ValueError(
            f"`{name}` must return a vector of shape `(m,)`, but this observable "
            f"returns shape {shape}."
        )
    return Observable(None, function, shape[0] if shape else 1)


class Rates(NamedTuple):
    """The resolved variables, their drift, and the lower triangle of their `σσᵀ`."""

    y: Float[Array, "*nodes m"]
    drift: Float[Array, "*nodes m"]
    variance: Float[Array, "*nodes pairs"] | None


class Observations(NamedTuple):
    """`step` is set if the drift is a noisy increment over that much time."""

    rates: Rates
    weights: Float[Array, " nodes"]
    step: Float[Array, " nodes"] | None = None


class Observer(eqx.Module):
    """Finds the rates of an observable at a state, given the elapsed time."""

    observable: Observable
    system: AbstractSystem
    clock: Clock

    def __call__(self, elapsed: Float[Array, ""], x: State) -> Rates:
        observable, system = self.observable, self.system
        row = system.tabulate(self.clock.origin, elapsed)
        variance = None
        if system.stochastic:
            noise = observable.noise(system, row, x)
            variance = (noise @ noise.T)[np.tril_indices(observable.size)]
        return Rates(observable(x), observable.drift(system, row, x), variance)

    def at_law(
        self, elapsed: Float[Array, ""], law: AbstractLaw, basis: AbstractBasis
    ) -> tuple[Array, Observations]:
        request = basis._node_request(self.observable.size)
        x, weights = regression_nodes(law, self.observable, *request)
        return x, Observations(jax.vmap(self, (None, 0))(elapsed, x), weights)

    def constant_noise(self, dim: int) -> bool:
        """Whether the resolved noise provably does not depend on the state."""
        row = self.system.tabulate(self.clock.origin, self.clock.elapsed[0])
        x = jnp.zeros(dim, self.clock.ts.dtype)
        return self.observable.function is None and has_additive_noise(
            self.system, row, x
        )


def source_of(flow: AbstractFlow) -> str:
    source = flow.source if isinstance(flow, NodalFlow) else "system"
    if source == "system" and flow.system is None:
        raise ValueError(
            "This flow has no `system` to take the drift from. A file does not hold "
            "the model: open it with `load(path, system=system)`."
        )
    return source


def observe_flow(
    flow: AbstractFlow, row: Array, observable: Observable, basis: AbstractBasis
) -> tuple[Float[Array, "nodes state"], Observations]:
    """The nodes at one row of the flow's grid, and what is observed at them."""
    line = flow._timeline()
    if flow.system is not None:
        observer = Observer(observable, flow.system, line.clock)
        return observer.at_law(line.grid[row], flow._law(row), basis)
    assert isinstance(flow, NodalFlow)
    resolve = jax.vmap(jax.vmap(observable))
    if flow.source == "increments":
        row = jnp.minimum(row, len(line.grid) - 2)  # The last time has no increment.
        y, after = resolve(flow.states[row + jnp.arange(2)])
        step = jnp.full(len(y), line.grid[row + 1] - line.grid[row])
        rates = Rates(y, (after - y) / step[:, None], None)
        return flow.states[row], Observations(rates, flow.weights, step)

    # Smooth paths: differentiate the polynomial through the five nearest records.
    count = min(5, len(line.grid))
    rows = jnp.clip(row - count // 2, 0, len(line.grid) - count) + jnp.arange(count)
    near = line.grid[rows]
    slopes = jax.jacfwd(lambda t: stencil(near, t, count)[1])(line.grid[row])
    y = jax.vmap(observable)(flow.states[row])
    drift = jnp.tensordot(slopes, resolve(flow.states[rows]) - y, 1)
    return flow.states[row], Observations(Rates(y, drift, None), flow.weights)
