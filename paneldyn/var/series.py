"""The VAR on one series of each variable, by least squares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._linalg import independent_columns
from paneldyn._options import one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray, Seed
from paneldyn.core.covariance import (
    Covariance,
    CovarianceChoice,
    choose_covariance,
)
from paneldyn.core.model import DataOptions
from paneldyn.design import Design
from paneldyn.design.selection import Selection
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing, warn
from paneldyn.formula import InstrumentTerm, Specification
from paneldyn.formula.spec import INTERCEPT
from paneldyn.inference.resampling import repeat
from paneldyn.panel import Panel, Sample, as_frame
from paneldyn.panel.frame import names_in
from paneldyn.panel.grid import is_constant
from paneldyn.var.engine.dates import dates_at
from paneldyn.var.engine.diagnostics import usual_max_lags
from paneldyn.var.engine.least_squares import CRITERIA, Regression, SeriesFit
from paneldyn.var.engine.shocks import require_own_shocks
from paneldyn.var.frames import (
    as_one_entity,
    series_panel,
    undifferenced,
    with_gaps_filled,
)
from paneldyn.var.future_dates import counts_rows, same_dates
from paneldyn.var.labels import stacked_names
from paneldyn.var.model import GrangerVAR
from paneldyn.var.series_results import SeriesVARResults

_LEVEL = 0.05  # of the tests behind lags="lr"


class SeriesVAR(GrangerVAR, on_panels=False):
    """A VAR on single series, by least squares. `granger_var` describes its options.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from statsmodels.datasets import macrodata
    >>> macro = macrodata.load_pandas().data.rename_axis("t")
    >>> pdyn.SeriesVAR(macro[["infl", "unemp"]], lags=2).fit().nobs
    201
    """

    title = "Vector autoregression"
    absorbs_constant = False
    criteria = (*CRITERIA, "lr")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: int | Sequence[int] | str = 1,
        max_lags: int | None = None,
        fill: Literal["kalman"] | None = None,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(as_one_entity(endog), as_one_entity(exog), **options)
        self.fill = one_of("fill", fill, (None, "kalman"))
        self.fill_variances = None
        self.filled = np.zeros((len(self.design.panel.calendar), len(self.design.dependents)), bool)
        if fill:
            self.design, self.filled, self.fill_variances = with_gaps_filled(self.design)
        self._set_lags(lags, max_lags)

    @classmethod
    def _evaluate(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        keys: tuple,
        namespace: Mapping[str, Any],
        selection: Selection,
    ) -> Design:
        cls._check_formula(spec)
        if spec.time_effects or spec.entity_effects:
            raise FormulaError(
                "TimeEffects and EntityEffects need a panel. Name the entity with entity=, or "
                "write dummies such as C(quarter)."
            )
        # Gaps are filled before differencing, so the levels are evaluated too.
        levels = tuple(InstrumentTerm("iv", undifferenced(t), "") for t in spec.dependents)
        design = selection.build(
            replace(spec, instruments=levels),
            frame,
            series_panel(frame, *keys[1:]),
            namespace,
            full_dummies=cls._full_dummies(spec),
        )
        selection.require_rows(design)
        return replace(design, spec=spec)

    def _usual_max_lags(self) -> int:
        """Start from the usual rule, and keep half of the rows and two for each regressor."""
        design, count = self.design, len(self.design.dependents)
        history = self._available_lags()
        for lags in range(round(usual_max_lags(len(history))), 1, -1):
            regressors = lags * count + len(design.regressors) + design.spec.intercept
            if np.count_nonzero(history >= lags) >= max(len(history) / 2, 2 * regressors + count):
                return lags
        return 1

    def _select(self, criterion: str) -> tuple[pd.DataFrame, int, list[str]]:
        fit, count = self.estimate()[0], len(self.design.dependents)
        sizes = fit.n_exog + count * np.arange(self.lags + 1)
        table = pd.DataFrame(fit.regression.criteria(sizes)).rename_axis("lags")
        table["lr"] = fit.regression.likelihood_ratios(sizes)
        table["pvalue"] = special.chdtrc(count**2, table["lr"])
        if criterion == "lr":
            best = max(table.index[table["pvalue"] < _LEVEL], default=0)
        else:
            best = table[criterion].idxmin()
        lags = best or (1 if criterion == "lr" else table[criterion].iloc[1:].idxmin())
        note = f"lags={criterion!r} prefers no lags at all. The fit has {lags}, to give the tests."
        return table, int(lags), [] if best else [note]

    def _columns(self, names: list[str], rows: IntArray | slice) -> FloatArray:
        return self.design_with_data().stack(names)[rows, :, 0]

    def estimate(self) -> tuple[SeriesFit, list[str], dict[str, str]]:
        """Return the fit, the names of its regressors, and the cause for those left out."""
        design = self.design_with_data()
        rows, equations = np.flatnonzero(design.complete), design.dependents
        constant = [INTERCEPT] if design.spec.intercept else []
        exog = self._independent(self.exogenous, rows)
        dropped = {
            name: "constant or collinear in the sample"
            for name in self.exogenous
            if name not in exog
        }
        names = [*constant, *exog, *self.lag_names]
        if len(rows) < (needed := len(names) + len(equations)):
            detail = (
                f"{len(names)} regressors need {needed} complete rows, and there are {len(rows)}"
            )
            raise self._too_few_dates(self.lags, detail)
        kept = self._independent([*exog, *self.lag_names], rows)
        if lost := [name for name in self.lag_names if name not in kept]:
            raise IdentificationError(
                f"{listing(lost)} is constant in the sample, or collinear with the other "
                "regressors. Take a variable that follows from the others out of the system."
            )
        values = self._columns(equations, slice(None))
        regression = Regression.fit(values[rows], self._columns(names, rows))
        variances = np.where(is_constant(values[rows]), np.inf, values[rows].var(axis=0))
        require_own_shocks(regression.sigma, variances, equations)
        return SeriesFit(regression, values, rows, self.included_lags), names, dropped

    def _independent(self, names: list[str], rows: IntArray) -> list[str]:
        """Keep each column that adds something to the intercept and to those before it."""
        x = self._columns(names, rows)
        if self.design.spec.intercept:
            x = (x - x.mean(axis=0)) * ~is_constant(x)
        return [names[j] for j in independent_columns(x.T @ x, range(len(names)))]

    def fit(
        self,
        *,
        cov_type: Literal["unadjusted", "robust", "bootstrap"] = "unadjusted",
        clusters: None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> SeriesVARResults:
        """Estimate each equation by least squares.

        Parameters
        ----------
        cov_type : {"unadjusted", "robust", "bootstrap"}
            "unadjusted" gives the classical t and F tests. "robust" allows the errors' variance
            to change (White's HC1). "bootstrap" redraws residuals and rebuilds the series.
        clusters : None
            Only a panel has clusters.
        reps, seed, n_jobs : int
            For "bootstrap": the number of draws (499), their seed, and the worker processes.
        """
        if clusters is not None:
            raise PanelDataError(
                "A VAR on series has no entities to cluster. For a panel, name them with entity=."
            )
        available = ("unadjusted", "robust", "bootstrap")
        choice = choose_covariance(self, cov_type, None, reps, seed, n_jobs, available=available)
        fit, names, dropped = self.estimate()
        written = [INTERCEPT, *self.design.regressors]
        shown = [names.index(name) for name in written if name in names]
        equations = self.design.dependents
        order = [j * len(names) + place for j in range(len(equations)) for place in shown]
        labels = pd.Index(stacked_names(equations, names))[order]
        params = pd.Series(_stacked_params(fit, order), labels)
        warnings = [f"Dropped {listing(dropped, 20)}: constant or collinear in the sample."]
        return SeriesVARResults(
            self,
            params,
            _covariance(fit, choice, order, labels),
            self._sample(dropped),
            warnings if dropped else [],
            fit=fit,
        )

    def _sample(self, dropped: dict[str, str]) -> Sample:
        sample = self.design.sample({}, self.design.complete, dropped_columns=dropped)
        labels, rows = sample._row_labels, sample._rows
        # A fill adds rows for the absent dates, which the user's frame does not have.
        if labels is None or rows is None:
            return sample
        return replace(sample, _rows=rows[: len(labels)])

    @property
    def selected_dates(self) -> BoolArray:
        """Which dates of the calendar are in the subset."""
        subset = self.design.subset
        return np.ones(len(self.design.panel.calendar), bool) if subset is None else subset[:, 0]

    def dates(self, positions: IntArray) -> pd.Index:
        """Label positions on the calendar, also those that the data do not have."""
        return dates_at(self.design.panel.calendar, positions, self._keys[2])

    def _row_index(self, rows: BoolArray) -> pd.Index:
        return self.dates(np.flatnonzero(rows))

    def design_for(self, frame: pd.DataFrame) -> Design:
        """Evaluate the regressors on new data, with the calendar and the levels of the old."""
        return super().design_for(as_one_entity(frame, self._keys[1]))

    def future(self, names: list[str], positions: IntArray, exog: Any) -> FloatArray:
        """Evaluate exogenous columns at later dates, on a frame of dates or of one row for each."""
        old, dates = self.design, self.dates(positions)
        spec = replace(
            old.spec, dependents=(), regressors=old.spec.regressors[len(self.lag_names) :]
        )
        twin = self._with(design=replace(old, spec=spec))
        if exog is None:
            exog = pd.DataFrame(index=range(len(dates)))
        frame = exog.to_frame() if isinstance(exog, pd.Series) else as_frame(exog)
        frame = self._dated_by_index(frame, dates)
        if self._is_dated(frame):
            design = twin.design_for(frame)
            calendar = design.panel.calendar
            start = calendar.positions[list(calendar.labels).index(old.panel.calendar.labels[0])]
            rows = positions + start
        else:
            design, rows = twin._on_rows(frame, dates), np.arange(len(dates))
        padded = np.pad(
            design.stack(names)[:, :, 0],
            [(0, rows[-1]), (0, 0)],
            "constant",
            constant_values=np.nan,
        )
        values = padded[rows]
        if (missing := np.isnan(values)).any():
            raise PanelDataError(
                f"The forecast lacks {listing(np.array(names)[missing.any(axis=0)])} at "
                f"{listing(dates[missing.any(axis=1)])}. Lags are taken within exog=, so for those "
                f"it also needs the earlier dates, with {dates.name!r}."
            )
        return values

    def _dated_by_index(self, frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
        """Name an index that holds dates as the time column, lest they be passed over."""
        index, known = frame.index, self.design.panel.calendar.labels
        if self._is_dated(frame) or index.nlevels > 1 or index.equals(pd.RangeIndex(len(index))):
            return frame
        if (order := same_dates(index, dates)) is not None:
            return frame.iloc[order].reset_index(drop=True)
        is_calendar = index.dtype.kind == known.dtype.kind
        has_more_dates = set(map(str, index)) >= set(map(str, dates))
        is_stamped = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        if is_calendar and (has_more_dates or (is_stamped and len(index) != len(dates))):
            return frame.rename_axis(dates.name)
        if not counts_rows(index, known.append(dates)):
            warn(
                f"The index of exog= ({listing(index, 3)}) does not hold the forecast's dates "
                f"({listing(dates, 3)}), so its rows are taken in order. Date them with "
                f"{dates.name!r}, or reset the index."
            )
        return frame

    def _is_dated(self, frame: pd.DataFrame) -> bool:
        time = self.design.panel.calendar.name
        has_dates = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        return time in map(str, names_in(frame)) or (has_dates and self._keys[1] is None)

    def _on_rows(self, frame: pd.DataFrame, dates: pd.Index) -> Design:
        if len(frame) != len(dates):
            raise PanelDataError(
                f"exog= has {len(frame)} rows for {len(dates)} steps. Give one row for each step, "
                f"or date the rows with {dates.name!r}."
            )
        old, steps = self.design, pd.Series(np.arange(len(dates)), name="step")
        try:
            dated = frame.assign(**{dates.name: dates})
            return self._regressors_on(dated, Panel.from_keys(0 * steps, steps))
        except FormulaError as error:
            raise PanelDataError(
                f"The forecast needs exog=, a frame with the future values of the columns behind "
                f"{listing(old.spec.regressors)}. It has {listing(frame.columns) or 'none'}."
            ) from error

    def describe(self) -> dict[str, object]:
        """Return the lags and the count of filled values, for the summary."""
        counts = zip(self.filled.sum(axis=0), self.design.dependents, strict=True)
        filled = ", ".join(f"{count} of {name}" for count, name in counts if count) or "none"
        return super().describe() | ({"Values filled": filled} if self.fill else {})


def _stacked_params(
    fit: SeriesFit, order: list[int], rng: np.random.Generator | None = None
) -> FloatArray:
    return (fit if rng is None else fit.resample(rng)).regression.params.T.ravel()[order]


def _covariance(
    fit: SeriesFit, choice: CovarianceChoice, order: list[int], labels: pd.Index
) -> Covariance:
    regression, df = fit.regression, fit.regression.df_resid
    if choice.cov_type == "unadjusted":
        matrix = regression.classical_covariance()[np.ix_(order, order)]
        return Covariance(matrix, choice.cov_type, "unadjusted", df)
    if choice.cov_type == "robust":
        matrix = regression.influence().covariance[np.ix_(order, order)] * len(regression.x) / df
        return Covariance(matrix, choice.cov_type, "robust to heteroskedasticity (HC1)", df)
    # One series has no entities to draw, so its bootstrap draws residuals.
    task = partial(_stacked_params, fit, order)
    draws = repeat(
        task, reps=choice.reps, seed=choice.seed, n_jobs=choice.n_jobs, label="bootstrap"
    )
    return Covariance.of_draws(draws, labels, "draws of the residuals", df)
