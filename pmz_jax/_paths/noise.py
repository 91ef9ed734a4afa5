"""The Wiener increments of a batch of paths."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._base.clock import Clock, absolute
from .._base.inputs import as_key, check_type, concrete
from .._systems import AbstractSystem
from .gaussian import box_muller
from .plan import GROUP, Plan


class Wiener(eqx.Module):
    """Where noise comes from: `brownian` for the first components, then `seed`.

    The noise of a path depends only on the seed and the path's number, so results
    depend neither on chunks nor on devices.
    """

    seed: UInt32[Array, " 2"] | None
    brownian: diffrax.AbstractPath | None
    two_point: bool = eqx.field(static=True, default=False)

    @property
    def gaussian(self) -> bool:
        """Whether all the noise comes from `normals`."""
        return self.brownian is None and not self.two_point

    def key(self, path: Array, step: Any) -> PRNGKeyArray:
        # XLA fuses this generator into the step, which it cannot do with the default.
        assert self.seed is not None
        words = [self.seed[0], self.seed[1], path, jnp.asarray(step, jnp.uint32)]
        return jr.wrap_key_data(jnp.stack(words), impl="threefry4x32")

    def normals(
        self, paths: UInt32[Array, " batch"], step: Array, size: int
    ) -> Float[Array, "size batch"]:
        """The standard normals of one step, with the batch last for SIMD lanes."""

        def one(path: Array, component: Array) -> Array:
            a, b, c, d = self._draw(path, step, component)
            later = step & 2
            pair = box_muller(jnp.where(later, c, a), jnp.where(later, d, b))
            return jnp.where(step & 1, pair[1], pair[0])

        components = jnp.arange(size, dtype=jnp.uint32)
        return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(paths, components)

    def group(self, path: Array, step: Array) -> list[Float[Array, " 1"]]:
        """What `normals` gives one component in `GROUP` steps, at the cost of one."""
        a, b, c, d = self._draw(path, step, jnp.uint32(0))
        return [z[None] for z in (*box_muller(a, b), *box_muller(c, d))]

    def _draw(self, path: Array, step: Array, component: Array) -> list[Array]:
        # A derived key holds all four words of a hash; `jr.bits` folds them into one.
        # They stay apart: stacked, XLA repeats the hash's rounds exponentially.
        return list(jr.key_data(jr.fold_in(self.key(path, step // GROUP), component)))

    def words(self, path: Array, step: Array, size: int) -> UInt32[Array, " size"]:
        """Random bits, one for each two-point increment of a block of steps."""
        return jr.bits(self.key(path, step), (size,), jnp.uint32)

    def shared_size(self, clock: Clock) -> int:
        if self.brownian is None:
            return 0
        return jax.eval_shape(lambda t: self.shared(clock, t, t), clock.elapsed[0]).size

    def shared(self, clock: Clock, start: Array, end: Array) -> Float[Array, " shared"]:
        """The increment of `brownian` between two elapsed times."""
        assert self.brownian is not None
        low, high = _extent(self.brownian)
        times = [jnp.clip(absolute(clock.origin, t), low, high) for t in (start, end)]
        value = self.brownian.evaluate(times[0], times[1])
        if not eqx.is_array(value) or value.ndim > 1:
            raise ValueError("`brownian` must be a diffrax path of shape `(q,)`.")
        return jnp.atleast_1d(value).astype(clock.ts.dtype)

    def covers(self, clock: Clock) -> Any:
        if self.brownian is None:
            return jnp.array(True)
        low, high = _extent(self.brownian)
        slack = 1e-6 * jnp.abs(clock.elapsed[-1])
        return (clock.ts[0] >= low - slack) & (clock.ts[-1] <= high + slack)


def _extent(path: diffrax.AbstractPath) -> tuple[Any, Any]:
    if isinstance(path, diffrax.VirtualBrownianTree):
        return path.t0, path.t1
    return getattr(path, "t0", -np.inf), getattr(path, "t1", np.inf)


def read_noise(
    system: AbstractSystem,
    clock: Clock,
    plan: Plan,
    key: Any,
    brownian: Any = None,
    increments: str = "gaussian",
    *,
    allow_both: bool = False,
) -> Wiener | None:
    """Check the arguments that say where the noise comes from."""
    if increments not in ("gaussian", "two-point"):
        raise ValueError(
            f'`increments` must be "gaussian" or "two-point", but got {increments!r}.'
        )
    if not system.stochastic:
        if brownian is not None:
            raise ValueError("`brownian` was given, but the system has no noise.")
        return None
    two_point = increments == "two-point"
    euler = type(plan.solver) is diffrax.Euler and plan.schedule is not None
    if two_point and (brownian is not None or not euler):
        raise ValueError(
            '`increments="two-point"` needs a `key` and fixed steps of '
            "`diffrax.Euler()`. Leave out `brownian`, `solver` and the controller."
        )
    if brownian is not None and key is not None and not allow_both:
        raise ValueError("Pass `key` or `brownian`, not both.")
    seed = None
    if key is not None or brownian is None:
        seed = jr.bits(as_key(key, "An SDE"), (2,), jnp.uint32)
    wiener = Wiener(seed, brownian, two_point)
    if brownian is not None:
        example = "a diffrax path such as `diffrax.VirtualBrownianTree`"
        check_type("brownian", brownian, diffrax.AbstractPath, example)
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            covers = concrete(wiener.covers(clock))
        if covers is not None and not covers:
            low, high = _extent(brownian)
            raise ValueError(
                f"`brownian` covers [{low}, {high}], but `ts` leaves that."
            )
    return wiener
