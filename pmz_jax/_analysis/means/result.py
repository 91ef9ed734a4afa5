"""The result of a mean."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.names import Labels, names_of
from ..._base.printing import names_row, numbers, outcome, summary
from ..._base.results import (
    RESULTS,
)
from ..._base.settings import Keywords, Settings
from ..._base.times import describe_times
from ..._paths.labelled import dataset, pick

if TYPE_CHECKING:
    from xarray import Dataset


class Estimate(eqx.Module):
    """A mean over paths at each time.

    Attributes:
        ts: The reported times.
        value: The mean, over the paths that succeeded.
        stderr: Its standard error, which leaves out the error of the steps. It is
            infinite where there are fewer than two paths.
        result: A member of `RESULTS`, a failure if any path failed; one for each
            start of a conditional mean.
        count: How many paths the mean is over, shaped like `result`.
        error: As for `Paths`.
        strayed: How many of the paths `simulate` would mark in `strayed`.
        bound: A bound on the whole error, of sampling and of steps, that holds 99
            times in 100. It is `None` for given starts, whose steps are not refined.
        solves: The paths that were used, on all lengths of step.
        effective: About how many paths carry the variance of the worst entry. Where
            that is under 16, and under a 64th of the paths, the tails are too heavy
            for `stderr` to be trusted, and it warns.
    """

    ts: Float[Array, " times"]
    value: Float[Array, "..."]
    stderr: Float[Array, "..."]
    result: RESULTS
    count: Int[Array, "*batch"]
    error: Float[Array, ""]
    strayed: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(0))
    labels: Labels = eqx.field(static=True, default=None)
    bound: Float[Array, "..."] | None = None
    solves: Int[Array, ""] | None = None
    effective: Float[Array, ""] | None = None
    recipe: Settings | None = None

    @property
    def settings(self) -> Keywords | None:
        """For a law: the keywords that repeat it, also under `jit`, `vmap` and `grad`.

        Pass them as in `estimate(system, f, law, ts, key=key, **settings)`.
        """
        return None if self.recipe is None else self.recipe.keywords()

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names along the last axis of `value`, if it has any."""
        return names_of(self.labels)

    def __getitem__(self, name: str | int) -> Float[Array, "..."]:
        """The `value` of one variable."""
        return pick(self._by_variable(self.value), name, self.labels)

    def to_xarray(self) -> "Dataset":
        """A `Dataset` with a variable for each name, and `stderr` as coordinates."""
        value, stderr = map(self._by_variable, (self.value, self.stderr))
        labels = self.labels or (("value",) if value.shape[-1] == 1 else None)
        return dataset(
            self.ts, ("start", "time")[1 - self.count.ndim :], labels, value, stderr
        )

    def _by_variable(self, x: Array) -> Array:
        return x.reshape(*x.shape[: self.count.ndim + 1], -1)

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            axis = self.count.ndim
            return f"Estimate {self.value.shape} at {describe_times(self.ts)}", {
                **names_row(self.labels),
                "final value": numbers(jnp.take(self.value, -1, axis).ravel()),
                "final stderr": numbers(jnp.take(self.stderr, -1, axis).ravel()),
                **(
                    {}
                    if self.bound is None
                    else {"final bound": numbers(self.bound[-1].ravel())}
                ),
                "paths": numbers(self.count),
                "result": outcome(self.result),
            }

        return summary(self, describe)
