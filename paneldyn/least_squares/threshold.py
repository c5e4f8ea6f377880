"""Hansen's threshold regression: a within regression whose slopes change with a variable."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, Unpack, get_args

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_REPS, within_limit
from paneldyn._options import flag, one_of, probability, whole_number
from paneldyn._progress import progress_bar
from paneldyn._typing import IntArray, Namespace, Seed, Subset, Weights
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.design import Design
from paneldyn.design.selection import Selection
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.hidden_lags import hidden_lags
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Specification
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import DEFAULT_REPS
from paneldyn.least_squares.engine.dependence import choose_dependence
from paneldyn.least_squares.engine.threshold_search import Search
from paneldyn.least_squares.regimes import Regimes, read_threshold_variable, switching_columns
from paneldyn.least_squares.threshold_model import RegimeRegression
from paneldyn.least_squares.threshold_results import ThresholdResults
from paneldyn.panel import Frequency

ThresholdCov: TypeAlias = Literal["robust", "unadjusted", "clustered"]

_RECIPE = (
    "Use difference_gmm at a given threshold: the manual has the recipe, under 'A lag of the "
    "dependent variable' in docs/thresholds.md."
)
_ABOUT_LAGS = (
    "With a lag of the dependent variable the estimates have Nickell bias, and the test and the "
    f"interval do not hold. {_RECIPE}"
)
# With G clusters the bootstrap p-value is at least 2 / 2^G, so a 5% test needs G >= 6.
_FEWEST_CLUSTERS = 6
_HYPOTHESES = {"Linearity": "there is no threshold", "Second threshold": "one threshold is enough"}


@dataclass(frozen=True, eq=False)
class _ThresholdSelection(Selection):
    """The observations must have the threshold variable too."""

    by: Any = None


class Threshold(RegimeRegression):
    """The model of `threshold`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
        See `PanelModel`. The threshold variable must then be made from columns of `exog`.
    by, switching, thresholds, trim, **options
        Those of `threshold`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.Threshold(firms["n"], firms[["w", "k"]], by="k", switching="w").fit().nobs
    1031
    """

    title = "Threshold regression (fixed effects)"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        by: str | None = None,
        switching: str | Sequence[str] | None = None,
        thresholds: int = 1,
        trim: float = 0.05,
        **options: Unpack[DataOptions],
    ) -> None:
        self.by = by if isinstance(by, str) else ""  # which `_evaluate` refuses
        self.thresholds = int(one_of("thresholds", thresholds, (1, 2)))
        self.trim = probability("trim", trim)
        if self.trim * (self.thresholds + 1) >= 1:
            raise ValueError(
                f"trim={trim!r} is the least share of the rows in each of {self.thresholds + 1} "
                "regimes, which is too much. Give a share such as 0.05."
            )
        super().__init__(endog, exog, **options)
        design = self.design
        # `_evaluate` lists the columns of the threshold variable last.
        *_, by_term = design.columns
        self._regimes = Regimes(
            by_term, tuple(switching_columns(switching, design)), design.columns
        )

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        if spec.instruments is not None:
            raise FormulaError(f"threshold takes no instruments after a bar. {_RECIPE}")
        super()._check_formula(spec)

    @classmethod
    def _selection(
        cls, subset: Subset, weights: Weights, spec: Specification, options: Mapping[str, Any]
    ) -> Selection:
        selection = super()._selection(subset, weights, spec, options)
        return _ThresholdSelection(selection.subset, by=options.get("by"))

    @classmethod
    def _evaluate(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        keys: tuple,
        namespace: Mapping[str, Any],
        selection: Selection,
    ) -> Design:
        """Evaluate the formula with the threshold variable as one more term."""
        assert isinstance(selection, _ThresholdSelection)
        by = read_threshold_variable(selection.by, spec, frame)
        terms = tuple(dict.fromkeys([*spec.regressors, by]))
        by = terms[terms.index(by)]  # a product keeps the formula's spelling
        design = super()._evaluate(
            replace(spec, regressors=terms), frame, keys, namespace, selection
        )
        if design.columns[by] != (str(by),):
            raise FormulaError(
                f"The threshold variable {selection.by} must be one column of numbers with many "
                "values. For known groups, use within and interact the regressors with them."
            )
        if made_from_y := [term for term in terms if design.involves_dependent(term)]:
            raise FormulaError(
                f"threshold needs strictly exogenous variables, and {listing(made_from_y)} is made "
                f"from {design.dependents[0]}. {_ABOUT_LAGS}"
            )
        others = {term: names for term, names in design.columns.items() if term != by}
        return replace(design, columns=others | {by: (str(by),) if by in spec.regressors else ()})

    def fit(
        self,
        *,
        reps: int = DEFAULT_REPS,
        seed: Seed = 0,
        cov_type: ThresholdCov = "robust",
        clusters: Any = None,
        small: bool | None = None,
        widen: bool = True,
        progress: bool = True,
    ) -> ThresholdResults:
        """Estimate the thresholds and the slopes, and test whether there is a threshold.

        Parameters
        ----------
        reps, seed : int
            The number of bootstrap draws for each test, and their seed. 0 draws skip the tests.
        cov_type : {"robust", "unadjusted", "clustered"}
            For the slopes. "robust" clusters by entity, and "unadjusted" is the classical form.
        clusters : str or Series
            For "clustered": groups of whole entities. The bootstrap then draws a sign for each.
        small : bool, optional
            As in `Within.fit`: CR2 by default, Stata's factor if True, and none if False.
        widen : bool
            Let the coefficients' intervals and p-values allow for other thresholds in the 80%
            confidence set, as Hansen (2000) proposes. Thresholds that move under 5% of the rows
            are left out. False takes the thresholds as known, as `bse` always does.
        progress : bool
            Show a progress bar if the bootstrap is long.
        """
        reps = within_limit("reps", reps, MAX_REPS, minimum=0)
        is_number = not isinstance(seed, np.random.Generator | np.random.SeedSequence | None)
        rng = np.random.default_rng(whole_number("seed", seed, 0) if is_number else seed)
        available = get_args(ThresholdCov)
        dependence = choose_dependence(
            self, cov_type, clusters, None, small, None, None, None, available
        )
        if not dependence.is_by_entity:
            raise ValueError(
                "threshold's bootstrap keeps each entity whole, so clusters= must be one column "
                "that is constant within each entity. For shocks common to a date, add TimeEffects."
            )
        self._refuse_hidden_lags()
        profiles, searches = self._locate()
        model = self._at([profile.best for profile in profiles])
        fit = model._least_squares(dependence)
        tests = _tests(searches, dependence.choice.clusters, reps, rng, flag("progress", progress))
        return ThresholdResults(model, fit, profiles, tests, flag("widen", widen))

    def _refuse_hidden_lags(self) -> None:
        """Search the data for a lag of the dependent variable that was made by hand."""
        design = self._regimes.as_evaluated(self.design)
        if hidden := hidden_lags(design, read_dynamics(design)):
            raise FormulaError(
                f"threshold needs strictly exogenous variables, and {' with '.join(hidden)} holds "
                f"earlier values of {design.dependents[0]}. {_ABOUT_LAGS}"
            )


def _tests(
    searches: Sequence[Search],
    clusters: IntArray | None,
    reps: int,
    rng: np.random.Generator,
    progress: bool,
) -> list[HypothesisTest]:
    """Test no threshold against one, and one against two."""
    tests = [
        HypothesisTest.unavailable(*pair, "it needs thresholds=2") for pair in _HYPOTHESES.items()
    ]
    note = f"The p-value is from {reps:,} bootstrap draws."
    reason = "" if reps else "reps=0 skipped the bootstrap"
    if searches[0].count_clusters(clusters) < _FEWEST_CLUSTERS:
        reason = f"the bootstrap needs at least {_FEWEST_CLUSTERS} entities or clusters"
    with progress_bar("bootstrap", reps * len(searches), progress) as advance:
        for place, search in enumerate(searches):
            tests[place] = replace(tests[place], stat=search.statistic, reason=reason)
            if not reason:
                pvalue = search.pvalue(clusters, reps, rng, advance)
                tests[place] = replace(tests[place], pvalue=pvalue, distribution="sup F", note=note)
    return tests


@estimator(Threshold)
def threshold(
    formula: str,
    data: Any,
    *,
    by: str | None = None,
    switching: str | Sequence[str] | None = None,
    thresholds: int = 1,
    trim: float = 0.05,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> Threshold:
    """Create Hansen's threshold regression, in which slopes change at an unknown value of q.

    The model is y = effect + a'w + b1'x 1(q <= g) + b2'x 1(q > g) + error. The estimate of the
    threshold g is the observed value of q that gives the least residual sum of squares. The
    regressors and q must be strictly exogenous, so a lag of y is refused.

    Parameters
    ----------
    formula : str
        The linear model, such as ``"y ~ w + x + TimeEffects"``. It may have ``EntityTrends``.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars. It may be unbalanced.
    by : str
        The threshold variable q, which is required: a column, or an expression such as
        ``"L.debt"`` or ``"debt / assets"``. It is a regressor only if the formula has it too.
    switching : str or list of str, optional
        The regressors x whose slopes change, such as ``"x + L.x"``; by default all of them.
        ``"x + Intercept"`` lets the level change too.
    thresholds : {1, 2}
        The number of thresholds.
    trim : float
        The least share of the rows in each regime.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    Threshold
        Its `fit` gives `ThresholdResults`.

    References
    ----------
    Hansen, B. E. (1999). Threshold effects in non-dynamic panels: estimation, testing, and
    inference. Journal of Econometrics 93, 345-368.

    Hansen, B. E. (2000). Sample splitting and threshold estimation. Econometrica 68, 575-603.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.threshold("n ~ w + k + TimeEffects", firms, by="L.k", switching="w").fit()
    >>> len(res.thresholds), res.nobs
    (1, 891)
    """
    return Threshold.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
        by=by,
        switching=switching,
        thresholds=thresholds,
        trim=trim,
    )
