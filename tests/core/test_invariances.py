"""One model has one answer: every estimator and every figure, under changes that must not matter.

A figure is compared unless it is listed here as one that the change moves by its definition. So a
new figure is covered at once, and a new estimator fails until it has a case.

The default run makes several changes at once. `pytest -m slow` makes each alone, in many samples;
`-k "seed0"` takes one sample, and shows which change is to blame.
"""

from functools import cache
from itertools import cycle

import numpy as np
import pytest

from paneldyn.core.entry import ESTIMATORS
from tests.core.invariance_cases import CASES, draw, figures, fit

ON_DASK = ("pooled", "within", "difference_gmm", "system_gmm", "level_gmm", "dfiv", "dfgmm")
ON_DASK += ("forward_system_gmm",)

# Figures that hold the level of a variable.
IN_LEVELS = "fittedvalues fitted_values predict forecast series"
# Figures of the time effects, or of a spread that includes them. `facts` repeats an R-squared.
WITH_TIME_EFFECTS = "wald facts rsquared rsquared_adj rsquared_within rsquared_inclusive"
# Figures that hold the entity effects. The portmanteau test multiplies levels by changes.
WITH_ENTITY_EFFECTS = "resid resids variance_ratio rsquared_inclusive portmanteau"
# Figures that every shift moves. `test_entity_effects_take_up_the_shifts` says how.
SHIFTED = f"{IN_LEVELS} entity_effects"
# Figures of the coefficients as they are written, or of the left side as it is written.
AS_WRITTEN = (
    "params bse std_errors tvalues tstats pvalues cov cov_params normalized_cov_params conf_int "
    "tidy t_test f_test wald_test nlcom margins robust_test wald fvalue f_pvalue entity_params "
    "entity_bse uncorrected_params finite_sample_bias first_stage minima half_params first_step "
    f"coefficient_df instrument_strength underidentification {WITH_TIME_EFFECTS}"
)
# Figures in which a unit is a term, and not a factor.
IN_LOG_UNITS = "llf aic bic efficiency facts"


def shifted(data, by):
    """Add a different constant to y and to x for each value of the column `by`."""
    constants = 5 * np.random.default_rng(0).normal(size=(2, data[by].max() + 1))[:, data[by]]
    return data.assign(y=data["y"] + constants[0], x=data["x"] + constants[1])


def in_other_units(data):
    return data.assign(y=1e3 * data["y"], x=1e-2 * data["x"], z=1e4 * data["z"], v=10 * data["v"])


def on_dask(data):
    """Start from whole entities in each partition, and let Dask rebuild three of the columns."""
    dd = pytest.importorskip("dask.dataframe")
    data = data.assign(row=data.index)
    parts = [rows for _, rows in data.groupby(data["id"] % 2)]
    frame = dd.from_map(lambda rows: rows, parts, meta=data[:0])
    return frame, dd.from_pandas(data[["row", "x"]], 2)


def assigned(data):
    frame, _ = on_dask(data.assign(x=-data["x"]))
    return frame.assign(x=-frame["x"])


def transformed(data):
    frame, _ = on_dask(data)
    frame["w"] = frame.groupby("cell")["part_of_w"].transform("mean", meta=("w", float))
    return frame


def merged(data):
    frame, table = on_dask(data)
    return frame.drop(columns="x").merge(table, on="row", broadcast=False)


# Each change: what it does to the data, to the formula's spelling, and the figures that it moves.
CHANGES = {
    "date": (lambda data: shifted(data, "t"), {}, f"{SHIFTED} {WITH_TIME_EFFECTS}"),
    "entity": (lambda data: shifted(data, "id"), {}, f"{SHIFTED} {WITH_ENTITY_EFFECTS}"),
    "origin": (lambda data: data.assign(y=data["y"] + 1e6, x=data["x"] - 1e6), {}, SHIFTED),
    "units": (in_other_units, {}, IN_LOG_UNITS),
    "row order": (lambda data: data.sample(frac=1, random_state=0), {}, ""),
    "interaction": (lambda data: data, {"zw": "w:z"}, ""),
    "error correction": (
        lambda data: data,
        {"y": "D.y", "x": "D.x + L.x"},
        f"{IN_LEVELS} {AS_WRITTEN}",
    ),
    "dask assign": (assigned, {}, ""),
    "dask transform": (transformed, {}, ""),
    "dask merge": (merged, {}, ""),
}


def applies(change, case):
    if change in ("date", "entity"):
        return change in case.removes
    if change == "origin":
        return bool(case.removes)
    if change == "error correction":
        return "{y}" in case.formula
    if "dask" in change:
        return case.estimator in ON_DASK and "correction" not in case.options
    return True


CELLS = [(name, change) for name in CASES for change in CHANGES if applies(change, CASES[name])]
SEARCHES = ("comfac",)  # which takes as long as all other figures, and is left to the slow run


def quick_cells():
    """Give each case the constants and the origin at once, and the other changes in turn."""
    others = cycle([("units", "row order", "interaction"), ("error correction",), ()])
    for name, case in CASES.items():
        for group in (("date", "entity", "origin"), next(others)):
            if changes := [change for change in group if applies(change, case)]:
                yield name, ", ".join(changes)
    yield from [
        ("within", "dask transform"),
        ("default system", "dask assign"),
        ("dfiv", "dask merge"),
    ]


@cache
def plain_figures(name, seed, left_out):
    return figures(fit(name, draw(CASES[name].panel, seed)), left_out)


def agree(found, expected, has_other_units):
    """Compare two figures. In other units each number may differ by a whole power of ten."""
    if found.shape != expected.shape:
        return False
    rounding = 1e-7 * np.abs(expected[np.isfinite(expected)]).max(initial=0.0) + 1e-12
    if has_other_units:
        with np.errstate(all="ignore"):
            powers = np.round(np.log10(np.abs(found / expected)))
        found = found / 10.0 ** np.where(np.isfinite(powers), powers, 0.0)
        found = np.where(np.abs(expected) < 1e-12, expected, found)
    return np.allclose(found, expected, rtol=1e-4, atol=rounding, equal_nan=True)


def has_units(figure):
    """Say whether a figure may carry units. Tests and counts never do."""
    words = ("test", "pvalue", "tvalues", "tstats", "hansen", "sargan", "rsquared", "nobs", "df_")
    return figure != "sample" and not any(w in figure for w in (*words, "granger", "fevd", "stab"))


def check(name, changes, seed, left_out=()):
    data, spelling, moved = draw(CASES[name].panel, seed), {}, list(left_out)
    for alter, words, figures_moved in map(CHANGES.get, changes):
        data, spelling, moved = alter(data), spelling | words, moved + figures_moved.split()
    if "date" in changes and CASES[name].panel == "factor":
        moved += ["resid", "resids"]  # which hold the time effects: the factor models report none
    expected = plain_figures(name, seed, left_out)
    found = figures(fit(name, data, **spelling), moved)
    assert np.isfinite(expected["bse"]).all()
    # Dask gives no figure that has a line for each row, but must give the table.
    names = {"params", "bse", *found} if "dask" in changes[0] else {*expected, *found}
    differing = [
        figure
        for figure in sorted(names)
        if figure.partition("(")[0] not in moved
        if figure not in found
        or figure not in expected
        or not agree(found[figure], expected[figure], "units" in changes and has_units(figure))
    ]
    assert not differing, f"With seed {seed} these figures changed: {' '.join(differing)}"


@pytest.fixture(autouse=True)
def local_scheduler(request):
    if "dask" not in request.node.name:
        yield
        return
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield


def test_every_estimator_has_a_case():
    assert {case.estimator for case in CASES.values()} == {each.__name__ for each in ESTIMATORS}


@pytest.mark.parametrize(("name", "changes"), list(quick_cells()))
def test_no_figure_changes(name, changes):
    check(name, changes.split(", "), 0, SEARCHES)


@pytest.mark.parametrize("name", ["within", "difference fd", "dfiv trends"])
def test_entity_effects_take_up_the_shifts(name):
    """An effect moves by its entity's constants times the slopes, and the dates move all alike."""
    data = draw(CASES[name].panel, 0)
    by_entity = shifted(data, "id")
    before, after, dated = (fit(name, d) for d in (data, by_entity, shifted(data, "t")))
    constants = (by_entity[["y", "x"]] - data[["y", "x"]]).groupby(data["id"]).mean()
    b, effects = before.params, before.entity_effects
    moves = (1 - b["L.y"]) * constants["y"] - (b["x"] + b["L.x"]) * constants["x"]
    assert np.allclose(after.entity_effects - effects, moves.loc[effects.index])
    assert np.ptp(dated.entity_effects - effects) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("name", "change"), CELLS)
@pytest.mark.parametrize("seeds", [[0], range(1, 20)], ids=["seed0", "others"])
def test_no_figure_changes_in_many_samples(name, change, seeds):
    for seed in seeds:
        check(name, [change], seed)
