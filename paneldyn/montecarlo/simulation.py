"""Name estimators, and fit them to many draws of a design."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import isfinite
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import Seed
from paneldyn.core.entry import ESTIMATORS
from paneldyn.core.model import PanelModel
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.inference.resampling import repeat
from paneldyn.montecarlo.designs.base import SimulationDesign
from paneldyn.montecarlo.results import SimulationResults

Fitter: TypeAlias = Callable[[pd.DataFrame], Any]


class Estimator:
    """An estimator with its options, for `run`.

    Parameters
    ----------
    function : str or callable
        One of the package's estimators, as in ``"dfgmm"`` or ``pdyn.dfgmm``; or any function of
        a formula and a frame that returns a model or its results.
    formula : str, optional
        By default the design's own, less its instruments if the estimator takes none.
    fit : dict, optional
        The keywords of the model's `fit`.
    **options
        The keywords of `function`.

    Examples
    --------
    >>> Estimator("difference_gmm", transform="fod", fit={"steps": 1})
    difference_gmm(transform='fod', steps=1)
    """

    def __init__(
        self,
        function: str | Callable[..., Any],
        formula: str | None = None,
        *,
        fit: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if isinstance(function, partial) and not function.args:
            options, function = function.keywords | options, function.func
        if isinstance(function, str):
            named = {known.__name__: known for known in ESTIMATORS}
            single = [k for k, v in named.items() if not ESTIMATORS[v].allows_several_dependents]
            function = named[one_of("estimator", function, single)]
        if not callable(function):
            raise TypeError(f"{function!r} is not an estimator: give one such as pdyn.dfgmm.")
        self.function = getattr(function, "from_formula", function)
        self.formula, self.options, self.fit_options = formula, options, dict(fit or {})

    @property
    def _model_class(self) -> type[PanelModel] | None:
        """The model that `function` creates, if it is one of this package's."""
        if inspect.ismethod(self.function):  # a class's `from_formula`
            owner = self.function.__self__
            return owner if isinstance(owner, type) and issubclass(owner, PanelModel) else None
        return next((model for f, model in ESTIMATORS.items() if f is self.function), None)

    def __call__(self, data: pd.DataFrame, formula: str | None = None) -> Any:
        """Fit one panel, with `formula` unless the estimator has its own."""
        options = self.options
        if self._model_class is not None:
            options = {"eval_env": {"np": np}} | options
            if formula and not self._model_class.allows_instruments:
                formula = formula.partition("|")[0]
        return fitted(self.function(self.formula or formula, data, **options), **self.fit_options)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "estimator")
        if self._model_class is not None:
            name = vars(self._model_class).get("_function", self._model_class.__name__)
        given = [repr(self.formula)] if self.formula else []
        for key, value in (self.options | self.fit_options).items():
            given.append(f"{key}={value!r}" if np.ndim(value) == 0 else f"{key}=...")
        return f"{name}({', '.join(given)})" if given else name


def fitted(model: Any, **options: Any) -> Any:
    """Fit a model with `options`. If it is already a fit and there are no options, return it."""
    if hasattr(model, "params") and not options:
        return model
    if not hasattr(model, "fit"):
        raise TypeError(
            f"An estimator returned a {type(model).__name__}. It must return a model with fit(), "
            "or, if no fit= is given, results with params and bse."
        )
    return model.fit(**options)


def labelled_fitters(estimators: Any, formula: str) -> dict[str, Fitter]:
    """Turn one estimator, a list or a dict of them into functions of a frame, by label."""
    if isinstance(estimators, Mapping):
        pairs = [(str(label), _fitter(item, formula)[1]) for label, item in estimators.items()]
    else:
        is_one = isinstance(estimators, str) or not isinstance(estimators, Iterable)
        pairs = [_fitter(item, formula) for item in ([estimators] if is_one else estimators)]
    if not pairs:
        raise ValueError("Give at least one estimator, as in ['dfgmm', 'system_gmm'].")
    if len(dict(pairs)) < len(pairs):
        raise ValueError("Two estimators have the same name. Give them labels, in a dict.")
    return dict(pairs)


def _fitter(item: Any, formula: str) -> tuple[str, Fitter]:
    if not isinstance(item, Estimator):
        if callable(item) and not isinstance(item, type) and _takes_only_data(item):
            return getattr(item, "__name__", "estimator"), partial(_fit_frame, item)
        item = Estimator(item)
    return repr(item), partial(item, formula=formula)


def _takes_only_data(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind("data")
    except TypeError:
        return False
    return True


def _fit_frame(function: Fitter, data: pd.DataFrame) -> Any:
    return fitted(function(data))


class Figure(NamedTuple):
    """One estimate in one replication, with the p-value of the test of its true value."""

    estimate: float
    std_error: float = np.nan
    pvalue: float = np.nan


Reader: TypeAlias = Callable[[Any], dict[str, Figure]]


def run(
    design: SimulationDesign,
    estimators: Any,
    reps: int = 1000,
    seed: Seed = None,
    n_jobs: int | None = None,
    *,
    progress: bool = True,
) -> SimulationResults:
    """Fit each estimator to `reps` draws of a design, and compare the estimates with the truth.

    Parameters
    ----------
    design : SimulationDesign
        One of the papers' designs, one from `calibrate`, or your own.
    estimators : list or dict
        Each is a name such as ``"dfgmm"``, a function such as ``pdyn.dfgmm``, an `Estimator`
        with options, or a function of the frame alone that returns results. The keys of a dict
        are labels. All estimators see the same draws.
    reps : int
        The number of replications.
    seed : int or Generator, optional
        The same seed gives the same result with any `n_jobs` and any joblib backend.
    n_jobs : int, optional
        The worker processes; -1 for one on each core. By default one, or as many as
        ``joblib.parallel_config`` says. With its ``backend="dask"``, -1 uses the cluster.
    progress : bool
        Show a progress bar once the run has lasted two seconds.

    Returns
    -------
    SimulationResults
        The `table`, the `draws` and the `failures`. Failed fits also raise a warning.

    Examples
    --------
    >>> from paneldyn import montecarlo as mc
    >>> design = mc.Autoregression(N=100, T=10, alpha1=0.6)
    >>> study = mc.run(design, ["within", "dfiv"], reps=50, seed=1)
    >>> bias = study.table["bias"]
    >>> bool(bias["within", "L.y"] < -0.15), bool(abs(bias["dfiv", "L.y"]) < 0.03)
    (True, True)
    """
    if not isinstance(design, SimulationDesign):
        raise TypeError(
            f"run takes a design, such as Autoregression(N=100, T=10), not {type(design).__name__}."
            " To make one from a fit, use calibrate(results)."
        )
    fitters = labelled_fitters(estimators, design.formula)
    read = partial(read_coefficients, dict(design.params))
    found = simulate(design, fitters, read, reps, seed, n_jobs, flag("progress", progress))
    results = SimulationResults(design, list(fitters), reps, *found)
    if lines := results.describe_failures():
        warn(" ".join(lines))
    return results


def read_coefficients(truth: Mapping[str, float], results: Any) -> dict[str, Figure]:
    """Take from a fit the coefficients that have a true value, and test each against it."""
    params = results.params
    if isinstance(params, pd.Series):  # a local projection names its coefficients by horizon
        params = params.rename(getattr(results, "_names_in_model", {}))
    if not isinstance(params, pd.Series) or not any(name in params.index for name in truth):
        raise TypeError(
            f"An estimator's params must be a Series with some of the design's: {listing(truth)}."
        )
    bse = getattr(results, "bse", None)
    errors = np.full(len(params), np.nan) if bse is None else np.asarray(bse)
    df = getattr(results, "df_resid_inference", None) or getattr(results, "df_resid", None)
    use_t = df is not None and getattr(results, "use_t", False)
    each_df = np.broadcast_to(np.asarray(getattr(results, "coefficient_df", df)), len(params))
    figures = {}
    for (name, estimate), error, own_df in zip(params.items(), errors, each_df, strict=True):
        if name in truth:
            if not isfinite(estimate) or (bse is not None and not 0 < error < np.inf):
                raise FloatingPointError(f"{name} has no finite estimate and standard error.")
            distance = -abs(estimate - truth[str(name)]) / error
            below = special.stdtr(own_df, distance) if use_t else special.ndtr(distance)
            pvalue = 2 * below
            if getattr(results, "_inverts_test", False):
                restriction = np.asarray(params.index == name, dtype=float), truth[str(name)]
                pvalue = float(results.t_test(restriction).pvalue)
            figures[str(name)] = Figure(estimate, error, pvalue)
    return figures


def simulate(
    design: SimulationDesign,
    fitters: Mapping[str, Fitter],
    read: Reader,
    reps: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
    label: str = "replications",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the figures that `read` takes from every fit, and the fits that failed."""
    task = partial(_replication, design, fitters, read)
    reps = whole_number("reps", reps, 2)
    outcomes = repeat(task, reps=reps, seed=seed, n_jobs=n_jobs, progress=progress, label=label)
    draws = [(rep, *row) for rep, (rows, _) in outcomes.values.items() for row in rows]
    failures = [(rep, *row) for rep, (_, rows) in outcomes.values.items() for row in rows]
    # A draw that could not be made is a failure of every estimator.
    failures += [(rep, name, why) for rep, why in outcomes.failures.items() for name in fitters]
    return (
        pd.DataFrame(draws, columns=["rep", "estimator", "parameter", *Figure._fields, "warned"]),
        pd.DataFrame(failures, columns=["rep", "estimator", "reason"]),
    )


def _replication(
    design: SimulationDesign, fitters: Mapping[str, Fitter], read: Reader, rng: np.random.Generator
) -> tuple[list[tuple], list[tuple[str, str]]]:
    data = design.draw(rng)
    rows: list[tuple] = []
    failures = []
    for label, fit in fitters.items():
        try:
            results = fit(data.copy())  # a user's function may write to the frame
            figures = read(results)
        except FormulaError:
            raise  # a mistake in the call, like a TypeError: no other draw would fare better
        except (ValueError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            failures.append((label, f"{type(error).__name__}: {error}"))
        else:
            warned = bool(getattr(results, "warnings", ()))
            rows += [(label, name, *figure, warned) for name, figure in figures.items()]
    return rows, failures
