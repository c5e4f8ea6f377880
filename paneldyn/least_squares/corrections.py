"""Least squares with entity effects whose Nickell bias is removed without instruments."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.design.gaps import Gaps, without_gaps
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.hidden_lags import hidden_lags
from paneldyn.errors import BiasWarning, FormulaError, Note, PanelDataError, PanelWarning, listing
from paneldyn.formula import Specification
from paneldyn.least_squares.engine.coefficients import Coefficients
from paneldyn.least_squares.engine.corrected_moments import (
    CorrectedMoments,
    ar_test,
    bias_from_changing_variance,
    bias_from_small_groups,
    exogeneity_test,
)
from paneldyn.least_squares.engine.dependence import Dependence
from paneldyn.least_squares.engine.jackknife import Jackknifed, fewest_rows
from paneldyn.least_squares.engine.regression import Regression
from paneldyn.least_squares.engine.rows import Source
from paneldyn.least_squares.model import SINGLETONS, LeastSquares
from paneldyn.panel import Sample
from paneldyn.panel.grid import is_constant

Correction: TypeAlias = Literal["moments", "jackknife"] | None

NO_ROOT = (
    "There are no estimates: the corrected moments have no root, as is common when the dependent "
    "variable is persistent and the regressors explain little. Use system_gmm."
)
# The jackknife leaves at most about this share of the bias that it removes.
_MOST_LEFT = 0.3
_TOLERATED_ERRORS = 0.6  # the largest bias without a warning, in standard errors
_CLEAR_REJECTION = 0.01


def _refuse_instruments(spec: Specification, correction: Correction) -> None:
    """Raise if a formula that is to be corrected has a bar."""
    if correction is None or spec.instruments is None:
        return
    with_feedback = dict.fromkeys(i.group for i in spec.instruments if i.role != "exog")
    if correction == "moments" and with_feedback:
        raise FormulaError(
            f"correction='moments' needs strictly exogenous regressors, and cannot allow for "
            f"{listing(with_feedback)}. Use difference_gmm with the same formula."
        )
    raise FormulaError(
        f"correction={correction!r} uses no instruments: remove the bar and "
        f"{listing(dict.fromkeys(item.group for item in spec.instruments))}."
    )


def _broken_assumptions(regression: CorrectedMoments) -> Iterator[str]:
    """Warn if the data clearly reject what the formula for the bias assumes.

    One fault biases the residuals, and may set off the other tests too, so there is one warning.
    """
    errors = np.linalg.norm(regression.influence, axis=1)
    if (bias_from_small_groups(regression) > _TOLERATED_ERRORS * errors).any():
        yield (
            "The groups are small and their entities have different dates, which the corrected "
            "moments do not allow for: part of the bias stays. Use wider groups."
        )
        return
    signs, cure = [], "Use difference_gmm, with pred() for regressors that respond to past errors"
    if (pvalue := exogeneity_test(regression).pvalue) < _CLEAR_REJECTION:
        signs.append(f"the regressors are not strictly exogenous (p = {pvalue:.2g})")
    if (pvalue := ar_test(regression, 2).pvalue) < _CLEAR_REJECTION:
        signs.append(f"the errors are serially correlated (AR(2) test, p = {pvalue:.2g})")
        cure = f"Add a further lag of {regression.dependent} as a regressor"
    bias, pvalue = bias_from_changing_variance(regression)
    in_errors = np.abs(bias) / errors
    worst = np.argmax(in_errors)
    if pvalue < _CLEAR_REJECTION and in_errors[worst] > _TOLERATED_ERRORS:
        signs.append(
            f"the errors' variance changes over time (p = {pvalue:.2g}), which biases "
            f"{regression.names[worst]} by about {bias[worst]:+.2g}, or {in_errors[worst]:.1f} "
            "standard errors"
        )
    if signs:
        yield f"The data reject what the corrected moments assume: {'; '.join(signs)}. {cure}."


class CorrectedLeastSquares(LeastSquares):
    """A regression with entity effects, and a choice of how to remove their bias."""

    correction: Correction = None

    @classmethod
    def _check_options(cls, spec: Specification, options: Mapping[str, Any]) -> None:
        _refuse_instruments(spec, options.get("correction"))

    def _choose_correction(self, correction: Correction, gaps: Gaps = "raise") -> None:
        self.correction = one_of("correction", correction, (None, "moments", "jackknife"))
        if correction is not None:
            _refuse_instruments(self.design_with_data().spec, correction)
        if correction == "moments":
            self._require_autoregression()
        if correction == "moments" or gaps != "raise":
            self.design = without_gaps(self.design_with_data(), gaps, "correction='moments'")
        if correction == "moments":
            self._require_weights_by_entity()

    def _require_autoregression(self) -> None:
        dynamics, cure = read_dynamics(self.design), "Use correction='jackknife'."
        y = dynamics.dependent.name
        if self.design.spec.entity_trends:
            raise FormulaError(f"correction='moments' cannot allow for EntityTrends. {cure}")
        if self.design.spec.absorbed:
            raise FormulaError(f"correction='moments' cannot allow for absorb(). {cure}")
        if not dynamics.is_autoregression:
            raise FormulaError(
                f"correction='moments' needs {y} to enter linearly and by its lags alone, unlike "
                f"in {listing(dynamics.nonlinear or dynamics.lag_columns)}. {cure}"
            )
        if not dynamics.lag_columns:
            raise FormulaError(
                f"correction='moments' corrects the lags of {y}, and the formula has none. Write "
                f"them with L., as in L.{y}."
            )

    def _require_weights_by_entity(self) -> None:
        design, entities = self.design, self.design.panel.entities
        if design.weights is None:
            return
        if (varies := ~is_constant(np.where(design.complete, design.weights, np.nan))).any():
            raise PanelDataError(
                "correction='moments' needs one weight for each entity, and that of "
                f"{entities.name} {listing(entities[varies])} changes. Use correction='jackknife'."
            )

    @property
    def _fewest_rows(self) -> int:
        """The rows that an entity needs: two halves, or one more than the longest lag."""
        if self.correction == "jackknife":
            return fewest_rows(self._entity_order)
        return len(read_dynamics(self.design).own)

    @property
    def _is_short(self) -> BoolArray:
        sizes = np.count_nonzero(self.design.complete, axis=0)
        return (sizes > 0) & (sizes < self._fewest_rows)

    def _regress(self, clusters: IntArray | str | None = None) -> Regression:
        if self.correction is None:
            return super()._regress(clusters)
        design, is_short = self.design, self._is_short
        if is_short.any():
            design = replace(design, complete=design.complete & ~is_short)
            if not design.complete.any():
                raise PanelDataError(
                    f"correction={self.correction!r} needs {self._fewest_rows} rows of an entity, "
                    f"and all are too short: {listing(design.panel.entities[is_short])}. Use "
                    "fewer lags."
                )
        source = Source(self._equation, design, clusters)
        return CorrectedMoments(source) if self.correction == "moments" else Jackknifed(source)

    def _account(self, regression: Regression, dropped: dict[str, str]) -> Sample:
        if self.correction is None:
            return super()._account(regression, dropped)
        used, short = (
            regression.products.source.rows.used,
            self.design.panel.entities[self._is_short],
        )
        in_short = int(np.count_nonzero(self.design.complete & self._is_short))
        singletons = self.design.n_complete - in_short - regression.products.nobs
        return self.design.sample(
            {"in an entity that is too short": in_short, SINGLETONS: singletons},
            used,
            dropped_entities={"too short": short.tolist()} if len(short) else {},
            dropped_columns=dropped,
        )

    def _robust(
        self, coefficients: Coefficients, params: pd.Series, dependence: Dependence
    ) -> tuple[Covariance, list[str | PanelWarning]]:
        regression = coefficients.regression
        if self.correction is None:
            return super()._robust(coefficients, params, dependence)
        cautions: list[str | PanelWarning] = list(self._short_entities())
        if isinstance(regression, CorrectedMoments):
            if not dependence.is_by_entity:
                raise ValueError(
                    "The corrected moments have mean zero only over a whole entity, so they take "
                    "no covariance but those by entity, or by one column that nests entities. Use "
                    "cov_type='robust'."
                )
            cautions += self._uncorrected_lags()
            if not regression.has_root:
                matrix, words = np.full((len(params),) * 2, np.nan), "none: there is no root"
                return Covariance(matrix, dependence.cov_type, words), [*cautions, NO_ROOT]
            cautions += _broken_assumptions(regression)
        covariance, others = super()._robust(coefficients, params, dependence)
        if isinstance(regression, Jackknifed):
            variances = pd.Series(np.diag(covariance.matrix), params.index)[regression.names]
            cautions += self._bias_left(regression, variances.to_numpy())
        return covariance, [*cautions, *others]

    def _short_entities(self) -> Iterator[str]:
        entities, is_short = self.design.panel.entities, self._is_short
        if is_short.any():
            yield Note(
                f"Dropped {is_short.sum():,} of {len(entities):,} entities ({entities.name} "
                f"{listing(entities[is_short])}) as too short: correction={self.correction!r} "
                f"needs {self._fewest_rows} rows."
            )

    def _uncorrected_lags(self) -> Iterator[str]:
        dynamics = read_dynamics(self.design)
        if hidden := hidden_lags(self.design, dynamics):
            yield (
                f"{' with '.join(hidden)} seems to be made from earlier values of "
                f"{dynamics.dependent.name}, but is taken as strictly exogenous, so its bias "
                "stays. Write lags and differences in the formula, with L. and D."
            )

    def _bias_left(self, regression: Jackknifed, variances: FloatArray) -> Iterator[BiasWarning]:
        """Warn if the bias of order 1/T^2 may matter.

        With persistence r, that bias is about 1 / (T (1 - r)) of the bias that was removed.
        """
        totals = regression.products.totals
        rows = regression.products.nobs / totals.entities
        dynamics = read_dynamics(self.design, regression.names)
        persistence = dynamics.weights(regression.slopes).sum() if dynamics.is_autoregression else 0
        share = 1 / max(rows * (1 - max(persistence, 0)) / self._entity_order, 1 / _MOST_LEFT)
        left = share * np.abs(regression.slopes - regression.uncorrected)
        if (is_large := left**2 > _TOLERATED_ERRORS**2 * variances).any():
            cure = "Use dfgmm, which is made for panels with few dates."
            if self.design.spec.absorbed:  # which GMM does not take
                cure = "Only more dates reduce that bias."
            yield BiasWarning(
                f"With {rows:.0f} rows an entity, the jackknife may leave a bias in "
                f"{listing(np.array(regression.names)[is_large])} that is large beside its "
                f"standard error, so the interval may cover too little. {cure}"
            )
