"""The results of GMM with Ahn and Schmidt's moments, or by continuous updating."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.errors import IdentificationError, plural
from paneldyn.gmm.checks.overidentification import instrument_groups
from paneldyn.gmm.checks.portmanteau import portmanteau
from paneldyn.gmm.engine.cluster_moments import ClusterMoments
from paneldyn.gmm.nonlinear import specification_tests as nonlinear_tests
from paneldyn.gmm.nonlinear_fit import NonlinearFit
from paneldyn.gmm.results import FilteredLevelResults, GMMResults
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.storage.record import own_state

if TYPE_CHECKING:
    from paneldyn.gmm.model import LinearModel, Settings

_SHOWN_MINIMA = 5


class NonlinearGMMResults(GMMResults):
    """Results of a fit with ``ahn_schmidt()`` in its formula, or with ``steps="cue"``.

    Attributes
    ----------
    n_instruments, n_nonlinear : int
        All the moments, and the nonlinear ones among them.
    minima : DataFrame
        The distinct minima of the last step, the lowest first: the coefficients, the `objective`,
        the number of `starts` that ended there, whether the search `converged`, and whether it is
        a `rival`: one that fits about as well, and lies over two standard errors away.
    converged : bool
        Whether the search came to rest at the estimate.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> formula = "n ~ L.n + w + k | gmm(n, 2, 4) + gmm(w + k, 1, 3)"
    >>> res = pdyn.difference_gmm(formula, firms, collapse=True).fit(steps="cue")
    >>> round(float(res.params["L.n"]), 3), res.converged
    (0.585, True)
    """

    def __init__(self, fit: NonlinearFit) -> None:
        rounding = fit.model._lost_to_rounding(fit.linear, fit.linear_settings.steps)
        sample = fit.model._sample(fit.linear)
        super().__init__(
            fit.model,
            fit.params,
            fit.covariance(sample.used),
            sample,
            [*rounding, *fit.warnings(sample)],
            estimation=fit.linear,
            settings=fit.settings,
        )
        del self._estimation
        self._fit, self.minima, self.converged = fit, fit.minima, fit.solution.minima[0].converged
        self.n_instruments, self.n_nonlinear = fit.moments.size, fit.moments.n_nonlinear
        if fit.steps == "cue":
            self._is_alarmed = None

    @cached_property
    def _fit(self) -> NonlinearFit:
        """The state of the estimation, which loaded results rebuild from their data."""
        self.model.require_data()
        return NonlinearFit(self.model, self.settings)

    @cached_property
    def _estimation(self) -> NoReturn:  # type: ignore[override]
        """Refuse the linear engine's state, so that no figure of its estimate passes for ours."""
        raise IdentificationError(
            "This figure is not available with ahn_schmidt() or steps='cue'. Fit the model "
            "without them."
        )

    @cached_property
    def _on_linear_moments(self) -> GMMResults:
        """These results, for the figures that depend on the linear moments and on no estimator."""
        view = object.__new__(GMMResults)
        settings = self._fit.linear_settings
        vars(view).update(own_state(self), settings=settings, _estimation=self._fit.linear)
        return view

    def _gather_moments(self) -> ClusterMoments:
        if self.model.design.spec.ahn_schmidt is not None:
            raise IdentificationError(
                "This test needs moments that are linear, and those of ahn_schmidt() are not. On "
                "a fit without them it is valid, though it has less to go on."
            )
        return self._on_linear_moments._gather_moments()

    @cached_property
    def _cluster_count(self) -> int:
        return self._fit.moments.count

    @cached_property
    def hansen(self) -> HypothesisTest:
        """Hansen's J test of all the moments. Under continuous updating it is the minimum."""
        return nonlinear_tests.hansen(self._fit.estimation, self.settings.steps)

    @cached_property
    def sargan(self) -> HypothesisTest:
        """Sargan's test, from the first step; there is none for nonlinear moments."""
        if self.model.design.spec.ahn_schmidt is None:
            return self._on_linear_moments.sargan
        reason = "the nonlinear moments have no known covariance, even for homoskedastic errors"
        return HypothesisTest.unavailable("Sargan", self.hansen.null, reason, df=self.hansen.df)

    @cached_property
    def variance_ratio(self) -> float:
        """The variance of the entity effect over that of the error, from the level residuals."""
        return self._on_linear_moments.variance_ratio

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """The moments: their `term`, `equation`, `lags` and count of usable `columns`."""
        table, fit = self._on_linear_moments.instruments.copy(), self._fit
        counts = {"transformed": fit.moments.n_added, "nonlinear": fit.moments.n_nonlinear}
        for equation, count in counts.items():
            if fit.options is not None and (count or equation == "nonlinear"):
                table.loc[len(table)] = ["ahn_schmidt()", equation, "", count]
        return table

    @cached_property
    def _strength(self) -> list[tuple]:
        return self._on_linear_moments._strength

    @cached_property
    def _diff_hansen(self) -> pd.DataFrame:
        return nonlinear_tests.difference_tests(
            self._fit.estimation, self.settings.steps, self._groups()
        )

    def _groups(self) -> Iterator[tuple[str, BoolArray]]:
        fit = self._fit
        kept, size = fit.moments.kept, fit.linear.moments.layout.size
        for label, columns in instrument_groups(fit.linear):
            yield label, np.pad(columns, (0, len(kept) - size))[kept]
        if fit.options is not None:
            yield fit.options.group, (np.arange(len(kept)) >= size)[kept]

    def _serial_correlation(self, orders: Sequence[int]) -> list[HypothesisTest]:
        fit = self._fit
        return nonlinear_tests.ar_tests(
            fit.influence.robust,
            fit.residual_weights,
            fit.linear.columns,
            orders,
            fit.linear.scheme.order,
        )

    @cached_property
    def _bias(self) -> FloatArray:
        if self.settings.steps == "cue":
            raise IdentificationError(
                "finite_sample_bias measures the terms in which an entity meets itself, and "
                "continuous updating leaves those out. Its risk is a wide spread instead."
            )
        return self._fit.influence.own_terms[0][self._engine_order]

    @property
    def _engine_order(self) -> list[int]:
        return self._fit.order

    def _portmanteau(self, collapse: bool) -> HypothesisTest:
        fit = self._fit
        return portmanteau(
            fit.moments.blocks,
            fit.residual_weights[0],
            fit.linear.columns,
            self._doubly_corrected().scores.by_entity,
            collapse,
            self._dates_with_effects(fit.linear),
        )

    def _doubly_corrected(self) -> Influence:
        return self._fit.influence.doubly_corrected()

    @cached_property
    def _step_count(self) -> str:
        steps = self.settings.steps
        if steps == "iterate":
            return f"{self._fit.estimation.iterated[1]} (iterated)"
        return "continuous updating" if steps == "cue" else str(steps)

    def _header(self) -> dict[str, object]:
        header, starts = super()._header(), self.minima.iloc[:, len(self.params) :]["starts"].sum()
        if self.settings.steps == "cue":
            header["Steps"] = self._step_count
        if self.model.design.spec.ahn_schmidt is not None:
            header["Instruments"] = f"{self.n_instruments:,} moments, {self.n_nonlinear} nonlinear"
        found = f"{len(self.minima)} minima" if len(self.minima) > 1 else "1 minimum"
        outcome = "converged" if self.converged else "not converged"
        return header | {"Search": f"{found} from {plural(starts, 'start')}, {outcome}"}

    def _tests(self) -> list[HypothesisTest]:
        is_linear = self.model.design.spec.ahn_schmidt is None
        return [test for test in super()._tests() if is_linear or test.name != "Sargan"]

    def _details(self) -> list[Table]:
        shown = self.minima.head(_SHOWN_MINIMA if len(self.minima) > 1 else 0)
        about = shown.iloc[:, len(self.params) :]
        table = pd.concat([shown.iloc[:, : len(self.params)][self._watched[:3]], about], axis=1)
        return [*super()._details(), frame_table(table, "Minima")]


class UpdatedFilteredLevelResults(NonlinearGMMResults, FilteredLevelResults):
    """Results of continuous updating, where the level equation is filtered."""


def fit_by_search(model: LinearModel, settings: Settings) -> NonlinearGMMResults:
    """Estimate a model whose criterion is not a parabola."""
    is_filtered = model.results_class is FilteredLevelResults
    results = UpdatedFilteredLevelResults if is_filtered else NonlinearGMMResults
    return results(NonlinearFit(model, settings))
