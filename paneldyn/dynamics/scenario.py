"""The slopes of a formula's columns, at chosen values of its variables.

Each point becomes an imaginary entity whose variables keep those values at all dates. The
formula's own evaluator runs on these entities, so lags, transforms and splines mean what they
meant in the fit.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.design import Design, caller_namespace
from paneldyn.design.expression import Categories, Evaluation, operate
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.dynamics.distributed_lags import column_factors
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Term, Variable
from paneldyn.formula.lags import Scope, data_behind, holds, read_lags, undated
from paneldyn.formula.operators import read_factor
from paneldyn.formula.syntax import column_name, quote, syntax_tree
from paneldyn.panel import Panel

# A variable of a term, and which of its columns is meant.
Factor: TypeAlias = tuple[Variable, str]

# f'(x) = (f(x - 2h) - 8 f(x - h) + 8 f(x + h) - f(x + 2h)) / 12h, with h a small share of x.
# The best share depends on the origin of x, so larger shares are tried until two slopes agree.
_OFFSETS, _WEIGHTS = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12
_SHARES = np.logspace(-10, -4, 7)
_AGREE = 1e-8
_BY_GROUP = ("groupby", "rank")


class Scenario:
    """Some variables of a model, each with a value at each of `size` points.

    Attributes
    ----------
    held : dict
        The sample means used for variables that a slope depends on and that `values` does not set.
    """

    def __init__(
        self,
        design: Design,
        frame: pd.DataFrame | None,
        values: Mapping[Variable, np.ndarray],
        size: int,
    ) -> None:
        self.design, self.frame, self.values, self.size = design, frame, values, size
        self.memory = design.memory
        self.scope = self.memory.scope
        self.held: dict[str, float] = {}

    def slopes(
        self, target: Variable, columns: Mapping[str, Term], lasting: bool
    ) -> dict[str, FloatArray]:
        """Differentiate columns by `target`, which moves at its own date or, if `lasting`, at all.

        The columns that do not hold it are left out.
        """
        base = undated(target, self.scope)[0]
        inputs = _Inputs([base, *self.values], self.scope)
        moved = inputs.columns[base]
        products = {name: column_factors(name, term) for name, term in columns.items()}
        moving = {
            name: [v for v, _ in factors if inputs.moves(v, base)]
            for name, factors in products.items()
        }
        products = {name: factors for name, factors in products.items() if moving[name]}
        if not products:
            return {}
        series = read_lags(Variable(quote(moved))).series
        is_linear = all(
            not found[1:] and read_lags(inputs.rewrite(found[0]), self.scope).series == series
            for found in filter(None, moving.values())
        )
        at_step = partial(self._differences, target, inputs, products, lasting, is_linear)
        previous = best = at_step(_SHARES[0])
        if is_linear or self._levels(target) is not None:
            return dict(zip(products, best, strict=True))
        least = np.full(best.shape, np.inf)
        is_settled = np.zeros(best.shape, dtype=bool)
        for share in _SHARES[1:]:
            try:
                current = at_step(share)
            except FormulaError:  # the step reaches a jump, or leaves the column's domain
                break
            change = np.abs(current - previous)
            is_better = ~is_settled & (change <= least)
            best, least = np.where(is_better, current, best), np.where(is_better, change, least)
            # The two smallest steps may both be lost in rounding.
            is_settled |= (change <= _AGREE * np.abs(current)) & (
                (current != 0) | (share > _SHARES[1])
            )
            if is_settled.all():
                break
            previous = current
        return dict(zip(products, best, strict=True))

    def _differences(
        self,
        target: Variable,
        inputs: _Inputs,
        products: Mapping[str, Sequence[Factor]],
        lasting: bool,
        is_linear: bool,
        share: float,
    ) -> FloatArray:
        """Return numerical slopes, columns by points. The step is `share` times the target."""
        level, trials, weights = self._trials(target, is_linear, share)
        frame, panel, now = self._entities(len(trials))
        # A value holds at every date, unless at= gives that lag a value of its own.
        others = {v: x for v, x in self.values.items() if v != target}
        for variable, values in [*reversed(others.items()), (target, level)]:
            frame[inputs.column_of(variable)] = np.resize(values, len(frame))
        for variable, values in [*others.items(), (target, trials)]:
            rows = now - undated(variable, self.scope)[1] * trials.size
            if variable == target and lasting:
                rows = np.arange(len(frame))
            frame.loc[rows, inputs.column_of(variable)] = np.resize(values, len(rows))

        slopes = []
        for name, factors in products.items():
            free = [factor for factor in factors if not inputs.sets(factor[0])]
            values = np.full(trials.shape, self._mean(free) if free else 1.0)
            for factor in (factor for factor in factors if factor not in free):
                rewritten = inputs.rewrite(factor[0])
                for column in sorted(data_behind(rewritten, self.scope) - set(frame)):
                    frame[column] = self._mean([(Variable(quote(column)), "")])
                values *= self._at_points(factor, rewritten, frame, panel)[now].reshape(
                    trials.shape
                )
            _require_smooth(name, values)
            slopes.append(np.sum(weights * (values - values[0]), axis=0))
        return np.array(slopes)

    def _at_points(
        self, factor: Factor, rewritten: Variable, frame: pd.DataFrame, panel: Panel
    ) -> FloatArray:
        """Evaluate a column on the imaginary entities; raise if it needs other rows of the data."""
        nodes = ast.walk(syntax_tree(rewritten.code))
        if not any(isinstance(node, ast.Attribute) and node.attr in _BY_GROUP for node in nodes):
            values, width = self._column(factor, rewritten, frame, panel), len(panel.entities)
            # The first and the last entity must each get the same values on their own.
            alone = (
                self._column(
                    factor,
                    rewritten,
                    frame[j::width].reset_index(drop=True),
                    panel.take(np.array([j])),
                )
                for j in (0, width - 1)
            )
            if np.allclose(
                list(alone), [values[::width], values[width - 1 :: width]], 1e-10, 1e-12, True
            ):
                return values
        raise FormulaError(
            f"{factor[0]} depends on other rows of the data, so it has no value at a point. Make "
            "it a column of the data, and ask for the effect of that column or set it in at=."
        )

    def _trials(
        self, target: Variable, is_linear: bool, share: float
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the target's level, the values to try by point, and their weights in the slope."""
        base, levels = undated(target, self.scope)[0], self._levels(target)
        given = [v for key, v in self.values.items() if undated(key, self.scope)[0] == base]
        if levels is not None or is_linear:
            pair = pd.Series([0.0, 1.0] if levels is None else levels).to_numpy()
            trials = np.repeat(pair, self.size).reshape(2, -1)
            return trials[0], trials, np.array([[-1.0], [1.0]])
        level = self.values.get(target, given[0] if given else None)
        level = np.full(self.size, self._mean([(base, "")]) if level is None else level, float)
        typical = self.design.magnitudes.get(str(base)) or np.abs(level).max() or 1.0
        step = share * np.where(np.abs(level) > 1e-9 * typical, np.abs(level), typical)
        step = np.exp2(np.round(np.log2(step)))  # a power of two is added without rounding
        return level, level + _OFFSETS[:, None] * step, _WEIGHTS[:, None] / step

    def _levels(self, target: Variable) -> list[Any] | None:
        """Return the two levels of a categorical, or None for a number."""
        base = undated(target, self.scope)[0]
        for variable in self.design.spec.variables:
            is_target = undated(without_coding(variable), self.scope)[0] == base
            if is_target and variable in self.memory.learned:
                if len(levels := list(self.memory.learned[variable])) != 2:
                    raise FormulaError(
                        f"{variable} has {len(levels)} levels, so its effect is not one number. "
                        "Add up the coefficients of one level with nlcom."
                    )
                return levels
        return None

    def _entities(self, count: int) -> tuple[pd.DataFrame, Panel, np.ndarray]:
        """Lay out `count` entities for each point, date by date, and find the middle date."""
        lags = [abs(undated(variable, self.scope)[1]) for variable in self.values]
        reach, width = max([len(self.design.panel.calendar), *lags]), count * self.size
        dates, entities = np.divmod(np.arange((2 * reach + 1) * width), width)
        panel = Panel.from_keys(pd.Series(entities, name="point"), pd.Series(dates, name="date"))
        return pd.DataFrame(index=range(len(dates))), panel, reach * width + np.arange(width)

    def _column(
        self, factor: Factor, rewritten: Variable, frame: pd.DataFrame, panel: Panel
    ) -> FloatArray:
        """Evaluate one column of a variable on each row of a frame."""
        (variable, suffix), learned = factor, dict(self.memory.learned)
        for key, state in self.memory.learned.items():
            if isinstance(key, tuple) and key[0] == variable.code:
                learned[rewritten.code, *key[1:]] = state
        namespace = self.memory.namespace(caller_namespace())
        evaluation = Evaluation(
            self.design.spec.formula, frame, panel, namespace, learned, is_new=True
        )
        rows = operate(evaluation.rows(rewritten.code), panel, rewritten.lag, rewritten.diff)
        values = pd.Series(rows.values, dtype=object) if isinstance(rows, Categories) else rows
        if variable not in learned or not suffix:
            if isinstance(rows, Categories):
                raise FormulaError(f"{variable} is a number in the fit, so at= must give numbers.")
            numbers = np.asarray(values, dtype=float)
            return numbers[:, int(suffix.strip("[]"))] if numbers.ndim == 2 else numbers
        levels, labels = learned[variable], pd.Series(values, dtype=object)
        if frame is not self.frame and (unknown := set(labels.dropna()) - set(levels)):
            raise FormulaError(
                f"{variable} has no level {listing(map(repr, unknown))} in the fit. Its levels "
                f"are {listing(map(repr, levels), 12)}."
            )
        for level in levels:
            if suffix in (f"[T.{level}]", f"[{level}]"):
                return np.where(labels.isna(), np.nan, labels == level)
        raise FormulaError(
            f"margins needs {variable} as dummies, and it has another coding. Compute the effect "
            "from its coefficients with nlcom."
        )

    def _mean(self, factors: Sequence[Factor]) -> float:
        """Average a product of columns over the complete rows, with the fit's weights."""
        name = ":".join(f"{variable}{suffix}" for variable, suffix in factors)
        if name in self.held:
            return self.held[name]
        needed = listing(without_coding(variable) for variable, _ in factors)
        behind = {column for variable, _ in factors for column in data_behind(variable, self.scope)}
        if given := [key for key in self.values if data_behind(key, self.scope) <= behind]:
            raise FormulaError(f"The effect depends on {needed}. Give that in at=, not {given[0]}.")
        design, frame = self.design, self.frame
        has_rows = design.n_entities > 0 and not isinstance(design, PartitionedDesign)
        if has_rows and name in design.grids:
            values = design.panel.to_rows(design.grids[name])
        elif has_rows and frame is not None:
            values = np.prod([self._column(f, f[0], frame, design.panel) for f in factors], axis=0)
        else:
            raise FormulaError(
                f"The effect depends on {needed}, whose mean is not at hand in results that were "
                "saved, or fitted on Dask. Give its values in at=."
            )
        used = design.panel.to_rows(design.complete, False) & ~np.isnan(values)
        weights = None if design.weights is None else design.panel.to_rows(design.weights)[used]
        return self.held.setdefault(name, float(np.average(values[used], weights=weights)))


def without_coding(variable: Variable) -> Variable:
    """Return g for ``C(g)``, and any other variable as it is."""
    match syntax_tree(variable.code):
        case ast.Call(ast.Name("C"), [inner, *_]):
            return read_factor(ast.unparse(inner))[0].lagged(variable.lag, variable.diff)
    return variable


def _require_smooth(name: str, values: FloatArray) -> None:
    """Raise unless a column, as trials by points, has a slope at every point."""
    has_slope = np.isfinite(values).all(axis=0)
    if len(values) == len(_OFFSETS):
        # Across a jump the change is as large over a short distance as over a long one.
        near, far = np.abs(values[2] - values[1]), np.abs(values[3] - values[0])
        has_slope &= near <= 0.75 * far + 1e-9 * np.abs(values).max(axis=0)
    if not has_slope.all():
        raise FormulaError(
            f"{name} is undefined or jumps at point {np.argmin(has_slope) + 1} of at=, so it has "
            "no slope there. Choose other values."
        )


class _Inputs(ast.NodeTransformer):
    """Gives a column to each variable that is set, and rewrites the others in those columns.

    A column of the data keeps its name. An expression such as ``np.log(x)`` gets a new one.
    """

    def __init__(self, variables: Sequence[Variable], scope: Scope) -> None:
        self.scope, self.columns = scope, dict[Variable, str]()
        for base in dict.fromkeys(undated(variable, scope)[0] for variable in variables):
            plain = None if base.diff else column_name(syntax_tree(base.code))
            self.columns[base] = plain or f"_input{len(self.columns)}"

    def column_of(self, variable: Variable) -> str:
        return self.columns[undated(variable, self.scope)[0]]

    def rewrite(self, variable: Variable) -> Variable:
        return read_factor(ast.unparse(self.visit(syntax_tree(str(variable)))))[0]

    def sets(self, variable: Variable) -> bool:
        """Say whether a variable is made from any of the inputs."""
        return not data_behind(self.rewrite(variable), self.scope).isdisjoint(self.columns.values())

    def moves(self, variable: Variable, target: Variable) -> bool:
        """Say whether a variable depends on `target`; raise if that dependence cannot be traced."""
        rewritten, own = self.rewrite(variable), data_behind(target, self.scope)
        read = data_behind(rewritten, self.scope)
        is_hidden = any(
            column in read and other != target and holds(other, target, self.scope)
            for other, column in self.columns.items()
        )
        is_left = self.columns[target] not in own and (
            own <= read if len(own) == 1 else holds(rewritten, target, self.scope)
        )
        if is_hidden or is_left:
            raise FormulaError(
                f"{variable} moves with {target}, but is not written in terms of it, or is fixed "
                f"by at=. Ask for the effect of {listing(sorted(own))}, at values of the data's "
                "own columns."
            )
        return self.columns[target] in read

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Call | ast.Attribute | ast.BinOp | ast.Compare | ast.Subscript):
            with suppress(FormulaError):  # a part that is no variable on its own
                present, lag = undated(read_factor(ast.unparse(node))[0], self.scope)
                # The highest difference first: beside x, D.x is an input of its own.
                for base, column in sorted(self.columns.items(), key=lambda item: -item[0].diff):
                    if present.code == base.code and present.diff >= base.diff:
                        found = Variable(quote(column), lag, present.diff - base.diff)
                        return syntax_tree(str(found))
        return self.generic_visit(node)
