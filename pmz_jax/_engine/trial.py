"""Paths of a surrogate for a check of its law, from within a compiled program."""

import dataclasses

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from .._base.times import Clock
from .._paths.chunks import numbered
from .._paths.integrators.exact import ExactPaths
from .._paths.integrators.fixed import FixedSteps
from .._paths.integrators.shared_steps import SharedSteps
from .._paths.noise.kinds import GaussianNoise
from .._paths.planning.plan import SolverOptions, make_plan
from .._paths.problem import Problem, Starts, whole_state
from .._systems.base import AbstractSystem
from .._systems.tabulated import tabulation

# Adaptive steps are tried at most so often. A surrogate that needs more is of no use.
_MOST_TRIES = 2048


def trial_paths(
    system: AbstractSystem,
    clock: Clock,
    y0: Starts,
    seed: UInt32[Array, " 2"],
    dt: Float[Array, ""] | None = None,
    max_steps: int | None = None,
) -> Float[Array, "batch times m"]:
    """Paths without derivatives. One that fails is not finite.

    They take the steps of `simulate`. Only an ODE without a `dt` differs: its paths
    share their adaptive steps, which compiles sooner.
    """
    options = SolverOptions(adjoint=diffrax.ForwardMode(), max_steps=max_steps)
    jumps, doses = system.jumps_since(clock.origin), system.doses_since(clock.origin)
    plan = make_plan(clock, jumps, system.stochastic, dt, options, _MOST_TRIES, doses)
    integrator = ExactPaths() if tabulation(system).has_exact_paths else SharedSteps()
    if plan.schedule is not None:
        plan = dataclasses.replace(plan, compensated=y0.dtype == jnp.float32)
        integrator = FixedSteps()
    noise = GaussianNoise(seed) if system.stochastic else None
    problem = Problem(system, clock, plan, noise, integrator, throw=False, traced=False)
    return problem.solve(y0, numbered(0, len(y0)), whole_state)[0]
