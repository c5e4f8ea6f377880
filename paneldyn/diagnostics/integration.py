"""The outcome of a test for unit roots or cointegration, and the way from a statistic to it."""

from __future__ import annotations

from dataclasses import dataclass
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.diagnostics.engine.null import Measured, Statistic, simulate
from paneldyn.diagnostics.spells import Spells
from paneldyn.display.table import WIDTH
from paneldyn.errors import IdentificationError
from paneldyn.heterogeneous.engine import dependence
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Sample

TREND_WORDS = {"n": ["no intercept"], "c": ["an intercept"], "ct": ["an intercept", "a trend"]}
_LEVELS = (0.01, 0.05, 0.10)
# The usual distribution is kept if its 5% test rejects a true null within these shares.
_ACCEPTABLE_SIZE = (0.025, 0.075)
_DEPENDENCE_LEVEL = 0.01


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class IntegrationTest(HypothesisTest):
    """The outcome of `unit_root` or of `cointegration`.

    Attributes
    ----------
    stat, pvalue : float
        The first row of `statistics`.
    null, alternative : str
        The hypotheses.
    statistics : DataFrame
        Each statistic's `value` and one-sided `pvalue`, and whether that is `simulated`.
    critical_values : dict
        The simulated 1%, 5% and 10% values of `stat`; empty if the p-value is not simulated.
    estimates : dict
        The figures behind the statistic, such as the pooled `rho`.
    individual : DataFrame
        Each entity's own figures, such as its t-ratio and its lags.
    dependence : HypothesisTest or None
        The test that the entities' residuals are independent; None if that is not assumed.
    sample : Sample
        The rows and entities given, used and lost.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=30).draw(seed=1)
    >>> test = pdyn.unit_root("y", data)
    >>> test.alternative, list(test.individual)
    ('y is stationary in some entities', ['t', 'lags', 'nobs'])
    """

    alternative: str
    settings: str
    statistics: pd.DataFrame
    critical_values: dict[str, float]
    estimates: dict[str, float]
    individual: pd.DataFrame
    dependence: HypothesisTest | None
    sample: Sample
    warnings: tuple[str, ...]

    @property
    def nobs(self) -> int:
        """The rows of all entities' regressions."""
        return self.sample.used

    @property
    def n_entities(self) -> int:
        """The entities in the test."""
        return self.sample.entities_used

    @classmethod
    def _conclude(cls, spells: Spells, measured: Measured, verdict: Verdict, **fields: Any) -> Self:
        headline = verdict.table.iloc[0]
        return cls(
            stat=float(headline["value"]),
            df=None,
            pvalue=float(headline["pvalue"]),
            distribution=str(headline.name),
            note=verdict.note,
            statistics=verdict.table,
            critical_values=verdict.critical_values,
            individual=pd.DataFrame(measured.individual, spells.labels),
            sample=spells.sample(measured.rows),
            warnings=tuple(spells.warnings),
            **fields,
        )

    def __repr__(self) -> str:
        lines = [
            f"{self.name}: {self.distribution} = {self.stat:.4g}, p-value {self.pvalue:.3f}",
            f"H0: {self.null}",
            f"H1: {self.alternative}",
            fill(
                f"{self.n_entities:,} entities and {self.nobs:,} rows, with {self.settings}", WIDTH
            ),
        ]
        if len(self.statistics) > 1:
            table = self.statistics.drop(columns="simulated")
            formats = {"value": "{:.4g}".format, "pvalue": "{:.3f}".format}
            lines.append(table.to_string(formatters=formats, float_format="{:.3f}".format))
        notes = [self.note, *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join([*lines, *(fill(text, WIDTH) for text in notes if text)])


@dataclass(frozen=True, eq=False)
class Verdict:
    """The statistics with their p-values.

    Attributes
    ----------
    draws : ndarray or None
        The statistics by draws under the null, if that was simulated.
    size : float or None
        How often the usual 5% test of the first statistic rejects in those draws.
    """

    table: pd.DataFrame
    draws: FloatArray | None = None
    size: float | None = None

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        spells: Spells,
        measured: Measured,
        *,
        trusted: bool = False,
        as_usual: bool = False,
    ) -> Verdict:
        """Take p-values from the usual distribution, unless simulation finds that too far off.

        A distribution that is `trusted` is not checked. With `as_usual` it is checked, but kept.
        """
        n = len(spells.labels)
        values = statistic.combine(measured.terms.mean(axis=1), n)
        usual = statistic.asymptotic_pvalues(values, n)
        table = pd.DataFrame({"value": values, "pvalue": usual}, list(statistic.names))
        if trusted:
            return cls(table.assign(simulated=False))
        draws = simulate(statistic, spells.dates, measured.innovations)
        beyond = statistic.signs[:, None] * (draws - values[:, None]) <= 0
        simulated = (1 + beyond.sum(axis=1)) / (1 + draws.shape[1])
        under_null = statistic.asymptotic_pvalues(draws, n)
        if usual is None or under_null is None:
            return cls(table.assign(pvalue=simulated, simulated=True), draws)
        sizes, (least, most) = np.mean(under_null < 0.05, axis=1), _ACCEPTABLE_SIZE
        is_off = ((sizes < least) | (sizes > most)) & (not as_usual)
        table = table.assign(pvalue=np.where(is_off, simulated, usual), simulated=is_off)
        return cls(table, draws, float(sizes[0]))

    def standardised(self) -> Verdict:
        """Return the statistics less their simulated mean, over their standard deviation."""
        assert self.draws is not None
        mean, spread = self.draws.mean(axis=1), self.draws.std(axis=1)
        table = self.table.assign(value=(self.table["value"] - mean) / spread)
        return Verdict(table, (self.draws - mean[:, None]) / spread[:, None])

    @property
    def critical_values(self) -> dict[str, float]:
        """The lower quantiles of the first statistic, if its p-value is simulated."""
        if self.draws is None or not self.table["simulated"].iloc[0]:
            return {}
        return {f"{level:.0%}": float(np.quantile(self.draws[0], level)) for level in _LEVELS}

    @property
    def note(self) -> str:
        """Where the p-value comes from, if not from the usual distribution."""
        if not (critical := self.critical_values):
            return ""
        note = f"The p-value is simulated, and the 5% critical value is {critical['5%']:.4g}."
        if self.size is not None:
            note += f" The normal 5% test would reject {self.size:.0%} of true nulls here."
        return note


def describe_settings(terms: list[str], demean: bool) -> str:
    """Join a regression's terms, as in 'an intercept, a trend and 1 lag'."""
    words = " and ".join(filter(None, [", ".join(terms[:-1]), terms[-1]]))
    return f"{words}, less the dates' means" if demean else words


def check_independence(
    spells: Spells, innovations: FloatArray, demeaned: bool, advice: str
) -> HypothesisTest:
    """Test the entities' residuals for correlation, and warn with the `advice` if they have it."""
    grid = _aligned_with_a_factor(innovations) if demeaned else innovations
    try:
        found = dependence.cd_test(grid, grid, most_by_pair=dependence.PATIENCE)
    except IdentificationError as error:
        return HypothesisTest.unavailable(dependence.NAME, dependence.NULL, str(error))
    # Removing the dates' means makes the correlations negative on average, whatever the data.
    if found.pvalue < _DEPENDENCE_LEVEL and (found.stat > 0 or not demeaned):
        left = " after the dates' means are removed" if demeaned else ""
        spells.warn(
            "The test assumes independent entities, but their residuals show cross-section "
            f"dependence{left} (Pesaran's CD = {found.stat:.1f}). It may then reject far too "
            f"often. {advice}"
        )
    return HypothesisTest.normal(dependence.NAME, dependence.NULL, found.stat)


def _aligned_with_a_factor(innovations: FloatArray) -> FloatArray:
    """Return every other date's residuals, with signs that make a factor's correlations add up.

    In demeaned data they cancel. Each entity's sign is that of its loading on the first principal
    component of the remaining dates, so under independence it tells nothing about these.
    """
    scaled = np.nan_to_num(innovations[::2] / np.sqrt(np.nanmean(innovations**2, axis=0)))
    factor = np.linalg.eigh(scaled @ scaled.T)[1][:, -1]
    return innovations[1::2] * np.sign(factor @ scaled)
