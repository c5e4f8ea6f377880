"""Tests of a factor model: the number of factors, a constant factor, and gaps at random."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence
from paneldyn.errors import IdentificationError
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.gmm import NonlinearGMM
from paneldyn.factor.engine.observations import Moments, Observations
from paneldyn.factor.engine.structures import Unrestricted
from paneldyn.inference.hypothesis import HypothesisTest

CRITERIA = ("aic", "bic1", "bic2", "j1", "j2")
SEQUENTIAL = "sequential"
NAME, NULL = "Constant factor", "the factors span a constant, as with a fixed effect"
_FEW = 300  # entities; a 5% test rejected 19% of true nulls with 100 entities, and 5% with 500
_GAPS_NAME = "Random gaps"
_GAPS_NULL = "an entity's residuals are unrelated to the dates that it has"


class Selection(NamedTuple):
    """The number that a rule chose, the rule in words, and the table behind it."""

    n_factors: int
    description: str
    table: pd.DataFrame
    warnings: tuple[str, ...] = ()


def select(
    rule: str, candidates: Iterable[Estimator], is_beyond_limit: Callable[[int], bool]
) -> Selection:
    """Apply a rule to identified models with 0, 1, 2, ... factors.

    The papers' criteria compare all candidates, which must share their instruments. The
    sequential rule needs no common instruments, and stops at the first that it does not reject.
    `is_beyond_limit` says whether only `max_factors` keeps a number of factors from being tested.
    """
    tested: list[Estimator] = []
    untested = None
    for candidate in candidates:
        if not candidate.hansen.available:
            untested = candidate
            break
        tested.append(candidate)
        if rule == SEQUENTIAL and candidate.hansen.pvalue > _levels(candidate)[rule]:
            break
    if not tested:
        reason = untested.hansen.reason if untested else "the model is not identified"
        raise IdentificationError(
            f"The number of factors cannot be chosen, so give it as in factors=1. Even with none "
            f"there is no J test: {reason[0].lower()}{reason[1:].rstrip('.')}."
        )
    table, levels = _table(tested, with_criteria=rule != SEQUENTIAL), _levels(tested[0])
    choices = {
        name: _choice(name, table, levels, (untested or tested[-1]).n_factors)
        for name in ((SEQUENTIAL,) if rule == SEQUENTIAL else CRITERIA)
    }
    chosen, table.attrs["choices"] = choices[rule], choices
    if rule in levels:
        name = "" if rule == SEQUENTIAL else f"{rule.upper()}, "
        description = f"{name}the first that J does not reject at level {levels[rule]:.3g}"
        all_rejected = not (table["pvalue"] > levels[rule]).any()
    else:
        description = f"the least {rule.upper()}"
        all_rejected = bool((table["pvalue"] <= min(0.01, levels["j2"])).all())
    table["chosen"] = table.index == chosen
    warnings = []
    if all_rejected:
        outcome = "cannot be tested" if chosen == len(tested) else "is rejected too"
        cure = "An instrument may be invalid: check the role of each variable."
        if is_beyond_limit(len(tested)):
            cure = f"There may be more factors: pass max_factors={len(tested)}."
        warnings.append(
            f"The J test rejects every number of factors up to {len(tested) - 1}, so the "
            f"{chosen} that is used {outcome}. {cure}"
        )
    elif rule not in levels and untested is None and len(tested) == 1:
        raise IdentificationError(
            "The number of factors cannot be chosen, because no model with a factor can be tested "
            "on these dates and instruments. Give it, as in factors=0 or factors=1."
        )
    if rule != SEQUENTIAL and tested[0].is_crowded:
        warnings.append(
            f"{rule.upper()} compares models with {tested[0].n_moments:,} moments. For this "
            "sample those are many, so it may well choose the wrong number of factors. Give "
            "the number with factors=."
        )
    if failed := [c.n_factors for c in tested if c.n_factors < chosen and not c.has_converged]:
        warnings.append(
            f"The search did not converge with {failed[0]} factor(s), so its J may be too large."
        )
    return Selection(chosen, description, table, tuple(warnings))


def _choice(rule: str, table: pd.DataFrame, levels: dict[str, float], largest: int) -> int:
    if rule not in levels:
        return int(table.index[int(table[rule].argmin())])
    passed = table.index[table["pvalue"] > levels[rule]]
    return int(passed[0]) if len(passed) else largest


def _sizes(candidate: Estimator) -> tuple[int, int]:
    return candidate.data.n_clusters, max(candidate.data.n_equations, 2)


def _levels(candidate: Estimator) -> dict[str, float]:
    n, t = _sizes(candidate)
    return {SEQUENTIAL: min(0.1, 10 / n), "j1": min(2 * t / n, 1.0), "j2": min(10 / n, 1.0)}


def _table(tested: list[Estimator], with_criteria: bool) -> pd.DataFrame:
    n, t = _sizes(tested[0])
    stat, df = np.array([c.hansen.stat for c in tested]), np.array([c.df for c in tested])
    columns = {
        "moments": [c.n_moments for c in tested],
        "J": stat,
        "df": df,
        "pvalue": [c.hansen.pvalue for c in tested],
    }
    if with_criteria:
        penalties = {
            "aic": 2.0,
            "bic1": 0.75 * np.log(n) / np.log(t),
            "bic2": 0.75 * np.log(n) / np.log(5),
        }
        columns |= {name: stat - penalty * df for name, penalty in penalties.items()}
    return pd.DataFrame(columns, pd.RangeIndex(len(tested), name="factors"))


def constant_factor_test(estimator: Estimator, steps: Steps) -> HypothesisTest:
    """Test H'1 = 0, where H is orthogonal to the factors F (Ahn, Lee and Schmidt).

    Under the null F a = 1 for some a. The estimate of H'1 is then -H' dF a to first order, where
    dF is the error in the factors. Any rotation of F or of H gives the same statistic.
    """
    if reason := _why_no_test(estimator.n_factors, estimator.n_known):
        return unavailable(reason)
    if estimator.fits_exactly:
        return unavailable("the model fits exactly")
    factors = estimator.factors(steps)
    dates = ~np.isnan(factors).any(axis=1)
    if (df := int(dates.sum()) - estimator.n_factors) <= 0:
        return unavailable("the instruments determine the factors at too few dates")
    differences = np.zeros((df, len(factors)))
    differences[:, dates] = np.linalg.svd(factors[dates])[0][:, -df:].T
    weights = np.linalg.pinv(factors[dates]).sum(axis=1)
    root = inverse_root(estimator.factor_influence(steps, differences, weights).covariance)
    if len(root) < df or estimator.data.n_clusters <= df:
        return unavailable(f"the covariance of its {df} restrictions is singular")
    note = "In a dynamic model it rejects too often." if estimator.moments.is_dynamic else ""
    if estimator.data.n_clusters < _FEW:
        note = "In so small a sample it rejects too often."
    stat = np.sum((root @ differences.sum(axis=1)) ** 2)
    return HypothesisTest.chi2(NAME, NULL, stat, df, note=note)


def constant_factor_score_test(moments: Moments, n_factors: int, n_known: int) -> HypothesisTest:
    """Fit FIVU with a fixed effect in place of one factor, and test that its dates need no scale.

    Freeing that factor at date t adds the fixed effect's covariances g_j to that date's moments.
    With h_i an entity's scores in those directions, net of the fitted parameters, the statistic is
    (sum h)'(sum h h')^-1 (sum h). The moments must be in levels.
    """
    if reason := _why_no_test(n_factors, n_known):
        return unavailable(reason)
    null = NonlinearGMM(Unrestricted, moments, n_factors - 1, 1)
    df = NonlinearGMM(Unrestricted, moments, n_factors, 0).rank - null.rank
    if df <= 0 or not null.is_identified:
        return unavailable("the instruments determine the factors at too few dates")
    structure, params = cast(Unrestricted, null.structure), null.minima[0].params
    directions = np.eye(moments.data.n_equations)[moments.equation]
    directions *= structure.with_first_known(params)[:, None]
    scores = moments.data.by_entity(null.score_influence(directions, df))
    root = inverse_root(Influence.of(scores, moments.data.clusters).covariance)
    if len(root) < df or moments.data.n_clusters <= df:
        return unavailable(f"the covariance of its {df} restrictions is singular")
    return HypothesisTest.chi2(NAME, NULL, np.sum((root @ scores.sum(axis=1)) ** 2), df)


def _why_no_test(n_factors: int, n_known: int) -> str:
    if n_known:
        return "the model already has entity effects. Fit it without them"
    return "" if n_factors else "the model has no factors"


def unavailable(reason: str) -> HypothesisTest:
    """Return the test for a constant factor, with the reason that it has no statistic."""
    return HypothesisTest.unavailable(NAME, NULL, reason)


def random_gaps_test(data: Observations, coefficients: FloatArray) -> HypothesisTest:
    """Test that an entity's residuals are unrelated to the dates at which it is observed.

    Each moment is averaged over the entities that have it, so all must share the second moments
    of their loadings. This is the score test that an entity's number of dates and its mean date
    do not predict its residual u, its square, or its product with a regressor.
    """
    used = data.used
    counts = used.sum(axis=0)
    spell = np.stack([counts, data.dates @ used / counts])
    residuals = data.residuals(coefficients, slice(None))
    spell_by_date = np.stack([_less_date_means(part, used) for part in spell])
    partners = [np.ones_like(residuals), residuals, *data.equations[:, 1:].swapaxes(0, 1)]
    scores = np.vstack(
        [(spell_by_date * _less_date_means(residuals * x, used)).sum(axis=1) for x in partners]
    )
    root = inverse_root(Influence.of(scores, data.clusters).covariance)
    if not len(root):
        return HypothesisTest.unavailable(
            _GAPS_NAME, _GAPS_NULL, "the entities of each date have like spells"
        )
    return HypothesisTest.chi2(
        _GAPS_NAME, _GAPS_NULL, np.sum((root @ scores.sum(axis=1)) ** 2), len(root)
    )


def _less_date_means(values: FloatArray, used: BoolArray) -> FloatArray:
    means = np.sum(values * used, axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
    return (values - means) * used
