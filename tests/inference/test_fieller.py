"""Fieller's interval, against the test that it inverts."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.display.summary import coefficient_table
from paneldyn.inference.delta import delta_errors
from tests.panels import KEYS, draw_panel
from tests.storage.saved import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
DATA = draw_panel(n_entities=40, n_dates=30)


@pytest.mark.parametrize("estimator", [pdyn.within, pdyn.dfiv, pdyn.mean_group])
def test_each_bound_is_just_rejected(estimator):
    res = estimator("y ~ L.y + x + L.x", DATA, **KEYS).fit(small=True)
    options = {"method": "ratio_of_means"} if estimator is pdyn.mean_group else {}
    row = res.long_run(0.1, **options).loc["x"]
    assert row["lower"] < row["estimate"] < row["upper"]
    for bound in row[["lower", "upper"]]:
        assert_allclose(res.t_test(f"x + L.x = {bound} * (1 - L.y)").pvalue, 0.1)
    zero = res.t_test("x + L.x = 0")
    assert_allclose([row["stat"], row["pvalue"]], [zero.tvalue.item(), zero.pvalue])
    assert_allclose(res.margins("x", long_run=True, alpha=0.1).iloc[0], row)
    delta = res.long_run(interval="delta", **options)
    assert_allclose(delta, res.nlcom("(x + L.x) / (1 - L.y)"))
    assert_allclose(row.iloc[:2], delta.iloc[0, :2])


def test_the_set_is_unbounded_if_a_unit_root_is_not_rejected():
    short = draw_panel(n_entities=12).assign(y=lambda d: d["y"] + 3 * d["t"])
    res = pdyn.dfiv("y ~ L.y + x", short, **KEYS).fit()
    edge = float(res.t_test("L.y = 1").pvalue)
    assert np.isinf(res.long_run(0.99 * edge)[["lower", "upper"]]).all(axis=None)
    assert not np.isinf(res.long_run(1.01 * edge)).any(axis=None)


def test_tables_and_plots_show_an_unbounded_set():
    firms = pdyn.datasets.employment().set_index(["firm", "year"])
    res = pdyn.within("n ~ L.n + w * k", firms).fit()
    alpha = float(res.t_test("L.n = 1").pvalue) / 2
    table = res.long_run(alpha)
    assert "unbounded" in str(coefficient_table(table, alpha, True))
    assert "(unbounded)" in str(pdyn.compare([res], rows={"Long run": [table.loc["w"]]}))
    figure = pdyn.plots.margins(res, "w", {"k": [0, 1]}, long_run=True, alpha=alpha)
    assert "unbounded" in figure.axes[0].get_title()


def test_old_files_keep_the_delta_method_and_new_ones_fieller():
    old = pdyn.load(FOLDER / "format3" / "system_gmm.bare.pickle")
    assert old.long_run().equals(old.long_run(interval="delta"))
    assert not old.long_run().equals(old.long_run(interval="fieller"))
    res, file = pdyn.within("y ~ L.y + x", DATA, **KEYS).fit(), io.BytesIO()
    res.save(file, remove_data=True)
    file.seek(0)
    assert pdyn.load(file).long_run().equals(res.long_run(interval="fieller"))


@pytest.mark.parametrize("gap", [1e-6, 1e-10, 1e-13])
def test_a_numerical_delta_method_keeps_the_directions_of_little_variance(gap):
    covariance = np.array([[1, gap - 1], [gap - 1, 1]])
    found = delta_errors(lambda b: b[:1] + b[1:], np.array([3.0, -2.0]), covariance)
    # The sum J V J' itself loses digits in proportion to 1 / gap.
    assert_allclose(found, np.sqrt(covariance.sum()), rtol=1e-15 / gap)
