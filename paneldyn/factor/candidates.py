"""The estimators of one sample for each number of factors, and their labelled output."""

from __future__ import annotations

from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from paneldyn.errors import IdentificationError, listing
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.moments import Moments
from paneldyn.factor.engine.normalisation import normalised
from paneldyn.factor.engine.selection import SEQUENTIAL, Selection, select

if TYPE_CHECKING:
    from paneldyn.factor.model import FactorModel, FactorSettings


class Candidates:
    """One sample's estimators, each of which is built when its number of factors is asked for.

    Attributes
    ----------
    units : ndarray
        What turns the engine's coefficients, on standardised data, into those of the formula.
    """

    def __init__(self, model: FactorModel, settings: FactorSettings) -> None:
        self.model, self.settings, self.sample = model, settings, model._sample(settings)
        self.data = self.sample.data
        self.units = self.data.units[0] / self.data.units[1:]
        self._shift = np.array([self.sample.shift[name] for name in self.sample.names])
        self._built: dict[tuple, Estimator] = {}

    def get(self, n_factors: int, instruments_of: int | None = None) -> Estimator:
        """Return an estimator, with its own default instruments or those of another number."""
        model, sample, start = self.model, self.sample, self.settings.start
        depths = sample.depths(model.depth, n_factors if instruments_of is None else instruments_of)
        valid = sample.valid(depths)
        valid[:, model._n_instrumented(self.data.n_equations, n_factors) :] = False
        if (key := (n_factors, valid.tobytes())) not in self._built:
            moments = Moments(self.data, valid, self.settings.weight == "2sls")
            scaled = None
            if start is not None:
                scaled = (start[sample.names].to_numpy() + self._shift) / self.units
            self._built[key] = model._estimator(moments, n_factors, scaled)
        return self._built[key]

    def _possible(self, most: int) -> range:
        fixed = self.model.design.spec.entity_effects
        return range(min(most + 1, self.data.n_equations - fixed))

    def identified(self, n_factors: int) -> Estimator:
        """Return an estimator, or explain how many factors are possible."""
        if n_factors in self._possible(n_factors) and self.get(n_factors).is_identified:
            return self.get(n_factors)
        fewer = takewhile(lambda n: self.get(n).is_identified, self._possible(n_factors - 1))
        if not (count := len(list(fewer))):
            raise IdentificationError(
                f"The model is under-identified even without factors: the instruments "
                f"({listing(i.column for i in self.model.terms) or 'none'}) do not determine the "
                f"coefficients of {listing(self.sample.names, 10)}. With a bar, every regressor "
                "but the lags of the dependent variable needs a role: exog(x), pred(x) or "
                "endog(x). If each has one, use a larger depth= or more dates."
            )
        raise IdentificationError(
            f"factors={n_factors} is too many: with {self.data.n_equations} equations and these "
            f"instruments, at most {count - 1} {'factor is' if count == 2 else 'factors are'} "
            "possible. Use fewer, or more dates or instruments (depth=)."
        )

    def select(self) -> Selection:
        """Choose the number of factors by the model's rule."""
        model = self.model
        rule = model.automatic_rule if model.factors == "auto" else str(model.factors)
        possible = self._possible(model.max_factors or model.default_max_factors)
        self.identified(0)
        if rule == SEQUENTIAL:
            return select(rule, takewhile(lambda c: c.is_identified, map(self.get, possible)))
        most = next((n for n in reversed(possible) if self._can_compare(n)), 0)
        return select(rule, [self.get(n, most) for n in range(most + 1)])

    def _can_compare(self, most: int) -> bool:
        """Say whether up to `most` factors can be tested with the instruments that it needs."""
        fewest = self.get(0, most)
        if not (fewest.is_testable and self.get(most).is_testable):
            return False
        # J cannot exceed N, so among many moments it would not even reject having no factors.
        is_avoidable = fewest.is_crowded and fewest.n_moments > self.get(0, 1).n_moments
        return self.model.max_factors is not None or not is_avoidable

    def coefficients(self, estimator: Estimator) -> pd.Series:
        """Return the estimates in the units of the data."""
        params = estimator.solution(self.settings.steps).params
        return pd.Series(params[: estimator.k] * self.units - self._shift, self.sample.names)

    def factors(self, estimator: Estimator) -> pd.DataFrame:
        """Return the normalised factors by date."""
        steps, calendar = self.settings.steps, self.model.design.panel.calendar
        gram = self.data.residual_gram(estimator.solution(steps).params[: estimator.k])
        values = normalised(estimator.factors(steps), gram, estimator.fixed)
        names = [f"factor{j + 1}" for j in range(estimator.n_factors)]
        return pd.DataFrame(values, calendar.label(self.sample.dates), names)

    def instruments(self, estimator: Estimator) -> pd.DataFrame:
        """Return the table of instruments."""
        model, n = self.model, estimator.n_factors
        return self.sample.instrument_table(
            estimator.moments,
            self.sample.depths(model.depth, n),
            "level" if model.in_levels else "quasi-difference",
            model._n_instrumented(self.data.n_equations, n),
        )

    def minima(self, estimator: Estimator) -> pd.DataFrame:
        """Return the table of the first step's minima."""
        found = estimator.minima
        coefficients = np.array([m.params[: estimator.k] * self.units - self._shift for m in found])
        columns = [
            *coefficients.T,
            [self.data.n_entities * m.value for m in found],
            [estimator.excess(m.value) for m in found],
            [m.starts for m in found],
            [m.converged for m in found],
            estimator.rivals(self.settings.steps),
        ]
        names = [*self.sample.names, "objective", "excess", "starts", "converged", "rival"]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
