"""Each plot draws the figures of the fit, and renders."""

import sys
from functools import partial

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn import plots
from paneldyn.dynamics.multipliers import multipliers
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from tests.panels import FIRMS, KEYS, draw_panel, quietly

NOT_MATH = r"$\oops$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def rendered(figure):
    figure.set_layout_engine("none")
    figure.canvas.draw()
    return figure.axes


def within(formula, data):
    return quietly(pdyn.within(formula, data, **FIRMS).fit)


def test_coefficients(firms):
    fits = {NOT_MATH: within("n ~ w + k + TimeEffects", firms), "short": within("n ~ w", firms)}
    w, k = rendered(plots.coefficients(fits, alpha=0.1))
    assert [label.get_text() for label in w.get_yticklabels()] == list(fits)
    assert_allclose(k.lines[0].get_xdata(), [fits[NOT_MATH].params["k"], np.nan])
    bounds = [segment[:, 0] for segment in w.collections[0].get_segments()]
    assert_allclose(bounds, [res.conf_int(0.1).loc["w"] for res in fits.values()])
    with pytest.raises(ValueError, match="names= names 'W'"):
        plots.coefficients(fits, "W")


def counts(ax):
    picture = np.asarray(ax.images[0].get_array())
    return [np.all(picture == to_rgb(colour), axis=2).sum() for colour in ("C0", "C1", "0.93")]


def test_gaps_keep_an_absent_year_and_mark_incomplete_rows(firms):
    firms = firms.query("year != 1980").assign(k=lambda rows: rows["k"].mask(rows["firm"] == 1))
    (ax,) = rendered(plots.gaps(firms, **FIRMS))
    assert counts(ax) == [891 - 6, 6, 140 * 9 - 891]
    assert counts(plots.gaps(firms, "n", **FIRMS).axes[0])[1] == 0
    res = within("n ~ L.n", firms)
    assert counts(plots.gaps(res).axes[0])[:2] == [res.nobs, 891 - res.nobs]
    with pytest.raises(ValueError, match="their own"):
        plots.gaps(res, "n")


def test_gaps_of_few_and_of_many_entities():
    few = draw_panel(0, 3).assign(id=lambda rows: rows["id"].astype(str) + NOT_MATH)
    assert rendered(plots.gaps(few, **KEYS))[0].get_yticklabels()[0].get_text() == "0" + NOT_MATH
    many = draw_panel(0, 4000, 4).query("id % 4 > 0 | t > 0")
    assert counts(plots.gaps(many, **KEYS).axes[0]) == [3750, 0, 250]


def test_depth_refits_until_the_instruments_stop_growing():
    def twice(values):
        return 2 * values

    data, formula = draw_panel(0, 200, 5), "y ~ L.y + twice(z) | exog(twice(z))"
    figure = plots.depth(pdyn.difference_gmm, formula, data, **KEYS, fit={"steps": 1})
    estimates, hansen = rendered(figure)
    formula = "y ~ L.y + z | exog(z)"
    fits = [pdyn.difference_gmm(formula, data, **KEYS, depth=n).fit(1) for n in (1, 2, 3)]
    assert_allclose(estimates.lines[0].get_ydata(), [res.params["L.y"] for res in fits])
    assert_allclose(hansen.lines[0].get_ydata(), [res.hansen.pvalue for res in fits])
    assert hansen.get_xticklabels()[-1].get_text() == f"3\n({fits[-1].n_instruments})"


def test_depth_names_the_depth_of_a_warning():
    with pytest.warns(PanelWarning, match="At depth=") as caught:
        plots.depth(pdyn.system_gmm, "y ~ L.y + x", draw_panel(0, 30), **KEYS, depths=[5])
    assert any("outnumber" in str(item.message) for item in caught)
    with pytest.raises(TypeError, match="depths="):
        plots.depth(pdyn.system_gmm, "y ~ L.y", draw_panel(), **KEYS, depth=2)


def simulated_path(params, change):
    a1, a2, b0, b1 = params
    y, x = [0.0, 0.0], [0.0, *change]
    for t in range(len(change)):
        y.append(a1 * y[-1] + a2 * y[-2] + b0 * x[t + 1] + b1 * x[t])
    return np.array(y[2:])


@pytest.mark.parametrize("permanent", [True, False])
def test_response_is_the_simulated_path_with_delta_method_errors(firms, permanent):
    res = within("n ~ L(1:2).n + w + L.w", firms)
    params, change = res.params.to_numpy(), [1.0, *[float(permanent)] * 6]
    (ax,) = rendered(plots.response(res, "w", 6, permanent=permanent))
    assert_allclose(ax.lines[0].get_ydata(), simulated_path(params, change))
    gradient = np.array([simulated_path(params + h, change).imag for h in 1e-20j * np.eye(4)])
    errors = 1e20 * np.sqrt(np.diag(gradient.T @ res.cov.to_numpy() @ gradient))
    assert_allclose(multipliers(res._equation, "w", 6, permanent, 0.05).path["std_error"], errors)


def test_response_ends_at_the_long_run_in_any_spelling(firms):
    res = within("n ~ L.n + w + L.w + k", firms)
    levels = multipliers(res._equation, "w", 200, True, 0.05)
    changes = multipliers(
        within("D.n ~ L.n + D.w + L.w + k", firms)._equation, "D.w", 200, True, 0.05
    )
    assert_allclose(changes.path, levels.path, rtol=1e-7)
    assert (changes.response, changes.impulse) == ("n", "w")
    expected = res.long_run(interval="delta").loc["w"]
    assert_allclose(levels.path.iloc[-1][expected.index], expected)
    assert levels.limit == pytest.approx(expected["estimate"])
    static = within("n ~ L2.w", firms)
    path = multipliers(static._equation, "w", 3, True, 0.05).path["estimate"]
    assert_allclose(path, static.params.iloc[0] * np.array([0, 0, 1, 1]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("n ~ L.n + k", "choose from k"),
        ("n ~ w + I(w**2)", "not one path"),
        ("n ~ w + w:k", "not one path"),
        ("n ~ w + F.w", "not one path"),
        ("n ~ w + L.n:k", "not one path"),
    ],
)
def test_response_refuses_what_has_no_one_path(firms, formula, message):
    with pytest.raises(FormulaError, match=message):
        plots.response(within(formula, firms), "w")


def test_response_tells_of_unstable_dynamics(firms):
    res = within("n ~ L.n + w", firms.assign(n=firms["n"] + 1.5 ** (firms["year"] - 1970)))
    assert "not stable" in plots.response(res, "w").axes[0].get_title()


def test_factors_follow_the_calendar():
    data = pdyn.montecarlo.DynamicFactors(N=300, T=6).draw(seed=1).reset_index()
    data["time"] = 1950 + 5 * data["time"]
    keys = {"entity": "entity", "time": "time"}
    res = quietly(pdyn.fivu("y ~ L.y + x", data, **keys).fit)
    (ax,) = rendered(plots.factors(res))
    dates = {tick.get_position()[0]: int(tick.get_text()) for tick in ax.get_xticklabels()}
    drawn = {dates[place]: value for place, value in ax.lines[0].get_xydata()}
    assert drawn == res.factors["factor1"].to_dict()
    with pytest.raises(IdentificationError, match="no factors"):
        plots.factors(quietly(pdyn.fivu("y ~ L.y + x", data, **keys, factors=0).fit))


def test_slopes_by_name_and_as_a_histogram(firms):
    few = pdyn.mean_group("n ~ w + k", firms.query("firm <= 8"), **FIRMS).fit()
    w, k = rendered(plots.slopes(few))
    labels = [int(label.get_text()) for label in w.get_yticklabels()]
    assert_allclose(k.lines[0].get_xdata(), few.entity_params.loc[labels, "k"])
    many = quietly(pdyn.mean_group("n ~ w + L.w", firms, **FIRMS).fit)
    (ax,) = rendered(plots.slopes(many, long_run=True))
    hidden = int(ax.get_xlabel().split()[0])
    assert ax.containers[0].datavalues.sum() + hidden == many.n_entities
    assert ax.lines[0].get_xdata()[0] == many.long_run().loc["w", "estimate"]


def test_impulse_responses(firms):
    res = quietly(pdyn.granger_var("n + w ~ TimeEffects", firms, **FIRMS, depth=2).fit)
    (ax,) = plots.impulse_responses(res, 4, shock="w", response="n", cumulative=True).axes
    expected = res.irf(4, cumulative=True).xs(("w", "n"))["estimate"]
    assert_allclose(ax.lines[-1].get_ydata(), expected)
    with pytest.raises(TypeError, match="impulse_responses"):
        plots.response(res, "w")


@pytest.mark.parametrize("plot", [plots.factors, plots.slopes, plots.impulse_responses])
def test_the_wrong_family_is_refused(firms, plot):
    with pytest.raises(TypeError, match="needs the results of"):
        plot(within("n ~ w", firms))


def test_without_matplotlib_the_error_names_the_extra(firms, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"paneldyn\[plot\]"):
        plots.gaps(firms, **FIRMS)


def bounds(band):
    """Return the lowest and the highest edge of a band at each horizon."""
    x, y = band.get_paths()[0].vertices.T
    return [[y[x == h].min(), y[x == h].max()] for h in np.unique(x)]


def test_responses_overlay_with_two_bands_each(firms):
    options = {"shock": ["w", "k"], "horizons": (-2, 1), "correction": None}
    res = pdyn.local_projections("n ~ w + k + L.n + TimeEffects", firms, **FIRMS, **options).fit()
    (ax,) = res.plot(bands="both").axes
    assert_allclose(bounds(ax.collections[2]), res.response("k", bands="simultaneous").iloc[:, 2:])
    assert_allclose(bounds(ax.collections[3]), res.response("k").iloc[:, 2:])
    other = within("n ~ L.n + w", firms)
    plots.response(other, "w", 1, permanent=False, alpha=(0.32, 0.05), label=NOT_MATH, ax=ax)
    assert_allclose(
        bounds(ax.collections[5]), other.response("w", 1, permanent=False, alpha=0.32).iloc[:, 2:]
    )
    rendered(ax.figure)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["w", "k", NOT_MATH, "95% simultaneous band", "95% interval", "68% interval"]
    assert ax.get_title() == ""  # that of the first fit would not describe the second
    assert len({line.get_color() for line in ax.lines}) == 4  # with one line at zero
    with pytest.raises(TypeError, match=r"res\.response"):
        plots.responses({"a fit": res})


def test_every_plot_of_one_panel_draws_on_the_given_axes(firms):
    res = within("n ~ L.n + w * k", firms)
    var = quietly(pdyn.granger_var("n + w ~ TimeEffects", firms, depth=2, **FIRMS).fit)
    group = quietly(pdyn.mean_group("n ~ w", firms, **FIRMS).fit)
    data = pdyn.montecarlo.StaticFactors(N=100).draw(seed=1)
    factor = quietly(pdyn.quasi_difference_gmm("y ~ x1 + x2", data, factors=1).fit)
    figure, ax = plt.subplots()
    for plot, *arguments in [
        (plots.gaps, res),
        (plots.coefficients, res, "w"),
        (plots.margins, res, "w", {"k": [0, 1]}),
        (plots.responses, within("n ~ L.n + w", firms).response("w")),
        (plots.slopes, group),
        (plots.roots, var),
        (plots.factors, factor),
        (plots.effects, factor),
        (partial(plots.impulse_responses, shock="w", response="n"), var),
    ]:
        ax.clear()
        assert plot(*arguments, ax=ax) is figure
        assert ax.has_data()
        assert (plt.get_fignums(), figure.legends, figure.texts) == ([figure.number], [], [])
    for plot, fit in [(plots.coefficients, res), (plots.impulse_responses, var)]:
        with pytest.raises(ValueError, match="ax= holds one panel"):
            plot(fit, ax=ax)
