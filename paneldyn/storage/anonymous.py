"""Take the ids and the observations out of results, for `remove_data`.

No estimator lists what it must hide. The whole record of the results is searched, so that a new
warning or a new table by entity is covered as well.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from paneldyn.design import Design
from paneldyn.design.builder import HIDDEN_LEVEL
from paneldyn.errors import PanelDataError
from paneldyn.formula import Variable
from paneldyn.formula.lags import data_behind
from paneldyn.formula.syntax import quote, syntax_tree
from paneldyn.panel import Sample
from paneldyn.panel.labels import QUOTED_TWINS
from paneldyn.storage.record import codec
from paneldyn.storage.values import Node

# The only attributes that keep their ids: the entities' own coefficients in a mean group, and the
# list of unstable entities.
_OWN_COEFFICIENTS = (
    "entity_params",
    "entity_long_run",
    "unstable_entities",
    "_uncorrected_entity_params",
)
_REMOVED = "..."
_NUMBER = r"-?\d+(?:\.0)?"


def anonymous(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of some results without any id or observation."""
    design: Design = state["model"].design
    ids = _Ids(design, state["sample"])
    ids.require_none_in_formula()

    model = state["model"].without_data()
    memory = model.design.memory.without_data(ids.labels if ids.terms else ())
    if ids.levels:
        model = codec.decode(_edited(codec.encode(model), ids.renumbered))
        hidden = {variable: list(levels.values()) for variable, levels in ids.levels.items()}
        memory = replace(memory, learned=memory.learned | hidden)
    # The scale of a column is still needed, but its largest value is an observation.
    largest = model.design.magnitudes
    scales = {name: float(v and 10 ** np.ceil(np.log10(v))) for name, v in largest.items()}
    model.design = replace(model.design, memory=memory, magnitudes=scales, notes=())

    figures = state | {"sample": state["sample"].without_rows()}
    own = {name: figures.pop(name) for name in _OWN_COEFFICIENTS if name in figures}
    figures = {k: None if ids.index(v) else v for k, v in figures.items() if k != "model"}
    record, sizes = codec.encode(figures), {design.n_entities, len(design.panel.cells)}
    return dict(codec.decode(_edited(record, ids.remover(record), sizes)), **own, model=model)


def _edited(node: Any, edit: Callable[[str], str], sizes: set[int] | None = None) -> Any:
    """Apply `edit` to all text in a record, and empty the arrays of codes by entity or row.

    Such an array holds integers or booleans, and the length of its last axis is in `sizes`.
    """
    if isinstance(node, str):
        return edit(node)
    if isinstance(node, list):
        return [_edited(part, edit, sizes) for part in node]
    if not isinstance(node, dict) or node.get("type") == "pickled":
        return node
    if node.get("type") in ("frame", "series", "index", "multi_index"):
        sizes = None  # their arrays are columns
    if sizes and node.get("type") == "array":
        is_codes = np.dtype(node["dtype"]).kind in "biu" and sizes & set(node["shape"][-1:])
        return node | {"shape": [0], "data": b""} if is_codes else node
    return {key: _edited(part, edit, sizes) for key, part in node.items()}


class _Ids:
    """Finds the ids of a design's entities in text and in labels.

    Attributes
    ----------
    labels : set of str
        The ids as text.
    terms : list
        The formula's variables that are made from the column of ids.
    levels : dict
        For each categorical whose levels are ids, the name that stands in for each level.
    """

    def __init__(self, design: Design, sample: Sample) -> None:
        self.design, self.name = design, design.panel.entities.name
        ids = chain(design.panel.entities.tolist(), *sample.dropped_entities.values())
        self.labels = {str(label).strip() for label in ids} - {""}
        self.labels |= {text[:-2] for text in self.labels if text.endswith(".0")}
        self._dates = set(map(str, design.panel.calendar.labels))
        self._formula_words = set(re.findall(r"\w+", design.spec.formula))
        variables, scope = design.spec.variables, design.memory.scope
        self.terms = [v for v in variables if self.name in data_behind(v, scope)]
        self.levels = dict(self._levels(sample.entities_used))

    def _is_distinctive(self, text: str) -> bool:
        """Say whether text is an id that cannot be mistaken for a count, a lag or a date."""
        is_common = re.fullmatch(r"-?\d{1,3}(\.0)?", text) or text in self._dates
        return text in self.labels and not is_common

    def _is_word(self, text: str) -> bool:
        """Say whether an id, such as "no" or "L", could be mistaken for a word or a name."""
        return bool(re.fullmatch(r"[a-z]{1,7}|[A-Z]", text)) or text in self._formula_words

    def _is_text_id(self, text: object) -> bool:
        """Say whether a value is an id that could be neither a number nor a word."""
        is_id = isinstance(text, str) and text in self.labels
        return is_id and not re.fullmatch(_NUMBER, str(text)) and not self._is_word(str(text))

    def index(self, value: object) -> bool:
        """Say whether the ids index a table."""
        rows = value.index if isinstance(value, pd.Series | pd.DataFrame) else value
        if not isinstance(rows, pd.Index) or self.name not in rows.names:
            return False
        return not self.labels.isdisjoint(map(str, rows.unique(rows.names.index(self.name))))

    def _levels(self, n_entities: int) -> Iterator[tuple[Variable, dict[str, str]]]:
        column = re.escape(quote(str(self.name)))
        for variable in self.design.spec.variables:
            levels = self.design.memory.learned.get(variable, [])
            is_column = re.match(rf"(C\()?{column}($|[,)]|\.astype)", variable.code)
            is_copy = len(levels) >= n_entities and self.labels.issuperset(levels)
            shows_ids = variable in self.terms and any(map(self._is_distinctive, map(str, levels)))
            shows_ids |= any(map(self._is_text_id, levels))
            if levels and (is_column or is_copy or shows_ids):
                yield variable, {str(old): f"{HIDDEN_LEVEL}{j}" for j, old in enumerate(levels, 1)}

    def require_none_in_formula(self) -> None:
        """Raise if the formula spells out an id, since the formula must stay."""
        for variable in self.design.spec.variables:
            tree = syntax_tree(variable.code)
            constants = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
            spells_out = any(map(self._is_text_id, constants))
            if variable in self.terms or variable in self.levels:
                spells_out |= any(self._is_distinctive(str(x)) for x in constants)
                spells_out |= not self.labels.isdisjoint(_constants_as_labels(tree))
            if spells_out:
                raise PanelDataError(
                    f"The term {variable} spells out an id, so the data cannot be removed. Make "
                    "it a column, and fit the model again."
                )

    def renumbered(self, text: str) -> str:
        """Put numbers for the ids in the names of dummies, such as ``C(firm)[T.Acme]``."""
        for variable, levels in self.levels.items():
            if f"{variable}[" in text:
                for old in filter(text.__contains__, levels):
                    pattern = rf"({re.escape(str(variable))}\[(?:[A-Z]\.)?){re.escape(old)}\]"
                    text = re.sub(pattern, rf"\1{levels[old]}]", text)
        return text

    def remover(self, record: Node) -> Callable[[str], str]:
        """Return a function that takes the ids out of any name or sentence of a record."""
        sentences = "\n".join(text for text in _texts(record) if " " in text)
        quoted = [text for text in self.labels if text in sentences and self._is_distinctive(text)]
        name, numbers = re.escape(str(self.name)), rf"{_NUMBER}(?:, {_NUMBER})*"
        anywhere = _any_of(text for text in quoted if not self._is_word(text))
        # An id that is also a word is taken for an id only as a whole item of a list or a quote.
        word = rf"(?:{_any_of(filter(self._is_word, quoted))})(?=[,;)'\"]|\.(?!\w)|$| and \d| \()"
        item = rf"([:,] |(?<!\w)[('\"]|\b(?:{name}|entity|entities|ids?) ){word}"
        # A short number may be a count, so it is taken for an id only where ids stand: after the
        # word for them, or in a list of their own. On Dask only the `bracket` tells of an id.
        bracket = rf"((?<!\w)\({name} |% from [\w ]*?entity )(?:[^()]|\([^()]*\))*(?=\))"
        after_word = rf"(\b(?:{name}|entity|entities|ids?) ){numbers}(?![\d%]|[.,]\d)"
        listed = rf"(: | \((?={_NUMBER}, )){numbers}(?=\)|\.(?!\d)| and [\d,]+ more)"

        def remove(text: str) -> str:
            is_name = " " not in text or text in self.design.grids
            text = self.renumbered(text)
            if is_name:
                return text
            text = QUOTED_TWINS.sub(_REMOVED, text)
            text = re.sub(rf"(?<![^\W_])(?<!\d\.)(?:{anywhere})(?![^\W_])", _REMOVED, text)
            for pattern in (item, bracket, after_word):
                text = re.sub(pattern, rf"\1{_REMOVED}", text)
            return re.sub(listed, self._without_listed_ids, text)

        return remove

    def _without_listed_ids(self, match: re.Match[str]) -> str:
        listed = match[0].removeprefix(match[1]).split(", ")
        return match[1] + _REMOVED if self.labels.issuperset(listed) else match[0]


def _any_of(texts: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"


def _constants_as_labels(tree: ast.expr) -> Iterator[str]:
    """Yield the constants that pick out a label, as in ``firm == 17`` but not ``firm % 2 == 1``."""
    for node in ast.walk(tree):
        match node:
            case (
                ast.Compare(ast.Name(), [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()])
                | ast.Compare(ast.Constant(), [ast.Eq() | ast.NotEq()], [ast.Name()])
                | ast.Call(ast.Name("Treatment") | ast.Attribute(ast.Name(), "isin" | "eq" | "ne"))
            ):
                yield from (str(x.value) for x in ast.walk(node) if isinstance(x, ast.Constant))


def _texts(node: object) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, list | dict):
        for part in node.values() if isinstance(node, dict) else node:
            yield from _texts(part)
