"""Robertson and Sarafidis' factor IV estimators."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np

from paneldyn._options import one_of
from paneldyn._typing import FloatArray, Seed
from paneldyn.core.covariance import (
    choose_covariance,
)
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.gmm import NonlinearGMM
from paneldyn.factor.engine.moments import Moments
from paneldyn.factor.engine.selection import SEQUENTIAL
from paneldyn.factor.engine.structures import Restricted, Structure, Unrestricted
from paneldyn.factor.model import FactorModel, FactorSettings, require_memory
from paneldyn.factor.results import FactorResults
from paneldyn.factor.sample import FactorSample


class FactorIV(FactorModel):
    """IV in which an instrument's covariance with the residual is its own times the factors."""

    automatic_rule = SEQUENTIAL
    default_max_factors = 3
    in_levels = True
    structure: ClassVar[type[Structure]]

    def _estimator(self, moments: Moments, n_factors: int, start: FloatArray | None) -> Estimator:
        require_memory(moments, n_factors)
        fixed = self.design.spec.entity_effects
        # With no effects there is nothing to restrict, and the unrestricted form is linear.
        structure = self.structure if n_factors or fixed else Unrestricted
        return NonlinearGMM(structure, moments, n_factors, fixed, start)

    def fit(
        self,
        steps: Literal[1, 2] = 1,
        *,
        cov_type: str = "robust",
        clusters: Any = None,
        weight: Literal["2sls", "identity"] = "2sls",
        start: Any = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> FactorResults:
        """Estimate the model.

        Parameters
        ----------
        steps : {1, 2}
            A second step gains little in samples of a few hundred. J always comes from it.
        cov_type : {"robust", "clustered", "bootstrap", "unadjusted"}
            "robust" clusters by entity, with Windmeijer's correction after two steps.
            "unadjusted" is the papers' two-step form, without it. "bootstrap" resamples entities,
            and holds the number of factors fixed.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        weight : {"2sls", "identity"}
            The first step's weight. The identity is the paper's, and makes the estimates depend
            on the units of the variables.
        start : array_like or mapping, optional
            Search from these coefficients alone, for the nearest minimum, not from the grid.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.

        Returns
        -------
        FactorResults
        """
        choice = choose_covariance(self, cov_type, clusters, reps, seed, n_jobs)
        if one_of("steps", steps, (1, 2)) == 1 and cov_type == "unadjusted":
            raise ValueError("One step has no classical covariance here: use steps=2 or 'robust'.")
        one_of("weight", weight, ("2sls", "identity"))
        return self._fit(FactorSettings(steps, choice, weight, self._read_start(start)))


class FIVU(FactorIV):
    """The unrestricted factor IV estimator, for short panels with common shocks.

    It estimates the factors, and each instrument's covariances with the loadings, beside the
    coefficients. With a lag of the dependent variable `FIVR` is safer, and this is its check.

    Parameters
    ----------
    endog, exog, instruments, **options
        See `PanelModel` and `FactorModel`, or use ``fivu(formula, data, entity=, time=)``. With
        no bar every regressor is predetermined. ``factors="auto"`` takes the first number that
        the J test does not reject at level min(0.1, 10 / N), each with its own default depth.

    References
    ----------
    Robertson, D. and V. Sarafidis (2015). IV estimation of panels with factor residuals. Journal
    of Econometrics 185, 526-541.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> res = pdyn.fivu("y ~ L.y + x", data, factors="auto").fit()
    >>> res.n_factors, res.params.round(1).to_dict()
    (1, {'L.y': 0.5, 'x': 0.5})
    """

    title = "Factor IV, unrestricted (FIVU)"
    structure = Unrestricted


class FIVR(FactorIV):
    """The restricted factor IV estimator, for short dynamic panels with common shocks.

    If the loadings are uncorrelated with the errors, the model itself ties the factors to the
    variables' covariances with the loadings. Imposing that makes the estimates more precise than
    those of `FIVU`, and much less prone to spurious minima.

    Parameters
    ----------
    endog, exog, instruments, **options
        As in `FIVU`, or use ``fivr(formula, data, entity=, time=)``.

    References
    ----------
    Robertson, D. and V. Sarafidis (2015). IV estimation of panels with factor residuals. Journal
    of Econometrics 185, 526-541.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.DynamicFactors(N=400).draw(seed=1)
    >>> res = pdyn.fivr("y ~ L.y + x", data).fit()
    >>> res.n_instruments, res.hansen.df
    (56, 34)
    """

    title = "Factor IV, restricted (FIVR)"
    structure = Restricted

    def _own_warnings(self, sample: FactorSample, estimator: Estimator) -> Iterator[str]:
        binds = np.isin(sample.data.links[:, 0], estimator.moments.cell).any()
        if not binds and estimator.n_factors + estimator.fixed:
            name = self.endog_names
            yield (
                f"FIVR restricts nothing here and equals FIVU, because no lag of {name} is an "
                f"instrument. If the errors are serially uncorrelated, add endog({name})."
            )


fivu = FIVU.from_formula
fivr = FIVR.from_formula
