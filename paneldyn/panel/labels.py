"""Text that should not be taken at face value: twin ids, marks for missing values, and amounts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.errors import listing

# 'NA' and 'None' are left out: one is Namibia, and the other a common category.
_MISSING_MARKS = {"", ".", "..", "nan", "NaN", "<NA>", "#N/A", "N/A", "n/a", "NULL"}
_UNSEEN = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"))

_FIGURES = r"[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+\u2212(]?[$€£]?\s*{_FIGURES}\s*[%)$€£]?")
_CURRENCY = r"[A-Z]{0,3}[$£¥\u20a0-\u20bf]|USD|EUR|GBP|JPY|CNY|CHF|INR|BRL|CAD|AUD|Rs\.?|Rp|kr\.?"
_AMOUNT = re.compile(
    rf"[-+\u2212(<>~≤≥]?\s*(?P<currency>{_CURRENCY})?\s*[-+\u2212]?(?P<figures>{_FIGURES})"
    r"(?P<unit>[^\d]{0,12})"
)
_MULTIPLE = re.compile(r"k|m|b|bn|mn|mm|tn|mio\.?|mrd\.?|thousand|[mb]illion|%", re.IGNORECASE)


def are_numbers(texts: Sequence[str]) -> bool:
    """Say whether most labels are numbers in some format: '1,234', '0,5', '12%'."""
    return 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) > len(texts)


def are_amounts(texts: Sequence[str]) -> bool:
    """Say whether most labels are measurements with a currency or a unit: '1.2M', 'R$ 2,6'.

    Codes such as '10A', maturities such as '3M' and bands such as '18-24' are not.
    """
    found = [match for text in texts if (match := _AMOUNT.fullmatch(text.strip()))]
    units = [match["unit"].strip(" )") for match in found]
    is_money = any(m["currency"] or re.fullmatch(_CURRENCY, m["unit"].strip()) for m in found)
    has_decimals = 4 * sum(bool(re.search(r"[.,]\d", m["figures"])) for m in found) > len(found)
    # So many different whole numbers are no maturities, if they share a unit: '12k', '75 kg'.
    is_spaced = all(match["figures"][-1].isspace() for match in found) and len(set(units)) == 1
    has_multiples = all(_MULTIPLE.fullmatch(unit) for unit in units if unit)
    is_counted = len(found) > 30 and (is_spaced or has_multiples)
    return 2 * len(found) > len(texts) and (is_money or has_decimals or is_counted)


def _texts(labels: pd.Index) -> list[str]:
    """List the labels as text, or nothing if they are numbers or dates."""
    return [] if labels.dtype.kind in "biufmM" else list(map(str, labels.tolist()))


def missing_marks(labels: pd.Index) -> list[str]:
    """List the labels that other programs write for a missing value, such as Stata's ''."""
    return [text for text in _texts(labels) if text.strip() in _MISSING_MARKS]


def folded(texts: Sequence[str]) -> list[str]:
    """Remove what seldom tells two ids apart: blanks, case, Unicode's forms and leading zeros."""
    # One pass over all the labels together, since there may be millions.
    joined = "\0".join(["", *texts, ""])
    if joined.count("\0") != len(texts) + 1:
        return folded([text.replace("\0", "") for text in texts])
    if not joined.isascii():
        joined = unicodedata.normalize("NFKC", joined).translate(_UNSEEN)
    # A blank between figures does part them: '1 11' is not '11 1'.
    joined = " ".join(joined.casefold().split())
    joined = re.sub(r" (?<=\d )(?=\d)", "\t", joined).replace(" ", "")
    joined = re.sub(r"\x000+(?=\d+(?:\.0+)?\0)", "\0", joined)
    return re.sub(r"\.(?<=\d\.)0(?=\0)", "", joined).split("\0")[1:-1]


def twins(labels: pd.Index) -> IntArray:
    """Return pairs of places, as rows, whose labels differ only by what `folded` removes."""
    keys = folded(_texts(labels))
    if len(set(keys)) == len(keys):
        return np.zeros((0, 2), dtype=np.intp)
    codes = pd.factorize(np.array(keys, dtype=object))[0]
    first = np.unique(codes, return_index=True)[1][codes]
    later = np.flatnonzero(first != np.arange(len(codes)))
    return np.column_stack([first[later], later])


def describe_labels(
    name: Hashable, role: str, pairs: Sequence[tuple], n_pairs: int, marks: Sequence[str]
) -> list[str]:
    """Word the doubts about labels that name `role`, such as entities or clusters."""
    doubts = []
    if n_pairs:
        shown = "; ".join(f"{first!r} and {second!r}" for first, second in pairs[:2])
        more = f", and {n_pairs - 2:,} more" if n_pairs > 2 else ""
        doubts.append(
            f"{name!r} has labels that differ only by blanks, case or leading zeros ({shown}"
            f"{more}), and they were taken as different {role}. If they are the same, clean them, "
            "as with .str.strip().str.lower(). If not, number them with pd.factorize."
        )
    if marks:
        doubts.append(
            f"{name!r} has the label {listing(map(repr, marks))}, which was taken as one of the "
            f"{role}. If it stands for a missing value, as empty text does in Stata, fill it in "
            f"or use .replace({marks[0]!r}, None). If not, rename it."
        )
    return doubts


def label_doubts(labels: Sequence | pd.Index, name: Hashable, role: str) -> list[str]:
    """Tell of twins and of marks for missing values among the distinct `labels` of a column.

    Examples
    --------
    >>> label_doubts(["North", "South"], "region", "clusters")
    []
    >>> label_doubts(["North", "north ", "South"], "region", "clusters")[0]
    "'region' has labels that differ only by blanks, case ..."
    """
    labels = pd.Index(labels, tupleize_cols=False)
    pairs = twins(labels)
    shown = [tuple(labels[pair].tolist()) for pair in pairs[:2]]
    return describe_labels(name, role, shown, len(pairs), missing_marks(labels))
