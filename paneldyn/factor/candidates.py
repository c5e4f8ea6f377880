"""A factor model's estimator for each number of factors, and its output in the data's units."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import cast

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.covariance import CovarianceChoice
from paneldyn.core.influence import Influence
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, listing, plural
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.factors import normalised
from paneldyn.factor.engine.gmm import NonlinearGMM
from paneldyn.factor.engine.observations import Moments, has_room_for
from paneldyn.factor.engine.specification_tests import (
    SEQUENTIAL,
    Selection,
    constant_factor_score_test,
    select,
    unavailable,
)
from paneldyn.factor.engine.updated import UpdatedCriterion, UpdatedGMM
from paneldyn.factor.instruments import Depth, takes_depth
from paneldyn.factor.sample import FactorSample
from paneldyn.factor.traits import TraitCoefficients
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.storage.record import saved

_KNOWN = {
    1: "EntityEffects (one known factor)",
    2: "EntityTrends (two known factors, a constant and a line)",
}


@saved
@dataclass(frozen=True, eq=False)
class FactorSettings:
    """The checked options of one fit.

    Attributes
    ----------
    weight : {"2sls", "identity", "normal"}
        The first step's weight, or the normal-theory weight that is updated continuously.
    is_published : bool
        Whether the user stated `steps` or `weight`, which gives the estimator as it was published,
        with Wald tests.
    inverts_test : bool
        Whether p-values and intervals come from the test that is robust to weak identification.
    """

    steps: Steps
    covariance: CovarianceChoice = CovarianceChoice()  # noqa: RUF009
    weight: str = "2sls"
    start: pd.Series | None = None
    is_published: bool = True
    inverts_test: bool = False
    progress: bool = True


def start_error(names: list[str]) -> ValueError:
    """Return the error for a `start` that does not fit the coefficients."""
    return ValueError(f"start= takes one number for each of {listing(names, 20)}.")


@dataclass(eq=False)
class Candidates:
    """One sample's estimators, each of which is built when its number of factors is asked for.

    Attributes
    ----------
    make_estimator : callable
        Takes the moments, the numbers of estimated and of known factors, and a starting value.
    in_levels : bool
        Whether the moments are in levels. If not, they are quasi-differences.
    units, to_formula : ndarray
        The engine works on standardised data. Its coefficients times `units` are in the data's
        units, and the matrix `to_formula` also undoes the sample's `mixing`.
    """

    design: Design
    settings: FactorSettings
    make_sample: Callable[[Design, FactorSettings], FactorSample]
    make_estimator: Callable[[Moments, int, int, FloatArray | None], Estimator]
    depth: Depth
    in_levels: bool

    def __post_init__(self) -> None:
        self.sample, start = self.make_sample(self.design, self.settings), self.settings.start
        self.data = self.sample.data
        mixing = self.sample.mixing.loc[self.sample.names, self.sample.names].to_numpy()
        self.units = self.data.units[0] / self.data.units[1:]
        self.to_formula = mixing * self.units
        self._shift = np.array([self.sample.shift[name] for name in self.sample.names])
        if start is not None and set(self.sample.names) - set(start.index):
            raise start_error(self.sample.names)
        self._built: dict[tuple, Estimator] = {}
        self._criteria: dict[int, UpdatedCriterion | str] = {}

    def get(
        self, n_factors: int, instruments_of: int | None = None, depth: Depth = None
    ) -> Estimator:
        """Return the estimator of `n_factors` factors.

        The default depth is the one for `instruments_of` factors, if that number is given. `depth`
        replaces the model's own option.
        """
        sample, start = self.sample, self.settings.start
        depth_for = n_factors if instruments_of is None else instruments_of
        depths = sample.depths(depth or self.depth, depth_for)
        valid = sample.valid(depths)
        valid[:, self._n_instrumented(n_factors) :] = False
        if (key := (n_factors, valid.tobytes())) not in self._built:
            moments = Moments(self.data, valid, self.settings.weight != "identity")
            scaled = None
            if start is not None:
                in_levels = start[sample.names].to_numpy() + self._shift
                scaled = np.linalg.solve(self.to_formula, in_levels)
            self._built[key] = self.make_estimator(moments, n_factors, sample.n_known, scaled)
        return self._built[key]

    def criterion(self, n_factors: int) -> UpdatedCriterion | str:
        """Return the continuously updated criterion, or the reason that there is none."""
        if n_factors not in self._criteria:
            published = cast(NonlinearGMM, self.identified(n_factors))
            try:
                self._criteria[n_factors] = UpdatedCriterion(published)
            except IdentificationError as error:
                self._criteria[n_factors] = str(error)
        return self._criteria[n_factors]

    def fitted(self, n_factors: int) -> Estimator:
        """Return the continuously updated estimator if it applies, and else the published one."""
        published = self.identified(n_factors)
        # With entity effects or trends, continuous updating is less precise than the 2SLS weight.
        if self.settings.weight != "normal" or published.n_known or published.fits_exactly:
            return published
        if isinstance(criterion := self.criterion(n_factors), str):
            return published
        # With no lag of y among the instruments FIVR is FIVU, and has FIVU's estimate.
        is_same = type(criterion.structure) is type(criterion.published.structure)
        return UpdatedGMM(criterion) if is_same and criterion.minima[0].converged else published

    def level_moments(self, n_factors: int) -> Moments:
        """Return FIVU's moments on the instruments for `n_factors`."""
        return Moments(self.data, self.sample.valid(self.sample.depths(self.depth, n_factors)))

    def constant_factor_test(self, n_factors: int) -> HypothesisTest:
        """Return the score test that one of `n_factors` factors is constant."""
        moments = self.level_moments(n_factors)
        if not has_room_for(moments, n_factors):
            return unavailable("the moments in levels are too many for this machine's memory")
        return constant_factor_score_test(moments, n_factors, self.sample.n_known)

    def factors_to_test(self, n_factors: int, was_chosen: bool) -> int:
        """Return the number of factors that the robust test allows for.

        It is `n_factors`, but 1 if a rule chose none in a dynamic model without entity effects.
        A lag coefficient near 1 mimics a persistent factor, so the J test often misses that factor.
        """
        if n_factors or self.sample.n_known or not (was_chosen and self.settings.inverts_test):
            return n_factors
        return int(self.get(0).moments.is_dynamic and self.most_factors(1) == 1)

    def standardised(self, form: FloatArray) -> FloatArray:
        """Rewrite a linear form in the sample's `names`, constant first, for the engine."""
        return np.r_[form[0] - form[1:] @ self._shift, form[1:] @ self.to_formula]

    def in_formula(self, coefficients: FloatArray) -> FloatArray:
        """Turn one or more rows of the engine's coefficients into those of the formula."""
        return coefficients @ self.to_formula.T - self._shift

    def _n_instrumented(self, n_factors: int) -> int:
        """Count the equations that give moments: quasi-differencing loses one for each factor."""
        return self.data.n_equations - (0 if self.in_levels else n_factors + self.sample.n_known)

    def _possible(self, most: int) -> range:
        return range(min(most + 1, self.data.n_equations - self.sample.n_known))

    def identified(self, n_factors: int) -> Estimator:
        """Return the estimator of `n_factors` factors, or raise if it is under-identified."""
        if n_factors in self._possible(n_factors) and self.get(n_factors).is_identified:
            return self.get(n_factors)
        equations, n_known = plural(self.data.n_equations, "equation"), self.sample.n_known
        if (most := self.most_factors(n_factors - 1)) < 0:
            if instead := self._with_fewer_known(n_factors):
                raise IdentificationError(
                    f"With {equations} and these instruments, the model is under-identified by "
                    f"{_KNOWN[n_known]} alone, even without factors to estimate. {instead}"
                )
            instruments = listing(item.column for item in self.sample.instruments) or "none"
            raise IdentificationError(
                f"The model is under-identified even without factors: the instruments "
                f"({instruments}) do not determine the coefficients of "
                f"{listing(self.sample.names, 10)}. {self._how_to_identify(n_factors)}"
            )
        fewer_effects = self._with_fewer_known(n_factors, at_least=n_factors)
        beside = f" beside {_KNOWN[n_known]}" if n_known else ""
        raise IdentificationError(
            f"factors={n_factors} is too many: with {equations} and these instruments, "
            f"at most {plural(most, 'factor')} {'is' if most == 1 else 'are'} possible{beside}. "
            f"{fewer_effects or f'Use factors={most}.'}"
        )

    def _how_to_identify(self, n_factors: int) -> str:
        """Advise all lags as instruments if they identify the model, and else more roles."""
        if self._is_identified(n_factors, "all"):
            return "Pass depth='all'."
        return (
            "Add instruments after the bar. Every regressor but the lags of "
            f"{self.design.dependents[0]} needs a role there: exog(x), pred(x) or endog(x)."
        )

    def _is_identified(self, n_factors: int, depth: Depth = None) -> bool:
        """Say whether `n_factors` factors can be estimated, at the model's depth or at `depth`."""
        if n_factors not in self._possible(n_factors):
            return False
        with suppress(IdentificationError):  # the moments may not fit in memory
            return self.get(n_factors, depth=depth).is_identified
        return False

    def how_to_get_fewer_moments(self, n_factors: int) -> str:
        """Advise the largest `depth` that gives few enough moments, and else fewer dates."""
        sample = self.sample
        if takes_depth(sample.instruments):
            equations = slice(self._n_instrumented(n_factors))
            for depth in range(self.data.n_equations, 0, -1):
                n_moments = sample.valid(sample.depths(depth, n_factors))[:, equations].sum()
                if 2 * n_moments <= self.data.n_clusters:
                    if self._is_identified(n_factors, depth):
                        return f"Pass depth={depth}."
                    break
        return "Drop some dates from the data."

    def has_default_intervals(self, estimator: Estimator) -> bool:
        """Say whether fit() without `steps` or `weight` would give the robust test's intervals."""
        if not estimator.has_robust_test:
            return False
        if not self.in_levels:  # quasi-differencing, whose panel is balanced
            return estimator.n_moments < self.data.n_clusters
        return not isinstance(self.criterion(estimator.n_factors), str)

    def most_factors(self, limit: int) -> int:
        """Return the most factors up to `limit` that are identified, or -1 if no number is."""
        possible = self._possible(limit)
        return len(list(takewhile(lambda n: self.get(n).is_identified, possible))) - 1

    def _with_fewer_known(self, n_factors: int, at_least: int = 0) -> str:
        """Advise simpler entity effects, if those allow `at_least` so many factors."""
        if not (n_known := self.sample.n_known):
            return ""
        design = self.design
        spec = replace(design.spec, entity_effects=n_known == 2, entity_trends=False)
        simpler = replace(self, design=replace(design, spec=spec))
        if (most := simpler.most_factors(n_factors)) < at_least:
            return ""
        change = "With EntityEffects in their place" if n_known == 2 else "Without them"
        return f"{change}, factors={most} is possible."

    def select(self, rule: str, max_factors: int | None, default_max: int) -> Selection:
        """Choose the number of factors by `rule`, up to the user's maximum or else the default."""
        possible = self._possible(max_factors or default_max)
        self.identified(0)

        def is_beyond_limit(n: int) -> bool:
            return n not in possible and self._is_identified(n) and self.get(n).is_testable

        if rule == SEQUENTIAL:
            identified = takewhile(lambda c: c.is_identified, map(self.get, possible))
            return select(rule, identified, is_beyond_limit)
        most = next((n for n in reversed(possible) if self._can_compare(n, max_factors)), 0)
        return select(rule, [self.get(n, most) for n in range(most + 1)], is_beyond_limit)

    def _can_compare(self, most: int, max_factors: int | None) -> bool:
        """Say whether 0 to `most` factors can all be tested on the instruments for `most`."""
        fewest = self.get(0, most)
        if not (fewest.is_testable and self.get(most).is_testable):
            return False
        # J cannot exceed N, so among many moments it would not even reject having no factors.
        is_avoidable = fewest.is_crowded and fewest.n_moments > self.get(0, 1).n_moments
        return max_factors is not None or not is_avoidable

    def coefficients(self, estimator: Estimator) -> pd.Series:
        """Return the estimates in the units of the data."""
        estimator.require_convergence(self.settings.steps)
        params = estimator.solution(self.settings.steps).params[: estimator.k]
        found = dict(zip(self.sample.names, self.in_formula(params), strict=True))
        found |= self.traits(estimator).params
        return pd.Series({n: found[n] for n in self.design.regressors if n in found})

    def traits(self, estimator: Estimator) -> TraitCoefficients:
        """Return the date-specific coefficients of the fixed traits."""
        return TraitCoefficients(self.sample.traits, estimator, self.settings.steps)

    def influence(self, estimator: Estimator) -> Influence:
        """Return the entities' influence on the estimates in `coefficients`."""
        own = estimator.influence(self.settings.steps)
        if not self.sample.traits:
            projection = np.eye(estimator.k) if own.projection is None else own.projection
            return Influence(own.scores, self.to_formula @ projection)
        traits, values = self.traits(estimator), self.data.by_entity(own)
        values = np.vstack([self.to_formula @ values, *traits.influence(values)])
        places = map(self.design.regressors.index, [*self.sample.names, *traits.params])
        return Influence.of(values[np.argsort(list(places))], self.data.clusters)

    def classical_covariance(self, estimator: Estimator) -> FloatArray:
        """Return the covariance of `coefficients` in the form that the papers give."""
        covariance = estimator.classical_covariance(self.settings.steps)
        return self.to_formula @ covariance @ self.to_formula.T

    def factors(self, estimator: Estimator) -> pd.DataFrame:
        """Return the normalised factors by date."""
        steps, calendar = self.settings.steps, self.design.panel.calendar
        gram = self.data.residual_gram(estimator.solution(steps).params[: estimator.k])
        values = normalised(
            estimator.factors(steps), gram, self.data.known_factors(estimator.n_known)
        )
        names = [f"factor{j + 1}" for j in range(estimator.n_factors)]
        return pd.DataFrame(values, calendar.label(self.sample.dates), names)

    def instruments(self, estimator: Estimator) -> pd.DataFrame:
        """Return the table of instruments."""
        return self.sample.instrument_table(
            estimator.moments,
            self.sample.depths(self.depth, estimator.n_factors),
            "level" if self.in_levels else "quasi-difference",
            self._n_instrumented(estimator.n_factors),
        )

    def minima(self, estimator: Estimator) -> pd.DataFrame:
        """Return the table of the first step's minima."""
        found = estimator.minima
        coefficients = np.array([self.to_formula @ m.params[: estimator.k] for m in found])
        columns = [
            *(coefficients - self._shift).T,
            [self.data.n_entities * m.value for m in found],
            [estimator.excess(m.value) for m in found],
            [m.starts for m in found],
            [m.converged for m in found],
            estimator.rivals(self.settings.steps),
        ]
        names = [*self.sample.names, "objective", "excess", "starts", "converged", "rival"]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
