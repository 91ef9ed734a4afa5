"""The small network whose last layer gives a map its nonlinear features."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..._core.inputs import Numbers, array_module
from ..._core.transforms import compiled
from .encoder import Rows

_BATCH = 128
_RATE = 0.01  # Adam's first rate, which then decays along a cosine.
_SLICE = 2000  # The steps between two looks at the clock and the bar.


class Perceptron(eqx.Module):
    """Two layers with the activation SiLU, in NumPy or in JAX."""

    weights: tuple[Float[Array, "inputs outputs"], ...]
    biases: tuple[Float[Array, " outputs"], ...]

    def __call__(self, x: Numbers) -> Float[Array, "batch width"]:
        xp = array_module(self, x)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            half = (x @ weight + bias) / 2
            x = half + half * xp.tanh(half)
        return x


class _Trainee(NamedTuple):
    """A network, with an output layer that also reads the inputs."""

    network: Perceptron
    output: Float[Array, "width outputs"]
    direct: Float[Array, "inputs outputs"]
    level: Float[Array, " outputs"]


class Examples(NamedTuple):
    """Inputs, their standardised outputs, and how much each row counts."""

    inputs: Rows
    outputs: Rows
    weights: Float[np.ndarray, " paths"]


def train(
    examples: Examples,
    width: int,
    steps: int,
    tolerance: float,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Perceptron:
    """A network whose features predict the outputs. `tick` is called now and then.

    An output that stays far beyond the `tolerance`, as in chaos, counts for little.
    """
    order = rng.permutation(max(len(examples.inputs), 2 * _BATCH)) % len(
        examples.inputs
    )
    inputs, outputs, weights = (np.asarray(x, np.float32)[order] for x in examples)

    def layer(rows: int, columns: int) -> Numbers:
        return rng.standard_normal((rows, columns), np.float32) / max(rows, 1) ** 0.5

    sizes = (inputs.shape[1], width), (width, width)
    biases = np.zeros(width, np.float32), np.zeros(width, np.float32)
    network = Perceptron(tuple(layer(*size) for size in sizes), biases)  # pyright: ignore
    rows = weights[:, None]
    direct: Numbers = np.linalg.lstsq(rows * inputs, rows * outputs, 1e-3)[0]
    output: Numbers = 0.1 * layer(width, outputs.shape[1])
    trainee = _Trainee(network, output, direct, 0 * output[0])
    size = sum(x.size for x in jax.tree.leaves(trainee))
    state = jax.eval_shape(_optimiser().init, np.zeros(size, np.float32))
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state)
    data = jax.device_put(Examples(inputs, outputs, weights))
    for first in range(0, steps, _SLICE):
        span = np.array([first, min(first + _SLICE, steps), steps], np.int32)
        trainee, state = jax.block_until_ready(
            _descend(trainee, state, data, span, np.asarray(3 * tolerance, np.float32))
        )
        tick()
    return jax.device_get(trainee.network)


def _optimiser() -> PyTree:
    import optax  # Slow to import.

    return optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


@compiled
def _descend(
    trainee: _Trainee, state: PyTree, data: Examples, span: Numbers, knee: Numbers
) -> tuple[_Trainee, PyTree]:
    """Adam's steps from `span[0]` to `span[1]`, of `span[2]` in all."""
    # As one vector, the parameters are updated by a few loops instead of dozens.
    vector, unravel = ravel_pytree(trainee)
    optimiser, offsets = _optimiser(), len(data.inputs) - _BATCH + 1

    def loss(vector: Array, batch: Examples) -> Array:
        (network, output, direct, level), (x, y, weights) = unravel(vector), batch
        gaps = weights[:, None] * (network(x) @ output + x @ direct + level - y)
        logs = jnp.log1p(jnp.mean(gaps**2, 0) / knee**2)
        return knee * jnp.sqrt(logs.mean() + 1e-12)

    def step(k: Array, carry: PyTree) -> PyTree:
        vector, state = carry
        # Knuth's multiplicative hash scatters the batches over the shuffled rows.
        first = (k.astype(jnp.uint32) * np.uint32(2654435761) >> 8) % offsets
        batch = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, first, _BATCH), data
        )
        change, state = optimiser.update(jax.grad(loss)(vector, batch), state)
        share = k.astype(vector.dtype) / span[2].astype(vector.dtype)
        return vector - _RATE * (0.501 + 0.5 * jnp.cos(np.pi * share)) * change, state

    vector, state = jax.lax.fori_loop(span[0], span[1], step, (vector, state))
    return unravel(vector), state
