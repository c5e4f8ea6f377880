"""Hausman's test that two estimators have the same limit.

The two fits must have the same data, and their coefficients are matched by what they mean.
A name is not enough: x has the coefficient b0 beside L.x, and b0 + b1 beside D.x. The relations
between columns are read from their values, so they are found in columns made by hand too.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from scipy import linalg

from paneldyn._linalg import COLLINEAR, inverse_root
from paneldyn._options import flag
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.influence import Influence
from paneldyn.core.panel_results import PanelResults
from paneldyn.core.results import Results
from paneldyn.diagnostics.comparable import ROUNDING, Spellings, require_same_values
from paneldyn.dynamics.levels import level_column
from paneldyn.errors import FormulaError, NotApplicableError, PanelDataError, listing
from paneldyn.formula.names import find_name
from paneldyn.gmm.engine.limits import CURES
from paneldyn.gmm.engine.scheme import Instrument
from paneldyn.gmm.results import GMMResults
from paneldyn.heterogeneous.cointegrating_results import COMMON_SHOCKS
from paneldyn.heterogeneous.mean_group_results import MeanGroupResults
from paneldyn.heterogeneous.pooled_mean_group import PooledMeanGroupResults
from paneldyn.heterogeneous.results import LongPanelResults
from paneldyn.inference.delta import Linearised, linearise
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.leverage import is_effect

# Entities by estimates, and each entity's cluster if there are any.
_EntityInfluence: TypeAlias = "tuple[pd.DataFrame, pd.Series | None]"

_NAME = "Hausman"
_CLUSTERS_PER_CONTRAST = 10  # with fewer, a test at 5% rejects a true null about twice as often
_SHARED_SHOCKS = (
    "The test assumes independent entities, but one fit found common shocks, so the test may "
    "reject too often."
)


def hausman(
    a: Results, b: Results, names: str | Sequence[str] | None = None, *, long_run: bool = False
) -> HypothesisTest:
    """Test whether two fits to the same sample estimate the same coefficients.

    With d the difference of the estimates, the statistic is d' V^-1 d. V adds up the squared
    differences between each entity's (or cluster's) influence on the two. So neither fit need be
    efficient, their order does not matter, and the statistic is never negative. For linear GMM the
    influence is that of the doubly corrected covariance, without which the test rejects far too
    often.

    If one fit is a pooled mean group, the long-run effects are compared instead, and with
    ``correction=None`` V is the other fit's covariance less the pooled mean group's, as in Pesaran,
    Shin and Smith. A corrected pooled mean group gets an F test, with V from the entities'
    influence.

    Parameters
    ----------
    a, b : results
        Two fits of the same dependent variable on the same rows and data. One model may be
        spelled in two ways, as ``y ~ L.y + x + L.x`` and ``D.y ~ L.y + x + D.x``.
    names : str or list of str, optional
        What to compare; by default all common coefficients but the intercept and time effects.
        The default passes over those that have no standard error in either fit.
        A coefficient that has one name but two meanings in the fits is refused.
    long_run : bool
        Compare the long-run effects alone, as between a mean group and dynamic fixed effects.
        `names` are then those of `long_run()`, and one fit may lose more rows to its lags.

    Returns
    -------
    HypothesisTest
        Chi-squared, with a degree of freedom for each coefficient. If one efficient GMM fit only
        adds instruments to the other, the degrees of freedom are at most the number of added
        instruments.

    References
    ----------
    Hausman, J. (1978). Specification tests in econometrics. Econometrica 46, 1251-1271.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> formula = "n ~ L.n + w + k | gmm(n, 2, 4) + gmm(w + k, 1, 3)"
    >>> system = pdyn.system_gmm(formula, firms, collapse=True).fit()
    >>> difference = pdyn.difference_gmm(formula, firms, collapse=True).fit()
    >>> pdyn.hausman(system, difference).df
    3
    """
    for fit in (a, b):
        if not isinstance(fit, Results):
            raise TypeError(f"hausman takes two of paneldyn's results, not a {type(fit).__name__}.")
    if not (flag("long_run", long_run) and _differ_only_by_lags(a, b)):
        _require_same_sample(a, b)
    require_same_values(a.model.design, b.model.design)
    if isinstance(b, PooledMeanGroupResults) and not isinstance(a, PooledMeanGroupResults):
        a, b = b, a
    if long_run or isinstance(a, PooledMeanGroupResults):
        test = _on_long_runs(a, b, names)
    else:
        test = _on_coefficients(a, b, names)
    if COMMON_SHOCKS in (a.cov_type, b.cov_type) and not np.isnan(test.stat):
        return replace(test, note=f"{test.note} {_SHARED_SHOCKS}".strip())
    return test


def _differ_only_by_lags(a: Results, b: Results) -> bool:
    """Say whether both fits were given the same rows, before any were lost to lags."""
    given = []
    for design in (a.model.design_with_data(), b.model.design_with_data()):
        rows = design.observed if design.subset is None else design.observed & design.subset
        given.append(design.panel.series(np.where(rows, 1.0, np.nan), "row").index)
    return not len(given[0].symmetric_difference(given[1]))


def _require_same_sample(a: Results, b: Results) -> None:
    """Raise unless both fits have the same complete rows, or use the same rows."""
    designs = [fit.model.design_with_data() for fit in (a, b)]
    rows = [d.panel.series(np.where(d.complete, 1.0, np.nan), "row").index for d in designs]
    if not len(rows[0].symmetric_difference(rows[1])):
        return
    with suppress(PanelDataError):  # results of an earlier release have no mask
        if a.sample.mask.equals(b.sample.mask):
            return
    raise PanelDataError(
        f"The two fits are on different samples: they have {len(rows[0]):,} and {len(rows[1]):,} "
        f"complete rows, of which {len(rows[0].intersection(rows[1])):,} are in both. Fit both on "
        "the same data and, if one loses more rows, give the other subset=res.sample.mask."
    )


def _compared(first: pd.Index, second: pd.Index, names: str | Sequence[str] | None) -> list[str]:
    common = [name for name in first if name in second]
    if names is None:
        chosen = [name for name in common if not is_effect(name)]
    else:
        chosen = []
        for name in [names] if isinstance(names, str) else names:
            if (found := find_name(name, common)) is None:
                raise FormulaError(f"{name!r} is not in both fits. They share {listing(common)}.")
            chosen.append(found)
    if not chosen:
        raise FormulaError(
            f"There is nothing to compare: one fit has {listing(first)}, and the other "
            f"{listing(second)}. Give both fits a common regressor."
        )
    return list(dict.fromkeys(chosen))


def _slopes(fit: Results) -> list[str]:
    """List the regressors that a fit has estimated."""
    return [name for name in fit.model.design.regressors if name in fit._vector.index]


def _without_errors(fit: Results) -> pd.Index:
    """List the coefficients that have no standard error."""
    return fit._vector.index[np.isnan(np.diag(fit.cov))]


def _on_coefficients(a: Results, b: Results, names: str | Sequence[str] | None) -> HypothesisTest:
    spellings = Spellings(a.model.design, _slopes(a), b.model.design, _slopes(b))
    (first, first_clusters), (second, second_clusters) = _influence(a), _influence(b)
    estimates = b._vector.rename(spellings.aliases)
    lacking = {*_without_errors(a), *(spellings.aliases.get(n, n) for n in _without_errors(b))}
    translation = spellings.translation() if names is None else None
    if translation is not None:
        matrix, shift = translation
        slopes = matrix.columns
        takes_part = matrix.abs() > ROUNDING * matrix.abs().max()
        lacking |= {*matrix.index[takes_part[[n for n in slopes if n in lacking]].any(axis=1)]}
        estimates = pd.concat([matrix @ estimates[slopes] - shift, estimates.drop(slopes)])

    def respelled(changes: pd.DataFrame) -> pd.DataFrame:
        """Express changes in the second fit's coefficients, one in each row, in the first's."""
        changes = changes.rename(columns=spellings.aliases)
        if translation is None:
            return changes
        changes = changes.fillna(0.0)
        return pd.concat([changes[slopes] @ matrix.T, changes.drop(columns=slopes)], axis=1)

    chosen = _compared(a._vector.index, estimates.index, names)
    if translation is None:
        spellings.require_same_meaning(chosen)
    if names is None:
        chosen = [name for name in chosen if name not in lacking] or chosen
    null = f"both fits estimate the same coefficients of {listing(chosen, 6)}"
    if untestable := [name for name in chosen if name in lacking]:
        reason = f"one fit has no standard error for {listing(untestable)}"
        return HypothesisTest.unavailable(_NAME, null, reason)
    contrast = (a._vector[chosen] - estimates[chosen]).to_numpy()
    influences = (first[chosen], first_clusters), (respelled(second)[chosen], second_clusters)
    biases = np.vstack([_biases(a)[chosen], respelled(_biases(b))[chosen]])
    return _from_influences(a, b, null, contrast, influences, biases, translation is not None)


def _from_influences(
    a: Results,
    b: Results,
    null: str,
    contrast: FloatArray,
    influences: tuple[_EntityInfluence, _EntityInfluence],
    biases: FloatArray,
    is_respelled: bool,
) -> HypothesisTest:
    """Test a `contrast`, whose covariance comes from each entity's influence on the two fits.

    That covariance also includes b b' for each row b of the `biases`, as the fits' own covariances
    do.
    """
    (first, first_clusters), (second, second_clusters) = influences
    gaps = first.sub(second, fill_value=0.0)
    gaps = gaps[(first.abs().add(second.abs(), fill_value=0.0) > 0).any(axis=1)]
    clusters = _common_clusters(gaps.index, first_clusters, second_clusters)
    count = len(gaps) if clusters is None else len(np.unique(clusters))
    if count <= len(contrast) + 1:
        reason = f"{count} entities or clusters are too few to compare {len(contrast)} coefficients"
        return HypothesisTest.unavailable(_NAME, null, reason)

    # Find the directions in which the fits differ, with variances relative to the fits' own.
    root = inverse_root((first.T @ first + second.T @ second).to_numpy())
    covariance = Influence.of(root @ gaps.to_numpy().T, clusters).covariance
    variances, axes = linalg.eigh(covariance + root @ biases.T @ biases @ root.T)
    extra = _extra_instruments(a, b, is_respelled)
    df = min(int(np.count_nonzero(variances > COLLINEAR)), extra or len(contrast))
    if not df:
        return HypothesisTest.unavailable(_NAME, null, "the two estimators are the same here")
    distances = axes.T @ root @ contrast
    stat = np.sum(distances[-df:] ** 2 / variances[-df:])
    return HypothesisTest.chi2(_NAME, null, stat, df, note=_caution(a, b, count, df))


def _caution(a: Results, b: Results, count: int, df: int) -> str:
    """Say why the chi-squared distribution may not hold, if there is a reason."""
    for fit in (a, b):
        if isinstance(fit, GMMResults) and fit.hansen.df and fit.n_instruments >= count:
            return (
                f"The test is unreliable: one fit has {fit.n_instruments:,} instruments for "
                f"{count:,} entities or clusters. {CURES}"
            )
    if count < _CLUSTERS_PER_CONTRAST * (df + 1):
        return f"With only {count} entities or clusters the test rejects too often."
    return ""


def _biases(fit: Results) -> pd.DataFrame:
    """Return the biases, one in each row, for which a fit's covariance was widened."""
    found = fit._biases if isinstance(fit, LongPanelResults) else None
    return pd.DataFrame(columns=fit._vector.index, dtype=float) if found is None else found


def _influence(fit: Results) -> _EntityInfluence:
    """Return each entity's influence on the coefficients, and its cluster if there are any."""
    if not hasattr(fit, "_influence_by_entity"):
        raise NotApplicableError(
            f"hausman needs each entity's influence on the estimates, which {fit.model.title} "
            "does not give."
        )
    influence, clusters = fit._influence_by_entity()
    return influence, None if clusters is None else pd.Series(clusters, influence.index)


def _common_clusters(entities: pd.Index, *given: pd.Series | None) -> IntArray | None:
    """Return each entity's cluster, from whichever fit has clusters; raise if the fits disagree."""
    codes = [pd.factorize(c.reindex(entities))[0] for c in given if c is not None]
    if len(codes) == 2 and not np.array_equal(codes[0], codes[1]):
        raise PanelDataError("The two fits have different clusters. Give both the same clusters=.")
    return codes[0] if codes else None


def _extra_instruments(a: Results, b: Results, is_respelled: bool) -> int:
    """Count the instruments that one efficient GMM fit adds to the other's; else return 0.

    That count bounds the asymptotic rank of the covariance of the fits' difference.
    """
    if not (isinstance(a, GMMResults) and isinstance(b, GMMResults)):
        return 0
    if 1 in (a.settings.steps, b.settings.steps):
        return 0
    fewer, more = sorted((a, b), key=lambda fit: fit.hansen.df or 0)
    own, others = (fit.model._scheme(fit.settings.h) for fit in (fewer, more))
    has_same_columns = is_respelled or all(find_name(n, others.columns) for n in own.columns)
    is_same_model = own.transform == others.transform and has_same_columns
    is_nested = all(any(_holds(x, item) for x in others.instruments) for item in own.instruments)
    return (more.hansen.df or 0) - (fewer.hansen.df or 0) if is_same_model and is_nested else 0


def _holds(wide: Instrument, narrow: Instrument) -> bool:
    """Say whether one instrument's columns include another's."""
    same = ("form", "equations", "by_date")
    return (
        find_name(narrow.column, [wide.column]) is not None
        and all(getattr(wide, name) == getattr(narrow, name) for name in same)
        and wide.first <= narrow.first
        and (wide.last is None or (narrow.last is not None and narrow.last <= wide.last))
    )


def _on_long_runs(a: Results, b: Results, names: str | Sequence[str] | None) -> HypothesisTest:
    """Compare the long-run effects. If either fit is a pooled mean group, `a` is."""
    if not (isinstance(a, PanelResults) and isinstance(b, PanelResults)):
        title = (b if isinstance(a, PanelResults) else a).model.title
        raise NotApplicableError(f"{title} has no long-run effects to compare.")
    (first, first_covariance), (second, second_covariance) = _long_runs(a), _long_runs(b)
    series = [fit._dynamics.dependent.name for fit in (a, b)]
    if series[0] != series[1]:
        raise FormulaError(
            f"The fits explain different variables ({' and '.join(series)}). Give both fits the "
            "same dependent variable."
        )
    own, theirs = _level_columns(a), _level_columns(b)
    designs = a.model.design, b.model.design
    spellings = Spellings(designs[0], [*own.values()], designs[1], [*theirs.values()], False)
    labels = {name: label for label, name in own.items()}
    aliases = {x: find_name(x, first.index) or x for x in second.index}
    aliases |= {
        x: labels[spellings.aliases[n]] for x, n in theirs.items() if n in spellings.aliases
    }
    second = second.rename(aliases)
    chosen = _compared(first.index, second.index, names)
    spellings.require_same_meaning([own[label] for label in chosen if label in own])
    difference = second_covariance.rename(index=aliases, columns=aliases) - first_covariance
    if names is None:
        chosen = [label for label in chosen if pd.notna(difference.at[label, label])] or chosen
    claim = "all entities have" if isinstance(a, PooledMeanGroupResults) else "both fits estimate"
    null = f"{claim} the same long-run effects of {listing(chosen, 6)}"
    excess = difference.loc[chosen, chosen].to_numpy()
    if lacking := np.array(chosen)[np.isnan(np.diag(excess))].tolist():
        reason = f"one fit has no long run of {listing(lacking)}, or no standard error for it"
        return HypothesisTest.unavailable(_NAME, null, reason)
    contrast = (second - first)[chosen].to_numpy()
    if isinstance(a, PooledMeanGroupResults) and a.model.correction is None:
        return _against_efficient(null, contrast, excess)
    influences = _long_run_influence(a, chosen, {}), _long_run_influence(b, chosen, aliases)
    biases = np.vstack([_long_run_biases(a, chosen, {}), _long_run_biases(b, chosen, aliases)])
    if isinstance(a, PooledMeanGroupResults):
        return _against_corrected(null, contrast, influences, biases)
    is_respelled = Spellings(designs[0], _slopes(a), designs[1], _slopes(b)).translation()
    return _from_influences(a, b, null, contrast, influences, biases, is_respelled is not None)


def _against_efficient(null: str, contrast: FloatArray, excess: FloatArray) -> HypothesisTest:
    """Test the contrast with the covariance `excess`, V(other fit) - V(pooled mean group)."""
    root = inverse_root(excess)
    if len(root) < len(contrast):
        reason = (
            "the test assumes that the pooled mean group has the smaller standard errors, but the "
            "difference of the covariances is not positive definite"
        )
        return HypothesisTest.unavailable(_NAME, null, reason)
    distances = root @ contrast
    return HypothesisTest.chi2(_NAME, null, float(np.sum(distances**2)), len(contrast))


def _against_corrected(
    null: str,
    contrast: FloatArray,
    influences: tuple[_EntityInfluence, _EntityInfluence],
    biases: FloatArray,
) -> HypothesisTest:
    """Test the contrast with the entities' influence, since a jackknife is not efficient."""
    (own, own_clusters), (theirs, their_clusters) = influences
    gaps = theirs.sub(own, fill_value=0.0)
    gaps = gaps[(gaps != 0).any(axis=1)]
    clusters = _common_clusters(gaps.index, own_clusters, their_clusters)
    count, q = len(gaps) if clusters is None else len(np.unique(clusters)), len(contrast)
    if count <= q + 1:
        reason = f"{count} entities or clusters are too few to compare {q} long-run effects"
        return HypothesisTest.unavailable(_NAME, null, reason)
    root = inverse_root(Influence.of(gaps.to_numpy().T, clusters).covariance + biases.T @ biases)
    # Hotelling's F, where the covariance lacks its factor G / (G - 1).
    stat = float(np.sum((root @ contrast) ** 2)) * (count - q) / (q * count)
    return HypothesisTest.f(_NAME, null, stat, (q, count - q))


def _long_run_influence(
    fit: PanelResults, chosen: list[str], aliases: dict[str, str]
) -> _EntityInfluence:
    """Return each entity's influence on the `chosen` long-run effects, named by their `aliases`."""
    on_params, clusters = _influence(fit)
    if _averages_ratios(fit) or (isinstance(fit, PooledMeanGroupResults) and fit.model.correction):
        influence = fit._long_run_influence()
    else:
        influence = _carried_to_long_runs(fit, on_params)
        for regressor, own in _matched(fit).items():
            influence[regressor] = _carried_to_long_runs(own, _influence(own)[0])[regressor]
    return influence.rename(columns=aliases)[chosen], clusters


def _long_run_biases(fit: PanelResults, chosen: list[str], aliases: dict[str, str]) -> FloatArray:
    """Return `_biases` for the `chosen` long-run effects. A common long run has none."""
    if _averages_ratios(fit):
        return np.zeros((0, len(chosen)))
    return _carried_to_long_runs(fit, _biases(fit)).rename(columns=aliases)[chosen].to_numpy()


def _carried_to_long_runs(fit: PanelResults, changes: pd.DataFrame) -> pd.DataFrame:
    """Turn changes in the coefficients, one in each row, into changes in the long-run effects."""
    jacobian = _linearised_long_runs(fit).jacobian
    values = changes[fit.params.index].fillna(0.0).to_numpy() @ jacobian.T
    return pd.DataFrame(values, changes.index, fit._dynamics.labels)


def _matched(fit: PanelResults) -> dict[str, MeanGroupResults]:
    """Return a mean group's fit for each regressor that only some entities have."""
    return fit._matched if isinstance(fit, MeanGroupResults) else {}


def _averages_ratios(fit: PanelResults) -> TypeGuard[MeanGroupResults]:
    """Say whether a fit's long run is the mean of the entities' own long-run effects."""
    return isinstance(fit, MeanGroupResults) and fit._default_method == "mean_of_ratios"


def _linearised_long_runs(fit: PanelResults) -> Linearised:
    params, covariance = fit.params.to_numpy(), np.nan_to_num(fit.cov)
    return linearise(fit._dynamics.long_run, params, covariance, takes_complex=True)


def _level_columns(fit: PanelResults) -> dict[str, str]:
    """Name the column that holds the level of each variable with a long-run effect."""
    found = {x.label: level_column(fit.model.design, x) for x in fit._dynamics.lasting}
    return {label: name for label, name in found.items() if name is not None}


def _long_runs(fit: PanelResults) -> tuple[pd.Series, pd.DataFrame]:
    """Return the long-run effects and their covariance."""
    fit._equation.check_lags()
    if _averages_ratios(fit):
        return fit._long_run_estimates()
    dynamics = fit._dynamics
    dynamics.require_linear()
    labels, params = dynamics.labels, fit.params.to_numpy()
    found = _linearised_long_runs(fit)
    is_lacking = (found.jacobian != 0) @ np.isnan(np.diag(fit.cov)) | (
        not dynamics.is_stable(params)
    )
    covariance = np.where(is_lacking | is_lacking[:, None], np.nan, found.joint_covariance)
    effects = pd.Series(found.value, labels)
    for regressor, own in _matched(fit).items():
        effects[regressor] = _long_runs(own)[0][regressor]
    return effects, pd.DataFrame(covariance, labels, labels)
