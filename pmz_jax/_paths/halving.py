"""One SDE on two grids, whose difference shows the error of the steps."""

import dataclasses

import diffrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from .integrators.fixed import FixedSteps
from .noise.kinds import AbstractNoise, GaussianNoise, PairedNoise
from .planning.schedule import lay_out
from .problem import Problem


def coarse_and_fine(problem: Problem, key: PRNGKeyArray) -> tuple[Problem, Problem]:
    """Euler's steps, and steps of half their length along the same Wiener paths."""
    plan, seed = problem.plan, jr.bits(key, (2,), jnp.uint32)
    assert plan.schedule is not None
    counts = np.asarray(plan.schedule.counts)

    def on(counts: np.ndarray, noise: AbstractNoise) -> Problem:
        schedule, most = lay_out(counts, 1), 2 * plan.max_steps
        own = dataclasses.replace(
            plan.silent(), solver=diffrax.Euler(), schedule=schedule, max_steps=most
        )
        return dataclasses.replace(
            problem, plan=own, noise=noise, integrator=FixedSteps()
        )

    return on(counts, PairedNoise(seed)), on(2 * counts, GaussianNoise(seed))
