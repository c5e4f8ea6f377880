"""What the tests for unit roots and cointegration share: each entity's spell, and the outcome."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED
from paneldyn._notebook import mark_shown
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.design.doubts import notes_that_bear
from paneldyn.diagnostics.engine.null import Measured, Statistic, simulate
from paneldyn.display.summary import frame_table, prose_table
from paneldyn.display.table import WIDTH
from paneldyn.errors import IdentificationError, Note, PanelDataError, listing, warn
from paneldyn.heterogeneous.engine import dependence
from paneldyn.heterogeneous.engine.date_means import DateMeans
from paneldyn.heterogeneous.engine.least_squares import fit_entities
from paneldyn.heterogeneous.engine.regressions import Dropped
from paneldyn.inference.hypothesis import HypothesisTest, pvalue_text
from paneldyn.panel import Sample
from paneldyn.panel.grid import shift

TREND_WORDS = {"n": ["no intercept"], "c": ["an intercept"], "ct": ["an intercept", "a trend"]}
_LEVELS = (0.01, 0.05, 0.10)
# The asymptotic p-value is kept if the simulated size of its 5% test lies in this range.
_ACCEPTABLE_SIZE = (0.025, 0.075)
_DEPENDENCE_LEVEL = 0.01
_ONE_SERIES = "For one series, see statsmodels' adfuller and coint."


@dataclass(eq=False)
class Spells:
    """Each entity's run of consecutive dates (its spell), and a record of the dropped entities.

    Attributes
    ----------
    present : ndarray
        The dates of each entity's series. With a subset they reach beyond it, for lags and leads.
    kept : ndarray
        The entities in the test.
    warnings : list of str
        The warnings and notes that have been issued so far.
    shorter : str
        What to advise if the series are too short for the test.
    """

    design: Design
    present: BoolArray
    kept: BoolArray
    dropped: dict[str, list] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    shorter: str = "Use longer series."

    @classmethod
    def of(cls, design: Design, before: int = 0, after: int = 0) -> Spells:
        """Extend each spell, which has no gap, by `before` and `after` dates outside the subset."""
        rows = design.complete
        spells = cls(design, rows, np.any(rows, axis=0))
        for note in notes_that_bear(design):
            spells.warn(note)
        if design.subset is not None:
            known = design.filled & ~np.isnan(design.stack(spells.names)).any(axis=1)
            for step in [-1] * min(before, len(rows)) + [1] * min(after, len(rows)):
                spells.present = spells.present | (known & shift(spells.present, step, False))
        asked = design.panel.present if design.subset is None else design.subset
        spells.drop(np.any(asked, axis=0) & ~spells.kept, "too short", "they have no complete rows")
        return spells

    @property
    def names(self) -> list[str]:
        """The columns of the series."""
        return [*self.design.dependents, *self.design.regressors]

    @property
    def labels(self) -> pd.Index:
        """The entities in the test."""
        return self.design.panel.entities[self.kept]

    @property
    def dates(self) -> BoolArray:
        """`present`, for the entities in the test."""
        return self.present.compress(self.kept, axis=1)

    @property
    def eligible(self) -> BoolArray:
        """The dates inside the subset, for the entities in the test."""
        return self.design.complete.compress(self.kept, axis=1)

    def series(self, demean: int | None) -> FloatArray:
        """Return the series as variables by dates by entities, demeaned by date if asked."""
        return self._of_kept(self._all_series(), demean)

    def _all_series(self) -> FloatArray:
        return np.array([np.where(self.present, self.design.grids[n], np.nan) for n in self.names])

    def _of_kept(self, series: FloatArray, demean: int | None) -> FloatArray:
        used = series.compress(self.kept, axis=2)
        return used if demean is None else used - DateMeans(self.dates, demean)(used)

    def warn(self, message: str) -> None:
        """Issue a warning, and keep it for the result."""
        self.warnings.append(message)
        warn(message, in_summary=True)

    def require_balance(self, test: str) -> None:
        """Raise unless all entities have the same dates, and name the entities that differ."""
        rows = self.design.complete[:, self.kept]
        spans = rows.argmax(axis=0) * (len(rows) + 1) + rows.sum(axis=0)
        if (odd := spans != np.bincount(spans).argmax()).any():
            raise PanelDataError(
                f"test={test!r} needs a balanced panel, but {odd.sum():,} of {len(odd):,} entities "
                f"({self.labels.name} {listing(self.labels[odd])}) have other dates than the rest. "
                "Use test='ips', which allows an unbalanced panel."
            )

    def drop(self, entities: BoolArray, cause: str, explanation: str, remedy: str = "") -> None:
        """Leave some entities out and say so. If fewer than two remain, raise with the remedy."""
        labels = self.design.panel.entities
        self.kept = self.kept & ~entities
        message = ""
        if entities.any():
            self.dropped.setdefault(cause, []).extend(labels[entities].tolist())
            message = Dropped(entities, cause, explanation).describe(labels)
        if (count := self.kept.sum()) < 2:
            raise IdentificationError(
                f"A panel test needs at least 2 entities, and has {count}. "
                + (message + remedy if message else _ONE_SERIES)
            )
        if message:
            self.warn(message)

    def measure(
        self, statistic: Statistic, fewest_dates: int, demean: int | None, stata: bool = False
    ) -> Measured:
        """Take a statistic's terms from all entities that are long enough and vary.

        If `demean` is not None, each date's mean is subtracted first, and `demean` is the `n_terms`
        of `DateMeans`. With `stata` those means also include the entities that the test cannot use.
        """
        series = self._all_series()
        if demean is not None:
            self._refuse_common(series)
            if self.kept.sum() == 2:
                raise IdentificationError(
                    "After demean=True the two entities are mirror images, so they count as one. "
                    "Remove demean=True."
                )
            if stata:
                series, demean = series - DateMeans(self.present, demean)(series), None
        lengths = self.present.sum(axis=0)
        self.drop(
            self.kept & (lengths < fewest_dates),
            "too short",
            f"with these lags and this trend, the test needs {fewest_dates} consecutive dates",
            remedy=f" The longest series has {lengths.max()}. {self.shorter}",
        )
        self._drop_deterministic(series)
        self._refuse_common(series)
        while True:
            used = self._of_kept(series, demean)
            measured = statistic.measure(used, self.eligible, used.shape[2])
            failed = np.zeros_like(self.kept)
            failed[self.kept] = ~np.isfinite(measured.terms).all(axis=0)
            if not failed.any():
                return measured
            self.drop(failed, "collinear", "their regression is collinear, or fits exactly")

    def _refuse_common(self, series: FloatArray) -> None:
        """Raise if every entity's changes in a variable are linear in the mean change."""
        rows = self.dates[1:] & self.dates[:-1]
        rows &= rows.sum(axis=1, keepdims=True) > 1
        for name, values in zip(self.names, series, strict=True):
            changes = np.diff(values.compress(self.kept, axis=1), axis=0)
            x = np.ones((len(rows), 2, rows.shape[1]))
            x[:, 1] = DateMeans(rows, 1)(changes)
            fits = fit_entities(changes, x, rows)
            rounding = fits.nobs * (VANISHED * self.design.magnitudes[name]) ** 2
            follows = (fits.nobs > 2) & (fits.effects[1] ** 2 > rounding)
            if follows.sum() > 1 and np.all(fits.rss <= rounding):
                raise IdentificationError(
                    f"{name} moves alike in all entities, so it is one time series and not a "
                    "panel. Test it with statsmodels' adfuller or coint, on the rows of one "
                    "entity."
                )

    def _is_deterministic(self, series: FloatArray) -> BoolArray:
        """Say, for variables by entities, whether all changes are equal up to rounding."""
        changes = np.diff(series, axis=1)
        spread = np.fmax.reduce(changes, axis=1) - np.fmin.reduce(changes, axis=1)
        return spread <= VANISHED * np.array([[self.design.magnitudes[n]] for n in self.names])

    def _drop_deterministic(self, series: FloatArray) -> None:
        flat = self.kept & self._is_deterministic(series)
        names = listing(np.array(self.names)[flat.any(axis=1)])
        self.drop(np.any(flat, axis=0), "constant", f"{names} is constant or a linear trend")

    def sample(self, rows: BoolArray) -> Sample:
        """Account for all rows, given those that the entities in the test use."""
        design, used = self.design, np.zeros_like(self.present)
        used[:, self.kept] = rows
        left_out = int(np.count_nonzero(design.complete & ~self.kept))
        lost = {
            "in a dropped entity": left_out,
            "no lag or lead for the test": design.n_complete - left_out - int(rows.sum()),
        }
        sample = design.sample(lost, used, dropped_entities=self.dropped)
        notes = (str(text) for text in self.warnings if isinstance(text, Note))
        return replace(sample, notes=(*sample.notes, *notes))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class IntegrationTest(HypothesisTest):
    """The outcome of `unit_root` or of `cointegration`.

    Attributes
    ----------
    stat, pvalue : float
        The main statistic and its p-value. `distribution` names its row in `statistics`.
    null, alternative : str
        The hypotheses.
    statistics : DataFrame
        Each statistic's `value` and one-sided `pvalue`. The tests of cointegration add its `z`.
        All but Pedroni's and Kao's say whether the p-value is `simulated`.
    critical_values : dict
        The simulated 1%, 5% and 10% values of `stat`; empty if the p-value is not simulated.
    estimates : dict
        The figures behind the statistic, such as the pooled `rho`.
    individual : DataFrame
        Each entity's own figures, such as its t-ratio and its lags.
    dependence : HypothesisTest or None
        The test that the entities' residuals are independent; None for CIPS, which does not assume
        that.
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
        headline = verdict.table.iloc[verdict.headline]
        return cls(
            stat=float(headline["value"]),
            df=None,
            pvalue=float(headline["pvalue"]),
            distribution=str(headline.name),
            note=verdict.note,
            critical_values=verdict.critical_values,
            individual=pd.DataFrame(measured.individual, spells.labels),
            sample=spells.sample(measured.rows),
            warnings=tuple(text for text in spells.warnings if not isinstance(text, Note)),
            **fields,
        )

    @property
    def _outcome(self) -> str:
        return f"{self.distribution} = {self.stat:.4g}, p-value {pvalue_text(self.pvalue)}"

    def _remarks(self) -> list[str]:
        sample = f"{self.n_entities:,} entities and {self.nobs:,} rows, with {self.settings}"
        return [f"H1: {self.alternative}", sample]

    def _notes(self) -> list[str]:
        notes = [self.note, *self.sample.notes, *(f"Warning: {text}" for text in self.warnings)]
        return list(filter(None, notes))

    def _statistics_cells(self) -> pd.DataFrame:
        """Return the table of statistics as text."""
        table = self.statistics.drop(columns="simulated", errors="ignore")
        formats = {"value": "{:.4g}".format, "pvalue": pvalue_text}
        return table.apply(lambda column: column.map(formats.get(column.name, "{:.3f}".format)))

    def __repr__(self) -> str:
        mark_shown(self.warnings)
        lines = [fill(line, WIDTH) for line in super().__repr__().splitlines()]
        if len(self.statistics) > 1:
            lines.append(self._statistics_cells().to_string())
        return "\n".join([*lines, *(fill(text, WIDTH) for text in self._notes())])

    def as_html(self) -> str:
        """Return the test, its statistics and its warnings as HTML tables."""
        tables = [prose_table("", self._notes())]
        if len(self.statistics) > 1:
            tables.insert(0, frame_table(self._statistics_cells().reset_index(names="")))
        return "\n".join([super().as_html(), *(table.as_html() for table in tables if table.rows)])


@dataclass(frozen=True, eq=False)
class Verdict:
    """The statistics with their p-values.

    Attributes
    ----------
    draws : ndarray or None
        The statistics by draws under the null, if that was simulated.
    size : float or None
        How often the usual 5% test of the leading statistic rejects in those draws.
    headline : int
        The row of `table` that the result leads with.
    source : str
        Where simulated p-values come from, in words.
    """

    table: pd.DataFrame
    draws: FloatArray | None = None
    size: float | None = None
    headline: int = 0
    source: str = "simulated"

    @classmethod
    def from_draws(cls, statistic: Statistic, measured: Measured, draws: FloatArray) -> Verdict:
        """Take p = (1 + draws at least as extreme) / (1 + draws)."""
        values = statistic.combine(measured.terms.mean(axis=1), measured.terms.shape[1])
        beyond = statistic.signs[:, None] * (draws - values[:, None]) <= 0
        pvalues = (1 + beyond.sum(axis=1)) / (1 + draws.shape[1])
        columns = {"value": values, "pvalue": pvalues, "simulated": True}
        return cls(pd.DataFrame(columns, list(statistic.names)), draws, headline=statistic.headline)

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        spells: Spells,
        measured: Measured,
        *,
        trusted: bool = False,
        as_usual: bool = False,
        progress: bool = True,
    ) -> Verdict:
        """Take asymptotic p-values, or simulated ones if the asymptotic test has the wrong size.

        With `trusted`, the asymptotic p-values are used and nothing is simulated. With `as_usual`
        they are used too, but the simulation still measures the test's size.
        """
        n = len(spells.labels)
        values = statistic.combine(measured.terms.mean(axis=1), n)
        usual = statistic.asymptotic_pvalues(values, n)
        table = pd.DataFrame({"value": values, "pvalue": usual}, list(statistic.names))
        if trusted:
            return cls(table.assign(simulated=False), headline=statistic.headline)
        draws = simulate(statistic, spells.dates, measured.innovations, progress)
        simulated = cls.from_draws(statistic, measured, draws)
        under_null = statistic.asymptotic_pvalues(draws, n)
        if usual is None or under_null is None:
            return simulated
        sizes, (least, most) = np.mean(under_null < 0.05, axis=1), _ACCEPTABLE_SIZE
        is_off = ((sizes < least) | (sizes > most)) & (not as_usual)
        pvalues = np.where(is_off, simulated.table["pvalue"], usual)
        table = table.assign(pvalue=pvalues, simulated=is_off)
        return replace(simulated, table=table, size=float(sizes[statistic.headline]))

    def standardised(self) -> Verdict:
        """Standardise the statistics by their simulated mean and standard deviation."""
        assert self.draws is not None
        mean, spread = self.draws.mean(axis=1), self.draws.std(axis=1)
        table = self.table.assign(value=(self.table["value"] - mean) / spread)
        return Verdict(table, (self.draws - mean[:, None]) / spread[:, None])

    @property
    def critical_values(self) -> dict[str, float]:
        """The lower quantiles of the leading statistic, if its p-value is simulated."""
        if self.draws is None or not self.table["simulated"].iloc[self.headline]:
            return {}
        draws = self.draws[self.headline]
        return {f"{level:.0%}": float(np.quantile(draws, level)) for level in _LEVELS}

    @property
    def note(self) -> str:
        """Where the p-value comes from, if not from the usual distribution."""
        if not (critical := self.critical_values):
            return ""
        note = f"The p-value is {self.source}, and the 5% critical value is {critical['5%']:.4g}."
        if self.size is not None:
            note += f" The normal 5% test would reject {self.size:.0%} of true nulls here."
        return note


def describe_settings(terms: list[str], demean: bool) -> str:
    """Join a regression's terms, as in 'an intercept, a trend and 1 lag'."""
    words = " and ".join(filter(None, [", ".join(terms[:-1]), terms[-1]]))
    return f"{words}, less the dates' means" if demean else words


def check_independence(
    spells: Spells, innovations: FloatArray, demeaned: bool, advice: str | None
) -> HypothesisTest:
    """Test the entities' residuals for correlation, and warn with the `advice` if they have it.

    `advice` is None for a test that allows for cross-sectional dependence, which gets no warning.
    """
    grid = _aligned_with_a_factor(innovations) if demeaned else innovations
    try:
        found = dependence.cd_test(grid, grid, most_by_pair=dependence.PATIENCE)
    except IdentificationError as error:
        return HypothesisTest.unavailable(dependence.NAME, dependence.NULL, str(error))
    # Removing the dates' means makes the correlations negative on average, whatever the data.
    if advice and found.pvalue < _DEPENDENCE_LEVEL and (found.stat > 0 or not demeaned):
        left = " after the dates' means are removed" if demeaned else ""
        spells.warn(
            "The test assumes independent entities, but their residuals show cross-sectional "
            f"dependence{left} (Pesaran's CD = {found.stat:.1f}). The test may then reject far too "
            f"often. {advice}"
        )
    return HypothesisTest.normal(dependence.NAME, dependence.NULL, found.stat)


def _aligned_with_a_factor(innovations: FloatArray) -> FloatArray:
    """Return every other date's residuals, with signs that make a factor's correlations add up.

    In demeaned data the positive and negative correlations cancel. Each entity's sign is the sign
    of its loading on the first principal component of the other dates. Under independence, that
    sign is unrelated to the residuals that are returned.
    """
    scaled = np.nan_to_num(innovations[::2] / np.sqrt(np.nanmean(innovations**2, axis=0)))
    factor = np.linalg.eigh(scaled @ scaled.T)[1][:, -1]
    return innovations[1::2] * np.sign(factor @ scaled)
