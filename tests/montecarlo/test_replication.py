"""Quick slices of the papers' tables, and other simulated properties of the estimators."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.gmm.model import LinearModel

SIZES = {
    "hayakawa2007": 648,
    "qi2017_ch2": 5376,
    "qi2017_ch3": 2700,
    "qi2017_ch4": 1166,
    "robertson_sarafidis": 1152,
    "ahn_lee_schmidt": 852,
}
CENTRES = ["median", "median_bias", "mean", "bias", "bias_percent"]


def replicate(paper, table, reps, **cell):
    return mc.replicate(paper, table, reps=reps, seed=0, progress=False, **cell)


def assert_reproduces(found):
    """Demand each value within four errors. Of hundreds, some would miss three by chance."""
    misses = found[~(abs(found["simulated"] - found["printed"]) <= 4 * found["combined_error"])]
    assert misses.empty, misses.to_string()
    assert not found["failed"].any()


# Few replications pin down a mean or a median if the panel is large, and little else.
SLICES = {
    "Hayakawa, AR(1)": ("hayakawa2007", "1", 40, {"N": 300, "alpha1": 0.6}),
    "Hayakawa, AR(2)": ("hayakawa2007", "2", 20, {"N": 100, "T": 50, "alpha1": 0.6}),
    "entity effects": ("qi2017_ch2", "2.1", 30, {"N": 250, "T": 25, "var_eta": 1}),
    "entity trends": ("qi2017_ch2", "2.3", 30, {"N": 250, "T": 25, "var_eta": 1}),
    "all rows": ("qi2017_ch3", "3.2", 30, {"var_eta": 5, "period": "all"}),
    "one row": ("qi2017_ch3", "3.1", 30, {"var_eta": 5, "period": 5}),
    "endogenous x": ("qi2017_ch3", "3.6", 20, {"T": 6, "alpha": 0.2, "vr": 50}),
    "mean groups": ("qi2017_ch4", "4.1", 30, {"N": 100, "T": 15, "rho": 0.6}),
    "factor IV": (
        "robertson_sarafidis",
        "1",
        20,
        {"snr": 9, "f_lambda": 0.8, "estimator": ["FIVU1", "FIVR1"], "statistic": "mean"},
    ),
    "quasi-differences": (
        "ahn_lee_schmidt",
        ["1", "2"],
        10,
        {"N": 500, "T": 5, "estimator": "BIC2"},
    ),
}


QUICK = ["entity effects", "all rows", "mean groups", "quasi-differences"]


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in SLICES]
)
def test_a_slice_of_each_paper_reproduces(name):
    paper, table, reps, cell = SLICES[name]
    assert_reproduces(replicate(paper, table, reps, **cell))


def test_a_broken_estimator_fails_its_slice(monkeypatch):
    # First differences in place of forward deviations make the backward instruments invalid.
    monkeypatch.setattr(LinearModel, "transform", "fd")
    monkeypatch.setattr("paneldyn.gmm.moment_model.invalid_instruments", lambda *_: ())
    paper, table, _, cell = SLICES["entity effects"]
    with pytest.raises(AssertionError, match="IV_BOD"):
        assert_reproduces(replicate(paper, table, 10, estimator="IV_BOD", **cell))


def test_the_forward_system_has_the_printed_gain_at_a_high_variance_ratio():
    names = ["SYS(DIF&LEV)", "SYS(FOD&FRE)"]
    cell = {"T": 6, "alpha": 0.2, "vr": 50, "parameter": "alpha", "statistic": "bias"}
    found = replicate("qi2017_ch3", "3.5", 60, estimator=names, **cell)
    assert_reproduces(found)
    usual, forward = found.set_index("estimator").loc[names, "simulated"]
    assert abs(forward) < usual / 3


@pytest.mark.slow
def test_the_variances_are_those_of_fixed_t_theory():
    """Qi (2017), equations 2.39 and 2.40 as corrected, at alpha = 0.6 and T = 10."""
    reps = 5000
    design = mc.Autoregression(N=400, T=10, alpha1=0.6, var_eta=5)
    draws = mc.run(design, ["dfiv", "dfgmm"], reps=reps, seed=0, progress=False).draws
    for name, variance in {"dfiv": 0.550571, "dfgmm": 0.518917}.items():
        own = draws[draws["estimator"] == name]
        spread = design.N * own["estimate"].var()
        assert spread == pytest.approx(variance, rel=3 * np.sqrt(2 / reps))
        assert design.N * own["std_error"].median() ** 2 == pytest.approx(variance, rel=0.05)


class Ragged(mc.EndogenousRegressor):
    """Entities enter late and leave early, and a tenth of the rows are missing."""

    def draw(self, seed=None):
        rng = np.random.default_rng(seed)
        frame = super().draw(rng)
        entity, time = (frame.index.get_level_values(level) for level in range(2))
        first, last = rng.integers(3, size=self.N), self.T - rng.integers(3, size=self.N)
        is_kept = (first[entity] <= time) & (time <= last[entity]) & (rng.random(len(frame)) > 0.1)
        return frame[is_kept]


@pytest.mark.parametrize("levels", ["fre", "kr"])
def test_the_forward_system_is_consistent_with_gaps(levels):
    estimator = mc.Estimator("forward_system_gmm", levels=levels)
    design = Ragged(N=5000, T=8, alpha=0.5, vr=50)
    table = mc.run(design, estimator, reps=10, seed=0, progress=False).table
    assert (table["bias"].abs() < 4 * table["bias_mc_error"]).all()
    assert (table["rmse"] < 0.04).all()


@pytest.mark.parametrize("paper", SIZES)
def test_the_printed_values_ship_with_their_citation(paper):
    values = mc.printed_values(paper)
    assert len(values) == SIZES[paper] and values["printed"].notna().all()
    assert values.attrs["citation"].lower().startswith(paper[:2])


def test_narrowing_the_cells_changes_no_figure():
    cell = {"N": 20, "rho": 0.6, "parameter": "lambda"}
    wide = replicate("qi2017_ch4", ["4.1", "4.3"], 3, T=[15, 20], estimator=["OLS", "KP1"], **cell)
    narrow = replicate(
        "qi2017_ch4", None, 3, T=20, estimator="KP1", lambda_=0.8, sigma_s2=2, **cell
    )
    expected = wide.query("table == '4.3' and T == 20 and estimator == 'KP1'")
    assert_frame_equal(narrow, expected.reset_index(drop=True))


def test_the_combined_error_adds_the_papers_own():
    cell = {"N": 50, "T": 10, "var_eta": 1, "estimator": "FE", "statistic": "median_bias"}
    found = replicate("qi2017_ch2", "2.1", 20, **cell)
    expected = np.sqrt(found["mc_error"] ** 2 * (1 + 20 / 2000) + 0.001**2 / 12)
    pd.testing.assert_series_equal(found["combined_error"], expected, check_names=False)


def test_the_one_step_objective_is_not_passed_off_as_a_j_test():
    cell = {"snr": 3, "f_lambda": 0.8, "statistic": "j_reject", "estimator": ["FIVR1", "FIVR2"]}
    found = replicate("robertson_sarafidis", "1", 2, **cell)
    assert found["simulated"].isna().tolist() == [True, False]
    assert found[["fits", "failed"]].to_numpy().tolist() == [[0, 0], [2, 0]]


@pytest.mark.parametrize(
    ("paper", "options", "message"),
    [
        ("qi2017", {}, "choose from 'hayakawa2007'"),
        ("qi2017_ch2", {"table": "3.1"}, "choose from '2.1'"),
        ("qi2017_ch2", {"n": 100}, "no column 'n'"),
        ("qi2017_ch2", {"N": 200}, "N=200: choose from 50, 100, 250"),
        ("qi2017_ch2", {"N": [50, 200]}, "choose from 50, 100, 250"),
        ("qi2017_ch3", {"table": "3.1", "vr": 10}, "does not apply"),
        ("qi2017_ch2", {"reps": 0}, "reps=0"),
        ("qi2017_ch2", {"seed": "a"}, "seed='a'"),
    ],
)
def test_a_cell_that_is_not_printed_is_refused(paper, options, message):
    with pytest.raises(ValueError, match=message):
        pdyn.montecarlo.replicate(paper, **options)
