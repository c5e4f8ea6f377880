"""Detect misleading text: twin labels, codes for missing values, and amounts stored as text.

Twin labels differ only by blanks, case, accents, quotes or leading zeros, as 'Acme' and 'acme ' do.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from string import ascii_lowercase

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.errors import PanelDataError, listing

# 'NA' is left out, since it is Namibia.
_MISSING_MARKS = {"", ".", "..", "...", "nan", "NaN", "NaT", "<NA>", "N/A", "n/a", "NULL", "null"}
_MISSING_MARKS |= {"#N/A", "#REF!", "#VALUE!", "\\N", *(f".{letter}" for letter in ascii_lowercase)}
# "None", "-" and "?" may be real categories, but are not the id of an entity or a cluster.
_MISSING_IDS = _MISSING_MARKS | {"None", "-", "?"}
# In a survey these may be real answers, so they are allowed as categories.
_NOT_APPLICABLE = {"N/A", "n/a"}
_LONGEST_CODE = 3
_UNSEEN = re.compile("[\u200b-\u200f\u2060\ufeff\u00ad]")
_UNSEEN_OR_ACCENT = re.compile("[\u200b-\u200f\u2060\ufeff\u00ad\u0300-\u036f\u2018-\u201f]")

_FIGURES = r"[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+\u2212(]?[$€£]?\s*{_FIGURES}\s*[%)$€£]?")
_CURRENCY = r"[A-Z]{0,3}[$£¥\u20a0-\u20bf]|USD|EUR|GBP|JPY|CNY|CHF|INR|BRL|CAD|AUD|Rs\.?|Rp|kr\.?"
_AMOUNT = re.compile(
    rf"[-+\u2212(<>~≤≥]?\s*(?P<currency>{_CURRENCY})?\s*[-+\u2212]?(?P<figures>{_FIGURES})"
    r"(?P<unit>[^\d]{0,12})"
)
_FRAMED = re.compile(r"(?P<before>\D*)\d+(?P<decimals>[.,]\d+)*\s*(?P<after>.*)")
_MULTIPLE = re.compile(r"k|m|b|bn|mn|mm|tn|mio\.?|mrd\.?|thousand|[mb]illion|%", re.IGNORECASE)


def are_numbers(texts: Sequence[str]) -> bool:
    """Say whether most labels are numbers in some format: '1,234', '0,5', '12%'."""
    return 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) > len(texts)


def are_amounts(texts: Sequence[str]) -> bool:
    """Say whether most labels seem to be measurements, even if their unit is unknown.

    Codes such as '10A', maturities such as '3M' and bands such as '18-24' do not.
    """
    found = [match for text in texts if (match := _FRAMED.fullmatch(text.strip()))]
    frames = Counter((m["before"], m["after"], bool(m["decimals"])) for m in found)
    for (before, after, has_decimals), count in frames.most_common(1):
        if after in ("k", "K", "bn") and not before:
            fewest = 2
        elif before:  # 'wave 12' is no amount, and 'ISIC 10.1' may be none
            fewest = 31 if has_decimals else len(texts) + 1
        else:
            fewest = 13 if after not in ("", "th") else len(texts) + 1
        if count >= fewest and 2 * count > len(texts):
            return True
    return are_clear_amounts(texts)


def are_clear_amounts(texts: Sequence[str]) -> bool:
    """Say whether most labels have a currency, or decimals and a unit: 'R$ 2,6', '1.2M'."""
    found = [match for text in texts if (match := _AMOUNT.fullmatch(text.strip()))]
    units = [match["unit"].strip(" )") for match in found]
    is_money = any(m["currency"] or re.fullmatch(_CURRENCY, m["unit"].strip()) for m in found)
    has_decimals = 4 * sum(bool(re.search(r"[.,]\d", m["figures"])) for m in found) > len(found)
    # More than 30 different whole numbers with one unit ('12k', '75 kg') are amounts, and not
    # maturities such as '3M'.
    is_spaced = all(match["figures"][-1].isspace() for match in found) and len(set(units)) == 1
    has_multiples = all(_MULTIPLE.fullmatch(unit) for unit in units if unit)
    is_counted = len(found) > 30 and (is_spaced or has_multiples)
    return 2 * len(found) > len(texts) and (is_money or has_decimals or is_counted)


def as_texts(labels: pd.Index) -> list[str]:
    """List the labels as text, or nothing if they are numbers or dates."""
    return [] if labels.dtype.kind in "biufmM" else list(map(str, labels.tolist()))


def missing_marks(texts: Sequence[str], are_ids: bool = True) -> list[str]:
    """List the labels that other programs write for a missing value, such as Stata's ''."""
    marks = _MISSING_IDS if are_ids else _MISSING_MARKS - _NOT_APPLICABLE
    found = marks.intersection(map(str.strip, texts))
    return [text for text in texts if text.strip() in found] if found else []


def folded(texts: Sequence[str]) -> list[str]:
    """Remove what seldom tells two ids apart: blanks, case, accents, quotes and leading zeros."""
    # One pass over all the labels together, since there may be millions.
    joined = "\0".join(["", *texts, ""])
    if joined.count("\0") != len(texts) + 1:
        return folded([text.replace("\0", "") for text in texts])
    if not joined.isascii():
        joined = _UNSEEN_OR_ACCENT.sub("", unicodedata.normalize("NFKD", joined))
        joined = joined.replace("\u2013", "-").replace("\u2014", "-")  # a word processor's dashes
    # A blank between digits is kept, since '1 11' and '11 1' are different ids.
    joined = " ".join(joined.casefold().split())
    joined = re.sub(r" (?<=\d )(?=\d)", "\t", joined).replace(" ", "")
    joined = joined.replace("'", "").replace('"', "")
    joined = re.sub(r"0(?<=[\0a-z_]0)0*(?=\d+(?:\.0+)?\0)", "", joined)
    return re.sub(r"\.(?<=\d\.)0(?=\0)", "", joined).split("\0")[1:-1]


def twins(texts: Sequence[str]) -> IntArray:
    """Return the positions of labels that are equal after `folded`, one pair in each row."""
    keys = folded(texts)
    if len(set(keys)) == len(keys):
        return np.zeros((0, 2), dtype=np.intp)
    codes = pd.factorize(np.array(keys, dtype=object))[0]
    first = np.unique(codes, return_index=True)[1][codes]
    later = np.flatnonzero(first != np.arange(len(codes)))
    return np.column_stack([first[later], later])


def differ_by_blanks(first: object, second: object) -> bool:
    """Say whether two labels look the same in print."""
    return _UNSEEN.sub("", str(first)).split() == _UNSEEN.sub("", str(second)).split()


# The labels that `about_twins` quotes, which `remove_data` takes out.
QUOTED_TWINS = re.compile(r"(?<=leading zeros \().*?(?=\), and they (?:were|count))", re.DOTALL)


def about_twins(name: Hashable, role: str, pairs: Sequence[tuple]) -> str:
    """Write the message about twin labels. `role` is what they label, such as "clusters"."""
    shown = "; ".join(f"{first!r} and {second!r}" for first, second in pairs[:2])
    more = f", and {len(pairs) - 2:,} more" if len(pairs) > 2 else ""
    return (
        f"{name!r} has labels that differ only by blanks, case, accents, quotes or leading zeros "
        f"({shown}{more}), and they count as different {role}. If they are the same, spell them "
        "alike, as with .str.strip().str.lower(). If not, number them with pd.factorize."
    )


def refuse_marks(name: Hashable, role: str, marks: Sequence[str]) -> None:
    """Raise if there are labels that stand for a missing value."""
    if marks:
        raise PanelDataError(
            f"{name!r} has the label {listing(map(repr, marks))}, which would count as one of the "
            f"{role}. If it stands for a missing value, as empty text does in Stata, use "
            f".replace({marks[0]!r}, None). If not, rename it."
        )


def label_doubts(labels: Sequence | pd.Index, name: Hashable, role: str) -> list[str]:
    """Refuse twin labels and codes for missing values among the distinct `labels` of a column.

    Short codes, such as the ratings 'AA' and 'Aa', may rightly differ by case alone. For such codes
    a warning is returned, and no error is raised.

    Examples
    --------
    >>> label_doubts(["North", "South"], "region", "clusters")
    []
    >>> label_doubts(["AA", "Aa"], "rating", "clusters")[0]
    "'rating' has labels that differ only by blanks, case, ..."
    """
    texts = as_texts(pd.Index(labels, tupleize_cols=False))
    refuse_marks(name, role, missing_marks(texts, are_ids=role != "categories"))
    pairs = [(texts[first], texts[second]) for first, second in twins(texts)]
    if clear := [pair for pair in pairs if not _may_be_two_codes(*pair)]:
        raise PanelDataError(about_twins(name, role, clear))
    return [about_twins(name, role, pairs)] if pairs else []


def _may_be_two_codes(first: str, second: str) -> bool:
    is_short = len(first) == len(second) <= _LONGEST_CODE and " " not in first + second
    are_figures = first.isdigit() and second.isdigit()  # '01' and '001' are two industries
    return is_short or are_figures
