"""The words in dates, each with one spelling: 'Quarter', 'Qtr' and 'trimestre' are all 'q'."""

from __future__ import annotations

import re
import unicodedata

# How the months begin in English, and then in the main languages of western Europe.
_MONTH_STEMS = {
    "jan": "jän|ene|gen",
    "feb": "f[eé]v",
    "mar": "mär|mrz|mrt|maa",
    "apr": "avr|abr",
    "may": "mai|mag|mei",
    "jun": "juin|giu",
    "jul": "juil|lug",
    "aug": "ao[uû]|ago",
    "sep": "set",
    "oct": "okt|ott|out",
    "nov": "nov",
    "dec": "déc|dez|dic",
}
MONTHS = list(_MONTH_STEMS)
_ANY_MONTH = re.compile("|".join(f"({name}|{stems})" for name, stems in _MONTH_STEMS.items()))
_ENGLISH_ENDING = re.compile(r"|r?uary|ch|il|e|y|ust|t|(t?em|o)ber")

_SYNONYMS = {
    "q": "quarter qtr fq qfy t trim trimestre quartal k kv 季度",
    "h": "half hfy s sem semester semestre",
    "m": "month",
    "w": "week wk kw",
}
_MARKS = {word: mark for mark, words in _SYNONYMS.items() for word in words.split()}
_MARKS |= {"i": "q 1", "ii": "q 2", "iii": "q 3", "iv": "q 4"}
_FILLER = re.compile(
    r"fy|cy|y|yr|year|st|nd|rd|th|o|of|to|de|[年月日第년월일]+|(mon|tue|wed|thu|fri|sat|sun)\w*"
)


def plain(label: str) -> str:
    """Lower the case, and drop an echo: '2004 [YR2004]', or the end of '2020-11-23/2020-11-29'."""
    text = unicodedata.normalize("NFKC", label).strip().lower().replace("\u2212", "-")
    if "[" in text:
        return re.sub(r"^(\S+) *\[(?:yr)?\1\]$", r"\1", text)
    return re.sub(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", "", text)


def month_named(word: str, beside_a_year: bool = True) -> str | None:
    """Return the first three letters in English of a month's name in lower case, if it is one.

    Beside a full year 'Januar' is a month too, but 'decade 10' is no December.
    """
    match = _ANY_MONTH.match(word)
    if match is None or not match.lastindex:
        return None
    is_month = beside_a_year or _ENGLISH_ENDING.fullmatch(word[match.end() :])
    return MONTHS[match.lastindex - 1] if is_month else None


def standard_words(text: str) -> str:
    """Part a label's words and numbers by blanks, with one spelling for each word.

    Examples
    --------
    >>> standard_words("q1.1999"), standard_words("1st of march, 1977")
    ('q 1 1999', '1 mar 1977')
    """
    words, has_year = [], bool(re.search(r"\d{4}", text))
    for word in re.findall(r"\d+|[^\W\d_]+", text):
        if month := month_named(word, has_year):
            words.append(month)
        elif word in _MARKS or not _FILLER.fullmatch(word):
            words.append(_MARKS.get(word, word))
    return " ".join(words)
