"""An event as a function of standard normals: the start's scores, then the noise's."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._base.inputs import power_of_two
from ..._base.limits import WORKSPACE
from ..._base.results import RESULTS, Codes, as_result, code_if, first_failure
from ..._base.transforms import compiled
from ..._flows.observe import Observable
from ..._laws.base import AbstractLaw
from ..._paths.chunks import numbered
from ..._paths.devices import Placement, over_devices
from ..._paths.noise.kinds import GivenNoise
from ..._paths.planning.plan import unwrapped
from ..._paths.planning.schedule import Stops, lay_out
from ..._paths.problem import Keep, Problem, whole_state
from ..._paths.simulate import Paths
from ..._systems.noise import noise_size

Normals = Float[Array, "batch normals"]

_WATCHED = 512  # Times at which an adaptive solve is watched for an event.


class Outcome(NamedTuple):
    """The value of `f` for each path, its largest if the event is `ever`.

    `steps` is how many were taken until it passed the threshold, or all of them.
    """

    value: Float[Array, " batch"]
    steps: Int[Array, " batch"]
    codes: Codes


class Event(eqx.Module):
    """`f` along paths of `problem`, which reports wherever the event is watched for."""

    problem: Problem
    law: AbstractLaw
    f: Observable
    ever: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    noises: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        law: AbstractLaw,
        f: Observable,
        ever: bool,
        split: int = 1,
    ) -> "Event":
        """With each fixed step of `problem` cut into `split` equal ones."""
        clock, plan = problem.clock, problem.plan
        noises = noise_size(problem.system, clock, jnp.zeros(law.dim, law.dtype))
        stops = np.asarray(plan.stops.elapsed, float)
        if plan.schedule is None:
            grid = np.union1d(
                np.abs(stops), np.linspace(0, abs(stops[-1]), _WATCHED + 1)
            )
            times, counts = np.sign(stops[-1]) * grid, np.zeros(0, np.int32)
        else:
            counts = split * np.asarray(plan.schedule.counts)
            times = np.interp(
                np.arange(counts.sum() + 1), np.cumsum([0, *counts]), stops
            )
        if ever:  # Jumps are among these times already.
            clock = clock.with_elapsed(jnp.asarray(times, clock.ts.dtype))
            plan = dataclasses.replace(
                plan, stops=Stops(clock.elapsed, plan.stops.jumps)
            )
        if plan.schedule is not None:
            schedule = lay_out(np.ones(counts.sum(), np.int32) if ever else counts, 1)
            plan = dataclasses.replace(
                plan, schedule=schedule, max_steps=split * plan.max_steps
            )
        problem = dataclasses.replace(problem, clock=clock, plan=plan.silent())
        return cls(problem, law, f, ever, int(counts.sum()) * (noises > 0), noises)

    @property
    def size(self) -> int:
        return self.law.scores + self.steps * self.noises

    @property
    def chunk(self) -> int:
        """The paths solved at once, whose normals must fit the workspace."""
        return min(max(power_of_two(WORKSPACE / max(self.size, 1)) // 2, 16), 256)

    def solve(
        self, u: Normals, keep: Keep, traced: bool = False
    ) -> tuple[PyTree, Codes]:
        scores, problem = (
            self.law.scores,
            dataclasses.replace(self.problem, traced=traced),
        )
        if self.noises:
            normals = u[:, scores:].T.reshape(self.steps, self.noises, len(u))
            problem = dataclasses.replace(
                problem, noise=GivenNoise(normals, size=self.noises)
            )
        x0 = self.law.transform(u[:, :scores])
        return problem.integrator.solve(problem, x0, numbered(0, len(u)), keep)

    def outcome(self, u: Normals, threshold: Array) -> Outcome:
        """A path that fails before the event has the value infinity, never a miss."""

        def local(u: Normals, _: Array | int) -> Outcome:
            values, codes = self.solve(u, lambda t, x: self.f(x)[0])
            values = values if self.ever else values[:, -1:]
            codes = first_failure(
                codes, code_if(jnp.isnan(values).any(1), RESULTS.diverged)
            )
            sound = jnp.cumsum(~jnp.isfinite(values), axis=1) == 0
            value, steps = values[:, -1], jnp.full(len(u), self.steps, jnp.int32)
            if self.ever:
                passed = sound & (values > threshold)
                value = jnp.where(sound, values, -jnp.inf).max(1)
                codes = jnp.where(passed.any(1), 0, codes)
                steps = jnp.where(
                    passed.any(1), jnp.minimum(passed.argmax(1), steps), steps
                )
            return Outcome(
                jnp.where(codes == 0, value, jnp.inf), steps.astype(jnp.int32), codes
            )

        return over_devices(local, u, _all_devices(len(u)))

    @compiled
    def slopes(
        self, u: Normals, deadlines: Float[Array, " batch"]
    ) -> tuple[Array, Normals]:
        """The values and their gradients. `ever` ends at these shares of the times."""
        # Forward mode compiles several times sooner, and costs little for few normals.
        solver = self.problem.plan.solver
        forward = self.size <= 64 and solver is unwrapped(solver)

        def values(u: Normals) -> Float[Array, " batch"]:
            found, _ = self.solve(u, lambda t, x: self.f(x)[0], traced=not forward)
            last = found[:, -1]
            if self.ever:
                # Only the last stretch counts, or a path could peak at its fixed start.
                shares = jnp.linspace(0, 1, found.shape[1], dtype=u.dtype)
                gap = deadlines[:, None] - shares
                width = 0.05 + 1 / found.shape[1]
                last = jnp.where((gap >= 0) & (gap <= width), found, -jnp.inf).max(1)
            return last

        if not forward:
            value, pull = jax.vjp(values, u)
            return value, pull(jnp.ones_like(value))[0]
        axes = jnp.broadcast_to(
            jnp.eye(self.size, dtype=u.dtype)[:, None], (self.size, *u.shape)
        )
        return jax.vmap(lambda v: jax.jvp(values, (u,), (v,)), out_axes=(None, 1))(axes)

    @compiled
    def paths(self, u: Normals) -> Paths:
        ys, codes = self.solve(u, whole_state)
        none, clock = jnp.zeros(len(u), bool), self.problem.clock
        return Paths(clock.ts, ys, as_result(codes), jnp.zeros((), u.dtype), none, none)

    def halved(self, u: Normals, key: PRNGKeyArray) -> Normals:
        """The normals of the same paths on steps of half the length."""
        z, noise = jnp.split(u, [self.law.scores], axis=1)
        noise = noise.reshape(len(u), self.steps, 1, self.noises)
        bridge = jr.normal(key, noise.shape, u.dtype)
        fine = jnp.concatenate([noise + bridge, noise - bridge], axis=2) * 0.5**0.5
        return jnp.hstack([z, fine.reshape(len(u), -1)])


def _all_devices(paths: int) -> Placement | None:
    devices = jax.local_devices()
    if len(devices) == 1 or paths % len(devices):
        return None
    return Placement(jax.sharding.Mesh(np.array(devices), ("paths",)), ("paths",))


class Budget:
    """The solves that are left, the keys for them, and a meter that shows them."""

    def __init__(
        self, most: int, key: PRNGKeyArray, meter: diffrax.AbstractProgressMeter
    ):
        self.most, self.spent, self._kept = most, 0, 0
        self._key, self._numbers = key, itertools.count()
        self._meter, self._shown = meter, meter.init()

    def allows(self, solves: int) -> bool:
        return self.spent + solves <= self.most - self._kept

    @contextlib.contextmanager
    def halved(self) -> Iterator[None]:
        """Allow half of what is left, so that tuning leaves some to estimate by."""
        self._kept = (self.most - self.spent) // 2
        yield
        self._kept = 0

    def spend(self, solves: int) -> PRNGKeyArray:
        """Returns a fresh key."""
        self.spent += solves
        self._shown = self._meter.step(self._shown, min(self.spent / self.most, 1.0))
        return jr.fold_in(self._key, next(self._numbers))

    def close(self) -> None:
        self._meter.close(self._shown)
