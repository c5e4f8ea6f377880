"""Linear restrictions on named parameters, such as 'L.y + L2.y = 1', and labelled vectors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, listing
from paneldyn.formula.names import find_name, respell

# On text that it cannot read, patsy also fails in ways that are not its own errors.
_UNREADABLE = (patsy.PatsyError, ValueError, AssertionError, ZeroDivisionError, RecursionError)


def linear_restrictions(names: Sequence[str], restrictions: Any) -> tuple[FloatArray, FloatArray]:
    """Return R and q of the hypothesis Rb = q, from text, a matrix, or a pair (R, q)."""
    names = list(names)
    parser, given = patsy.DesignInfo(names), _without_labels(names, restrictions)
    if isinstance(given, str | list | tuple | dict) and not (given and str(given).strip()):
        raise FormulaError(f"There is no restriction. The parameters are {listing(names, 12)}.")
    try:
        parsed = None
        with np.errstate(all="ignore"):
            with suppress(*_UNREADABLE):
                parsed = parser.linear_constraint(given)
            parsed = parsed or parser.linear_constraint(_respelt(names, given))
        if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
            raise ValueError("its numbers must be finite")
    except RecursionError:
        raise FormulaError(
            "The restriction is too long to read as text. Give its weights as a Series by name, "
            "such as pd.Series(1, names) for a sum."
        ) from None
    except _UNREADABLE as error:
        hint = " For nonlinear ones, use nlcom or wald_test." if is_text(restrictions) else ""
        raise FormulaError(
            f"Cannot read the restriction {restrictions!r}: {getattr(error, 'message', error)}. "
            f"The parameters are {listing(names, 12)}.{hint}"
        ) from None
    return np.asarray(parsed.coefs), np.ravel(parsed.constants)


def is_text(restrictions: Any) -> bool:
    """Say whether restrictions are given as one text, or as several."""
    if isinstance(restrictions, list | tuple | pd.Series | pd.Index):
        return len(restrictions) > 0 and all(isinstance(each, str) for each in restrictions)
    return isinstance(restrictions, str)


def has_labels(labels: pd.Index) -> bool:
    """Say whether an index holds names. An index of integers holds only positions."""
    return labels.dtype.kind not in "iu"


def places_of(labels: pd.Index, names: Sequence[str]) -> list[int] | None:
    """Find each label among the parameters `names`; None if the labels are only positions."""
    if not has_labels(labels):
        return None
    found = [find_name(label, names) for label in labels]
    unknown = [label for label, name in zip(labels, found, strict=True) if name is None]
    if unknown or len(set(found)) < len(found):
        fault = (
            f"{listing(map(repr, unknown))} is not a parameter"
            if unknown
            else "A label is repeated"
        )
        raise FormulaError(
            f"Cannot match the labels. {fault}. The parameters are {listing(names, 12)}. To give "
            "values in that order, pass an array, as from .to_numpy()."
        )
    place = {name: j for j, name in enumerate(names)}
    return [place[str(name)] for name in found]


def in_order(weights: Any, names: Sequence[str]) -> Any:
    """Put labelled weights in the order of `names`, with zero for each name left out.

    The labels are a Series' index or a frame's columns. Anything else is returned as it is.
    """
    if not isinstance(weights, pd.Series | pd.DataFrame):
        return weights
    places = places_of(weights.axes[-1], names)
    if places is None:
        return weights.to_numpy()
    ordered = np.zeros((*weights.shape[:-1], len(names)))
    ordered[..., places] = weights.to_numpy(dtype=float)
    return ordered


def covariance_in_order(covariance: Any, names: Sequence[str]) -> Any:
    """Put the rows and the columns of a labelled covariance in the order of `names`."""
    if not isinstance(covariance, pd.DataFrame):
        return covariance
    if covariance.shape != (len(names), len(names)):
        raise FormulaError(f"cov_p= must have a row and a column for each of {listing(names, 12)}.")
    rows_ordered = in_order(covariance.T, names).T
    return in_order(pd.DataFrame(rows_ordered, columns=covariance.columns), names)


def by_restriction(
    labels: pd.Index, weights: FloatArray, names: Sequence[str], rows: pd.Index | None = None
) -> list[int]:
    """Find the place among `labels` of each row of the restrictions' matrix `weights`.

    A restriction is matched by its label in `rows`. Without labels, a restriction on a single
    parameter is matched by that parameter's name.
    """
    as_given = list(range(len(labels)))
    if rows is not None and labels.is_unique and set(labels) == set(rows):
        return labels.get_indexer(rows).tolist()
    if not has_labels(labels):
        return as_given
    given = [find_name(label, names) or label for label in labels]
    is_labelled = rows is not None and has_labels(rows)
    if rows is not None and is_labelled:
        wanted = [find_name(label, names) or label for label in rows]
    else:
        wanted = [" and ".join(np.array(names)[row != 0]) for row in weights]
    if len(set(given)) == len(wanted) and set(given) == set(wanted):
        return [given.index(label) for label in wanted]
    if is_labelled or set(given) & set(names):
        raise FormulaError(
            f"The labels {listing(labels)} are not those of the restrictions ({listing(wanted)}). "
            "To give values in that order, pass an array, as from .to_numpy()."
        )
    return as_given


def _without_labels(names: list[str], restrictions: Any) -> Any:
    if isinstance(restrictions, tuple) and len(restrictions) == 2:
        matrix, values = restrictions
        weights = _without_labels(names, matrix)
        if isinstance(values, pd.Series) and np.shape(weights) == (len(values), len(names)):
            own = matrix.index if isinstance(matrix, pd.DataFrame) else None
            values = values.iloc[by_restriction(values.index, np.asarray(weights), names, own)]
        return weights, values
    if isinstance(restrictions, list):
        return [in_order(row, names) for row in restrictions]
    if isinstance(restrictions, pd.Series | pd.Index) and is_text(restrictions):
        return list(restrictions)
    if isinstance(restrictions, pd.Series | pd.DataFrame):
        return in_order(restrictions, names)
    return restrictions.to_numpy() if hasattr(restrictions, "to_numpy") else restrictions


def _respelt(names: list[str], restrictions: Any) -> Any:
    if isinstance(restrictions, str):
        return respell(restrictions, names)
    if isinstance(restrictions, Mapping):
        return {find_name(key, names) or key: value for key, value in restrictions.items()}
    if is_text(restrictions):
        return [respell(text, names) for text in restrictions]
    return restrictions
