"""Wooldridge's test for serial correlation in the errors of a static panel regression.

If the errors in levels are uncorrelated and equally variable, their first differences have an
autocorrelation of -0.5. Differencing also removes the entity effects.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from paneldyn._linalg import COLLINEAR, VANISHED
from paneldyn._options import flag, one_of
from paneldyn._typing import BoolArray, FloatArray, Namespace, Subset
from paneldyn.core.model import PanelModel
from paneldyn.design import Design
from paneldyn.design.doubts import notes_that_bear
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.hidden_lags import hidden_lags
from paneldyn.errors import FormulaError, IdentificationError, listing, warn
from paneldyn.formula import Specification
from paneldyn.heterogeneous.engine.dependence import PATIENCE, cd_test
from paneldyn.heterogeneous.engine.long_run_covariance import long_run_variance
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Frequency, Sample
from paneldyn.panel.grid import shift

_NULLS = {
    -0.5: "the errors have no first-order serial correlation",
    0.0: "the differenced errors have no first-order serial correlation",
}
# Under the null a score holds the errors of three dates, so it is correlated up to this lag.
_SCORE_LAGS = 2
_DEPENDENCE_LEVEL = 0.01


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WooldridgeTest(HypothesisTest):
    """The outcome of `wooldridge`.

    Attributes
    ----------
    slope, std_error : float
        The coefficient of the differenced residuals on their lag, and its standard error.
    sample : Sample
        The rows given, lost, and used in that regression.
    """

    slope: float
    std_error: float
    sample: Sample

    @property
    def nobs(self) -> int:
        """The rows that have a differenced residual and its lag."""
        return self.sample.used

    @property
    def n_entities(self) -> int:
        """The entities that have such a row."""
        return self.sample.entities_used

    def _remarks(self) -> list[str]:
        slope = f"The differenced residuals have a slope of {self.slope:.3f} on their lag"
        return [*super()._remarks(), f"{slope}, from {self.n_entities:,} entities"]


class _StaticModel(PanelModel):
    """Reads the formula of `wooldridge`."""

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        extras = spec.instruments is not None or spec.entity_trends or spec.group_effects
        if extras or len(spec.dependents) > 1:
            raise FormulaError(
                "wooldridge takes one dependent variable, its regressors and perhaps TimeEffects, "
                "as in 'y ~ x + TimeEffects'. Remove any instruments, trends and other effects."
            )


def wooldridge(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    cov_type: Literal["robust", "driscoll_kraay"] = "robust",
    null: float = -0.5,
    plm: bool = False,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> WooldridgeTest:
    """Test the errors of a regression with entity effects for serial correlation.

    The test regresses the changes in y on the changes in x, and then the residuals on their lag. As
    in Stata's xtserial, neither regression has an intercept. The panel may be unbalanced and have
    gaps.

    Parameters
    ----------
    formula : str
        ``"y ~ x"`` in levels, perhaps with ``TimeEffects``. The regressors must be strictly
        exogenous, so a lag of y is refused.
    data : DataFrame
        One row for each entity and date.
    entity, time, subset, freq, eval_env
        As in every formula function.
    cov_type : {"robust", "driscoll_kraay"}
        "robust" clusters by entity, and assumes independent entities. "driscoll_kraay" allows for
        shocks that entities share, and rejects too often with few dates.
    null : {-0.5, 0}
        The slope under the null: -0.5 if the errors are uncorrelated, and 0 if their changes are.
    plm : bool
        Follow ``pwfdtest`` in R's plm: an intercept in both regressions, no small-sample factor,
        and degrees of freedom from the rows. Lags still follow the calendar.

    Returns
    -------
    WooldridgeTest
        An F(1, G - 1) test, where G counts the entities, or the dates for "driscoll_kraay".

    References
    ----------
    Wooldridge, J. M. (2002). Econometric Analysis of Cross Section and Panel Data. MIT Press.

    Drukker, D. M. (2003). Testing for serial correlation in linear panel-data models. Stata
    Journal 3, 168-177.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> test = pdyn.wooldridge("n ~ w + k + TimeEffects", firms, entity="firm", time="year")
    >>> test.df, test.pvalue < 0.01
    ((1, 139), True)
    """
    by_date = one_of("cov_type", cov_type, ("robust", "driscoll_kraay")) == "driscoll_kraay"
    if null not in tuple(_NULLS):
        raise ValueError(
            f"null={null!r}: give -0.5 to test the errors, or 0 to test their changes."
        )
    if flag("plm", plm) and by_date:
        raise ValueError("plm=True clusters by entity: remove cov_type='driscoll_kraay'.")
    design = _StaticModel.from_formula(
        formula, data, entity=entity, time=time, subset=subset, freq=freq, eval_env=eval_env
    ).design
    _refuse_lagged_dependent(design)
    for note in notes_that_bear(design):
        warn(note)

    changes = np.diff(
        design.stack([*design.dependents, *design.regressors]), axis=0, prepend=np.nan
    )
    has_change = design.complete & ~np.isnan(changes).any(axis=1)
    rows = has_change & shift(has_change, 1, False)
    n_clusters = _count_clusters(rows, by_date)
    residuals = _differenced_residuals(design, changes, has_change, has_intercept=plm)
    slope, influence = _autoregression(residuals, rows, has_intercept=plm)
    variance = _variance_by_date(influence) if by_date else np.sum(influence.sum(axis=0) ** 2)
    if not plm:
        variance *= n_clusters / (n_clusters - 1)
    if not variance > VANISHED**2:
        raise IdentificationError(
            "The residuals move alike in all entities, or only one entity has any, so their slope "
            "has no standard error. Add entities that differ."
        )
    caution = ""
    if not (by_date or design.spec.time_effects):
        has_dates = int(np.count_nonzero(rows.any(axis=1))) > _SCORE_LAGS + 1
        caution = _on_dependence(residuals, slope, allows_kernel=has_dates and not plm)
    if caution:
        warn(caution)
    n_rows = int(rows.sum())
    return WooldridgeTest.f(
        "Wooldridge",
        _NULLS[null],
        (slope - null) ** 2 / variance,
        (1, n_rows - 2 if plm else n_clusters - 1),
        note=caution,
        slope=slope,
        std_error=float(np.sqrt(variance)),
        sample=design.sample({"no two earlier dates in a row": design.n_complete - n_rows}, rows),
    )


def _refuse_lagged_dependent(design: Design) -> None:
    """Raise for a lag of y, since least squares on differences is then inconsistent."""
    written = [str(term) for term in design.spec.regressors if design.involves_dependent(term)]
    if lags := written or hidden_lags(design, read_dynamics(design)):
        raise FormulaError(
            f"{listing(lags)} is made from {design.dependents[0]}, so Wooldridge's test would "
            "reject even uncorrelated errors. Fit difference_gmm, and read its ar_test(2)."
        )


def _count_clusters(rows: BoolArray, by_date: bool) -> int:
    """Count the entities or the dates that have a row, and refuse too few."""
    count = int(np.count_nonzero(rows.any(axis=1 if by_date else 0)))
    if not by_date and count < 2:
        raise IdentificationError(
            f"The test needs 2 entities with three dates in a row, and has {count}. Check for "
            "missing values and gaps in the dates."
        )
    if by_date and count <= _SCORE_LAGS + 1:
        raise IdentificationError(
            f"cov_type='driscoll_kraay' needs many dates, and only {count} have two earlier ones. "
            "Use cov_type='robust', with TimeEffects in the formula."
        )
    return count


def _differenced_residuals(
    design: Design, changes: FloatArray, rows: BoolArray, has_intercept: bool
) -> FloatArray:
    """Regress the changes in y on those in x, and return the grid of residuals, in units of y.

    `changes` is dates by columns by entities, with y first.
    """
    sizes = [design.magnitudes[name] or 1.0 for name in (*design.dependents, *design.regressors)]
    changes = np.where(rows[:, None], changes, 0.0) / np.array(sizes)[:, None]
    if design.spec.time_effects:
        entities_at_date = np.maximum(rows.sum(axis=1), 1)[:, None, None]
        changes -= changes.sum(axis=2, keepdims=True) / entities_at_date
    table = changes.transpose(0, 2, 1)[rows]
    if has_intercept:
        table -= table.mean(axis=0)
    y, x = table[:, 0], table[:, 1:]
    x = x[:, np.abs(x).max(axis=0) > VANISHED]  # differencing has removed the other columns
    x /= np.linalg.norm(x, axis=0)
    errors = y - x @ np.linalg.lstsq(x, y, rcond=COLLINEAR)[0]
    if np.abs(errors).max() <= VANISHED:
        raise IdentificationError(
            f"The changes in {design.dependents[0]} are zero or fitted exactly, so there are no "
            "errors to test. Remove the regressor that repeats it."
        )
    residuals = np.full(rows.shape, np.nan)
    residuals[rows] = errors * sizes[0]
    return residuals


def _autoregression(
    residuals: FloatArray, rows: BoolArray, has_intercept: bool
) -> tuple[float, FloatArray]:
    """Regress e on its lag; return the slope b, and each row's e_-1 (e - b e_-1) / sum(e_-1^2)."""
    current, lagged = residuals[rows], shift(residuals, 1)[rows]
    if has_intercept:
        current, lagged = current - current.mean(), lagged - lagged.mean()
    slope = float(lagged @ current / (lagged @ lagged))
    influence = np.zeros(rows.shape)
    influence[rows] = lagged * (current - slope * lagged) / (lagged @ lagged)
    return slope, influence


def _variance_by_date(influence: FloatArray) -> float:
    """Return Driscoll and Kraay's variance: the Bartlett long-run variance of the sums by date."""
    sums = influence.sum(axis=1)
    return len(sums) * float(long_run_variance(sums[:, None], _SCORE_LAGS)[0])


def _on_dependence(residuals: FloatArray, slope: float, allows_kernel: bool) -> str:
    """Return a warning if Pesaran's CD test finds cross-sectional dependence."""
    advice = (
        "Pass cov_type='driscoll_kraay'." if allows_kernel else "Add TimeEffects to the formula."
    )
    with suppress(IdentificationError):  # no two entities share dates, or there are too many
        stat = cd_test(residuals, residuals, most_by_pair=PATIENCE).stat
        # An autocorrelation r multiplies the variance of a correlation by 1 + 2 r^2.
        pvalue = HypothesisTest.normal("", "", stat / np.sqrt(1 + 2 * slope**2)).pvalue
        if pvalue < _DEPENDENCE_LEVEL:
            return (
                f"The entities' errors are correlated (CD test, p = {pvalue:.2g}), so this test "
                f"rejects too often. {advice}"
            )
    return ""
