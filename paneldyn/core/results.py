"""What the results of every estimator share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from paneldyn._options import flag
from paneldyn.core.covariance import Covariance
from paneldyn.core.model import PanelModel
from paneldyn.design.doubts import notes_of_fit
from paneldyn.display.summary import Summary, facts_table, prose_table
from paneldyn.display.table import Table, number
from paneldyn.errors import NotApplicableError, Note, PanelWarning, listing, plural, warn
from paneldyn.formula.names import split_name
from paneldyn.formula.spec import group_effects_name
from paneldyn.inference.estimates import Estimates, Labelled
from paneldyn.panel import Sample
from paneldyn.storage.saveable import Saveable

_EFFECTS = "TimeEffects"


class FoldedSummary(Summary):
    """A `Summary` whose call also takes ``effects=True``, to list the effects of dates."""

    def __init__(
        self, model: PanelModel, estimates: Estimates, tables: Callable[[float], list[Table]]
    ) -> None:
        self._model, self._estimates, self._tables_of_fit = model, estimates, tables
        super().__init__(model.title, self._folded_tables)

    def __call__(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        effects: bool = False,
    ) -> Summary:
        """Return the summary with intervals of coverage 1 - `alpha`, and perhaps all `effects`.

        As in statsmodels, `yname` names the dependent variable and `xname` the coefficients.
        """
        names_all = xname is not None and len(xname) == len(self._model.param_names)
        if not (flag("effects", effects) or names_all):
            return super().__call__(alpha, title, yname=yname, xname=xname)
        whole = Summary(self.title, self._all_tables)
        whole.extra_txt = self.extra_txt
        return whole(alpha, title, yname=yname, xname=xname)

    def _all_tables(self, alpha: float) -> list[Table]:
        tables = self._tables_of_fit(alpha)
        after = max(_coefficient_places(tables), default=0) + 1
        absorbed = self._model.group_effects or {}
        tables[after:after] = [_group_table(term, effects) for term, effects in absorbed.items()]
        return tables

    def _folded_tables(self, alpha: float) -> list[Table]:
        names, spec = self._estimates._vector.index, self._model.design.spec
        tables, effects = self._tables_of_fit(alpha), list(filter(_is_time_effect, names))
        places = _coefficient_places(tables)
        groups = map(group_effects_name, spec.group_effects)
        lines = dict.fromkeys(groups, "an effect for each group and date, absorbed")
        if lines and spec.time_effects:
            lines[_EFFECTS] = "absorbed with those"
        if 0 < len(effects) < len(names):
            for j in places:
                rows = [row for row in tables[j].rows if not _is_time_effect(row[0])]
                tables[j] = replace(tables[j], rows=rows)
            lines[_EFFECTS] = self._describe(effects)
        tables.insert(max(places, default=0) + 1, facts_table(lines))
        return tables

    def _describe(self, effects: list[str]) -> str:
        line = plural(len(effects), "coefficient")
        test = self._estimates.joint_test(effects, _EFFECTS, "they are zero")
        if test.available:
            line += f"; all zero: {test.distribution} = {test.stat:.3f}, p-value {test.pvalue:.3f}"
        return " ".join(filter(None, [f"{line}.", test.note, "summary(effects=True) lists them."]))


def _coefficient_places(tables: Sequence[Table]) -> list[int]:
    return [j for j, table in enumerate(tables) if "coef" in table.header[1:2]]


def _group_table(term: str, effects: pd.DataFrame) -> Table:
    """List the effects of one term, which come as dates by groups."""
    rows = [
        (str(group), str(date), number(effect))
        for group, by_date in effects.items()
        for date, effect in by_date.dropna().items()
    ]
    title = f"{term} (absorbed, so without standard errors)"
    return Table(rows, ["group", "date", "effect"], title, "llr")


def _is_time_effect(name: str) -> bool:
    """Say whether a coefficient is the effect of a date, alone or for a group or an equation."""
    return any(factor == _EFFECTS and level for factor, level in split_name(name))


class Results(Saveable, Estimates[Labelled]):
    """The base of all results: estimates, their inference, their sample and their summary.

    `PanelResults` adds what belongs to one equation, and `VARResults` what belongs to a system.

    Attributes
    ----------
    model : PanelModel
        A copy of the model that was fitted.
    nobs : int
        The rows in the estimation.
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
        self.normalized_cov_params = pd.DataFrame(covariance.matrix, names, names, copy=False)
        self.cov_type, self.cov_description = covariance.cov_type, covariance.description
        self.bootstrap_params = covariance.draws
        self._n_clusters = covariance.n_clusters
        self._n_effect_clusters = covariance.n_effect_clusters
        self.nobs = sample.used
        self.use_t = covariance.df is not None
        self.df_resid = self.nobs - len(regressors) if covariance.df is None else covariance.df
        ignores_spacing = model.ignores_spacing and covariance.cov_type != "driscoll_kraay"
        notes = notes_of_fit(model.design, sample, ignores_spacing)
        messages = (*notes, *warnings, *covariance.warnings)
        if (is_negative := np.diag(covariance.matrix) < 0).any():
            messages += (
                f"The estimated variance of {listing(names[is_negative])} is negative, so there is "
                f"no standard error. {covariance.why_negative}",
            )
        done = (str(message) for message in messages if isinstance(message, Note))
        self.sample = replace(sample, notes=tuple(dict.fromkeys([*sample.notes, *done])))
        self.warnings = tuple(str(m) for m in messages if not isinstance(m, Note))
        for message in messages:
            warn(message)

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label.

        Whole numbers are counts, and other numbers are statistics. `paneldyn.compare` shows them.
        """
        facts = {
            "Dependent variable": ", ".join(self.model.design.dependents),
            "Estimator": type(self.model).__name__,
            "Covariance": self.cov_type,
            "Observations": self.nobs,
        }
        return facts | {"Weighted": "Yes"} if self._is_weighted else facts

    @property
    def _is_weighted(self) -> bool:
        return self.model.design.weights is not None

    @property
    def _effects(self) -> tuple[str, ...]:
        """The terms of effects by date, or by group and date, whether estimated or absorbed."""
        by_group = tuple(map(group_effects_name, self.model.design.spec.group_effects))
        return ("TimeEffects", *by_group) if self.model.has_time_effects else by_group

    @cached_property
    def fittedvalues(self) -> Labelled:
        """The regressors times the estimates."""
        raise NotImplementedError

    @cached_property
    def resid(self) -> Labelled:
        """The dependent variables less `fittedvalues`."""
        raise NotImplementedError

    @property
    def std_errors(self) -> Labelled:
        """The same as `bse`, as in linearmodels."""
        return self.bse

    @property
    def tstats(self) -> Labelled:
        """The same as `tvalues`, as in linearmodels."""
        return self.tvalues

    @property
    def resids(self) -> Labelled:
        """The same as `resid`, as in linearmodels."""
        return self.resid

    @property
    def fitted_values(self) -> Labelled:
        """The same as `fittedvalues`, as in linearmodels."""
        return self.fittedvalues

    @property
    def _errors(self) -> Labelled:
        """The residuals that come closest to the model's errors, for tests on those."""
        return self.resid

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
            "Intervals from the coefficients' covariance alone would be too narrow, as they omit "
            "the error in the entities' effects and in the lags. Use predict() for the values, "
            "t_test for a combination of coefficients, or forecast() for a VAR on series."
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
        """The tables of the fit; call it, or print it as it is.

        Effects of dates take one line. ``summary(effects=True)`` lists them.
        """
        return FoldedSummary(self.model, self, self._tables)

    def _tables(self, alpha: float) -> list[Table]:
        weights = {"Weights": "analytic or probability"} if self._is_weighted else {}
        return [
            facts_table(self._header() | weights),
            *self._body(alpha),
            *self._details(),
            prose_table("Sample", self.sample.lines()),
            prose_table("Warnings", self.warnings),
        ]

    def _header(self) -> dict[str, object]:
        """Return the lines at the head of the summary."""
        raise NotImplementedError

    def _body(self, alpha: float) -> list[Table]:
        """Return the summary's tables of coefficients and of tests."""
        raise NotImplementedError

    def _details(self) -> list[Table]:
        """Return the summary's tables that belong to one family of estimators."""
        return []

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()
