"""Levenberg-Marquardt from many starts at once, and the distinct minima that they reach."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from paneldyn._progress import progress_bar
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import IdentificationError

# Minima are distinct if some standardised coefficient differs by more than this.
DISTINCT = 0.01
# An objective below this is zero but for rounding.
EXACT_FIT = 1e-20
_SETTLED = 1e-3
_ROUNDING = 1e-12
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e8
_BATCH_ENTRIES = 2**23
# From this many parameters on, Cholesky's method saves more than a loop over the starts costs.
_MANY_PARAMETERS = 48
_COUNT_STEPS: ContextVar[Callable[[int], object]] = ContextVar("steps", default=lambda _: None)


@contextmanager
def showing_steps(label: str, progress: bool) -> Iterator[None]:
    """Count on one progress bar the steps of all searches that run within."""
    with progress_bar(label, None, progress) as advance:
        token = _COUNT_STEPS.set(advance)
        try:
            yield
        finally:
            _COUNT_STEPS.reset(token)


class Points(NamedTuple):
    """A sum of squares at several points, with half its gradient and its Gauss-Newton Hessian."""

    params: FloatArray
    value: FloatArray
    gradient: FloatArray
    curvature: FloatArray

    @classmethod
    def from_misfit(cls, params: FloatArray, misfit: FloatArray, slopes: FloatArray) -> Points:
        """Square a stack of residual vectors, given their Jacobians."""
        across = slopes.swapaxes(1, 2)
        gradient = (across @ misfit[..., None])[..., 0]
        return cls(params, np.sum(misfit**2, axis=1), gradient, across @ slopes)


class Objective(Protocol):
    """A sum of squares in parameters of which the first `n_coefficients` are of interest.

    The search moves those in `free`, and the objective solves for the others. `entries` is the
    size of one Jacobian, which decides how many starts are evaluated together.
    """

    n_coefficients: int
    free: IntArray
    entries: int

    def __call__(self, params: FloatArray) -> Points:
        """Evaluate each row of `params`."""


@dataclass(frozen=True)
class Minimum:
    """An end point of the search, and the number of starts that led to it."""

    params: FloatArray
    value: float
    starts: int = 1
    converged: bool = True


def search(objective: Objective, starts: FloatArray, rounding: float = _ROUNDING) -> list[Minimum]:
    """Return the distinct minima, lowest first. The lowest is refined to within `rounding`."""
    minima = explore(objective, starts)
    if len(minima) > 1:  # a start that stalled on a plateau may yet join the others
        minima = _advance(objective, minima, 1000 * rounding, 60)
    best = polish(objective, minima[0].params, rounding)
    best = Minimum(best.params, best.value, minima[0].starts, best.converged)
    return distinct_minima([best, *minima[1:]], objective.n_coefficients)


def explore(objective: Objective, starts: FloatArray) -> list[Minimum]:
    """Run every start to a rough minimum, and return the distinct ones, the lowest first."""
    return _advance(objective, [Minimum(start, np.inf) for start in starts], 1e-6, 60)


def polish(objective: Objective, start: FloatArray, rounding: float = _ROUNDING) -> Minimum:
    """Find the minimum near `start` to full precision."""
    points, done = descend(objective, start[None], rounding, 150, 100 * rounding)
    if not done[0]:
        # With a weak factor the other parameters can drift for ever, so judge the coefficients.
        before = points.params[0, : objective.n_coefficients].copy()
        points, done = descend(objective, points.params, rounding, 150, 100 * rounding)
        done |= np.abs(points.params[0, : len(before)] - before).max() < _SETTLED
    return Minimum(points.params[0], float(points.value[0]), 1, bool(done[0]))


def descend(
    objective: Objective, starts: FloatArray, gain: float, steps: int, move: float = np.inf
) -> tuple[Points, BoolArray]:
    """Take damped Gauss-Newton steps from each start, and say which have converged.

    A start stops once a step lowers the objective by less than the share `gain` and changes no
    coefficient by more than `move`, or once no step goes downhill.
    """
    free, k = objective.free, objective.n_coefficients
    with np.errstate(all="ignore"):  # a step that overflows is a failed step
        points = objective(starts.copy())
        damping = np.full(len(starts), 1e-3)
        done = np.full(len(starts), not len(free))
        for _ in range(steps):
            active = np.flatnonzero(~done & np.isfinite(points.value))
            if not len(active):
                break
            curvature, old, value = (
                points.curvature[active],
                points.params[active],
                points.value[active],
            )
            diagonal = np.einsum("sii->si", curvature)
            diagonal += damping[active, None] * diagonal.mean(axis=1, keepdims=True) + 1e-300
            moved = old.copy()
            moved[:, free] -= _newton_steps(curvature, points.gradient[active])
            trial = objective(moved)
            _COUNT_STEPS.get()(1)
            # Near the minimum the gradient still points the way when the value no longer can.
            accepted = trial.value <= value * (1 + _ROUNDING)
            small = (value - trial.value <= gain * value) & (
                np.abs(trial.params[:, :k] - old[:, :k]).max(axis=1) <= move
            )
            for kept, new in zip(points, trial, strict=True):
                kept[active[accepted]] = new[accepted]
            damping[active] = np.maximum(
                damping[active] * np.where(accepted, 0.1, 10.0), _LEAST_DAMPING
            )
            done[active] = (accepted & small) | (damping[active] > _MOST_DAMPING)
    return points, done


def _newton_steps(curvature: FloatArray, gradient: FloatArray) -> FloatArray:
    """Solve each start's symmetric system, by Cholesky's method if that is large and definite."""
    if gradient.shape[1] < _MANY_PARAMETERS:
        return solve_each(curvature, gradient[..., None])[..., 0]
    steps = np.empty_like(gradient)
    for step, matrix, target in zip(steps, curvature, gradient, strict=True):
        _, step[:], has_failed = lapack.dposv(matrix.T, target, lower=True)
        if has_failed:
            step[:] = solve_each(matrix[None], target[None, :, None])[0, :, 0]
    return steps


def convex(hessians: FloatArray, extra: FloatArray | float = 0.0) -> FloatArray:
    """Replace the eigenvalues of each Hessian by their absolute values plus `extra`.

    Where a criterion is concave, Newton's own step would go uphill.
    """
    roots, axes = np.linalg.eigh(np.nan_to_num(hessians))
    return (axes * (np.abs(roots) + extra)[:, None]) @ axes.swapaxes(1, 2)


def solve_each(matrices: FloatArray, targets: FloatArray) -> FloatArray:
    """Solve a stack of systems; one that is singular gets NaN and does not stop the others."""
    try:
        return np.linalg.solve(matrices, targets)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(targets.shape, np.nan)
        pairs = zip(matrices[:, None], targets[:, None], strict=True)
        return np.concatenate([solve_each(*pair) for pair in pairs])


def batches(objective: Objective, count: int) -> list[slice]:
    """Split `count` points into batches whose Jacobians fit in memory together."""
    size = max(_BATCH_ENTRIES // objective.entries, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def _advance(objective: Objective, minima: list[Minimum], gain: float, steps: int) -> list[Minimum]:
    reached = []
    for part in batches(objective, len(minima)):
        batch = minima[part]
        points, done = descend(objective, np.array([m.params for m in batch]), gain, steps)
        reached += [
            Minimum(params, float(value), old.starts, bool(rested))
            for params, value, old, rested in zip(*points[:2], batch, done, strict=True)
            if np.isfinite(value)
        ]
    if not reached:
        raise IdentificationError("The objective overflows at every start. Give another start=.")
    return distinct_minima(reached, objective.n_coefficients)


def distinct_minima(minima: list[Minimum], k: int) -> list[Minimum]:
    """Join the end points whose first `k` parameters agree, and put the lowest first."""
    distinct: list[Minimum] = []
    for new in sorted(minima, key=lambda minimum: minimum.value):
        for place, old in enumerate(distinct):
            if np.abs(new.params[:k] - old.params[:k]).max() <= DISTINCT:
                starts = old.starts + new.starts
                distinct[place] = Minimum(old.params, old.value, starts, old.converged)
                break
        else:
            distinct.append(new)
    # Exactly identified moments can have several roots, and rounding must not choose among them.
    return sorted(distinct, key=lambda m: (max(m.value, EXACT_FIT), -m.starts, abs(m.params[0])))
