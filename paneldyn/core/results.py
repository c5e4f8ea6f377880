"""What the results of every estimator share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.folded_summary import FoldedSummary
from paneldyn.core.model import PanelModel
from paneldyn.core.sample_lines import dropped_regressors, entities_line, rows_line
from paneldyn.design.doubts import notes_of_fit
from paneldyn.display.for_maketables import MaketablesColumn
from paneldyn.display.summary import facts_table, hypotheses_table, prose_table
from paneldyn.display.table import Table
from paneldyn.errors import NotApplicableError, Note, PanelWarning, warn
from paneldyn.formula.spec import group_effects_name
from paneldyn.inference.estimate_table import Labelled
from paneldyn.inference.estimates import Estimates
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Sample
from paneldyn.storage.saveable import Saveable

# The level at which a specification test counts as rejecting.
_REJECTS = 0.05


class Results(Saveable, Estimates[Labelled]):
    """The base of all results: estimates, their inference, their sample and their summary.

    `PanelResults` adds what belongs to one equation, and `VARResults` what belongs to a system.

    Attributes
    ----------
    model : PanelModel
        A copy of the model that was fitted.
    nobs : int
        The rows in the estimation.
    df_resid : int
        The rows less the coefficients and the absorbed effects. The t and F tests use
        `df_resid_inference` instead.
    sample : Sample
        The rows given, used and lost, by cause.
    cov_type, cov_description : str
        The covariance, as it was asked for and in words.
    warnings : tuple of str
        The warnings of the fit, which the summary repeats.
    bootstrap_params : DataFrame or None
        The estimates in each resample, after ``cov_type="bootstrap"``.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit()
    >>> isinstance(res, pdyn.Results), res.facts()["Observations"]
    (True, 891)
    """

    model: PanelModel

    # statsmodels' constructor is not called: it would keep the estimates without their labels.
    def __init__(
        self,
        model: PanelModel,
        regressors: list[str],
        names: pd.Index,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
    ) -> None:
        self.model = model._with(param_names=regressors)
        negative = names[np.diag(covariance.matrix) < 0]
        why_negative = f"the estimated variance is negative. {covariance.why_negative}"
        self._withheld = dict.fromkeys(negative, why_negative) | dict(covariance.withheld)
        matrix = covariance.matrix
        if (is_withheld := names.isin(list(self._withheld))).any():
            matrix = np.where(is_withheld | is_withheld[:, None], np.nan, matrix)
        self.normalized_cov_params = pd.DataFrame(matrix, names, names, copy=False)
        self.cov_type, self.cov_description = covariance.cov_type, covariance.description
        self.bootstrap_params = covariance.draws
        self._n_clusters = covariance.n_clusters
        self._n_effect_clusters = covariance.n_effect_clusters
        self.nobs = sample.used
        self.use_t = covariance.df is not None or covariance.coefficient_df is not None
        self._df, self._hotelling = covariance.df, covariance.hotelling
        self._coefficient_df = covariance.coefficient_df
        self._combination_df = covariance.combination_df
        self.df_resid = self.nobs - len(regressors)
        if covariance.df_resid is not None:
            self.df_resid = covariance.df_resid
        is_over_dates = covariance.cov_type in ("cosine", "driscoll_kraay")
        ignores_spacing = model.ignores_spacing and not is_over_dates
        notes = notes_of_fit(model.design, sample, ignores_spacing)
        messages = (*notes, *warnings, *covariance.warnings)
        done = (str(message) for message in messages if isinstance(message, Note))
        self.sample = replace(sample, notes=tuple(dict.fromkeys([*sample.notes, *done])))
        self.warnings = tuple(str(m) for m in messages if not isinstance(m, Note))
        for message in messages:
            warn(message, in_summary=True)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label.

        Whole numbers are counts, and other numbers are statistics. `paneldyn.compare` shows them.
        """
        facts = {
            "Dependent variable": ", ".join(self.model.design.dependents),
            "Estimator": self.model.title,
            "Covariance": self.cov_type,
            "Observations": self.nobs,
        }
        if self._is_weighted:
            facts["Weighted"] = "Yes"
        if rejections := self._rejections():
            facts["Rejected at 5% by"] = ", ".join(test.name for test in rejections)
        return facts

    def to_list(self) -> list[MaketablesColumn]:
        """Return the fit's column for ``maketables.ETable``, which calls this method itself."""
        return [MaketablesColumn(self.tidy, self.facts())]

    def _specification_tests(self) -> list[HypothesisTest]:
        """Return the tests that must not reject if the estimates are to be trusted."""
        return []

    def _rejections(self) -> list[HypothesisTest]:
        return [test for test in self._specification_tests() if test.pvalue < _REJECTS]

    def _verdict(self) -> list[str]:
        """Return the summary's line on the specification tests that reject, if any do."""
        found = ", ".join(f"{test.name} (p = {test.pvalue:.2g})" for test in self._rejections())
        return [f"The specification is rejected at 5% by {found}."] if found else []

    @property
    def _is_weighted(self) -> bool:
        return self.model.design.weights is not None

    @property
    def _effects(self) -> tuple[str, ...]:
        """The terms of effects by date, or by group and date, whether estimated or absorbed."""
        by_group = tuple(map(group_effects_name, self.model.design.spec.group_effects))
        return ("TimeEffects", *by_group) if self.model.has_time_effects else by_group

    @cached_property
    def fitted_values(self) -> Labelled:
        """The regressors times the estimates, by (entity, time) as in linearmodels."""
        raise NotImplementedError

    @cached_property
    def resids(self) -> Labelled:
        """The dependent variables less `fitted_values`."""
        raise NotImplementedError

    @cached_property
    def fittedvalues(self) -> Labelled:
        """`fitted_values` under the frame's own index, as in statsmodels."""
        return self._under_row_labels(self.fitted_values)

    @cached_property
    def resid(self) -> Labelled:
        """`resids` under the frame's own index, as in statsmodels."""
        return self._under_row_labels(self.resids)

    def _under_row_labels(self, values: Any) -> Any:
        """Give figures by (entity, time) the labels of their rows, to be assigned to the frame.

        If labels repeat, pandas can align only identical indexes. Every row of the frame is then
        listed, with NaN outside the sample.
        """
        labels, panel = self.model._row_labels, self.model.design.panel
        if labels is None:
            return values
        rows = panel.to_grid(np.arange(len(labels)), -1)[self._cells_of(values.index)]
        values, rows = values[rows >= 0], rows[rows >= 0]  # a date that was filled has no row
        if labels.is_unique:
            return values.set_axis(labels[rows])
        return values.set_axis(rows).reindex(range(len(labels))).set_axis(labels)

    def _cells_of(self, index: Any) -> tuple[IntArray, IntArray]:
        """Find the date and the entity on the grid for each label of `resids`."""
        panel = self.model.design.panel
        dates = panel.calendar.positions[panel.calendar.labels.get_indexer(index.levels[1])]
        return dates[index.codes[1]], panel.entities.get_indexer(index.levels[0])[index.codes[0]]

    @property
    def std_errors(self) -> Labelled:
        """The same as `bse`, as in linearmodels."""
        return self.bse

    @property
    def tstats(self) -> Labelled:
        """The same as `tvalues`, as in linearmodels."""
        return self.tvalues

    @property
    def _errors(self) -> Labelled:
        """The residuals that best estimate the idiosyncratic errors, for diagnostic tests."""
        return self.resids

    @property
    def llf(self) -> float:
        """The log-likelihood, which only a VAR on series and pooled mean groups have."""
        raise NotApplicableError(
            f"{self.model.title} maximises no likelihood: it assumes no distribution for the "
            "errors. Compare specifications with wald_test."
        )

    def get_prediction(self, *args: Any, **options: Any) -> NoReturn:
        """Say why predictions have no intervals, though statsmodels' do."""
        raise NotApplicableError(
            "There are no prediction intervals. Intervals from the coefficients' covariance alone "
            "would be too narrow, as they omit the uncertainty in the entity effects and in the "
            "lags. Use predict() for the values, or forecast() for a VAR on series."
        )

    def _new_rows(self, exog: Any, data: Any, transform: bool) -> Any:
        """Return the frame that `predict` was given under either name, if any."""
        if not transform:
            raise NotApplicableError(
                "transform=False does not apply: predict evaluates the formula, with its lags. For "
                "a matrix X of finished regressors, compute X @ params."
            )
        return exog if data is None else data

    def _term_of(self, name: str) -> str:
        design = self.model.design
        found = (str(term) for term in design.spec.regressors if name in design.columns[term])
        return next(found, None) or super()._term_of(name)

    @property
    def summary(self) -> FoldedSummary:
        """The model, the coefficients, the main tests and the warnings, on one screen.

        Call it, or print it as it is. ``summary(details=True)`` adds the other tests, the
        estimator's own tables and the full account of the sample. ``summary(effects=True)`` lists
        the time effects.
        """
        return FoldedSummary(self.model, self, self._tables, self.warnings)

    def _tables(self, alpha: float, details: bool) -> list[Table]:
        header = self._header()
        if self._is_weighted:
            header["Weights"] = "analytic or probability"
        remarks = [*self._verdict(), *self._why_withheld(self._withheld)]
        if details:
            tests = self._tests()
            more = [*self._details(), prose_table("Sample", self.sample.lines())]
        else:
            tests, more = self._main_tests(), []
            remarks += [*dropped_regressors(self.sample), *self._main_notes()]
            header["Observations"] = rows_line(self.sample)
            if "Entities" in header:
                header["Entities"] = entities_line(self.sample, self.model.design.panel.entities)
        return [
            facts_table(header),
            *self._body(alpha),
            hypotheses_table(tests),
            prose_table("", remarks),
            *more,
            prose_table("Warnings", self.warnings),
        ]

    def _header(self) -> dict[str, object]:
        """Return the lines at the head of the summary."""
        raise NotImplementedError

    def _body(self, alpha: float) -> list[Table]:
        """Return the summary's tables of estimates, with what is needed to read them."""
        raise NotImplementedError

    def _tests(self) -> list[HypothesisTest]:
        """Return the tests of ``summary(details=True)``."""
        raise NotImplementedError

    def _main_tests(self) -> list[HypothesisTest]:
        """Return the tests of the short summary. A specification test says why it is missing."""
        needed = {test.name for test in self._specification_tests() if test.df != 0}
        return [test for test in self._tests() if test.available or test.name in needed]

    def _main_notes(self) -> list[str]:
        """Return the notes on the sample and the model that the short summary shows."""
        return list(self.sample.notes)

    def _details(self) -> list[Table]:
        """Return the tables that ``summary(details=True)`` adds for a family of estimators."""
        return []

    def __repr__(self) -> str:
        return repr(self.summary)

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()
