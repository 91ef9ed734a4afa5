"""The result of a mean."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._compat.tracing import is_traced
from ..._core.inputs import Numbers, on_device, on_host
from ..._core.labelled import dataset, pick
from ..._core.names import Labels, names_of
from ..._core.printing import names_row, numbers
from ..._core.results import RESULTS, Codes, as_result, raise_if_failed, succeeded, warn
from ..._core.times import Clock, describe_times
from ..._core.transforms import compiled_plainly
from ..._solve.explain import Explanation
from ..._solve.tally import Tally, heavy_tails
from ..result import AbstractResult

if TYPE_CHECKING:
    from xarray import Dataset


class Estimate(AbstractResult):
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
        bound: A bound on the whole error, of sampling, of steps and of a surrogate's
            paths, that holds 99 times in 100. It is `None` for given starts, whose
            steps are not refined.
        converged: For a law, whether `bound` is within the tolerance.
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
    effective: Float[Array, ""] | None = None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names along the last axis of `value`, if it has any."""
        return names_of(self.labels)

    def __getitem__(self, name: str | int) -> Float[Array, "..."]:
        """The `value` of one variable."""
        return pick(self._by_variable(self.value), name, self.labels)

    def _dataset(self) -> "Dataset":
        errors = {"stderr": self.stderr, "bound": self.bound}
        errors = {k: self._by_variable(x) for k, x in errors.items() if x is not None}
        value = self._by_variable(self.value)
        labels = self.labels or (("value",) if value.shape[-1] == 1 else None)
        return dataset(
            self.ts, ("start", "time")[1 - self.count.ndim :], labels, value, **errors
        )

    def _by_variable(self, x: Array) -> Array:
        return x.reshape(*x.shape[: self.count.ndim + 1], -1)

    def _describe(self) -> tuple[str, dict[str, str]]:
        figures = {"value": self.value, "stderr": self.stderr, "bound": self.bound}
        final = {
            f"final {name}": numbers(jnp.take(x, -1, self.count.ndim).ravel())
            for name, x in figures.items()
            if x is not None
        }
        rows = names_row(self.labels) | final | {"paths": numbers(self.count)}
        return f"Estimate {self.value.shape} at {describe_times(self.ts)}", rows


class Means(NamedTuple):
    """The mean of the paths from each of several starts, or in each of several bins."""

    value: Float[Array, "starts times ..."]
    stderr: Float[Array, "starts times ..."]
    codes: Codes
    number: Int[Array, " starts"]
    effective: Float[Array, " starts"]

    @classmethod
    def of(cls, tallies: Tally, codes: Numbers, dtype: np.dtype) -> "Means":
        """The means of independent paths, from tallies along a first axis."""
        return _means(tallies, codes, float(np.finfo(dtype).eps))

    def answer(
        self, clock: Clock, error: Numbers, labels: Labels, solves: PyTree, single: bool
    ) -> Estimate:
        """The estimate, which has no axis for the starts if there is a `single` one."""
        means, dtype = jax.tree.map(on_host, self), clock.ts.dtype
        value, stderr, codes, count, _ = (x[0] if single else x for x in means)
        return Estimate(
            clock.ts,
            on_device(value, dtype),
            on_device(stderr, dtype),
            as_result(codes),
            on_device(count, np.int32),
            on_device(error, dtype),
            labels=labels,
            effective=on_device(means.effective.min(initial=np.inf), dtype),
            solves=on_device(solves, np.int32),
        )


def checked_estimate(
    estimate: Estimate, paths: PyTree, throw: bool, explain: Explanation
) -> Estimate:
    """Raise a failure, or warn if the tails are too heavy for this many `paths`."""
    assert estimate.effective is not None
    if not is_traced(estimate) and (succeeded(estimate.result) or not throw):
        for doubt in heavy_tails(estimate.effective, paths, "`value` and `stderr`"):
            warn(doubt)
    return raise_if_failed(
        estimate, estimate.result, throw, unit="starts", explain=explain
    )


@compiled_plainly
def _means(tallies: Tally, codes: Codes, eps: float) -> Means:
    figures = jax.vmap(lambda x: (x.value(), x.stderr(), x.effective(eps)))(tallies)
    return Means(*figures[:2], codes, tallies.number, figures[2])
