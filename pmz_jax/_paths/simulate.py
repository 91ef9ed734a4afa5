"""Paths of a system."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Unpack

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base.compiling import jit
from .._base.inputs import Data
from .._base.internals import QUICKLY_COMPILED, WIDE
from .._base.keyed import States
from .._base.limits import MAX_OUTPUT, check_size
from .._base.names import Labels, names_of
from .._base.printing import names_row, numbers, outcome, summary
from .._base.results import RESULTS, as_result, code, raise_if_failed
from .._base.times import Clock, describe_times, read_times
from .._base.transforms import numpy_promotion
from .._polynomials.families import Numbers
from .._systems.base import AbstractSystem
from .._systems.tabulated import Strays, tabulation
from .blocks import cores, cut_blocks, join_blocks, on_all_cores
from .chunks import solve_paths
from .devices import Placement, batch_placement, over_devices
from .explain import Explanation, first_starts
from .integrators.exact import looked_up
from .labelled import dataset, pick
from .noise.kinds import NoiseSource
from .planning.plan import SolverOptions
from .problem import Problem, Starts
from .read import check_starts, read_named_starts, read_problem
from .run import Run, run_checked
from .step_error import step_errors
from .stepping.batched import AbstractBatchSolver
from .strays import RARE_SHARE

if TYPE_CHECKING:
    from xarray import Dataset


# NumPy looks up so many states of exact paths in a few milliseconds.
_FEW_LOOKUPS = 2**17


class Paths(eqx.Module):
    """What `simulate` returns.

    Attributes:
        ts: The reported times.
        ys: The states: `(T, m)` for one start, `(batch, T, m)` for many. A path that
            blew up is NaN or infinite from there on.
        result: A member of `RESULTS` for each path.
        error: For an SDE, the relative error of the default steps, of a `brownian`
            that is coarser than the steps, or of a solver that does not suit the
            noise. Above 0.02 it warns. For an ODE, zero.
        strayed: Whether each path of a surrogate ran far away from the flow's nodes,
            where its closure is only a guess. Any such path gives a warning. So do
            starts that are `outside`, which are marked here too, if they make up over
            5 % of the batch.
        outside: Whether each start lies beyond the nodes of a surrogate whose closure
            is not linear.
    """

    ts: Float[Array, " times"]
    ys: Float[Array, "*batch times state"]
    result: RESULTS
    error: Float[Array, ""]
    strayed: Bool[Array, "*batch"]
    outside: Bool[Array, "*batch"] | None = None
    labels: Labels = eqx.field(static=True, default=None)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the variables, in the order of `ys`, if they have any."""
        return names_of(self.labels)

    def __getitem__(self, name: str | int) -> Float[Array, "..."]:
        """One variable: `(batch, T)` for a scalar, with one more axis for a vector."""
        return pick(self.ys, name, self.labels)

    def to_xarray(self) -> "Dataset":
        """A `Dataset` with one variable for each name, over `path` and `time`."""
        return dataset(
            self.ts, ("path", "time")[3 - self.ys.ndim :], self.labels, self.ys
        )

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each path succeeded."""
        return code(self.result) == 0

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            ok = self.ok.reshape(-1)
            last = self.ys[..., -1, :].reshape(-1, self.ys.shape[-1])
            return f"Paths: {int(ok.sum()):,} of {ok.size:,} ok", {
                **names_row(self.labels),
                "ys": f"{self.ys.dtype} {self.ys.shape}, at {describe_times(self.ts)}",
                "final mean": numbers(jnp.mean(last, 0, where=ok[:, None])),
                "result": outcome(self.result),
            }

        return summary(self, describe)


def simulate(
    system: AbstractSystem,
    y0: States,
    ts: Data,
    *,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    brownian: diffrax.AbstractPath | None = None,
    increments: Literal["gaussian", "two-point"] = "gaussian",
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Paths:
    """Solve a surrogate or a full system from one start or a batch.

    Large batches run in chunks, and a sharded `y0` runs on the devices that hold it.
    Neither changes the result.

    Args:
        system: An `ODE`, an `SDE` or a `Surrogate`.
        y0: The state at `ts[0]`: `(m,)` for one start, `(batch, m)` for many. Or a
            dict by name, or a pandas frame with a row for each start.
        ts: Where to report. Decreasing times solve an ODE backward.
        dt: The longest fixed step; steps land on every `ts`. With a controller, the
            first step. Without it, an ODE is adaptive and an SDE takes steps of a
            thousandth of the span, with a warning if those are too long.
        key: Gives each path of an SDE its own noise.
        brownian: In place of `key`, one diffrax path of shape `(q,)` for all paths.
        increments: `"two-point"` draws ±√dt. That is several times faster and right
            in law only, to first order in `dt`.
        throw: Whether a failed path raises. If not, it is marked in `result` and
            `ok`, and touches neither the other paths nor their gradients.
        **options: See `SolverOptions`.

    Returns:
        `Paths`.

    Example:
        ```python
        paths = pmz.simulate(pmz.ODE(lambda t, x, args: -x), [[1], [2]], [0, 1])
        assert jnp.allclose(paths.ys[:, -1, 0], jnp.array([1, 2]) / jnp.e, rtol=1e-4)
        ```
    """
    system, starts, single, naming = read_named_starts(system, y0)
    clock = read_times(ts, starts.dtype, sde=system.stochastic)
    source = NoiseSource(key, brownian, increments)
    paths = _checked_paths(system, clock, dt, throw, options, source, starts, single)
    return dataclasses.replace(paths, labels=naming.labels)


def simulate_at(
    system: AbstractSystem, y0: Starts, clock: Clock, key: PRNGKeyArray, throw: bool
) -> Paths:
    """`simulate` with no options, for starts and times that are checked already."""
    return _checked_paths(system, clock, None, throw, {}, NoiseSource(key), y0, False)


def _checked_paths(
    system: AbstractSystem,
    clock: Clock,
    dt: Data | None,
    throw: bool,
    options: SolverOptions,
    source: NoiseSource,
    starts: Starts,
    single: bool,
) -> Paths:
    placement = batch_placement(starts)
    check_size(
        "numbers in `ys`",
        starts.size * len(clock.ts) // (placement.devices if placement else 1),
        MAX_OUTPUT,
        "Report at fewer `ts`, split `y0`, or use `estimate`, which stores no paths.",
    )

    def solve(problem: Problem) -> Run[Paths]:
        if placement is None and _repays_threads(problem, starts):
            return _in_threads(problem, starts)
        if placement is None and (run := _on_host(problem, starts, single)):
            return run
        return _compiled_for(problem)(problem, starts, single, placement)

    problem = read_problem(system, clock, dt, throw, options, source)
    paths, problem = run_checked(solve, problem, starts, dt, options)
    explain = Explanation(problem, lambda: first_starts(starts, ~paths.ok))
    return raise_if_failed(paths, paths.result, throw, explain=explain)


def _repays_threads(problem: Problem, starts: Starts) -> bool:
    """Whether to split a batch among threads, which costs a copy of it.

    That pays for the costly steps of a stiff or large ODE.
    """
    plan, system = problem.plan, problem.system
    costly = isinstance(plan.solver, AbstractBatchSolver) or starts.shape[1] >= 64
    plain = problem.noise is None and not tabulation(system).has_domain
    silent = isinstance(plan.meter, diffrax.NoProgressMeter)
    eager = not problem.traced and jax.default_backend() == "cpu"
    return costly and plain and silent and eager and len(starts) >= 8 * cores()


def _in_threads(problem: Problem, starts: Starts) -> Run[Paths]:
    """`_simulate`, with an equal share of the batch on each core."""
    blocks = cut_blocks((starts,), -(-len(starts) // cores()))

    def solve(rows: PyTree) -> Run[Paths]:
        return _plain(problem, rows[0], False, None)

    runs = list(on_all_cores(solve, blocks))
    own = [(x.ys, x.result, x.strayed, x.outside) for x, *_ in runs]
    ys, result, strayed, outside = jax.device_put(join_blocks(own, len(starts)))
    # Without noise or a domain, no block has errors of its steps, or strays.
    first = runs[0].answer
    paths = Paths(first.ts, ys, result, first.error, strayed, outside)
    return runs[0]._replace(answer=paths, result=result)


@numpy_promotion
def _simulate(
    problem: Problem, y0: Array, single: bool, placement: Placement | None
) -> Run[Paths]:
    check_starts(problem, y0, single)
    ys, codes = solve_paths(problem, y0, placement=placement)

    def audit(ys: Array, _: Array | int) -> tuple[Array, Strays]:
        strays = tabulation(problem.system).strays(problem.clock, ys[:, 0], ys[:, -1])
        return step_errors(problem, ys[:, 0])[None], strays

    errors, strays = over_devices(audit, jax.lax.stop_gradient(ys), placement)
    return _reported(problem, ys, codes, errors.max(0), strays, single)


def _on_host(problem: Problem, y0: Starts, single: bool) -> Run[Paths] | None:
    """`_simulate` for a few paths that need no steps, and so no compiling."""
    if (
        problem.traced
        or not problem.integrator.looks_up
        or len(y0) * len(problem.clock.ts) > _FEW_LOOKUPS
        or y0.shape[1] != 1
        or (ys := looked_up(problem.system, problem.clock, y0)) is None
    ):
        return None
    tables, clock = jax.device_get((tabulation(problem.system), problem.clock))
    with np.errstate(all="ignore"):
        strays = tables.strays(clock, ys[:, 0], ys[:, -1])  # pyright: ignore[reportArgumentType]
    codes, errors = np.zeros(len(ys), np.int32), np.zeros(3, ys.dtype)
    return jax.device_put(_reported(problem, ys, codes, errors, strays, single))


def _reported(
    problem: Problem,
    ys: Numbers,
    codes: Numbers,
    errors: Numbers,
    strays: Strays,
    single: bool,
) -> Run[Paths]:
    counts, outside = strays.count(), strays.outside
    asked = counts.outside > RARE_SHARE * len(ys)
    strayed = strays.ran_away | strays.from_a_point | (outside & asked)
    if single:
        ys, codes, strayed, outside = ys[0], codes[0], strayed[0], outside[0]
    result = as_result(codes)
    paths = Paths(problem.clock.ts, ys, result, errors.max(), strayed, outside)  # pyright: ignore[reportArgumentType]
    return Run(paths, result, errors, counts)  # pyright: ignore[reportArgumentType]


_plain = eqx.filter_jit(_simulate)
_wide = jit(_simulate, WIDE)
_quickly_compiled = jit(_simulate, QUICKLY_COMPILED)


def _compiled_for(problem: Problem) -> Callable[..., Run[Paths]]:
    """`_simulate`, under the compiler's options that suit this solve."""
    # Looking paths up has no loop that would repay much optimising.
    if problem.integrator.looks_up:
        return _quickly_compiled
    # A closure gains from a CPU's widest vectors, but drawing normals loses.
    wide = tabulation(problem.system).hints.wide_vectors and (
        problem.noise is None or problem.noise.wide_vectors
    )
    return _wide if wide else _plain
