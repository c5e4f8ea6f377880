"""Double filter IV and GMM: the equation is filtered forward, and the instruments backward."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Unpack

import numpy as np

from paneldyn._options import whole_number
from paneldyn._typing import Namespace, Subset, Weights
from paneldyn.core.covariance import CovType
from paneldyn.core.entry import estimator
from paneldyn.errors import listing
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.advice import robust_interval
from paneldyn.gmm.cautions import about_stability
from paneldyn.gmm.checks.strength import first_stages
from paneldyn.gmm.default_instruments import leaves_choice
from paneldyn.gmm.engine import Estimation, Instrument, Steps
from paneldyn.gmm.engine.limits import FEWER_VARIABLES
from paneldyn.gmm.instruments import (
    in_levels,
    require_role_for_depth,
    sources,
    translate,
    with_sources,
)
from paneldyn.gmm.model import LinearModel, LinearOptions
from paneldyn.gmm.results import DoubleFilterResults
from paneldyn.gmm.settings import Settings
from paneldyn.inference.first_stage import WEAK_F
from paneldyn.panel import Frequency


class _DoubleFilter(LinearModel[DoubleFilterResults]):
    allows_trends = True
    allowed_steps = (1, 2, "iterate")
    results_class = DoubleFilterResults
    by_date: ClassVar[bool]
    depth = 1

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.design = with_sources(self.design, self.terms)
        if not self.by_date:  # DFGMM also asks whether its depth is stated
            self._take_choice(leaves_choice(self.design.spec))

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        if item.kind not in ("pred", "endog"):
            return translate(self.design, in_levels(item, None), self.equations, self.transform)
        depth = (item.depth or self.depth) if self.by_date else 1
        return [
            Instrument(name, item.group, "backward", last=depth - 1, by_date=self.by_date)
            for name in sources(self.design, item)
        ]

    def _remedy(self, instruments: Sequence[Instrument]) -> str:
        if written := dict.fromkeys(item.group for item in self.terms if item.kind == "gmm"):
            return f"Replace {listing(written)} by a role, such as pred(x) or endog(x)."
        if self.depth > 1:
            return "Leave out depth=."
        if any(item.by_date for item in instruments):
            return "Use dfiv, which has one instrument for each regressor."
        return FEWER_VARIABLES

    def _needs_backward(self, instruments: Iterable[Instrument]) -> bool:
        return any(item.form == "backward" for item in instruments)

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        if settings.steps != 1:
            yield from super()._instrument_warnings(estimation, settings)
            return
        # One step projects date by date, so only each date's instruments must be few.
        moments = estimation.moments
        kept, entities = moments.kept_columns(), moments.sums.row_counts[0]
        crowded = [
            row for row, span in moments.layout.spans if 0 < entities[row] <= kept[span].sum()
        ]
        if crowded:
            dates = self.design.panel.calendar.names(np.array(crowded) - 1)
            yield (
                f"At {listing(dates)} there are as many instruments as entities, so those dates "
                f"are not instrumented at all and bias the estimates. {estimation.scheme.remedy}"
            )


class DFIV(_DoubleFilter):
    """The model of `dfiv`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `dfiv`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.DFIV(firms["n"], firms[["w", "k"]], "exog(w + k)").fit().nobs
    891
    """

    title = "Double filter IV"
    by_date = False
    instrument_options = ""

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        yield from super()._instrument_warnings(estimation, settings)
        weak = [stage for stage in first_stages(estimation) if stage.conditional_f < WEAK_F]
        if weak:
            figures = listing(f"{stage.conditional_f:.2f} for {stage.regressor}" for stage in weak)
            yield (
                f"Weak instruments: the conditional first-stage F is {figures}, below {WEAK_F}, "
                "so the estimates and their standard errors can be far off. "
                + robust_interval(weak[0].regressor)
            )
        else:
            yield from about_stability(self.design, estimation, settings.steps)


class DFGMM(_DoubleFilter):
    """The model of `dfgmm`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog, instruments
        See `PanelModel`.
    **options
        Those of `dfgmm`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.DFGMM(firms["n"], firms[["w", "k"]]).fit().nobs
    751
    """

    title = "Double filter GMM"
    by_date = True
    instrument_options = "depth="

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        depth: int | None = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.has_default_instruments = depth is None and leaves_choice(self.design.spec)
        self._take_choice(self.has_default_instruments)
        self.depth = 1 if depth is None else whole_number("depth", depth)
        if self.depth != 1:
            require_role_for_depth(self.terms, depth)

    def _default_cov_type(self, steps: Steps) -> CovType:
        return self._doubly_corrected_if_known(steps) if self.has_default_instruments else "robust"

    def describe(self) -> dict[str, object]:
        """Return the filter and the package's choice of instruments, for the summary."""
        chosen = {"Default instruments": "1 backward deviation, by date"}
        return super().describe() | (chosen if self.has_default_instruments else {})


@estimator(DFIV)
def dfiv(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    auto_instruments: bool = True,
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> DFIV:
    """Create the double filter instrumental variables estimator.

    Forward orthogonal deviations remove the entity effects (or trends) from the equation, and
    each regressor is instrumented by its own backward deviation. With one instrument for each
    regressor, DFIV is as efficient for large T as GMM with all lags, without its bias. In short
    panels the instruments can be very weak, and the fit then warns; `dfgmm` suits those better.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | instruments``, such as ``"y ~ L.y + x | exog(x)"``. With no bar
        every regressor is predetermined. ``EntityTrends`` gives each entity a trend.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    auto_instruments : bool
        Treat the lags of y as predetermined, unless the formula gives y instruments after the bar.
    check_instruments : bool
        Refuse an instrument that the formula shows to be invalid or empty, and two roles for one
        variable. False fits the model as it is written.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
    weights : str or Series, optional
        Analytic or probability weights.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    DFIV
        Its `fit` gives `DoubleFilterResults`.

    References
    ----------
    Hayakawa, K. (2007). A simple efficient instrumental variable estimator in panel AR(p) models.

    Qi, M. (2017). Essays on dynamic panel data analysis, chapter 2. Hiroshima University.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.dfiv("n ~ L.n + w | exog(w)", firms, entity="firm", time="year").fit()
    >>> res.nobs, res.n_instruments
    (611, 2)
    """
    return DFIV.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        auto_instruments=auto_instruments,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )


@estimator(DFGMM)
def dfgmm(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    depth: int | None = None,
    auto_instruments: bool = True,
    check_instruments: bool = True,
    subset: Subset = None,
    weights: Weights = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> DFGMM:
    """Create double filter GMM: `dfiv` with separate instruments for each date.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors | instruments``, such as ``"y ~ L.y + x | endog(x)"``. With no bar
        every regressor is predetermined. ``EntityTrends`` gives each entity a trend.
    data : DataFrame
        One row for each entity and date, in any order: pandas, polars or Dask.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    depth : int, optional
        How many backward deviations of each regressor instrument a row, unless its role states a
        depth. The default is 1; more add bias and almost no precision. If `depth` is left out and
        the formula has no bar or only roles, `fit` takes doubly corrected standard errors and
        ``small=True``.
    auto_instruments : bool
        Treat the lags of y as predetermined, unless the formula gives y instruments after the bar.
    check_instruments : bool
        Refuse an instrument that the formula shows to be invalid or empty, and two roles for one
        variable. False fits the model as it is written.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
    weights : str or Series, optional
        Analytic or probability weights.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    DFGMM
        Its `fit` gives `DoubleFilterResults`.

    References
    ----------
    Qi, M. (2017). Essays on dynamic panel data analysis, chapter 2. Hiroshima University.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.dfgmm("n ~ L.n + w + k", firms, entity="firm", time="year").fit()
    >>> round(float(res.params["L.n"]), 4), res.n_instruments
    (0.3257, 18)
    """
    return DFGMM.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        depth=depth,
        auto_instruments=auto_instruments,
        check_instruments=check_instruments,
        subset=subset,
        weights=weights,
        freq=freq,
        eval_env=eval_env,
    )
