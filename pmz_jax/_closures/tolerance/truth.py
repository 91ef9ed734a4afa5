"""Fresh paths of the full model, which a surrogate is measured against."""

import dataclasses
import math
import warnings

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Float

from ..._base.inputs import on_device, power_of_two
from ..._base.internals import is_eager
from ..._base.numerics.linalg import golden_sequence
from ..._base.results import AccuracyWarning
from ..._base.times import Clock
from ..._base.transforms import compiled_plainly, numpy_promotion
from ..._engine.budget import Budget
from ..._engine.draws import Draws
from ..._engine.engine import Engine
from ..._engine.steps import settle_steps, with_first_steps
from ..._engine.summaries import largest_distance, merged, ordered, scale_of
from ..._flows.ensemble import rates_keeper
from ..._flows.method import Evolution
from ..._flows.observe import Observable
from ..._flows.resolved import AbstractResolvedFlow
from ..._paths.integrators.exact import looked_up
from ..._paths.planning.plan import SolverOptions
from ..._paths.problem import whole_state
from ..law_error import TRUSTED_LAW
from ..surrogate import Surrogate

_MAX_PATHS = 2**20
_STEP_PATHS = 8192  # So many paths measure the error of an SDE's steps.
# So many evenly ranked starts stand for a law to about 2e-4 standard deviations.
_ATOMS = 2**14


class Truth:
    """The resolved variables of equally likely paths, from two scramblings.

    Attributes:
        values: Their sorted values, for each time and variable.
        scale: What a distance at each is divided by.
        noise: The sampling error of the largest distance, at this size.
    """

    def __init__(self, evolution: Evolution, observable: Observable):
        self.law, self.observable = evolution.law, observable
        self.dosed = evolution.dosing is not None and evolution.dosing.nodes is not None
        task = evolution._replace(throw=True).task(_check_clock(evolution))
        # These paths share nothing with the nodes of a flow.
        task = with_first_steps(task._replace(draws=task.draws.scramble(0)))
        self.engine = Engine.of(task, rates_keeper(evolution, observable))
        shape = (len(task.clock.ts), observable.size, 0)
        self._halves = [np.zeros(shape, self.law.dtype)] * 2
        self._starts = [np.zeros((0, observable.size), self.law.dtype)] * 2
        self.values, self.scale, self.noise = self._halves[0], np.zeros(0), math.inf

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def may_grow(self, size: int) -> bool:
        fits = size * self.values[..., 0].size <= 2**27
        return size <= _MAX_PATHS and fits and self.engine.affords(size - self.size)

    def _solve(
        self, engine: Engine, half: int, first: int, count: int
    ) -> tuple[Float[np.ndarray, "paths times m"], Float[np.ndarray, "paths m"]]:
        draws, ys, starts = engine.task.draws.scramble(half), [], []
        piece = power_of_two(2**23 / (self.law.dim + self.law.scores + 128))
        for start in range(first, first + count, piece):
            size = min(piece, first + count - start)
            solved, _ = engine.sample(
                self.law, engine.draw(self.law, draws, start, size)
            )
            ys.append(engine.checked(solved._replace(kept=solved.kept.y)).kept)
            starts.append(
                engine.in_blocks(_observe, self.observable, solved.starts)
                if self.dosed
                else ys[-1][:, 0]
            )
        return ys[0] if len(ys) == 1 else np.concatenate(ys), np.concatenate(starts)

    def grow(self, size: int) -> None:
        """Solve further paths, until there are `size`, which is a power of two."""
        first = self.size // 2
        for k in (0, 1):
            ys, starts = self._solve(self.engine, k, first, size // 2 - first)
            self._halves[k] = merged(self._halves[k], ordered(ys))
            self._starts[k] = np.concatenate([self._starts[k], starts])
        self.values = merged(*self._halves)
        self.scale = scale_of(self.values)
        one, other = self._halves
        self.noise = largest_distance(one, other, self.scale) / math.sqrt(2)

    def settle_steps(self, room: float, given: bool) -> float:
        """Shorten an SDE's steps to an error within `room`, and return that error."""

        def gap(coarse: Engine, fine: Engine) -> float:
            both = [
                ordered(self._solve(own, 2, 0, _STEP_PATHS)[0])
                for own in (coarse, fine)
            ]
            return largest_distance(both[0], both[1], scale_of(both[1]))

        self.engine, error = settle_steps(self.engine, self.law, gap, room, given)
        return error

    def distance(self, surrogate: Surrogate) -> float:
        """The largest Wasserstein-1 distance, in standard deviations.

        The surrogate runs as for a user: by `simulate`, or from a point by `sample`.
        """
        task, starts = self.engine.task, np.concatenate(self._starts)
        smooth = surrogate.dim == 1 and not surrogate.stochastic
        if surrogate.starts_fixed:
            clock, size = task.clock, min(self.size, 2**17)
            ts = np.asarray(clock.origin, float).sum() + np.asarray(
                clock.elapsed, float
            )
            ys = surrogate.sample(jr.key(0), size, ts, throw=False).ys
            return largest_distance(ordered(ys), self.values, self.scale)
        # Smooth paths of one variable keep their ranks, so fewer stand for them all.
        if smooth and (stride := self.size // _ATOMS) > 1:
            starts = np.sort(starts, 0).reshape(-1, stride, 1).mean(1)
        if (ys := looked_up(surrogate, task.clock, starts)) is None:
            task = task._replace(
                system=surrogate, dim=surrogate.dim, dt=None, throw=False, breaks=None
            )
            engine = Engine.of(task._replace(options={}, budget=Budget()), whole_state)
            ys = engine.solve(starts, *self._noise(engine, len(starts))).kept
        return largest_distance(ordered(ys), self.values, self.scale)

    def _noise(self, engine: Engine, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The scores and streams for the noise of the surrogate's paths.

        They are further coordinates of the Sobol points that gave the starts.
        """
        if not engine.noises:
            return np.zeros((count, 0)), np.zeros(count)
        draws: Draws = engine.task.draws
        halves = [
            engine.draw(self.law, draws.scramble(k), 0, count // 2) for k in (0, 1)
        ]
        scores = np.concatenate([own.scores[:, self.law.scores :] for own in halves])
        return scores, np.concatenate([own.streams for own in halves])


@compiled_plainly
def _observe(observable: Observable, x: jax.Array) -> jax.Array:
    return jax.vmap(observable)(x)


def _check_clock(evolution: Evolution) -> Clock:
    """Times all over the span that are no snapshots, and some of the user's own.

    Where they can be, they are as many as the snapshots, so one program solves both.
    """
    elapsed = np.asarray(evolution.clock.elapsed)
    own = elapsed[np.linspace(0, len(elapsed) - 1, 17).round().astype(int)]
    own, count = np.unique(np.abs(own)), len(evolution.at_ends().timeline().grid)
    count = (count if 64 <= count <= 512 else 64) - len(own)
    early = [0.0031, 0.0043, 0.0061]  # A stiff model does much in its first moments.
    count -= len(early)
    fractions = np.append(
        early, (np.arange(count) + golden_sequence((count,), float) - 0.5) / count
    )
    times = np.union1d(own, (own[-1] * fractions).astype(elapsed.dtype))
    return evolution.clock.with_elapsed(
        on_device(np.sign(elapsed[-1]) * times, elapsed.dtype)
    )


@numpy_promotion
def rechecked(surrogate: Surrogate, flow: AbstractResolvedFlow) -> Surrogate:
    """Before warning of an ODE's surrogate, measure it against the model itself.

    A surrogate can be far from a Galerkin flow and yet right, where the flow is wrong.
    """
    if not is_eager() or surrogate.stochastic or surrogate.stationary:
        return surrogate
    doubtful = TRUSTED_LAW < float(surrogate.law_error) < math.inf
    if not doubtful or not (origin := flow.origin()):
        return surrogate
    (system, law), line = origin, flow.record.timeline
    # The flow holds the law after a jump at the first time, which would be repeated.
    if system.stochastic or line.dosing and line.dosing.nodes is not None:
        return surrogate
    evolution = Evolution(
        *(
            system,
            law,
            line.clock,
            None,
            None,
            None,
            True,
            SolverOptions(),
            line.breaks,
        ),
        budget=Budget(),
        rates=False,
    )
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        truth = Truth(evolution, flow.observable)
        try:
            truth.grow(int(np.clip(power_of_two(2**21 / law.dim), 2048, 16384)))
        except RuntimeError:  # The model needs options that the flow does not keep.
            return surrogate
        error = truth.distance(surrogate)
    return dataclasses.replace(surrogate, measured=on_device(error, surrogate.dtype))
