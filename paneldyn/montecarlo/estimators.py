"""The ways to name an estimator for a simulation."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn.core.entry import ESTIMATORS
from paneldyn.core.model import PanelModel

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
    """Fit a model. Results pass through, unless there are options that they would ignore."""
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
