"""Find the figures that are close to a division by zero, where the delta method fails.

A figure is judged by its values around the estimates, so that every way of writing one function,
as text or as a callable, gets the same answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.inference.delta import Linearised, linearise, units_of
from paneldyn.inference.functions import Figures

# A denominator is well determined if its t statistic is at least sqrt(10). This is the rule F > 10
# for a first stage, whose coefficient is the denominator of the IV estimate.
WELL_DETERMINED = 10**0.5
_STEPS_ON_A_LINE, _SPARE_POINTS, _HALVINGS = 21, 8, 45
_EXACT = 1e-9  # the relative misfit that rounding explains


class Poles(NamedTuple):
    """What is known about the poles of some figures.

    Attributes
    ----------
    is_weak_ratio : ndarray of bool
        The ratios B / A of two linear functions whose A is not well determined.
    is_near : ndarray of bool
        The other figures that are infinite, or jump, within the estimates' confidence region.
    figures : Linearised
        All the figures. The derivatives of the weak ratios are exact.
    relative : ndarray
        The derivatives of A, over A, for each weak ratio; zero for the other figures.
    """

    is_weak_ratio: BoolArray
    is_near: BoolArray
    figures: Linearised
    relative: FloatArray


def find_poles(
    figures: Figures, estimate: FloatArray, found: Linearised, reach: float, least_t: float
) -> Poles:
    """Look for poles within `reach` standard errors of the estimates.

    A ratio is weak if its denominator is within `reach`, or `least_t`, standard errors of zero.
    """
    count, least_t = len(found.value), max(least_t, reach)
    jacobian, relative = found.jacobian.copy(), np.zeros_like(found.jacobian)
    is_ratio = np.zeros(count, dtype=bool)
    directions: FloatArray = np.empty((0, len(estimate)))
    if figures.singular_parts is not None:  # text shows where a pole can be, which spares a search
        if figures.singular_parts:
            function = Figures.of(figures.singular_parts).function
            parts = linearise(function, estimate, found.covariance, takes_complex=True)
            # Twice as far, since the root of an estimate has twice its t statistic.
            directions = parts.jacobian[abs(parts.value) < max(2 * reach, least_t) * parts.errors]
        if not len(directions):
            return Poles(is_ratio, is_ratio, found, relative)

    def values_at(step: FloatArray) -> FloatArray:
        try:
            return figures.function(estimate + step)
        except (ArithmeticError, ValueError):  # the step leaves the function's domain
            return np.full(count, np.nan)

    units = units_of(found.covariance)
    sizes = np.abs(found.jacobian) * units
    is_open = ~found.is_withheld & np.isfinite(sizes).all(axis=1) & sizes.any(axis=1)
    involved = (sizes[is_open] > 0).any(axis=0) | directions.any(axis=0)
    # Any points in general position lead to the same ratio. The points reach past the pole of a
    # weak ratio, beyond which a / abs(b) differs from a / b.
    shape = (2 * involved.sum() + _SPARE_POINTS, involved.sum())
    points = np.random.default_rng(0).uniform(-2 * least_t, 2 * least_t, shape)
    values = np.array([values_at(step) for step in points @ np.diag(units)[involved]])
    for j in np.flatnonzero(is_open):
        if (slopes := _as_ratio(points, values[:, j], found.value[j])) is not None:
            is_ratio[j] = True
            jacobian[j, involved], relative[j, involved] = slopes / units[involved]
    spread = Linearised(found.value, relative, found.known_covariance).errors  # 1 / t of each A
    is_weak = (spread * least_t > 1)[:, None]
    exact = found._replace(jacobian=np.where(is_weak, jacobian, found.jacobian))

    is_other, is_near = is_open & ~is_ratio, np.zeros(count, dtype=bool)
    if is_other.any():
        # The lines on which each figure, each of its parts and each parameter moves fastest.
        weights = np.vstack([found.jacobian[is_other], directions, np.eye(len(units))[involved]])
        for line in _lines(weights, found.known_covariance):
            is_near |= _breaks_on(values_at, reach * line, found.errors)
    return Poles(is_weak[:, 0], is_near & is_other, exact, np.where(is_weak, relative, 0.0))


def _as_ratio(points: FloatArray, values: FloatArray, at_zero: float) -> FloatArray | None:
    """Return the slopes of f and of log A at zero, if f = B / A for linear B and A; else None.

    With A(d) = 1 + r'd and B(d) = f(0) + n'd, each point d gives an equation that is linear in n
    and r: f(d) - f(0) = n'd - f(d) r'd. The slopes of f are n - f(0) r.
    """
    if not np.isfinite(values).all():
        return None
    centre = np.median(values)
    if not (scale := np.median(np.abs(values - centre))) > 0:
        return None
    values, at_zero = (values - centre) / scale, (at_zero - centre) / scale
    weights = 1 / (1 + np.abs(values))  # a point next to the pole must not outweigh the others
    columns = np.hstack([points, -values[:, None] * points]) * weights[:, None]
    changes = (values - at_zero) * weights
    solution = np.linalg.lstsq(columns, changes, rcond=None)[0]
    size = np.abs(solution).max()
    if np.abs(columns @ solution - changes).max() > _EXACT * size:
        return None
    n, r = np.where(np.abs(solution) > 1e-12 * size, solution, 0.0).reshape(2, -1)
    return np.array([scale * (n - at_zero * r), r])


def _lines(weights: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return V w / sqrt(w'Vw) for each row w: the likeliest step of one standard error in w'b."""
    steps = weights @ covariance
    variances = np.sum(steps * weights, axis=1)
    return steps[variances > 0] / np.sqrt(variances[variances > 0, None])


def _breaks_on(
    values_at: Callable[[FloatArray], FloatArray], line: FloatArray, errors: FloatArray
) -> BoolArray:
    """Say which figures have a pole or a jump between the estimates - `line` and + `line`."""
    # Two more steps at each end give every step on the line two neighbours on each side.
    places = np.arange(-_STEPS_ON_A_LINE - 4, _STEPS_ON_A_LINE + 5, 2) / _STEPS_ON_A_LINE
    values = np.array([values_at(place * line) for place in places])
    with np.errstate(all="ignore"):
        steps = np.diff(values, axis=0)
        earlier, before, step, after, later = (steps[j : j + _STEPS_ON_A_LINE] for j in range(5))
        # Across 1 / x a figure takes one large step against those before and after it.
        jumps = (before * step < 0) & (after * step < 0) & (abs(step) > abs(before + after))
        # Towards 1 / x^2 its steps more than double, from both sides.
        peaks = (before / earlier > 2) & (after / later > 2)
        is_large = np.maximum(abs(step), np.minimum(abs(before), abs(after))) > 1e-3 * errors
    breaks = ((jumps | peaks) & is_large).any(axis=0)
    for end in (2, -3):
        for j in np.flatnonzero(~np.isfinite(values[end]) & ~breaks).tolist():
            breaks[j] = _diverges_at_edge(values_at, places[end] * line, j)
    return breaks


def _diverges_at_edge(
    values_at: Callable[[FloatArray], FloatArray], line: FloatArray, figure: int
) -> bool:
    """Say whether a figure is unbounded at the edge of its domain, like log and unlike sqrt."""
    inside, outside = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        exists = np.isfinite(values_at(middle * line)[figure])
        inside, outside = (middle, outside) if exists else (inside, middle)
    far, near, nearest = (
        values_at(inside * (1 - gap) * line)[figure] for gap in (1e-3, 1e-6, 1e-9)
    )
    return bool(abs(nearest - near) > 0.9 * abs(near - far))
