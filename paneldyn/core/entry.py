"""The link between an estimator's lower-case function and its model class."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from paneldyn.core.model import PanelModel

Function = TypeVar("Function", bound=Callable[..., Any])

# Every estimator's function, and the class of the model that it creates.
ESTIMATORS: dict[Callable[..., Any], type[PanelModel]] = {}


def estimator(model: type[PanelModel]) -> Callable[[Function], Function]:
    """Mark the function that creates `model` from a formula.

    The Monte Carlo laboratory can then find the function by name. An unknown keyword is passed to
    the model, whose error message says where the keyword belongs.
    """

    def register(function: Function) -> Function:
        known = inspect.signature(function).parameters.keys()

        @wraps(function)
        def checked(*args: Any, **options: Any) -> Any:
            is_known = options.keys() <= known
            return (function if is_known else model.from_formula)(*args, **options)

        ESTIMATORS[checked], model._function = model, function.__name__
        return cast(Function, checked)

    return register
