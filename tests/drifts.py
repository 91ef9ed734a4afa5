"""Drifts that many tests share.

JAX knows a function by its identity, so each new lambda is traced and compiled again.
Parameters go in `args` for the same reason.
"""

import jax.numpy as jnp


def decaying(t, x, args):
    return -x


def resting(t, x, args):
    return 0 * x


def growing(t, x, args):
    return x


def exploding(t, x, args):
    return x**2


def linear_in(t, x, args):
    return args @ x


def decaying_at(t, x, args):
    return -args * x


def clearing(t, x, args):
    return {"c": -x["k"] * x["c"]}


def pulsating(t, x, args):
    return jnp.cos(3 * t) * x


def coasting(t, x, args):
    return [x[1], 0]


def double_well(t, x, args):
    return x - x**3


def cubic_decay(t, x, args):
    return -(x**3)
