"""Each estimator is a function that help, editors and type checkers can see."""

import inspect
import pickle
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import paneldyn as pdyn
from paneldyn.core.entry import ESTIMATORS
from tests.panels import FIRMS

SHARED = {"subset", "weights", "formula", "data", "entity", "time", "freq", "eval_env"}
# The constructors' keywords that a formula expresses, or that an estimator inherits and refuses.
NOT_OFFERED = {"intercept", "time_effects", "entity_effects", "entity_trends", *SHARED}
REFUSED = {"within": {"auto_instruments"}, "level_gmm": {"transform"}}
REFUSED["forward_system_gmm"] = {"transform"}


def constructor_options(*classes):
    options = {}
    for cls in (cls for each in classes for cls in reversed(each.__mro__)):
        for name, parameter in inspect.signature(cls.__init__).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY and name not in NOT_OFFERED:
                options[name] = parameter.default
    return options


@pytest.mark.parametrize("function", ESTIMATORS, ids=lambda function: function.__name__)
def test_a_function_shows_all_its_own_options(function):
    name, parameters = function.__name__, inspect.signature(function).parameters
    assert getattr(pdyn, name) is function is pickle.loads(pickle.dumps(function))
    offered = {key: value.default for key, value in parameters.items() if key not in SHARED}
    if function is pdyn.granger_var:
        expected = constructor_options(pdyn.PanelVAR, pdyn.SeriesVAR, pdyn.StataVAR)
        assert offered.keys() == expected.keys() - {"auto_instruments"}
    else:
        expected = constructor_options(ESTIMATORS[function])
        assert offered == {k: v for k, v in expected.items() if k not in REFUSED.get(name, ())}
    described = re.findall(r"^([\w, ]+) : ", inspect.getdoc(function), re.MULTILINE)
    assert {key for line in described for key in line.split(", ")} == set(parameters)
    assert all(part in function.__doc__ for part in ("References", f"pdyn.{name}("))


def test_an_option_of_fit_is_sent_there(firms):
    with pytest.raises(TypeError, match=r"no option 'steps'.*help\(system_gmm\).*belong to fit"):
        pdyn.system_gmm("n ~ L.n", firms, **FIRMS, steps=1)


SCRIPT = """\
import paneldyn as pdyn
firms = pdyn.datasets.employment()
model = pdyn.system_gmm("n ~ L.n", firms, entity="firm", time="year", collapse=True)
res = model.fit(steps=2, cov_type="robust")
print(res.hansen.pvalue + res.ar_test(2).stat, res.params, res.summary(), res.model.formula)
print(res.tidy().columns, res.tidy().pvalue.max(), res.params["L.n"] + res.bse.iloc[0])
print(res.t_test("L.n = 1"), res.f_test("L.n = 1"), res.cov_params(), res.resids, res.df_resid)
print(pdyn.fivr("n ~ L.n", firms).fit().factors, pdyn.mean_group("n ~ w", firms).fit().n_unstable)
print(pdyn.granger_var("n + w ~ 1", firms, entity="firm").fit(steps=1).hansen)
print(pdyn.granger_var("n + w ~ 1", firms, time="year").fit().forecast(2), pdyn.plots.gaps)
pdyn.system_gmm("n ~ L.n", firms, colapse=True)  # wrong
pdyn.SystemGMM(firms["n"], colapse=True)  # wrong
pdyn.granger_var("n + w ~ 1", firms, colapse=True)  # wrong
model.fit(cov_type="robustt")  # wrong
pdyn.mean_group("n ~ w", firms).fit(cov_type="unadjusted")  # wrong
res.hansenn  # wrong
res.params.no_such_method()  # wrong
res.bse.nonsense()  # wrong
res.tidy().colums  # wrong
pdyn.within("n ~ w", firms).fit(steps=2)  # wrong
res.model.no_such  # wrong
model.no_such_method()  # wrong
pdyn.within("n ~ w", firms).fit().ar_test  # wrong
pdyn.sistem_gmm  # wrong
"""


@pytest.mark.skipif(find_spec("mypy") is None, reason="needs the extra lint")
def test_a_type_checker_finds_a_users_mistakes_and_nothing_else(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    report = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    found = {int(line) for line in re.findall(r"script\.py:(\d+): error", report.stdout)}
    wrong = {n for n, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, report.stdout
