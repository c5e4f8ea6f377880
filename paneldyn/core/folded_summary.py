"""The summary of a fit: one screen by default, with the details and the time effects on request."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from paneldyn._options import flag
from paneldyn.core.model import PanelModel
from paneldyn.core.sample_lines import is_time_effect
from paneldyn.display.summary import Summary, facts_table, has_coefficients, prose_table
from paneldyn.display.table import Table, number
from paneldyn.errors import plural
from paneldyn.formula.spec import group_effects_name
from paneldyn.inference.estimates import Estimates
from paneldyn.inference.hypothesis import pvalue_text

_EFFECTS = "TimeEffects"


class FoldedSummary(Summary):
    """A `Summary` whose call also takes ``details=True`` and ``effects=True``."""

    def __init__(
        self,
        model: PanelModel,
        estimates: Estimates,
        tables: Callable[[float, bool], list[Table]],
        warnings: Sequence[str],
    ) -> None:
        self._model, self._estimates, self._tables_of_fit = model, estimates, tables
        super().__init__(model.title, self._arranged, warnings=warnings)

    def __call__(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        details: bool = False,
        effects: bool = False,
    ) -> Summary:
        """Return the summary with confidence intervals of coverage 1 - `alpha`.

        Parameters
        ----------
        details : bool
            Add the other tests, the estimator's own tables and the full account of the sample.
        effects : bool
            List the time effects, which otherwise take one line.
        yname, xname
            As in statsmodels, names for the dependent variable and for the coefficients.
        """
        details = flag("details", details)
        names_all = xname is not None and len(xname) == len(self._model.param_names)
        effects = flag("effects", effects) or names_all
        if not (details or effects):
            return super().__call__(alpha, title, yname=yname, xname=xname)
        tables = partial(self._arranged, details=details, effects=effects)
        longer = Summary(self.title, tables, warnings=self._warnings)
        longer.extra_txt = self.extra_txt
        return longer(alpha, title, yname=yname, xname=xname)

    def _arranged(self, alpha: float, details: bool = False, effects: bool = False) -> list[Table]:
        """Return the fit's tables, with the time effects listed or folded into one line."""
        tables = self._tables_of_fit(alpha, details)
        places = [j for j, table in enumerate(tables) if has_coefficients(table)]
        after = max(places, default=0) + 1
        offers = [] if details else ["summary(details=True) shows more"]
        if effects:
            absorbed = self._model.group_effects or {}
            tables[after:after] = [_group_table(*term) for term in absorbed.items()]
        else:
            names, spec = self._estimates._vector.index, self._model.design.spec
            groups = map(group_effects_name, spec.group_effects)
            lines = dict.fromkeys(groups, "an effect for each group and date, absorbed")
            if lines and spec.time_effects:
                lines[_EFFECTS] = "absorbed with those"
            if 0 < len(folded := list(filter(is_time_effect, names))) < len(names):
                for j in places:
                    rows = [row for row in tables[j].rows if not is_time_effect(row[0])]
                    tables[j] = replace(tables[j], rows=rows)
                lines[_EFFECTS] = self._describe(folded)
                offers.append("summary(effects=True) lists the time effects")
            tables.insert(after, facts_table(lines))
        return [*tables, prose_table("", [f"{'; '.join(offers)}."] if offers else [])]

    def _describe(self, effects: list[str]) -> str:
        line = plural(len(effects), "coefficient")
        test = self._estimates.joint_test(effects, _EFFECTS, "they are zero")
        if test.available:
            line += f"; all zero: {test.distribution} = {test.stat:.3f}"
            line += f", p-value {pvalue_text(test.pvalue)}"
        return f"{line}. {test.note}".strip()


def _group_table(term: str, effects: pd.DataFrame) -> Table:
    """List the effects of one term, which come as dates by groups."""
    rows = [
        (str(group), str(date), number(effect))
        for group, by_date in effects.items()
        for date, effect in by_date.dropna().items()
    ]
    title = f"{term} (absorbed, so without standard errors)"
    return Table(rows, ["group", "date", "effect"], title, "llr")
