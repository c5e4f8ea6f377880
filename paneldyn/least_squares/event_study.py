"""Difference in differences by local projections: entrants against clean controls, for each h."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag
from paneldyn._typing import FloatArray, Namespace, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.errors import FormulaError, IdentificationError, Note, PanelDataError, listing
from paneldyn.least_squares.clean_controls import Treatment
from paneldyn.least_squares.engine.event_effects import Clusters
from paneldyn.least_squares.event_horizons import EventHorizon, EventStudy
from paneldyn.least_squares.event_results import (
    EventRegressions,
    LPDiDResults,
    PooledEffect,
    horizon_name,
)
from paneldyn.least_squares.projection_outcomes import read_horizons
from paneldyn.panel import Frequency, Sample

_COLLINEAR = "collinear with the date effects and the other covariates"


class LPDiD(EventRegressions):
    """The model of `lp_did`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
        See `PanelModel`. The first column of `exog` is the treatment.
    horizons, settle, first_entry, reweight, stata, **options
        Those of `lp_did`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from linearmodels.datasets import wage_panel
    >>> men = wage_panel.load().set_index(["nr", "year"])
    >>> model = pdyn.LPDiD(men["lwage"], men[["union"]], horizons=1, settle=1)
    >>> list(model.fit().params.index)
    ['h0', 'h1']
    """

    title = "LP-DiD event study"
    allows_instruments = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        horizons: int | tuple[int, int] = (-3, 4),
        settle: int | None = None,
        first_entry: bool = False,
        reweight: bool | None = None,
        stata: bool = False,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, None, **options)
        self.horizons = read_horizons(horizons)
        if not self.horizons[0] <= 0 <= self.horizons[1]:
            raise ValueError(f"horizons={horizons!r} must include 0, as horizons=(-3, 4) does.")
        self.settle = None if settle is None else within_limit("settle", settle, MAX_LAG, 0)
        self.first_entry, self.stata = flag("first_entry", first_entry), flag("stata", stata)
        self.reweight = not self.stata if reweight is None else flag("reweight", reweight)
        if self.first_entry and self.settle is not None:
            raise ValueError(
                "first_entry=True uses each entity's first entry, and settle= uses every entry. "
                "Give one of the two."
            )
        self.treatment = self._find_treatment()
        self._check_treatment()
        if self.stata and self.reweight and self._covariates:
            raise ValueError(
                "With covariates, reweight=True has only the jackknife's standard errors. Leave "
                "out stata=True."
            )

    def _find_treatment(self) -> str:
        """Name the first term, which must be one column and stay out of the covariates."""
        design = self.design
        if not design.spec.regressors:
            raise FormulaError("Write the treatment first on the right, as in 'y ~ treat + x'.")
        term, *others = design.spec.regressors
        # A true-or-false or categorical treatment has one column, named for its second level.
        marks_treated = [(f"{term}{level}",) for level in ("", "[T.True]", "[T.1]", "[T.1.0]")]
        levels = design.memory.learned.get(term.variables[0], ())
        if design.columns[term] not in marks_treated or any(v not in (0, 1) for v in levels):
            raise PanelDataError(
                f"The treatment {term} must be 0 or 1 and take both values, but has the categories "
                f"{listing(map(repr, levels))}. Write a column of 0 and 1 first on the right."
            )
        own = term.variables[0]
        repeats = [
            other
            for other in others
            if any(v.code == own.code and v.lag <= own.lag for v in other.variables)
        ]
        if repeats and len(term.variables) == 1:
            raise FormulaError(
                f"The covariate {listing(repeats)} holds the treatment {term}. Remove it. For the "
                "effect in one group of entities, use subset=."
            )
        return str(term)

    def _check_treatment(self) -> None:
        treatment, panel, name = self._history(), self.design.panel, self.treatment
        status = treatment.status
        if (is_other := (status != 0) & (status != 1) & ~np.isnan(status)).any():
            raise PanelDataError(
                f"The treatment {name} must be 0 or 1, but is {status.T[is_other.T][0]:g} at "
                f"{panel.describe(is_other.cumsum(axis=0) * is_other == 1)}. Write a column of 0 "
                "and 1 first on the right of the formula."
            )
        ends = treatment.was_treated & (status == 0)
        if self.settle is None and not self.first_entry and ends.any():
            raise PanelDataError(
                f"The treatment {name} ends, at {panel.describe(ends.cumsum(axis=0) * ends == 1)}, "
                "but lp_did takes it to last. Give settle=, the number of dates after which the "
                "effect of a switch stops changing, or first_entry=True."
            )
        if not (treatment.change == 1).any():
            raise IdentificationError(
                f"The treatment {name} never goes from 0 to 1 between two consecutive dates, so "
                "there is no event. It must be 0 before an entity's entry, and 1 from then on."
            )

    def _history(self) -> Treatment:
        status = self.design.grids[self.design.regressors[0]]
        return Treatment(status, self.settle, self.first_entry, self.stata)

    @property
    def _covariates(self) -> list[str]:
        return self.design.regressors[1:]

    @property
    def has_time_effects(self) -> bool:
        """Always true: each regression has date effects."""
        return True

    def fit(
        self, *, cov_type: Literal["robust", "clustered"] | None = None, clusters: Any = None
    ) -> LPDiDResults:
        """Estimate the effect at each horizon, and the pooled effect.

        Parameters
        ----------
        cov_type : {"robust", "clustered"}, optional
            The jackknife leaves out one entity at a time, or one of the `clusters`. With
            ``stata=True`` the standard errors are Stata's, clustered in the same way.
        clusters : str or Series
            A column that nests entities, such as the level at which the treatment is assigned. It
            implies "clustered".
        """
        available = ("robust", "clustered") if clusters is None else ("clustered",)
        chosen = available[0] if cov_type is None else cov_type
        choice = choose_covariance(self, chosen, clusters, None, None, None, available=available)
        groups = Clusters(choice.clusters)
        study = EventStudy(
            self.design, self.treatment, self._history(), self._covariates, self.reweight, groups
        )
        first, last = self.horizons
        # Outwards from zero, so that an error names the nearest horizon that fails.
        found = {h: study.at([h]) for h in (*range(last + 1), *range(-2, first - 1, -1))}
        path = {h: found[h] for h in sorted(found) if h >= 0 or not found[h].effect.is_exact}
        pooled = study.at(range(last + 1))

        counts = [(p.used.sum(), p.used.any(axis=0).sum(), p.n_events) for p in path.values()]
        horizons = pd.Index(list(path), name="horizon")
        return LPDiDResults(
            self,
            pd.Series({horizon_name(h): p.effect.estimate for h, p in path.items()}),
            self._covariance(study, path, choice),
            self._sample(study, path),
            list(self._notes(found, pooled)),
            by_horizon=pd.DataFrame(counts, horizons, ["nobs", "entities", "events"]),
            pooled=PooledEffect(
                float(pooled.effect.estimate),
                float(np.linalg.norm(pooled.effect.influence)),
                study.degrees_of_freedom(pooled),
            ),
        )

    def _covariance(
        self, study: EventStudy, path: Mapping[int, EventHorizon], choice: CovarianceChoice
    ) -> Covariance:
        """Take the cross products of the clusters' influence on all horizons."""
        is_used = np.any([p.used for p in path.values()], axis=0)
        n_clusters, unit = int(study.clusters.having(is_used).sum()), choice.cluster_name
        influence: FloatArray = np.array([p.effect.influence for p in path.values()])
        reason = f"the estimate rests on a single treated {unit}, or on a single control"
        withheld = {horizon_name(h): reason for h in np.array([*path])[np.isnan(influence).any(1)]}
        df = np.array([study.degrees_of_freedom(p) for p in path.values()], dtype=float)
        kind = f"jackknife, leaving out each {unit}"
        if self.stata:
            kind = f"clustered by {unit}, with Stata's factor"
        return Covariance(
            influence @ influence.T,
            choice.cov_type if self.stata else "jackknife",
            kind + ("" if choice.clusters is None else f", {n_clusters:,} clusters"),
            df=int(df.max()),
            warnings=choice.doubts,
            n_clusters=n_clusters,
            coefficient_df=df,
            hotelling=True,
            withheld=withheld,
        )

    def _sample(self, study: EventStudy, path: Mapping[int, EventHorizon]) -> Sample:
        """Account for the rows of horizon 0, and for the covariates that no horizon uses."""
        design, outcome = self.design, study.outcome([0])
        n_changes = (design.complete & ~np.isnan(outcome + study.treatment.change)).sum()
        n_clean = np.count_nonzero(study.groups(0, outcome))
        lost = {
            "no value at the date before": design.n_complete - n_changes,
            "neither a clean entry nor a clean control": n_changes - n_clean,
            "no comparison of entrants and controls at that date": n_clean - path[0].used.sum(),
        }
        is_kept = np.any([p.effect.is_kept for p in path.values()], axis=0)
        dropped = {
            x: _COLLINEAR for x, kept in zip(self._covariates, is_kept, strict=True) if not kept
        }
        return design.sample(lost, path[0].used, dropped_columns=dropped)

    def _notes(self, found: Mapping[int, EventHorizon], pooled: EventHorizon) -> Iterator[str]:
        unmatched = {h: p.n_unmatched for h, p in sorted(found.items()) if p.n_unmatched}
        if unmatched:
            counts = listing((f"{n:,} at horizon {h}" for h, n in unmatched.items()), 12)
            yield Note(f"Events left out, with no clean control at their date: {counts}")
        if leads := [h for h in sorted(found) if h < 0 and found[h].effect.is_exact]:
            yield Note(f"Leads that the covariates fit exactly, and so are zero: {listing(leads)}")
        yield Note(f"Events in the pooled effect: {pooled.n_events:,}")

    def describe(self) -> dict[str, object]:
        """Return the outcome, the events, the controls and the weights, for the summary."""
        y, name = self.design.dependents[0], self.treatment
        events, controls = f"entries into {name} at t", "untreated through t + h"
        if self.first_entry:
            events, controls = f"first {events} that last to t + h", "never treated through t + h"
        if self.settle is not None:
            window = f"switch from t - {self.settle} to t + h"
            events += f", with no other {window}"
            controls = f"{'treated or not' if self.stata else 'untreated'}, with no {window}"
        return {
            "Response": f"{y} at t + h less {y} at t - 1, with date effects",
            "Events": events,
            "Controls": controls,
            "Weights": "equal for all events" if self.reweight else "by the variance of entry",
        }


@estimator(LPDiD)
def lp_did(
    formula: str,
    data: Any,
    *,
    horizons: int | tuple[int, int] = (-3, 4),
    settle: int | None = None,
    first_entry: bool = False,
    reweight: bool | None = None,
    stata: bool = False,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> LPDiD:
    """Create an event study by local projections (LP-DiD), for treatments that start at any date.

    At each horizon h it compares y at t + h less y at t - 1 between the entities that enter
    treatment at t and the clean controls of the same date. Entities that were treated earlier are
    no controls, so effects that grow or differ between entities cause no bias.

    Parameters
    ----------
    formula : str
        ``"y ~ treat"``, with y in levels and a treatment that is 1 while an entity is treated and
        0 otherwise. Further terms are covariates, read at the date t as they are written: for
        example ``"y ~ treat + L.D.y + L.x"``. Date effects are always included.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    horizons : (int, int) or int
        The first and the last horizon. A single number is the last, with no leads.
    settle : int, optional
        For a treatment that can end: the number of dates after which the effect of a switch stops
        changing. Entrants and controls must have no other switch from t - `settle` to t + h.
    first_entry : bool
        For a treatment that can end: use each entity's first entry, for as long as it lasts,
        against the entities that have never been treated.
    reweight : bool, optional
        True gives all events the same weight, and is the default unless `stata` is set. False is
        the plain regression, which weights a date by its rows and the variance of entry in them.
    stata : bool
        Follow Stata's lpdid: the plain regression and its clustered standard errors. Under
        `settle`, entities that stay treated are controls too, and an unseen date has no switch.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    subset : str or Series, optional
        Stata's ``if``, for the date t. Other rows still supply earlier and later values.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    LPDiD
        Its `fit` gives `LPDiDResults`.

    References
    ----------
    Dube, A., D. Girardi, O. Jorda and A. M. Taylor (2023). A local projections approach to
    difference-in-differences. NBER Working Paper 31184.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from linearmodels.datasets import wage_panel
    >>> men = wage_panel.load().set_index(["nr", "year"])
    >>> res = pdyn.lp_did("lwage ~ married", men, horizons=(-2, 1), first_entry=True).fit()
    >>> res.response()["estimate"].round(2).tolist()
    [-0.02, 0.0, 0.04, 0.05]
    """
    return LPDiD.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
        horizons=horizons,
        settle=settle,
        first_entry=first_entry,
        reweight=reweight,
        stata=stata,
    )
