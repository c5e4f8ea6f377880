"""Which of a set of restrictions can be tested: they may clash, repeat, or have no variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from paneldyn._linalg import COLLINEAR, independent_columns
from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import FormulaError, IdentificationError, listing, plural
from paneldyn.inference.delta import Function, Linearised, linearise, units_of
from paneldyn.inference.hypothesis import pvalue_text

# A restriction holds if it is met to this share of its standard error.
_MET = 1e-6
# A search has arrived if its next step is shorter than this, in standard errors.
_NEAR = 0.05
# A rejection at 5% gets a caution if Hotelling's F test does not reject even at 10%.
_REJECTS, _DOUBTFUL = 0.05, 0.1
# Two estimates move almost as one if their correlation is this close to 1 or -1.
_AS_ONE = 1e-3
LACKS_DIGITS = (
    "the regressors are so nearly collinear that their covariance has too few digits to be "
    "inverted. Centre a variable with a large mean, such as the year, before taking its powers or "
    "products"
)


def spell_restrictions(matrix: FloatArray, values: FloatArray, names: Sequence[str]) -> list[str]:
    """Write each row of Rb = q as text."""
    texts = []
    for row, value in zip(matrix, values, strict=True):
        parts = (names[j] if row[j] == 1 else f"{row[j]:g} * {names[j]}" for j in row.nonzero()[0])
        texts.append(f"{' + '.join(parts).replace('+ -', '- ') or 0} = {value + 0:g}")
    return texts


def distinct_restrictions(
    found: Linearised, labels: Sequence[str], function: Function | None, estimate: FloatArray
) -> list[int]:
    """Return the restrictions that do not follow from earlier ones; raise if some clash.

    `found` linearises the restrictions' misfit. Nonlinear restrictions, such as ``a / b = 1``
    beside ``a = b``, show that they are redundant only at a point where they hold. `function` gives
    their misfit at any parameters, so that such a point can be found.
    """
    slopes = found.jacobian * units_of(found.covariance)
    if not np.isfinite(slopes).all():
        raise IdentificationError(f"{listing(labels)} has no finite variance, so there is no test.")
    if (is_flat := ~slopes.any(axis=1)).any():
        raise FormulaError(
            f"{labels[int(np.argmax(is_flat))]} does not depend on the coefficients, so there is "
            "nothing to test. Leave it out."
        )
    at_null = None if function is None else _jacobian_at_null(function, estimate, found)
    rows = slopes if at_null is None else at_null * units_of(found.covariance)
    rows = np.where(rows.any(axis=1, keepdims=True), rows, slopes)
    # Scaled by its own columns, the rank does not depend on how precise each estimate is.
    rows = rows / np.where(rows.any(axis=0), np.abs(rows).max(axis=0), 1.0)
    kept = independent_columns(rows @ rows.T, range(len(rows)))
    others = [j for j in range(len(rows)) if j not in kept]
    if not others:
        if function is not None and at_null is None:
            raise FormulaError(
                f"No coefficients were found at which {listing(labels)} can hold, so there is no "
                "test. Write the restriction without ratios, roots and logs."
            )
        return kept
    if at_null is None:
        weights = np.linalg.lstsq(rows[kept].T, rows[others].T, rcond=None)[0]
        gaps = np.abs(found.value[others] - found.value[kept] @ weights)
        room = _MET * np.linalg.norm(slopes[others], axis=1) + 1e-10 * np.abs(found.value[others])
        if (gaps > room).any():
            worst = int(np.argmax(gaps > room))
            rivals = [
                labels[j] for j, w in zip(kept, weights[:, worst], strict=True) if abs(w) > 1e-9
            ]
            raise FormulaError(
                f"The restrictions contradict each other: {labels[others[worst]]} cannot hold "
                f"together with {listing(rivals)}. Test them one at a time."
            )
    return kept


def _jacobian_at_null(
    function: Function, estimate: FloatArray, found: Linearised
) -> FloatArray | None:
    """Differentiate restrictions at a point where all of them hold; None if none is found."""
    from scipy.optimize import least_squares

    errors = units_of(found.covariance)
    slopes = found.jacobian * units_of(found.covariance)
    scale, free = np.linalg.norm(slopes, axis=1), np.flatnonzero(slopes.any(axis=0))

    def moved(distances: np.ndarray) -> np.ndarray:
        params = estimate.astype(distances.dtype)
        params[free] += errors[free] * distances
        return params

    def jacobian(params: FloatArray) -> FloatArray:
        return linearise(function, params, found.covariance, takes_complex=True).jacobian

    def misfit(distances: np.ndarray) -> np.ndarray:
        return function(moved(distances)) / scale

    # One step of Newton's method solves linear restrictions, such as a whole term set to zero.
    step = np.linalg.lstsq(slopes[:, free] / scale[:, None], -found.value / scale, rcond=None)[0]
    if np.abs(misfit(step)).max() < _MET:
        return jacobian(moved(step))
    # The first start fails where a pole lies between the estimate and the null.
    for start in (0.0, -2.0, 2.0, -20.0, 20.0):
        distances = np.full(len(free), start)
        if not np.isfinite(function(moved(distances))).all():
            continue
        with np.errstate(all="ignore"):
            solved = least_squares(misfit, distances, "cs", xtol=1e-15, gtol=1e-15)
        # A misfit such as exp(b) only approaches zero, and Newton's next step then stays long.
        remaining = np.linalg.lstsq(np.asarray(solved.jac), solved.fun, rcond=_MET)[0]
        if np.abs(solved.fun).max() < _MET and np.abs(remaining).max() < _NEAR:
            return jacobian(moved(solved.x))
    solution = _solve_in_logs(lambda params: function(params) / scale, estimate, free)
    return None if solution is None else jacobian(solution)


def _solve_in_logs(misfit: Function, estimate: FloatArray, free: IntArray) -> FloatArray | None:
    """Find a zero of `misfit` by rescaling the estimates at `free`; None if none is found.

    Steps in standard errors cannot resolve a solution very near zero, as that of log(b) = -30.
    """
    from scipy.optimize import least_squares

    def scaled(logs: np.ndarray) -> np.ndarray:
        params = estimate.astype(logs.dtype)
        params[free] *= np.exp(logs)
        return params

    def misfit_in_logs(logs: np.ndarray) -> np.ndarray:
        return misfit(scaled(logs))

    with np.errstate(all="ignore"):
        solved = least_squares(misfit_in_logs, np.zeros(len(free)), "cs", gtol=1e-15)
    # A misfit that only approaches zero is no smaller than its slope.
    slopes = np.abs(np.asarray(solved.jac)).max(axis=1)
    return scaled(solved.x) if (np.abs(solved.fun) < _MET * np.minimum(slopes, 1.0)).all() else None


def testable_inverse(covariance: FloatArray, labels: Sequence[str], most: float) -> FloatArray:
    """Invert the covariance of some restrictions; raise unless it is positive definite.

    `most` is the largest rank that the clusters allow.
    """
    errors = units_of(covariance)
    correlation = np.nan_to_num(covariance / errors / errors[:, None])
    variances, axes = np.linalg.eigh(correlation)
    varies = variances > COLLINEAR
    if not varies.any():
        raise IdentificationError(
            f"{listing(labels)} cannot be tested: the estimated variance is not positive."
        )
    if not varies.all() and lacks_digits(covariance, most):
        raise IdentificationError(f"{listing(labels)} cannot be tested together: {LACKS_DIGITS}.")
    if not varies.all():
        raise IdentificationError(
            f"The estimated variance is positive in only {plural(varies.sum(), 'combination')} of "
            f"these {len(labels):,} restrictions, as happens with too few entities or clusters. "
            "Test fewer restrictions."
        )
    root = axes / np.sqrt(variances) / errors[:, None]
    return root @ root.T


def lacks_digits(covariance: FloatArray, most: float) -> bool:
    """Say whether a covariance seems singular because two of its estimates move almost as one.

    If it has more rows than `most`, the rank that the clusters allow, it truly is singular.
    """
    errors = units_of(covariance)
    correlations = np.abs(np.triu(covariance / errors / errors[:, None], 1))
    return len(covariance) <= most and bool((np.abs(correlations - 1) < _AS_ONE).any())


def too_many_restrictions(stat: float, count: int, clusters: int | None, is_scaled: bool) -> str:
    """Say when a Wald test rejects only because it has many restrictions for its clusters.

    A covariance of q restrictions from G clusters is noisy, which inflates the statistic W. For
    normal clusters of one size, W (G - q) / (q G) is F(q, G - q), by Hotelling's law. G - 1 takes
    the last G's place if the covariance `is_scaled` by G / (G - 1).
    """
    if clusters is None or count >= clusters or not special.chdtrc(count, stat) < _REJECTS:
        return ""
    spare = clusters - count
    pvalue = special.fdtrc(count, spare, stat * spare / (count * (clusters - is_scaled)))
    if pvalue < _DOUBTFUL:
        return ""
    return (
        f"With {plural(count, 'restriction')} and {clusters:,} entities or clusters this test "
        "rejects too often. Hotelling's F, which allows for that, has the p-value "
        f"{pvalue_text(float(pvalue))}."
    )
