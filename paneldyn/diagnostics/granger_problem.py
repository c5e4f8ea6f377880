"""From a formula to the regressions of a panel Granger test, with their refusals and bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from paneldyn._options import whole_number
from paneldyn._typing import BoolArray, IntArray, Namespace, Seed, Subset
from paneldyn.design import Design, caller_namespace
from paneldyn.design.selection import Selection
from paneldyn.diagnostics.engine.granger import AverageWald, CausalPanel, JackknifeWald
from paneldyn.diagnostics.granger_results import PanelGrangerTest
from paneldyn.errors import FormulaError, PanelDataError, listing, warn
from paneldyn.formula import Specification, parse
from paneldyn.formula.lags import terms_made_from
from paneldyn.heterogeneous.engine.least_squares import EntityFits
from paneldyn.inference.resampling import bootstrap_options, repeat
from paneldyn.panel import Panel, Sample, as_frame
from paneldyn.panel.grid import is_constant, shift

Test = TypeVar("Test", bound=PanelGrangerTest)


@dataclass(frozen=True, eq=False)
class GrangerProblem:
    """A formula on a panel, less the entities and the outer dates that have no values."""

    design: Design
    panel: CausalPanel
    entities: pd.Index
    names: list[str]
    span: slice
    has_gap: BoolArray

    @classmethod
    def read(
        cls, formula: str, data: Any, keys: tuple, lags: int, subset: Subset, eval_env: Namespace
    ) -> GrangerProblem:
        """Evaluate ``effect ~ causes``; `keys` are the entity, the time and the frequency."""
        spec, frame, lags = parse(formula), as_frame(data), whole_number("lags", lags)
        _check_formula(spec)
        grid = Panel.from_frame(frame, *keys)
        selection, namespace = Selection(subset), caller_namespace(eval_env)
        design = selection.build(spec, frame, grid, namespace)
        selection.require_rows(design)
        if empty := [term for term in spec.regressors if not design.columns[term]]:
            raise PanelDataError(f"{listing(empty)} is constant, so it cannot be a cause.")
        for note in design.notes:
            warn(note)
        selected = design.filled if design.subset is None else design.filled & design.subset
        kept = np.any(selected, axis=0)
        if np.count_nonzero(kept) < 2:
            raise PanelDataError("This test needs several entities. For one, use granger_var.")
        values = design.stack([*design.dependents, *design.regressors], np.flatnonzero(kept))
        has_values, complete = np.all(~np.isnan(values), axis=1), design.complete[:, kept]
        depths = range(1, min(lags, len(values)) + 1)  # too many are refused by `require_dates`
        rows = complete & np.all([shift(has_values, lag, False) for lag in depths], axis=0)
        # Rows outside the subset count only where they supply a lag.
        known = complete | np.any([shift(rows, -lag, False) for lag in depths], axis=0)
        begun, unended = (np.logical_or.accumulate(known[::way])[::way] for way in (1, -1))
        has_gap = np.any(begun & unended & ~has_values, axis=0)
        dates = np.flatnonzero(known.any(axis=1))
        span = slice(dates[0], dates[-1] + 1)
        values, known = np.where(known[:, None], values, np.nan)[span], known[span]
        # Each entity has a constant, and a high level would pass for collinearity with it.
        flat = is_constant(values)
        values -= np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1)
        values *= ~flat
        pairs = [(j, lag) for j in range(len(design.regressors)) for lag in depths]
        causes = np.stack([shift(values[:, j + 1], lag) for j, lag in pairs], axis=1)
        panel = CausalPanel(values[:, 0], causes, rows[span], lags)
        names = [design.lagged_name(design.regressors[j], lag) for j, lag in pairs]
        return cls(design, panel, grid.entities[kept], names, span, has_gap)

    def refuse_gaps(self) -> None:
        """Refuse the entities that have a gap."""
        self.refuse(
            self.has_gap,
            f"there is a gap: a date or a value of {self.design.spec.formula!r} is missing between "
            f"two others ({self.design.panel.calendar}). Keep one run of dates for each entity, "
            "or use juodis_karavias_sarafidis or granger_var.",
        )

    @property
    def n_dates(self) -> IntArray:
        """Each entity's rows, and the dates before them that the lags take."""
        return self.panel.rows.sum(axis=0) + self.panel.lags

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        causes, effect = self.design.regressors, self.design.dependents[0]
        verb = "does" if len(causes) == 1 else "do"
        return f"{listing(causes, 20)} {verb} not help predict {effect} in any entity"

    @property
    def sample(self) -> Sample:
        """The account of the rows."""
        design, used = self.design, int(np.count_nonzero(self.panel.rows))
        cause = "no lag or lead on the calendar"
        lost = design.losses()[cause] + design.n_complete - used
        rows = np.zeros_like(design.complete)
        rows[self.span, design.panel.entities.get_indexer(self.entities)] = self.panel.rows
        return design.sample({cause: lost}, rows)

    def refuse(self, at_fault: BoolArray, reason: str) -> None:
        """Raise for the entities `at_fault`, if there are any."""
        if at_fault.any():
            who = f"{self.entities.name} {listing(self.entities[at_fault], 10)}"
            raise PanelDataError(f"For {who}, {reason}")

    def require_dates(self, needed: int) -> None:
        """Refuse the entities with fewer dates."""
        self.refuse(
            self.n_dates < needed,
            f"there are too few dates: with lags={self.panel.lags} this test needs {needed} for "
            "each entity. Drop those that are too short, or use fewer lags.",
        )

    def bootstrapped(
        self,
        test: Test,
        statistic: Callable[[CausalPanel], AverageWald | JackknifeWald],
        reps: int | None,
        seed: Seed,
        n_jobs: int | None,
    ) -> Test:
        """Replace the p-value with the bootstrap's, if `reps` or `seed` asks for one."""
        is_chosen = reps is not None or seed is not None
        refusal = "n_jobs= applies only to the bootstrap, which reps= asks for."
        options = bootstrap_options(is_chosen, refusal, reps, seed, n_jobs)
        if not is_chosen:
            return test
        task = partial(_draw, statistic, self.panel, self.panel.restricted())
        draws = repeat(task, **options, label="bootstrap")
        draws.require_most()
        if draws.failures:
            warn(draws.describe_failures())
        stats = pd.Series(draws.values, name="stat")
        return replace(
            test,
            pvalue=float((1 + (stats >= test.stat).sum()) / (1 + len(stats))),
            bootstrap_stats=stats,
            note=f"The p-value is from {len(stats):,} bootstrap draws.",
        )


def _draw(
    statistic: Callable[[CausalPanel], AverageWald | JackknifeWald],
    panel: CausalPanel,
    null: EntityFits,
    rng: np.random.Generator,
) -> float:
    return statistic(panel.under_null(null, rng)).stat


def _check_formula(spec: Specification) -> None:
    usage = "Write 'effect ~ cause'; each entity gets a constant, and lags= adds the lags."
    effects = spec.time_effects or spec.group_effects or spec.entity_trends
    extras = spec.instruments is not None or effects
    if len(spec.dependents) > 1 or not spec.regressors or extras or not spec.intercept:
        raise FormulaError(f"This test takes one effect, its causes, and no other terms. {usage}")
    dated = [term for term in spec.regressors if any(v.lag for v in term.variables)]
    if wrong := terms_made_from(spec.regressors, spec.dependents) or dated:
        raise FormulaError(f"{listing(wrong)} cannot be a cause. {usage}")
