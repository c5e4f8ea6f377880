"""The summary of a fit in which the effects of dates take one line."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd

from paneldyn._options import flag
from paneldyn.core.model import PanelModel
from paneldyn.display.summary import Summary, facts_table
from paneldyn.display.table import Table, number
from paneldyn.errors import plural
from paneldyn.formula.names import split_name
from paneldyn.formula.spec import group_effects_name
from paneldyn.inference.estimates import Estimates
from paneldyn.inference.hypothesis import pvalue_text

_EFFECTS = "TimeEffects"


class FoldedSummary(Summary):
    """A `Summary` whose call also takes ``effects=True``, to list the effects of dates."""

    def __init__(
        self, model: PanelModel, estimates: Estimates, tables: Callable[[float], list[Table]]
    ) -> None:
        self._model, self._estimates, self._tables_of_fit = model, estimates, tables
        super().__init__(model.title, self._folded_tables)

    def __call__(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        effects: bool = False,
    ) -> Summary:
        """Return the summary with intervals of coverage 1 - `alpha`, and perhaps all `effects`.

        As in statsmodels, `yname` names the dependent variable and `xname` the coefficients.
        """
        names_all = xname is not None and len(xname) == len(self._model.param_names)
        if not (flag("effects", effects) or names_all):
            return super().__call__(alpha, title, yname=yname, xname=xname)
        whole = Summary(self.title, self._all_tables)
        whole.extra_txt = self.extra_txt
        return whole(alpha, title, yname=yname, xname=xname)

    def _all_tables(self, alpha: float) -> list[Table]:
        tables = self._tables_of_fit(alpha)
        after = max(_coefficient_places(tables), default=0) + 1
        absorbed = self._model.group_effects or {}
        tables[after:after] = [_group_table(term, effects) for term, effects in absorbed.items()]
        return tables

    def _folded_tables(self, alpha: float) -> list[Table]:
        names, spec = self._estimates._vector.index, self._model.design.spec
        tables, effects = self._tables_of_fit(alpha), list(filter(_is_time_effect, names))
        places = _coefficient_places(tables)
        groups = map(group_effects_name, spec.group_effects)
        lines = dict.fromkeys(groups, "an effect for each group and date, absorbed")
        if lines and spec.time_effects:
            lines[_EFFECTS] = "absorbed with those"
        if 0 < len(effects) < len(names):
            for j in places:
                rows = [row for row in tables[j].rows if not _is_time_effect(row[0])]
                tables[j] = replace(tables[j], rows=rows)
            lines[_EFFECTS] = self._describe(effects)
        tables.insert(max(places, default=0) + 1, facts_table(lines))
        return tables

    def _describe(self, effects: list[str]) -> str:
        line = plural(len(effects), "coefficient")
        test = self._estimates.joint_test(effects, _EFFECTS, "they are zero")
        if test.available:
            line += f"; all zero: {test.distribution} = {test.stat:.3f}"
            line += f", p-value {pvalue_text(test.pvalue)}"
        return " ".join(filter(None, [f"{line}.", test.note, "summary(effects=True) lists them."]))


def _coefficient_places(tables: Sequence[Table]) -> list[int]:
    return [j for j, table in enumerate(tables) if "coef" in table.header[1:2]]


def _group_table(term: str, effects: pd.DataFrame) -> Table:
    """List the effects of one term, which come as dates by groups."""
    rows = [
        (str(group), str(date), number(effect))
        for group, by_date in effects.items()
        for date, effect in by_date.dropna().items()
    ]
    title = f"{term} (absorbed, so without standard errors)"
    return Table(rows, ["group", "date", "effect"], title, "llr")


def _is_time_effect(name: str) -> bool:
    """Say whether a coefficient is the effect of a date, alone or for a group or an equation."""
    return any(factor == _EFFECTS and level for factor, level in split_name(name))
