"""The p-values of the cointegration tests: from the bootstrap, or for independent entities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from paneldyn._limits import MAX_REPS, within_limit
from paneldyn._options import flag, whole_number
from paneldyn._typing import FloatArray, Seed
from paneldyn.diagnostics.engine.bootstrap import NullModel, bootstrap_draws
from paneldyn.diagnostics.engine.null import CointegrationStatistic, Measured
from paneldyn.diagnostics.integration import Spells, Verdict
from paneldyn.errors import IdentificationError, Note, listing

# The default number of draws is the largest for which draws times rows stays within the limit.
_DEFAULT_REPS, _MOST_REBUILT_ROWS = (999, 499, 199, 99), 10_000_000
_DEFAULT_SEED = 0
# A variable has a drift if its mean squared t-ratio of drift exceeds 2, and is significant at 1%.
_CLEAR_GROWTH, _GROWTH_LEVEL = 2.0, 0.01
USE_BOOTSTRAP = "Use the default bootstrap: remove bootstrap=False or reps=0."


@dataclass(frozen=True)
class Bootstrap:
    """The user's options for the bootstrap."""

    reps: int | None
    seed: Seed

    @classmethod
    def read(cls, bootstrap: bool, reps: int | None, seed: Seed) -> Bootstrap | None:
        """Check the options, and return None if they ask for no bootstrap."""
        if reps is not None:
            reps = within_limit("reps", reps, MAX_REPS, 0)
        if not flag("bootstrap", bootstrap) or reps == 0:
            if reps or seed is not None:
                raise ValueError(
                    "reps= and seed= apply only to the bootstrap. Remove "
                    + ("reps=0." if bootstrap else "bootstrap=False.")
                )
            return None
        if reps is not None:
            whole_number("reps", reps, 2)
        if not isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = _DEFAULT_SEED if seed is None else whole_number("seed", seed, 0)
        return cls(reps, seed)

    def verdict(
        self,
        statistic: CointegrationStatistic,
        spells: Spells,
        series: FloatArray,
        measured: Measured,
        progress: bool,
    ) -> Verdict:
        """Compare the statistics with their draws from series that are not cointegrated."""
        model = NullModel.fit(series, statistic.lags).with_drifts()
        if growing := np.array(spells.names)[model.drifts.any(axis=1)].tolist():
            spells.warn(Note(f"The bootstrap keeps the drift in {listing(growing)}."))
        affordable = (n for n in _DEFAULT_REPS if n * series[0].size <= _MOST_REBUILT_ROWS)
        reps = self.reps or next(affordable, _DEFAULT_REPS[-1])
        choices = model.choose(np.random.default_rng(self.seed), reps)
        draws = bootstrap_draws(statistic, model, spells.eligible, choices, progress)
        draws = draws[:, np.isfinite(draws).all(axis=0)]
        if draws.shape[1] < max(reps / 2, 2):
            raise IdentificationError(
                "Most bootstrap draws are collinear, because the series change at too few dates. "
                "Pass bootstrap=False, without reps= or seed=."
            )
        source = f"from {draws.shape[1]:,} bootstrap draws that keep each date's cross-section"
        return replace(Verdict.from_draws(statistic, measured, draws), source=source)


def verdict_under_independence(
    statistic: CointegrationStatistic,
    spells: Spells,
    series: FloatArray,
    measured: Measured,
    progress: bool,
) -> Verdict:
    """Use the published moments if the statistic has them, and else simulate random walks."""
    has_room = spells.dates.sum(axis=0).min() >= NullModel.fewest_dates(len(series), 1)
    ratios, pvalues = NullModel.fit(series, int(has_room)).growth
    growing = np.array(spells.names)[(ratios > _CLEAR_GROWTH) & (pvalues < _GROWTH_LEVEL)].tolist()
    if growing and statistic.trend != "ct":
        spells.warn(
            f"These p-values assume series without drift, but there is a drift in "
            f"{listing(growing)}. The test may then reject far too often. {USE_BOOTSTRAP}"
        )
    return Verdict.of(statistic, spells, measured, trusted=statistic.has_moments, progress=progress)
