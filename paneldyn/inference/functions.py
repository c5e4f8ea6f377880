"""The functions of the estimates that a user can ask for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, IdentificationError, listing, warn
from paneldyn.inference.arithmetic import Coefficients, Expression
from paneldyn.inference.delta import Function

Request: TypeAlias = str | Callable[[Any], Any]
Requests: TypeAlias = Request | Sequence[Request] | Mapping[Any, Request]


@dataclass(frozen=True, eq=False)
class Figures:
    """Labelled numbers that are computed from the vector of the parameters.

    Attributes
    ----------
    singular_parts : tuple of Expression, or None
        The singular parts of all the expressions. None for a user's function, which cannot be
        looked into, and may not take complex numbers.
    """

    labels: list[Hashable]
    function: Function
    singular_parts: tuple[Expression, ...] | None

    @classmethod
    def of(cls, expressions: Sequence[Expression]) -> Figures:
        """Join expressions, each labelled with its text."""

        def function(params: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.array([each.function(params) for each in expressions])

        parts = {part.text: part for each in expressions for part in each.singular_parts}
        return cls([each.text for each in expressions], function, tuple(parts.values()))

    def require_finite(self, params: FloatArray) -> None:
        """Raise, naming the cause, unless every figure exists at `params`."""
        if (is_finite := np.isfinite(self.function(params))).all():
            return
        with np.errstate(all="ignore"):
            zeros = [part.text for part in self.singular_parts or () if part.function(params) == 0]
        cause = "Look for a division by zero, or the log or the root of a negative number"
        if zeros:
            cause = f"There, {zeros[0]} is zero"
        label = self.labels[int(np.argmin(is_finite))]
        raise IdentificationError(f"{label} has no finite value at the estimates. {cause}.")

    def on_draws(self, draws: FloatArray) -> FloatArray:
        """Evaluate the figures on each of the bootstrap's draws where they exist."""
        values = np.array([self.function(params) for params in draws], dtype=float)
        exists = np.isfinite(values).all(axis=1)
        if not exists.all():
            message = (
                f"{listing(self.labels)} has no finite value in {np.sum(~exists):,} of the "
                f"{len(draws):,} draws"
            )
            if exists.mean() <= 0.5 or exists.sum() < 2:
                raise IdentificationError(f"{message}. Use method='delta', with care.")
            warn(f"{message}. Those draws are left out, so the standard error is understated.")
        return values[exists]


def read_figures(
    requests: Requests,
    coefficients: Coefficients,
    labelled: Callable[[FloatArray], Any],
    estimate: FloatArray,
) -> Iterator[Figures]:
    """Read the argument of `nlcom`. `labelled` gives a vector the form of the results' `params`."""
    pairs: list[tuple[Hashable | None, Any]]
    if isinstance(requests, Mapping):
        pairs = list(requests.items())
    elif isinstance(requests, list | tuple):
        pairs = [(None, request) for request in requests]
    else:
        pairs = [(None, requests)]
    if not pairs:
        raise FormulaError("There is nothing to compute. Give at least one expression.")
    for label, request in pairs:
        if isinstance(request, str):
            read = Figures.of([coefficients.expression(request)])
            name = request.strip() if label is None else label
            yield Figures([name], read.function, read.singular_parts)
        elif callable(request):
            yield _of_callable(request, label, labelled, estimate)
        else:
            raise TypeError(
                f"Give an expression as text, or a function of params, not {request!r}. Several "
                "go in a list or a dict."
            )


def _of_callable(
    request: Callable[[Any], Any],
    label: Hashable | None,
    labelled: Callable[[FloatArray], Any],
    estimate: FloatArray,
) -> Figures:
    def answer(params: FloatArray) -> Any:
        with np.errstate(all="ignore"):
            found = request(labelled(params))
        return pd.Series(found) if isinstance(found, Mapping) else found

    try:
        first = answer(estimate)
    except KeyError as error:
        raise FormulaError(
            f"The function asks for {error}, which params does not have. Its labels are "
            f"{', '.join(str(list(axis)) for axis in labelled(estimate).axes)}."
        ) from error
    if np.ndim(first) > 1 or not np.size(first) or np.asarray(first).dtype.kind not in "fiu":
        raise TypeError("The function must return a number, or a vector, Series or dict of them.")
    labels: list[Hashable]
    if np.ndim(first):
        own = first.index if isinstance(first, pd.Series) else range(len(first))
        labels = [each if label is None else f"{label}[{each}]" for each in own]
    else:
        name = getattr(request, "__name__", "<lambda>").replace("<lambda>", "function")
        labels = [name if label is None else label]
    return Figures(labels, lambda params: np.array(answer(params), float, ndmin=1), None)
