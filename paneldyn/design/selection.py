"""Which rows of a frame are observations, and what each weighs: `subset=` and `weights=`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design.build import build_design
from paneldyn.design.conditions import evaluate_condition
from paneldyn.design.design import Design
from paneldyn.design.doubts import with_doubts
from paneldyn.design.size import out_of_memory
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula.spec import Specification
from paneldyn.panel import Panel, column
from paneldyn.panel.frame import as_numbers, names_in


@dataclass(frozen=True, eq=False)
class Selection:
    """The `subset` and the `weights` of a model, as the user gave them.

    Attributes
    ----------
    after_filter : bool
        Whether the estimator filters all rows and then keeps the subset's, as xtabond2 does. Rows
        outside the subset then need their dummies too.
    """

    subset: Any = None
    weights: Any = None
    after_filter: bool = False

    def build(
        self,
        spec: Specification,
        frame: pd.DataFrame,
        panel: Panel,
        namespace: Mapping[str, Any],
        **options: Any,
    ) -> Design:
        """Evaluate a formula on a whole panel, and note any sign that the data were misread."""
        try:
            return with_doubts(self.build_part(spec, frame, panel, namespace, **options))
        except MemoryError as error:
            raise out_of_memory() from error

    def build_part(
        self,
        spec: Specification,
        frame: pd.DataFrame,
        panel: Panel,
        namespace: Mapping[str, Any],
        **options: Any,
    ) -> Design:
        """Evaluate a formula as `build_design` does, with the selected rows as the observations."""
        if self.subset is None and self.weights is None:
            return build_design(spec, frame, panel, namespace, **options)
        chosen = self.grid(frame, panel, namespace)
        options |= {"subset": chosen, "after_filter": self.after_filter}
        design = build_design(spec, frame, panel, namespace, **options)
        if self.weights is not None:
            design = replace(design, weights=self._weight_grid(frame, design))
        return design

    def grid(
        self, frame: pd.DataFrame, panel: Panel, namespace: Mapping[str, Any]
    ) -> BoolArray | None:
        """Mark the rows that are in the subset and whose weight is not zero; None if all are."""
        rows = np.ones(len(frame), dtype=bool)
        if self.subset is not None:
            rows &= _subset_rows(self.subset, frame, namespace, panel.is_part)
        if self.weights is not None:
            rows &= self._weight_rows(frame) != 0
        return None if rows.all() else panel.to_grid(rows, False)

    def require_rows(self, design: Design) -> None:
        """Raise, naming the selection or the terms to blame, if no row is complete."""
        rows = design.row_counts()
        if rows["placed"] and not rows["selected"]:
            culprits = [] if self.subset is None else [f"is in subset={_spelt(self.subset)}"]
            culprits += [] if self.weights is None else ["has a weight above zero"]
            raise PanelDataError(
                f"The subset is empty: none of the {rows['given']:,} rows "
                f"{' and '.join(culprits)}. Check the condition, and the types that it compares."
            )
        design.require_rows()

    def _weight_rows(self, frame: pd.DataFrame) -> FloatArray:
        if isinstance(self.weights, Hashable):
            values = weight_column(frame, self.weights)
        else:
            values = by_row("weights", self.weights, frame)
        numbers = as_numbers(values)
        if numbers is None:
            raise PanelDataError(
                f"weights={_spelt(self.weights)} must be numbers, not values such as "
                f"{listing(map(repr, values.dropna().unique()), 3)}. Convert it with pd.to_numeric."
            )
        return numbers

    def _weight_grid(self, frame: pd.DataFrame, design: Design) -> FloatArray:
        """Return the weights, which every observation must have. Other rows may lack one."""
        grid = design.panel.to_grid(self._weight_rows(frame))
        faults = {"missing": np.isnan(grid), "negative": grid < 0, "infinite": np.isinf(grid)}
        for fault, cells in faults.items():
            if (at_fault := cells & design.complete).any():
                raise PanelDataError(
                    f"weights={_spelt(self.weights)} is {fault} at "
                    f"{design.panel.describe(at_fault)}. To leave those rows out, give them a "
                    "weight of zero."
                )
        return np.where((grid > 0) & np.isfinite(grid), grid, np.nan)


def weight_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column of weights. For '1/w', do not suggest 'w', which is the inverse."""
    if isinstance(name, str) and name not in names_in(frame) and re.search(r"[-+*/^(]", name):
        raise PanelDataError(
            f"The data have no {name!r}. weights= takes the name of a column, and no expression: "
            "compute the weights, and give them as a Series."
        )
    return column(frame, name)


def by_row(option: str, values: Any, frame: pd.DataFrame) -> pd.Series:
    """Return an option's value for each row: a Series by its labels, and an array by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        is_matched = values.index.is_unique and frame.index.is_unique
        is_matched = is_matched and values.index.nlevels == frame.index.nlevels
        if not (is_matched and frame.index.isin(values.index).all()):
            raise PanelDataError(
                f"{option}= is a Series that is not indexed as the data are. Add it to the frame "
                "as a column, and give its name."
            )
        values = values.reindex(frame.index)
    if not isinstance(values, pd.Series):
        values = values.to_numpy() if hasattr(values, "to_numpy") else values
    if np.shape(values) != (len(frame),):
        raise PanelDataError(
            f"{option}= must be text, or have one value for each of the {len(frame):,} rows."
        )
    return pd.Series(values).reset_index(drop=True)


def _subset_rows(
    subset: Any, frame: pd.DataFrame, namespace: Mapping[str, Any], is_part: bool
) -> BoolArray:
    """Read a condition. A row where it is missing is outside the subset."""
    found = subset
    if isinstance(subset, str):
        found = evaluate_condition(subset, frame, namespace, is_part)
    values = by_row("subset", found, frame)
    numbers = as_numbers(values)
    if numbers is None or not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        raise PanelDataError(
            f"subset={_spelt(subset)} must be true or false on each row, as 'year >= 1980' is, "
            f"but has values such as {listing(values.dropna().unique(), 3)}."
        )
    return numbers == 1


def _spelt(option: Any) -> str:
    """Show an option in a message: text as it is, and data by their name."""
    if isinstance(option, Hashable):
        return repr(option)
    return f"<{getattr(option, 'name', None) or type(option).__name__}>"
