"""Random formulas against a slow evaluation in pandas, and random algebra against patsy's."""

import operator
import random
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.design import build_design
from paneldyn.errors import FormulaError
from paneldyn.formula import parse
from paneldyn.panel import Panel
from tests.panels import KEYS, draw_panel

DATA = draw_panel(n_entities=8, n_dates=14, absent=0.08, missing=0.04).sample(
    frac=1, random_state=0
)
DATA = DATA.assign(y=DATA["y"].fillna(0), **{"odd name": DATA["z"] + 1, "D": DATA["v"] - 1})
NAMESPACE = {"halve": lambda values: values / 2, "pd": pd}
COLUMNS = {"x": "x", "z": "z", "v": "v", 'Q("odd name")': "odd name", 'Q("D")': "D"}
FUNCTIONS = {
    "np.tanh({})": np.tanh,
    "np.abs({})": np.abs,
    "abs({})": abs,
    "halve({})": NAMESPACE["halve"],
    "I({})": lambda s: s,
    "pd.Series(center({}))": lambda s: s - s.mean(),
}
BY_VALUE = {
    "abs()": pd.Series.abs,
    "clip(-1, 0.7)": lambda s: s.clip(-1, 0.7),
    "pow(2)": lambda s: s**2,
    "add(3)": lambda s: s + 3,
}
OTHER_METHODS = {
    "fillna(0.3)": lambda s: s.fillna(0.3),
    "apply(lambda x: x / 3)": lambda s: s / 3,
    "transform(lambda d: d - d.max())": lambda s: s - s.max(),
}
SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def look_up(values, lag):
    """Return each row's value at (entity, date - lag)."""
    known = dict(zip(zip(DATA["id"], DATA["t"], strict=True), values, strict=True))
    rows = zip(DATA["id"], DATA["t"] - lag, strict=True)
    return pd.Series([known.get(row, np.nan) for row in rows], DATA.index)


@dataclass(frozen=True)
class Drawn:
    """An expression, and its values in plain pandas.

    `gaps` marks the rows where an input is missing. Operators in a row add up before anything is
    looked up, since L.L.x needs no row in between; `earlier` does that, for `lag` and `diff`.
    """

    text: str
    values: pd.Series
    gaps: pd.Series
    fills: bool = False
    compares: bool = False
    takes_prefix: bool = False
    earlier: Callable | None = None
    lag: int = 0
    diff: int = 0

    def at(self, lag):
        if self.earlier:
            return self.earlier(lag)
        return look_up(self.values if self.fills else self.values.mask(self.gaps), lag)


def computed(text, values, *parts, fills=False, compares=False, takes_prefix=False):
    gaps = pd.concat([part.gaps for part in parts], axis=1).any(axis=1)
    fills |= any(part.fills for part in parts)
    compares |= any(part.compares for part in parts)
    return Drawn(text, pd.Series(values, DATA.index), gaps, fills, compares, takes_prefix)


def dated(text, earlier, lag, diff, takes_prefix=False):
    values = earlier(0)
    return Drawn(text, values, values.isna(), False, False, takes_prefix, earlier, lag, diff)


def with_operator(rng, inner, letter, count):
    spellings = [f"{letter}({inner.text}, {count})"] + [f"{letter}({inner.text})"] * (count == 1)
    if inner.takes_prefix:
        spellings += [f"{letter}{count}.{inner.text}", f"{letter}({count}).{inner.text}"]
        spellings += [f"{letter}.{inner.text}"] * 2 * (count == 1)
    text = rng.choice(spellings)
    if letter == "D":
        weights = [1, -1] if count == 1 else [1, -2, 1]

        def change(lag):
            return sum(weight * inner.at(lag + j) for j, weight in enumerate(weights))

        return dated(text, change, inner.lag, inner.diff + count, True)
    step = count if letter == "L" else -count
    return dated(text, lambda lag: inner.at(lag + step), inner.lag + step, inner.diff, True)


def with_method(rng, inner):
    call, method = rng.choice([*BY_VALUE.items(), *OTHER_METHODS.items()])
    text = f"{inner.text}.{call}"
    if call in BY_VALUE and inner.lag:
        return dated(text, lambda lag: method(inner.at(lag)), inner.lag, 0)
    return computed(text, method(inner.values), inner, fills=call.startswith("fillna"))


def draw_once(rng, depth):
    if depth == 0:
        text, name = rng.choice(list(COLUMNS.items()))
        return Drawn(text, DATA[name], DATA[name].isna(), takes_prefix=True)
    a = draw(rng, depth - 1)
    kind = rng.choice("ooommmfaacs")
    if kind == "o":
        return with_operator(rng, a, rng.choice("LLFD"), rng.choice([1, 1, 2]))
    if kind == "m":
        return with_method(rng, a)
    if kind == "f":
        pattern, function = rng.choice(list(FUNCTIONS.items()))
        return computed(pattern.format(a.text), function(a.values), a, takes_prefix=True)
    b = draw(rng, rng.randrange(depth))
    if kind == "a":
        sign, apply = rng.choice(list(SIGNS.items()))
        return computed(f"({a.text} {sign} {b.text})", apply(a.values, b.values), a, b)
    if kind == "s":
        statistic = replace(b, gaps=b.gaps & False)  # a row loses nothing by what a mean skips
        return computed(f"({a.text} - {b.text}.mean())", a.values - b.values.mean(), a, statistic)
    values = (a.values > 0.123) * b.values
    return computed(f"(({a.text} > 0.123) * {b.text})", values, a, b, compares=True)


def draw(rng, depth):
    """Draw again if operators cancel, or if filled values are compared: others test those."""
    while True:
        found = draw_once(rng, depth)
        cancels = found.earlier and not (found.lag or found.diff)
        if not (cancels or (found.fills and found.compares)) and found.values.notna().any():
            return found


def draw_term(rng):
    """Return a term and its columns: one expression, a range of its lags, or an interaction."""
    found = draw(rng, rng.randint(1, 4))
    if found.text.startswith("("):  # at the top, brackets belong to the algebra of terms
        found = replace(found, text=f"I({found.text})", takes_prefix=True)
    kind = rng.random()
    if kind < 0.25 and found.lag >= 0:
        forms = [f"L({found.text}, 0:2)"] + [f"L(0:2).{found.text}"] * found.takes_prefix
        return rng.choice(forms), [found.at(lag) for lag in range(3)]
    if kind < 0.4:
        return f"{found.text}:group", [found.at(0) * DATA["group"]]
    return found.text, [found.at(0)]


def check_formula(seed):
    text, columns = draw_term(random.Random(seed))
    found = pdyn.evaluate(text, DATA, **KEYS, eval_env=NAMESPACE)
    assert_allclose(found.to_numpy().T, columns, rtol=1e-8, atol=1e-9, err_msg=text)
    # A fit has the same columns, and their names mean the same when they are typed.
    panel = Panel.from_frame(DATA, "id", "t")
    design = build_design(parse(f"y ~ {' + '.join(found.columns)}"), DATA, panel, NAMESPACE)
    assert design.regressors == list(found.columns), text
    fitted = [panel.to_rows(design.grids[name]) for name in design.regressors]
    assert_allclose(fitted, columns, rtol=1e-8, atol=1e-9, err_msg=text)


def draw_algebra(rng, depth):
    if depth == 0:
        return rng.choice("abcde")
    left, right = draw_algebra(rng, depth - 1), draw_algebra(rng, rng.randrange(depth))
    text = rng.choice([*(f"{left} {sign} {right}" for sign in "+++-*:/"), f"({left})**2"])
    return f"({text})" if rng.random() < 0.5 else text


def check_algebra(seed):
    rng = random.Random(seed)
    right = draw_algebra(rng, rng.randint(1, 3)) + rng.choice(["", "", " - 1", " + 0", " + 1"])
    letters, subtracts = re.findall("[a-e]", right), bool(re.search(r"- [(a-e]", right))
    is_plain = len(set(letters)) == len(letters) and "**" not in right
    try:
        spec = parse(f"y ~ {right}")
    except FormulaError:
        assert subtracts or not is_plain, right
        return
    theirs = patsy.ModelDesc.from_formula(f"y ~ {right}").rhs_termlist
    ours = ["Intercept"] * spec.intercept + list(map(str, spec.regressors))
    assert ours == [term.name() for term in theirs], right
    if not subtracts:
        assert {"y", *letters} == set(map(str, spec.variables)), right
    assert not (is_plain and subtracts), right  # there is nothing to take out


@pytest.mark.parametrize(
    ("check", "seeds"),
    [
        (check_formula, range(80)),
        (check_algebra, range(300)),
        pytest.param(check_formula, range(80, 6000), marks=pytest.mark.slow),
        pytest.param(check_algebra, range(300, 20000), marks=pytest.mark.slow),
    ],
)
def test_random(check, seeds):
    for seed in seeds:
        check(seed)
