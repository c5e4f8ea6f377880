"""Choose the lags of a panel's autoregressive distributed lag model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._typing import BoolArray, Namespace, Subset
from paneldyn.design import Design
from paneldyn.design.doubts import notes_of_fit
from paneldyn.diagnostics.engine.lag_criteria import (
    MAX_LAGS,
    ROWS_PER_COLUMN,
    Criterion,
    has_room,
    read_criterion,
    summed_criterion,
)
from paneldyn.display.summary import facts_table, frame_table, prose_table
from paneldyn.display.table import Table
from paneldyn.errors import FormulaError, IdentificationError, listing, warn
from paneldyn.formula import Specification
from paneldyn.formula.spec import TREND
from paneldyn.heterogeneous.engine.least_squares import EntityFits, fit_entities
from paneldyn.heterogeneous.engine.regressions import Dropped, Regressions
from paneldyn.heterogeneous.mean_group import MeanGroup
from paneldyn.heterogeneous.static_relation import refuse_hidden_lags, require_static
from paneldyn.panel import Frequency, Sample
from paneldyn.panel.grid import shift

Order: TypeAlias = tuple[int, int]

# An entity with fewer rows than this for each coefficient would pull the sum towards long lags.
_FEWEST_ROWS_PER_COLUMN = 2
_ADDS_LAGS = "select_lags adds the lags itself."


@dataclass(frozen=True, eq=False, repr=False)
class LagSelection:
    """The lags that `select_lags` chose.

    Attributes
    ----------
    order : tuple of int
        (p, q): the model in levels has p lags of the dependent variable and q lags of each
        regressor.
    formula : str
        That model in error-correction form, for `mean_group` and `pooled_mean_group`.
    criterion : str
        The information criterion: "aic", "bic" or "hqic".
    table : DataFrame
        The entities' summed criterion, indexed by the (p, q) that were tried.
    sample : Sample
        The rows on which the orders were compared.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=60).draw(seed=1)
    >>> pdyn.select_lags("y ~ x", data, max_lags=2).table.index.tolist()
    [(1, 1), (1, 2), (2, 1), (2, 2)]
    """

    order: Order
    formula: str
    criterion: str
    table: pd.DataFrame
    sample: Sample

    def _tables(self) -> list[Table]:
        facts = {
            "Order": f"ARDL{self.order}, by the entities' summed {self.criterion.upper()}",
            "Formula": self.formula,
        }
        return [
            facts_table(facts),
            frame_table(self.table.reset_index(), align="lll"),
            prose_table("Sample", self.sample.lines()),
        ]

    def __repr__(self) -> str:
        return "\n\n".join(table.as_text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "\n".join(table.as_html() for table in self._tables())


def select_lags(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    max_lags: int = MAX_LAGS,
    criterion: Criterion = "aic",
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> LagSelection:
    """Choose one ARDL(p, q) order for the panel, and write its error-correction formula.

    Each entity's y is regressed on its lags 1 to p, and on lags 0 to q of every regressor. All
    orders are compared on the rows that the largest order can use. The chosen order has the least
    sum over entities of -2 log L + 2 K, for K coefficients. BIC has log(T) K in place of 2 K.

    Parameters
    ----------
    formula : str
        The long-run relation in levels, such as ``"y ~ x + z"``. It may have ``EntityTrends``.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars. Gaps only cost rows.
    entity, time, subset, freq, eval_env
        As in the estimators.
    max_lags : int
        The largest p and q; both start at 1. An order is not chosen if its K is over a third of
        the median entity's rows, since the criteria then favour too many lags.
    criterion : {"aic", "bic", "hqic"}
        Akaike's, Schwarz's, or Hannan and Quinn's. In short panels BIC often misses a lag that
        belongs in the model.

    Returns
    -------
    LagSelection
        With the `order`, the `table` of the criterion, and the `formula` to fit.

    References
    ----------
    Pesaran, M. H., Y. Shin and R. P. Smith (1999). Pooled mean group estimation of dynamic
    heterogeneous panels. Journal of the American Statistical Association 94, 621-634.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=60).draw(seed=1)
    >>> chosen = pdyn.select_lags("y ~ x", data)
    >>> chosen.order, chosen.formula
    ((1, 1), 'D.y ~ L.y + x + D.x')
    """
    max_lags = within_limit("max_lags", max_lags, MAX_LAG)
    criterion = read_criterion("criterion", criterion)
    model = MeanGroup.from_formula(
        formula, data, entity=entity, time=time, subset=subset, freq=freq, eval_env=eval_env
    )
    require_static(model.design, _ADDS_LAGS)
    refuse_hidden_lags(model.design, _ADDS_LAGS)
    if products := [term for term in model.design.spec.regressors if len(term.variables) > 1]:
        product_of = " * ".join(map(str, products[0].variables))
        raise FormulaError(
            f"Write {products[0]} as I({product_of}), so that the error-correction formula can "
            "difference it."
        )
    ardl = _ARDL(model.design, model._fixed)

    largest = ardl.largest_lag(max_lags)
    rows = ardl.rows(largest)
    lags = range(1, largest + 1)
    orders = list(product(lags, lags))
    eligible = [each for each in orders if has_room(_median_rows(rows), ardl.width(each))]
    regressions = ardl.select_entities(rows, eligible or orders, has_choice=len(eligible) > 1)
    used, n_rows = regressions.used, regressions.rows.sum(axis=0)[regressions.used]

    # With this constant the criteria are those of the Gaussian likelihood, as R and Stata print.
    constant = n_rows.sum() * (1 + np.log(2 * np.pi))
    values = {}
    for order in orders:
        fits = ardl.fit(order, regressions.rows)
        if order in eligible or not (fits.exact | (fits.df_resid < 1))[used].any():
            n_columns = fits.independent.sum(axis=0)[used]
            values[order] = float(summed_criterion(criterion, fits.rss[used], n_rows, n_columns))
    best = min(eligible or orders, key=values.__getitem__)

    sample = regressions.sample()
    for message in [*notes_of_fit(model.design, sample), *regressions.omissions()]:
        warn(message)
    if len(eligible) < max_lags**2:
        note = (
            f"The median entity has {_median_rows(rows)} rows, so only orders with at most "
            f"{_median_rows(rows) // ROWS_PER_COLUMN} coefficients compete: "
            f"{listing(eligible, 12) or 'none, which leaves (1, 1)'}."
        )
        sample = replace(sample, notes=(note,))
    table = pd.Series(values, name=criterion).rename_axis(["p", "q"]).to_frame() + constant
    return LagSelection(best, _error_correction(model.design.spec, best), criterion, table, sample)


@dataclass(frozen=True, eq=False)
class _ARDL:
    """The entities' unrestricted regressions. `fixed` lists their intercept and any trend."""

    design: Design
    fixed: list[str]

    def width(self, order: Order) -> int:
        """Count the coefficients, K."""
        p, q = order
        return len(self.fixed) + p + (q + 1) * len(self.design.regressors)

    def rows(self, lags: int) -> BoolArray:
        """Mark the rows that have lags 1 to `lags` of every variable."""
        design = self.design
        values = design.stack([*design.dependents, *design.regressors])
        is_known: BoolArray = np.all(~np.isnan(values), axis=1)
        rows = design.complete
        for lag in range(1, lags + 1):
            rows = rows & shift(is_known, lag, False)
        return rows

    def largest_lag(self, max_lags: int) -> int:
        """Return the longest lag for which the median entity has enough rows, and at least 1."""
        lag = 1
        while lag < max_lags:
            if not has_room(_median_rows(self.rows(lag + 1)), self.width((lag + 1, 1))):
                break
            lag += 1
        return lag

    def fit(self, order: Order, rows: BoolArray) -> EntityFits:
        """Regress y on its lags 1 to p and on the regressors' lags 0 to q."""
        (p, q), design = order, self.design
        y, x = design.stack(design.dependents), design.stack(design.regressors)
        columns = [design.stack(self.fixed), *(shift(x, lag) for lag in range(q + 1))]
        columns += [shift(y, lag) for lag in range(1, p + 1)]
        return fit_entities(y[:, 0], np.concatenate(columns, axis=1), rows)

    def select_entities(
        self, rows: BoolArray, orders: list[Order], has_choice: bool
    ) -> Regressions:
        """Leave out the entities that are too short for any of the `orders`, or fit exactly."""
        design, width = self.design, max(map(self.width, orders))
        needed = _FEWEST_ROWS_PER_COLUMN * width if has_choice else width + 1
        short = design.complete.any(axis=0) & (rows.sum(axis=0) < needed)
        kept = design.complete.any(axis=0) & ~short
        exact = kept & np.any([self.fit(order, rows).exact for order in orders], axis=0)
        groups = [
            Dropped(short, "too short", f"{width} coefficients need {needed} rows with all lags"),
            Dropped(exact, "without error variance", "their regressions fit exactly"),
        ]
        dropped, kept = tuple(group for group in groups if group.entities.any()), kept & ~exact
        if not kept.any():
            reasons = " ".join(group.describe(design.panel.entities) for group in dropped)
            raise IdentificationError(f"No entity is left. {reasons} Use longer series.")
        design = replace(design, complete=np.where(kept, rows, design.complete))
        return Regressions(design, rows & kept, self.fixed, design.regressors, {}, dropped)


def _median_rows(rows: BoolArray) -> int:
    """Count the rows of the median entity, among those that have any."""
    counts = rows.sum(axis=0)
    return int(np.median(counts[counts > 0])) if counts.any() else 0


def _error_correction(spec: Specification, order: Order) -> str:
    """Write the ARDL(p, q) with y and x in levels, p - 1 lags of D.y, and q changes of each x."""
    (p, q), y = order, spec.dependents[0].variables[0]
    regressors = [term.variables[0] for term in spec.regressors]
    terms = [y.lagged(1), *regressors, *(y.lagged(lag, diff=1) for lag in range(1, p))]
    terms += [x.lagged(lag, diff=1) for x in regressors for lag in range(q)]
    right = " + ".join(map(str, [*terms, TREND] if spec.entity_trends else terms))
    has_constant = spec.intercept or spec.entity_effects or spec.entity_trends
    return f"{y.lagged(0, diff=1)} ~ {right}{'' if has_constant else ' - 1'}"
