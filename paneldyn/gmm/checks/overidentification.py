"""Sargan's and Hansen's tests, and their differences for groups of instruments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldyn._linalg import pivoted_inverse
from paneldyn._typing import BoolArray
from paneldyn.errors import IdentificationError, plural
from paneldyn.gmm.engine.estimation import Estimation, Steps
from paneldyn.gmm.engine.scheme import LEVEL
from paneldyn.inference.hypothesis import HypothesisTest

VALID = "the instruments are valid"
LEVEL_GROUP = "level equation (GMM style)"
_EXACT = "the model is exactly identified, so there are no restrictions to test"
# After one step, skip Hansen's test if S is singular and has more moments than this, to save time.
_LARGEST_SINGULAR = 2000


def n_restrictions(estimation: Estimation) -> int:
    """Count the overidentifying restrictions."""
    return estimation.first.rank - len(estimation.first.params)


def sargan(estimation: Estimation) -> HypothesisTest:
    """Test the restrictions from the first step, assuming homoskedastic errors."""
    null = f"{VALID} (assumes homoskedastic errors)"
    if not n_restrictions(estimation):
        return HypothesisTest.unavailable("Sargan", null, _EXACT, 0.0, 0)
    if estimation.exact_fits.any():
        return HypothesisTest.unavailable("Sargan", null, "the residuals are all zero")
    misfit = estimation.zy - estimation.zx @ estimation.first.params
    whitened = estimation.moments.root @ misfit.reshape(estimation.n_dependents, -1).T
    stat = np.sum(pivoted_inverse(estimation.error_variance) * (whitened.T @ whitened))
    return HypothesisTest.chi2("Sargan", null, float(stat), n_restrictions(estimation))


def hansen_test(df: int, criterion: Callable[[], float], null: str = VALID) -> HypothesisTest:
    """Test `df` restrictions by the efficient `criterion`, of linear or nonlinear moments."""
    if not df:
        return HypothesisTest.unavailable("Hansen", null, _EXACT, 0.0, 0)
    try:
        return HypothesisTest.chi2("Hansen", null, criterion(), df)
    except IdentificationError as error:
        return HypothesisTest.unavailable("Hansen", null, str(error), df=df)


def hansen(estimation: Estimation, steps: Steps) -> HypothesisTest:
    """Return Hansen's test. After a one-step fit, the second step is run to compute it."""
    efficient = 2 if steps == 1 else steps

    def criterion() -> float:
        _require_affordable(estimation, steps)
        return estimation.step(efficient).criterion

    test = hansen_test(n_restrictions(estimation), criterion)
    if test.available and estimation.step(efficient).rank < estimation.first.rank:
        note = "Hansen's test is unreliable here: the covariance of the moments is singular."
        return replace(test, note=note)
    return test


def _require_affordable(estimation: Estimation, steps: Steps) -> None:
    count, clusters = estimation.first.rank, estimation.moments.sums.clusters
    if steps == 1 and count > max(clusters, _LARGEST_SINGULAR):
        raise IdentificationError(
            f"{count:,} instruments are too many to test with {clusters:,} entities. "
            f"{estimation.scheme.remedy}"
        )


def difference_tests(estimation: Estimation, steps: Steps, robust: bool) -> pd.DataFrame:
    """Test each group of instruments, given that the others are valid.

    Every statistic uses the full model's moment covariance S. After one step that is not robust,
    they are Sargan statistics. A group that the model needs for identification gets NaN, and a
    reason that says so.
    """
    moments = estimation.moments
    _require_affordable(estimation, steps)
    if steps == 1 and not robust:
        scores, full = np.kron(estimation.error_variance, moments.gram), sargan(estimation).stat
    else:
        own = estimation.iterated.scores if steps == "iterate" else estimation.first_scores
        scores = estimation.moment_covariance(own)
        full = estimation.step(2 if steps == 1 else steps).criterion

    def without(removed: BoolArray) -> tuple[int, float | str]:
        remaining = len(moments.inverse_root(moments.gram, ~removed))
        df = (moments.n_instruments - remaining) * estimation.n_dependents
        if 0 < df <= n_restrictions(estimation):
            with suppress(IdentificationError):
                return df, estimation.solve(moments.inverse_root(scores, ~removed)).criterion
        return df, _why_untestable(estimation, df)

    return difference_table(full, instrument_groups(estimation), without)


def difference_table(
    full: float,
    groups: Iterable[tuple[str, BoolArray]],
    without: Callable[[BoolArray], tuple[int, float | str]],
) -> pd.DataFrame:
    """Return the table of `diff_hansen`, from the criterion of the `full` model.

    `without` takes a mask of a group's moments. It returns how many restrictions they add, and the
    criterion of the remaining moments, or the reason why there is no such criterion.
    """
    table = {}
    for label, removed in groups:
        df, excluding = without(removed)
        if isinstance(excluding, str):
            table[label] = (np.nan, np.nan, df, np.nan, excluding)
        else:
            test = HypothesisTest.chi2(label, VALID, full - excluding, df)
            table[label] = (excluding, test.stat, df, test.pvalue, "")
    columns = ["excluding", "stat", "df", "pvalue", "reason"]
    frame = pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("group")
    return frame if frame["reason"].any() else frame.drop(columns="reason")


def _why_untestable(estimation: Estimation, df: int) -> str:
    """Say why a group that adds `df` moments cannot be tested."""
    if not df:
        return "it adds no column to the other instruments"
    if (missing := df - n_restrictions(estimation)) > 0:
        return f"not identified without it: {plural(missing, 'instrument')} short"
    return "not identified without it: the rank is too low"


def instrument_groups(estimation: Estimation) -> Iterator[tuple[str, BoolArray]]:
    """Yield the label of each group that `difference_tests` tests, and its columns of Z."""
    layout = estimation.moments.layout
    items = layout.instruments
    in_levels = np.array([item.form in ("difference", "sample_difference") for item in items])
    if in_levels.any() and any(item.equations != (LEVEL,) for item in items):
        yield LEVEL_GROUP, in_levels[layout.origin]
    for group in dict.fromkeys(item.group for item in items if item.group != "Intercept"):
        yield group, np.array([item.group == group for item in items])[layout.origin]
