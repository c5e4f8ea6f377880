"""Quasi-differencing GMM against identities and the paper's formulas, written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, eigh, subspace_angles

import paneldyn as pdyn
from paneldyn import montecarlo
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError
from tests.factor.helpers import (
    DYNAMIC,
    SlowGMM,
    estimates,
    grid,
    published,
    quiet,
    simulate,
    warned,
)

qd = pdyn.quasi_difference_gmm
STATIC = "y ~ x1 + x2 | exog(x1 + x2 + f1 + f2)"
N, T = 300, 7


@pytest.fixture(scope="module")
def data():
    return montecarlo.StaticFactors(N=N, T=T).draw(seed=3)


@pytest.fixture(scope="module")
def arrays(data):
    y, x1, x2, f1, f2 = (grid(data, name) for name in ("y", "x1", "x2", "f1", "f2"))
    return y, np.array([x1, x2]), np.vstack([x1, x2, f1[:1], f2[:1]])


@pytest.mark.parametrize("effects", ["", "+ EntityEffects"])
def test_the_first_step_is_fivu_with_all_dates(data, effects):
    formula = STATIC.replace("|", f"{effects} |")
    ours, theirs = qd(formula, data, factors=2).fit(1), quiet(pdyn.fivu, formula, data, factors=2)
    assert_allclose(ours.params, theirs.params, rtol=1e-8)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-7)
    assert_allclose(ours.minima["objective"][0], theirs.minima["objective"][0], rtol=1e-9)
    assert_allclose(ours.factors, theirs.factors, atol=1e-6)
    assert ours.hansen.df == theirs.hansen.df == (T - 2 - bool(effects)) * 14 - 2


def test_j_is_the_canonical_correlations_and_the_kronecker_form(data, arrays):
    res, (y, x, w) = qd(STATIC, data, factors=2, demean=False).fit(), arrays
    u = y - np.tensordot(res.params, x, 1)
    correlations = np.sort(np.cos(subspace_angles(u.T, w.T)))
    assert_allclose(res.hansen.stat, N * np.sum(correlations[: T - 2] ** 2), rtol=1e-9)
    factors = res.factors.to_numpy()
    h = np.vstack([np.eye(T - 2), -np.linalg.solve(factors[-2:].T, factors[:-2].T)])
    moments = (h.T @ u @ w.T).ravel() / N
    spread = np.kron(h.T @ u @ u.T @ h / N, w @ w.T / N)
    assert_allclose(res.hansen.stat, N * moments @ np.linalg.solve(spread, moments), rtol=1e-9)


@pytest.mark.parametrize("steps", [2, "iterate"])
def test_estimates_match_the_papers_alternation(data, arrays, steps):
    y, x, w = arrays
    whitened = np.linalg.solve(np.linalg.cholesky(w @ w.T / N), w) / N
    beta, weight = np.ones(2), np.eye(T)
    for turn in range(600):
        u = y - np.tensordot(beta, x, 1)
        if turn == 300 or (turn > 300 and steps == "iterate"):
            weight = u @ u.T / N
        cross = whitened @ u.T
        h = eigh(cross.T @ cross, weight)[1][:, : T - 2]
        columns = np.array([(whitened @ v.T @ h).ravel() for v in (y, *x)]).T
        beta = np.linalg.lstsq(columns[:, 1:], columns[:, 0], rcond=None)[0]
    assert_allclose(qd(STATIC, data, factors=2, demean=False).fit(steps).params, beta, rtol=1e-8)


def test_unadjusted_errors_are_those_of_gmm_with_the_kronecker_weight(data, arrays):
    res = qd(STATIC, data, factors=2, demean=False).fit(cov_type="unadjusted")
    (y, x, w), factors = arrays, res.factors.to_numpy()
    u = y - np.tensordot(res.params, x, 1)
    h = np.vstack([np.eye(T - 2), -np.linalg.solve(factors[-2:].T, factors[:-2].T)])
    by_beta = np.array([(h.T @ v @ w.T).ravel() for v in x]).T
    # The last residuals enter through their part in the factors' space, as they do in the limit.
    loadings = np.linalg.solve(u @ u.T, factors).T @ u
    slopes = np.hstack([by_beta, np.kron(np.eye(T - 2), w @ loadings.T)]) / N
    spread = np.kron(h.T @ u @ u.T @ h / N, w @ w.T / N)
    expected = np.linalg.inv(slopes.T @ np.linalg.solve(spread, slopes))[:2, :2] / N
    assert_allclose(res.cov, expected, rtol=1e-7)


def test_no_factors_is_pooled_two_stage_least_squares(data, arrays):
    y, x, w = arrays
    z = np.vstack([w[-2:], x[0]])
    fitted = (x @ np.linalg.pinv(z) @ z).reshape(2, -1)
    expected = np.linalg.solve(fitted @ fitted.T, fitted @ y.ravel())
    res = quiet(
        qd, "y ~ x1 + x2 | iv(x1 + f1 + f2)", data, factors=0, demean=False, fit={"steps": 1}
    )
    assert_allclose(res.params, expected, rtol=1e-10)


def test_only_a_fixed_effect_is_the_within_estimator(data):
    res = quiet(qd, "y ~ x1 + x2 + EntityEffects", data, factors=0, fit={"steps": 1})
    within = pdyn.within("y ~ x1 + x2 + TimeEffects", data).fit(small=False)
    assert_allclose(res.params, within.params[:2], rtol=1e-10)
    assert_allclose(res.bse, within.bse[:2], rtol=1e-8)


def test_the_order_of_the_dates_does_not_matter(data):
    shuffled = data.rename(index=dict(enumerate([4, 1, 7, 3, 2, 6, 5], 1)), level=1)
    one, other = (qd(STATIC, frame, factors=2).fit() for frame in (data, shuffled))
    assert_allclose(estimates(one), estimates(other), rtol=1e-8)
    assert_allclose(one.hansen.stat, other.hansen.stat, rtol=1e-9)


def test_the_iteration_settles_with_too_few_factors():
    # Full steps swing between two points on this sample.
    data = montecarlo.StaticFactors(N=10_000, T=10).draw(seed=0)
    res = quiet(qd, "y ~ x1 + x2", data, factors=1)
    assert res.converged
    assert warned(res, "There may be more factors")
    assert res.hansen.pvalue < 1e-9


def test_the_general_form_matches_a_general_optimiser():
    data, factors = simulate(300, 5, seed=2, strong=True)
    y, x = grid(data, "y"), grid(data, "x")
    sets = [np.vstack([y[:t], x[: t + 1]]) for t in (1, 2, 3)]

    def scores(params):
        u = y[1:] - params[0] * y[:-1] - params[1] * x[1:]
        return np.vstack([w * (u[j] + params[2 + j] * u[-1]) for j, w in enumerate(sets)]).T

    weight = np.linalg.inv(block_diag(*(w @ w.T for w in sets)))
    slow = SlowGMM(scores, weight, np.r_[0.5, 1.0, -factors[1:-1, 0] / factors[-1, 0]])
    model = qd(DYNAMIC, data, depth="all", demean=False)
    one, two = model.fit(1), model.fit(2, cov_type="unadjusted")
    assert model.method == "general"
    assert_allclose([one.params, two.params], [slow.first[:2], slow.second[:2]], rtol=1e-6)
    assert_allclose([one.bse, two.bse], [slow.first_errors[:2], slow.second_errors[:2]], rtol=1e-5)
    assert_allclose(one.hansen.stat, slow.j, rtol=1e-6)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_general_form_with_only_a_fixed_effect_is_arellano_bond(steps):
    data, formula = (
        simulate(effect=1.0)[0],
        "y ~ L.y + x + EntityEffects | gmm(y, 2, 3) + gmm(x, 1)",
    )
    ours = quiet(qd, formula, data, factors=0, depth="all", demean=False, fit={"steps": steps})
    theirs = pdyn.difference_gmm(formula, data, transform="fod").fit(steps)
    assert_allclose(estimates(ours), estimates(theirs), rtol=1e-6)
    assert_allclose(ours.hansen.stat, theirs.hansen.stat, rtol=1e-8)


@pytest.mark.parametrize(("n_factors", "df"), [(1, 70), (2, 47)])
def test_with_all_lags_the_general_form_has_the_restrictions_of_fivu(n_factors, df):
    data, options = simulate(n_dates=10, n_factors=2)[0], {"factors": n_factors, "depth": "all"}
    for estimator in (qd, pdyn.fivu):
        assert quiet(estimator, DYNAMIC, data, fit={"start": [0.5, 1]}, **options).hansen.df == df


def test_exactly_identified_the_general_form_is_fivu():
    data = simulate(5_000, 3, seed=2)[0]
    ours, theirs = (quiet(f, DYNAMIC, data, fit={"start": [0.5, 1]}) for f in (qd, pdyn.fivu))
    assert ours.hansen.df == theirs.hansen.df == 0
    assert_allclose(estimates(ours), estimates(theirs), rtol=1e-6)


def test_the_general_form_removes_a_fixed_effect_beside_a_factor():
    data, _ = simulate(20_000, 8, effect=1.0, seed=2)
    res = qd("y ~ L.y + x + EntityEffects | pred(x)", data).fit()
    assert (np.abs(res.params - [0.5, 1.0]) < 4 * res.bse).all()
    assert res.hansen.pvalue > 1e-3


def test_a_factor_that_vanishes_at_the_last_date_is_a_warning():
    data, factors = simulate(400, 20)
    last = 5 + np.abs(factors[5:, 0]).argmin()
    assert abs(factors[last, 0]) < 0.1
    res = published(qd, DYNAMIC, data.query(f"{last - 6} <= t <= {last}"))
    assert warned(res, "near zero at the last dates")


def test_lags_of_y_are_never_strictly_exogenous():
    data = simulate()[0]
    assert [(item.column, item.kind) for item in qd("y ~ L.y + x", data).terms] == [
        ("L.y", "pred"),
        ("x", "exog"),
    ]
    with pytest.raises(FormulaError, match="strictly exogenous"):
        qd("y ~ L.y + x", data, method="concentrated")
    with pytest.raises(FormulaError, match=r"exog\(lag\) is not valid: it makes lag an"):
        qd("y ~ lag + x", data.assign(lag=data.groupby("id")["y"].shift())).fit()


@pytest.mark.parametrize("method", ["concentrated", "general"])
@pytest.mark.parametrize("column", ["y", "f1"])
def test_an_unbalanced_panel_is_refused_or_cut(data, method, column):
    holed = data.copy()
    holed.iloc[T + 2, holed.columns.get_loc(column)] = np.nan
    with pytest.raises(PanelDataError, match=r"needs a balanced panel.*1 of 300"):
        qd(STATIC, holed, factors=2, method=method).fit()
    res = quiet(qd, STATIC, holed, factors=2, method=method, balanced=True)
    label = data.index[T][0]
    clean = quiet(qd, STATIC, data.drop(label, level=0), factors=2, method=method)
    assert_allclose(estimates(res), estimates(clean), rtol=1e-9)
    assert res.sample.dropped_entities == {"not observed at every date": [label]}
    assert res.nobs == len(res.resid) == (N - 1) * T


def test_refusals_name_their_cause(data):
    with pytest.raises(IdentificationError, match="at most 6 factors"):
        qd(STATIC, data, factors=7).fit()
    with pytest.raises(IdentificationError, match="at most 1 factor is"):
        qd("y ~ x1 | exog(f1 + f2)", data, factors=2).fit()
    with pytest.raises(IdentificationError, match=r"more entities \(20\) than instruments"):
        qd(STATIC, data.iloc[: 20 * T]).fit()
    with pytest.raises(ValueError, match="steps='iterate'"):
        qd(STATIC, data, method="general").fit("iterate")
