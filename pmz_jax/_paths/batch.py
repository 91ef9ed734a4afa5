"""Sending a batch of starts down the right path, in chunks and across devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from .._base.clock import Clock
from .._base.derivatives import isolate
from .._base.limits import WORKSPACE
from .._base.results import RESULTS, Codes, code_if, first_failure
from .._systems import AbstractSystem, State, noise_size
from .devices import Placement, over_devices
from .general import SharedPath, integrate, sde_fields, state_scale
from .march import Keep, march
from .noise import Wiener
from .plan import Plan
from .refine import refine
from .steps import is_explicit

T = TypeVar("T")
Starts = Float[Array, "batch state"]
Ids = UInt32[Array, " batch"]

MAX_CHUNK = 2**20  # Smaller chunks fit the cache, but lose more to starting threads.
CACHE_CHUNK = 2**16  # Numbers in a chunk of states that diffrax steps on a CPU.


class Problem(eqx.Module):
    """All that defines a solve but its starts.

    `traced` is false if it is known that no derivative will be asked for.
    """

    system: AbstractSystem
    clock: Clock
    plan: Plan
    wiener: Wiener | None
    throw: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True, default=True)

    def status(self) -> Codes:
        """A failure that traced arguments cause for every path."""
        covered = self.wiener is None or self.wiener.covers(self.clock)
        return first_failure(
            self.plan.status(self.clock, self.system.stochastic),
            code_if(jnp.logical_not(covered), RESULTS.invalid_input),
            self.system._status(self.clock),
        )

    def solve(
        self, y0: Starts, ids: Ids, keep: Keep | None = None
    ) -> tuple[PyTree, Codes]:
        """What `keep` reports of each path at each time, and how each path ended."""

        def run(problem: Problem, y0: Starts, ids: Ids) -> tuple[PyTree, Codes]:
            kept, codes = problem._dispatch(y0, ids, keep)
            invalid = code_if(~jnp.isfinite(y0).all(1), RESULTS.invalid_input)
            return kept, first_failure(self.status(), invalid, codes)

        return self.isolated(run, y0, ids)

    def silent(self) -> "Problem":
        return dataclasses.replace(self, plan=self.plan.silent())

    def isolated(
        self, fn: Callable[..., tuple[T, Codes]], *batch: Array
    ) -> tuple[T, Codes]:
        """`fn(self, *batch)`, with failures kept out of gradients unless they raise."""
        quiet = isinstance(self.plan.meter, diffrax.NoProgressMeter)
        return isolate(
            lambda *batch: fn(self, *batch),
            *batch,
            enabled=not self.throw,
            silent=None if quiet else lambda *batch: fn(self.silent(), *batch),
        )

    def fold(
        self,
        y0: Starts,
        first: Array | int,
        keep: Keep | None,
        combine: Callable[[T, Array, Array, PyTree, Codes], T],
        initial: T,
    ) -> T:
        """Solve chunk by chunk, calling `combine(total, start, fresh, kept, codes)`.

        Chunks have one size, so the last overlaps the one before; `fresh` marks the
        paths that no earlier chunk held. Paths are numbered from `first`.
        """
        size = len(y0)
        chunks = -(-size // self._largest_chunk(y0, keep))
        if chunks <= 1:
            if size == 0:
                return initial
            fresh = jnp.ones(size, bool)
            return combine(
                initial,
                jnp.int32(0),
                fresh,
                *self.solve(y0, numbered(first, size), keep),
            )
        chunk = -(-size // chunks)
        meter = self.plan.meter
        if isinstance(meter, diffrax.TqdmProgressMeter):
            meter = dataclasses.replace(meter, refresh_steps=1)
        silent = self.silent()

        def add(carry: Any, index: Array) -> tuple[Any, None]:
            total, shown = carry
            start = jnp.minimum(index * chunk, size - chunk)
            part = (
                jax.lax.dynamic_slice_in_dim(y0, start, chunk),
                numbered(first + start, chunk),
            )
            fresh = start + jnp.arange(chunk) >= index * chunk
            total = combine(total, start, fresh, *silent.solve(*part, keep=keep))
            return (total, meter.step(shown, (index + 1) / chunks)), None

        indices = jnp.arange(chunks, dtype=jnp.int32)
        (total, shown), _ = jax.lax.scan(add, (initial, meter.init()), indices)
        meter.close(shown)
        return total

    def paths(
        self, y0: Starts, keep: Keep | None = None, placement: Placement | None = None
    ) -> tuple[PyTree, Codes]:
        """`solve` for a batch of any size, on the devices that hold it."""

        def local(y0: Starts, first: Array | int) -> tuple[PyTree, Codes]:
            def write(total: Any, start: Array, fresh: Array, *part: Any) -> Any:
                update = jax.lax.dynamic_update_slice_in_dim
                return jax.tree.map(lambda a, b: update(a, b, start, 0), total, part)

            empty = jax.tree.map(
                lambda x: jnp.zeros((len(y0), *x.shape), x.dtype),
                (self.kept_shape(y0, keep), jnp.int32(0)),
            )
            return self.fold(y0, first, keep, write, empty)

        return over_devices(local, y0, placement)

    def kept_shape(self, y0: Starts, keep: Keep | None) -> PyTree:
        """The shapes of what is reported of one path over all times."""
        state = jax.ShapeDtypeStruct(y0.shape[1:], y0.dtype)
        over_times = jax.vmap(keep or _whole_state, (0, None))
        return jax.eval_shape(over_times, self.clock.elapsed, state)

    def _largest_chunk(self, y0: Starts, keep: Keep | None) -> int:
        outputs = sum(x.size for x in jax.tree.leaves(self.kept_shape(y0, keep)))
        most = min(MAX_CHUNK, 2 * WORKSPACE // (outputs + 8 * y0.shape[1]))
        if self._route() == "diffrax" and jax.default_backend() == "cpu":
            # Its many buffers must fit the cache, or a step costs three times as much.
            most = min(most, max(256, CACHE_CHUNK // y0.shape[1]))
        return max(1, most)

    def _route(self) -> Literal["march", "refine", "diffrax"]:
        system, clock, plan = self.system, self.clock, self.plan
        explicit = is_explicit(plan.solver, system.stochastic)
        if (explicit and plan.schedule is not None) or len(clock.ts) == 1:
            return "march"
        if explicit and plan.controller is None and system._has_landmarks:
            return "refine"
        return "diffrax"

    def _dispatch(
        self, y0: Starts, ids: Ids, keep: Keep | None
    ) -> tuple[PyTree, Codes]:
        system, clock, plan = self.system, self.clock, self.plan
        route = self._route()
        if self.wiener is not None:
            self._check_noise(y0[0])
        if route == "march":
            kept, last = march(
                system, y0, ids, clock, plan, self.wiener, keep or _whole_state
            )
            return kept, code_if(~jnp.isfinite(last).all(1), RESULTS.diverged)
        if route == "refine":
            ys, codes = refine(system, y0, clock, plan, self.traced)
            over_paths = jax.vmap(jax.vmap(keep or _whole_state), (None, 0))
            return over_paths(clock.elapsed, ys), codes
        return jax.vmap(lambda x, path: self._solve_one(x, path, keep))(y0, ids)

    def _check_noise(self, x: State) -> None:
        assert self.wiener is not None
        size = noise_size(self.system, self.clock, x)
        shared = self.wiener.shared_size(self.clock)
        if shared > size or (shared < size and self.wiener.seed is None):
            raise ValueError(
                f"`brownian` has {shared} components, but the system is driven by "
                f"{size}. Give it shape ({size},); `conditional_mean` takes fewer if "
                "it also gets a `key`."
            )
        if 0 < shared < size and not is_explicit(self.plan.solver, True):
            raise ValueError(
                "A `brownian` that fixes only part of the noise needs the default "
                "`solver`, `diffrax.Euler()`."
            )

    def _solve_one(self, x: State, path: Array, keep: Keep | None) -> tuple[Any, Codes]:
        system, clock, plan = self.system, self.clock, self.plan
        if self.wiener is None:

            def field(t: Array, x: State) -> State:
                return system.drift_from(system.tabulate(clock.origin, t), x)

            scale = state_scale(field, jnp.abs(x), x, clock.elapsed[-1])
            return integrate(field, x, clock, plan, scale, keep)
        drift, diffusion = sde_fields(system, clock, plan.solver, x)
        noise = (diffusion, self._brownian(x, path))
        return integrate(drift, x, clock, plan, jnp.ones_like(x), keep, noise)

    def _brownian(self, x: State, path: Array) -> diffrax.AbstractPath:
        assert self.wiener is not None
        clock, plan = jax.lax.stop_gradient(self.clock), self.plan
        if self.wiener.brownian is not None:
            return SharedPath(self.wiener.brownian, x.dtype)
        ts = clock.elapsed if plan.controller is None else clock.ts
        span = jnp.where(ts[-1] > ts[0], ts[-1] - ts[0], 1)
        inner = getattr(plan.solver, "solver", plan.solver)
        needs_area = isinstance(inner, diffrax.AbstractSRK)
        return diffrax.VirtualBrownianTree(
            ts[0],
            jnp.where(ts[-1] > ts[0], ts[-1], ts[0] + 1 + jnp.abs(ts[0])),
            span / (4 * plan.max_steps),
            jax.ShapeDtypeStruct((noise_size(self.system, clock, x),), x.dtype),
            self.wiener.key(path, 0),
            diffrax.SpaceTimeLevyArea if needs_area else diffrax.BrownianIncrement,
        )


def numbered(first: Array | int, size: int) -> Ids:
    return jnp.asarray(first).astype(jnp.uint32) + jnp.arange(size, dtype=jnp.uint32)


def _whole_state(elapsed: Array, x: State) -> State:
    return x
