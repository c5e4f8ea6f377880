"""Plots of estimates: across fits, across depths of instruments, and across entities."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn._options import flag, whole_number
from paneldyn.comparison.adapters import Fit, read_fits
from paneldyn.comparison.terms import Names, belongs_to, coefficient_names, in_one_spelling, select
from paneldyn.core.model import PanelModel
from paneldyn.errors import BiasWarning, IdentificationError, PanelWarning, silenced, warn
from paneldyn.formula.spec import INTERCEPT
from paneldyn.heterogeneous.mean_group_results import MeanGroupResults
from paneldyn.plots.canvas import GUIDE, MOST_NAMED_ENTITIES, TEXT, Size, coverage, panels, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL_DEPTHS = range(1, 9)
_MOST_DEPTHS = 100


def coefficients(
    results: Any,
    names: Names = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Figure:
    """Draw each coefficient's estimates and confidence intervals across fits.

    Parameters
    ----------
    results : dict, list or results
        As in `paneldyn.compare`.
    names : str or list of str, optional
        The coefficients, one for each panel; by default all but intercepts and time effects.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> fits = {"Within": pdyn.within("n ~ L.n + w", firms).fit()}
    >>> [ax.get_title() for ax in pdyn.plots.coefficients(fits).axes]
    ['L.n', 'w']
    """
    fits = in_one_spelling(read_fits(results, alpha))
    chosen = _chosen(names, coefficient_names(fits))
    is_own = ax is None
    figure, axes = panels(len(chosen), (2.4, 0.7 + 0.3 * len(fits)), figsize, ax, sharey=True)
    for ax, name in zip(axes, chosen, strict=True):
        estimate, lower, upper = _across(fits, name)
        places = np.arange(len(fits))
        ax.hlines(places, lower, upper)
        ax.plot(estimate, places, "o")
        limits = ax.get_xlim()  # zero is a guide, and must not squeeze the intervals
        ax.axvline(0, **GUIDE)
        ax.set(xlim=limits, ylim=(len(fits) - 0.5, -0.5))
        ax.set_yticks(places, list(fits), **TEXT)
        ax.set_title(name, **TEXT)
    label = figure.supxlabel if is_own else axes[0].set_xlabel
    label(f"estimate and {coverage(alpha)} interval", **TEXT)
    return figure


def depth(
    estimator: Callable[..., PanelModel],
    formula: str,
    data: Any,
    *,
    depths: Iterable[int] | None = None,
    names: Names = None,
    fit: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    figsize: Size = None,
    **options: Any,
) -> Figure:
    """Refit with ever more lags as instruments, and draw the estimates and Hansen's p-value.

    Estimates that drift, and a p-value that climbs towards 1, are signs of too many instruments.

    Parameters
    ----------
    estimator : callable
        One that takes ``depth=``, such as `paneldyn.system_gmm`.
    formula, data, **options
        Its arguments, such as ``entity=``, ``time=`` and ``collapse=``.
    depths : list of int, optional
        By default from 1 until the instruments stop growing, and at most 8.
    names : str or list of str, optional
        The coefficients to draw; by default the first regressor's.
    fit : dict, optional
        The options of each fit, such as ``{"steps": 1}``.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> figure = pdyn.plots.depth(pdyn.system_gmm, "n ~ L.n + w", firms, depths=[1, 2, 3])
    >>> [ax.get_ylabel() for ax in figure.axes]
    ['L.n', "Hansen's p-value"]
    """
    if not callable(estimator):
        raise TypeError("Give the estimator itself, then its formula and data: pdyn.system_gmm.")
    if "depth" in options:
        raise TypeError("This plot varies depth= itself. Give the values as depths=.")
    results = _refit(
        lambda lags: estimator(formula, data, depth=lags, **options).fit(**(fit or {})), depths
    )
    fits, lags = read_fits(results, alpha), list(results)
    chosen = _chosen(names, coefficient_names(fits))[: 1 if names is None else None]
    figure, axes = panels(len(chosen) + 1, (5, 2), figsize, across=1, sharex=True)
    for ax, name in zip(axes, chosen, strict=False):
        estimate, lower, upper = _across(fits, name)
        ax.vlines(lags, lower, upper)
        ax.plot(lags, estimate, "o-")
        ax.set_ylabel(name, **TEXT)
    axes[0].set_title(f"{results[lags[0]].model.title}, with {coverage(alpha)} intervals", **TEXT)
    axes[-1].plot(lags, [res.hansen.pvalue for res in results.values()], "o-", clip_on=False)
    axes[-1].axhline(alpha, linestyle="--", **GUIDE)
    axes[-1].set(ylim=(0, 1), ylabel="Hansen's p-value", xlabel="depth (instruments)")
    axes[-1].set_xticks(lags, [f"{n}\n({res.n_instruments})" for n, res in results.items()])
    return figure


def slopes(
    results: MeanGroupResults,
    names: Names = None,
    *,
    long_run: bool = False,
    ax: Axes | None = None,
    figsize: Size = None,
) -> Figure:
    """Draw the entities' own estimates from `mean_group`, around their mean and its 95% interval.

    Up to 30 entities are shown by name, and more as a histogram. The spread includes each
    entity's sampling error, so it overstates how much the true slopes differ.

    Parameters
    ----------
    names : str or list of str, optional
        The coefficients, one for each panel; by default all but the intercept.
    long_run : bool
        Draw the long-run effects instead.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> len(pdyn.plots.slopes(pdyn.mean_group("n ~ w + k", firms).fit()).axes)
    2
    """
    require(results, MeanGroupResults, "mean_group")
    means = (
        results.long_run(method="mean_of_ratios") if flag("long_run", long_run) else results.tidy()
    )
    values = results.entity_long_run if long_run else results.entity_params
    chosen = _chosen(names, list(values.columns))
    by_name = len(values) <= MOST_NAMED_ENTITIES
    height = 0.9 + 0.2 * len(values) if by_name else 2.6
    is_own = ax is None
    figure, axes = panels(len(chosen), (2.8, height), figsize, ax, sharey=by_name)
    values = values.sort_values(chosen[0], ascending=False)
    for ax, name in zip(axes, chosen, strict=True):
        if by_name:
            ax.plot(values[name].to_numpy(), np.arange(len(values)), "o")
            ax.set_yticks(np.arange(len(values)), values.index.map(str), **TEXT)
        else:
            _histogram(ax, values[name])
        mean = means.loc[name]
        ax.axvline(mean["estimate"], color="C1")
        is_unbounded = np.isinf(mean["upper"])
        if not is_unbounded:
            ax.axvspan(mean["lower"], mean["upper"], color="C1", alpha=0.25, linewidth=0)
        ax.set_title(f"{name} (interval unbounded)" if is_unbounded else name, **TEXT)
    axes[0].set_ylabel(values.index.name if by_name else "entities", **TEXT)
    what = "Long-run effects" if long_run else "Slopes"
    title = f"{what} of {len(values):,} entities, their mean and its 95% interval"
    if is_own:
        figure.suptitle(title, wrap=True, **TEXT)
    else:
        axes[0].set_title(f"{title}\n{axes[0].get_title()}", wrap=True, **TEXT)
    return figure


def _histogram(ax: Axes, values: pd.Series) -> None:
    """Draw the bulk of the values, and count the far ones, which would leave a single bar."""
    low, high = np.quantile(values[np.isfinite(values)], [0.25, 0.75])
    reach = 5 * (high - low)
    near = values[values.between(low - reach, high + reach)]
    ax.hist(near, bins=int(np.clip(np.sqrt(len(near)) * 2, 10, 60)))
    if far := len(values) - len(near):
        ax.set_xlabel(f"{far:,} not shown; all span {values.min():.3g} to {values.max():.3g}")


def _refit(fit_at: Callable[[int], Any], depths: Iterable[int] | None) -> dict[int, Any]:
    """Fit at each depth, and say at which depth each warning or failure arose."""
    given = _USUAL_DEPTHS if depths is None else list(islice(depths, _MOST_DEPTHS + 1))
    if len(given) > _MOST_DEPTHS:
        raise ValueError(
            f"depths= has more than {_MOST_DEPTHS} values, and each is a fit. Give fewer."
        )
    wanted = {whole_number("depths", n) for n in given}
    results: dict[int, Any] = {}
    failures = []
    for lags in sorted(wanted):
        try:
            with silenced():
                res = fit_at(lags)
        except IdentificationError as error:
            failures.append(f"depth={lags} cannot be fitted: {error}")
            continue
        before = results.get(lags - 1)
        if depths is None and before is not None and res.n_instruments == before.n_instruments:
            break
        results[lags] = res
    if not results:
        raise IdentificationError(failures[-1] if failures else "depths= is empty.")
    first_seen = {text: n for n, res in reversed(results.items()) for text in res.warnings}
    for message in failures:
        warn(message)
    for text, n in first_seen.items():
        kind = BiasWarning if "finite-sample bias" in text else PanelWarning
        warn(kind(f"At depth={n}: {text}"))
    return results


def _chosen(names: Names, available: list[str]) -> list[str]:
    if names is not None:
        return select("names", names, available)
    is_effect = [n.split(":")[-1] == INTERCEPT or belongs_to(n, "TimeEffects") for n in available]
    return [n for n, effect in zip(available, is_effect, strict=True) if not effect] or available


def _across(fits: Mapping[str, Fit], name: str) -> np.ndarray:
    """Return the estimates and the bounds of one coefficient, as three rows over the fits."""
    rows = [fit.estimates.reindex([name]) for fit in fits.values()]
    return pd.concat(rows)[["estimate", "lower", "upper"]].to_numpy().T
