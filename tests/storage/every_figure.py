"""Every figure that results give, in a digest that is small enough to store.

`python -m tests.storage.every_figure FOLDER ...` writes `every_figure.json` beside the saved files
of each folder. Run it once, for the files of a new format. The digests of formats 1 to 3 were taken
by the release that wrote format 3.
"""

import json
import sys
from numbers import Number
from pathlib import Path

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import silenced

# What results of another kind, or without their data, answer.
REFUSALS = (AttributeError, ValueError, TypeError)
MEMBERS_OF_THE_MODEL = ("endog", "exog", "endog_names", "exog_names")


def calls(res):
    """Return the arguments with which each method is called."""
    name = list(np.ravel(res.model.exog_names))[-1]
    slope = next((n for n in res.params.index if n in ("x", "center(x)", "z")), name)
    first = np.eye(np.size(res.params))[:1]
    plain = (
        "adf adjustment comfac conf_int cov_params diff_hansen efficiency facts fevd "
        "finite_sample_bias first_stage forecast granger instrument_strength is_stable long_run "
        "portmanteau predict stability test_constant_factor test_normality test_whiteness tidy "
        "underidentification"
    )
    return {method: [()] for method in plain.split()} | {
        "ar_test": [(1,), (2,), (3,)],
        "f_test": [(first,)],
        "irf": [(2,)],
        "margins": [(slope,)],
        "nlcom": [(f"2 * {slope}",)],
        "response": [(slope,), ()],
        "robust_test": [(slope,)],
        "t_test": [(first,)],
        "wald_test": [(first,)],
    }


def numbers(value):
    """Flatten a figure to its numbers, or return None if it is no figure."""
    if isinstance(value, pdyn.HypothesisTest):
        return numbers([value.stat, value.pvalue, value.df])
    if isinstance(value, pd.DataFrame):
        return value.select_dtypes(["number", "bool"]).to_numpy(float, na_value=np.nan).ravel()
    if isinstance(value, Number | np.bool_):
        return np.array([value], float)
    if isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "biuf":
        return np.asarray(value, float).ravel()
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | pd.Series):
        parts = [part for part in map(numbers, value) if part is not None]
        return np.concatenate(parts) if parts else None
    if hasattr(value, "pvalue"):  # statsmodels' tests
        return numbers(value.pvalue)
    return numbers(value.params) if isinstance(value, pdyn.CommonFactorResults) else None


def digest(values):
    """Keep a few numbers whole. Of many, keep the counts and two sums that any change moves."""
    if len(values) > 4:
        finite = np.where(np.isfinite(values), values, 0.0)
        moment = np.abs(finite + np.abs(finite) / 2) @ np.linspace(1, 2, len(values))
        values = [len(values), np.isfinite(values).sum(), np.linalg.norm(finite), moment]
    return [float(f"{value:.11g}") for value in values]


def every_figure(res):
    """Return the digest of each public attribute, and of each method that needs no new data."""
    readers = {name: lambda name=name: getattr(res, name) for name in dir(res) if name[0] != "_"}
    for name in MEMBERS_OF_THE_MODEL:
        readers[f"model.{name}"] = lambda name=name: getattr(res.model, name)
    readers["sample"] = lambda: [res.sample.given, res.sample.used, *res.sample.lost.values()]
    for name, cases in calls(res).items():
        for place, arguments in enumerate(cases):
            readers[f"{name}({place})"] = lambda n=name, a=arguments: getattr(res, n)(*a)
    found = {}
    for key, read in readers.items():
        try:
            with silenced():
                values = numbers(read())
        except REFUSALS:
            continue
        if values is not None and len(values):
            found[key] = digest(values)
    return found


def store(folder):
    """Write the digests of a folder's files. A file without data lists only its figures' names."""
    stored = {}
    for path in sorted(folder.glob("*.pickle")):
        found = every_figure(pdyn.load(path, trusted=True))
        stored[path.stem] = " ".join(found) if path.stem.endswith(".bare") else found
    lines = (f'"{name}":{json.dumps(v, separators=(",", ":"))}' for name, v in stored.items())
    (folder / "every_figure.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        store(Path(argument))
