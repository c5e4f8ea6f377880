"""Text and tables in LaTeX that pdflatex compiles without packages, and that fit the page.

A tabular never breaks, so a long table becomes several, each with its header. Long text wraps, and
columns that are still too many continue below.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby
from math import ceil
from textwrap import wrap
from typing import Self

Row = Sequence[str]

# Widths, counted in digits of the small font, on the page of LaTeX's article class.
_LINE, _BETWEEN_COLUMNS, _NARROWEST_TEXT = 73.0, 1.8, 13.0
_MOST_LINES = 22  # two such tables fill a page


class Latex(str):
    r"""A label that is LaTeX already, and so is not escaped. Any other label stays text.

    Parameters
    ----------
    source : str
        What `as_latex` writes, as it is.
    text : str, optional
        What the other formats show; by default `source`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.within("n ~ L.n + w", firms).fit()
    >>> table = pdyn.compare([res], rename={"L.n": pdyn.Latex("$n_{t-1}$", "Lag of n")})
    >>> "$n_{t-1}$ &" in table.as_latex(), table.params.index[0]
    (True, 'Lag of n')
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> Self:
        """Return the text, which carries its source along."""
        label = super().__new__(cls, source if text is None else text)
        label.source = str(source)
        return label


def as_label(value: object) -> str:
    """Return any value as text, keeping the mark of LaTeX."""
    return value if isinstance(value, Latex) else str(value)


def joined(first: str, second: str) -> str:
    """Return the label 'first: second', of which either part may be LaTeX."""
    return Latex(f"{escape_latex(first)}: {escape_latex(second)}", f"{first}: {second}")


def _commands(pairs: str, form: str) -> dict[str, str]:
    """Read characters that are each followed by the name of their command."""
    words = pairs.split()
    return {character: form % name for character, name in zip(words[::2], words[1::2], strict=True)}


# ruff: noqa: RUF001
_MATH = r"\ensuremath{\%s}"
_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After a line break, [ and * would be read as its arguments. A backtick makes ligatures.
    **{character: f"{{{character}}}" for character in "[]*`"},
    '"': r"\texttt{\char34}",  # babel gives the character itself other meanings
    **_commands(
        "\\ backslash ~ asciitilde ^ asciicircum < less > greater | bar – endash — emdash "
        "‘ quoteleft ’ quoteright “ quotedblleft ” quotedblright … ellipsis • bullet € euro "
        "£ sterling ¥ yen ¢ cent ₩ won ₦ naira ₱ peso ₫ dong ° degree ‰ perthousand § section "
        "¶ paragraph † dagger ‡ daggerdbl © copyright ® registered ™ trademark ¡ exclamdown "
        "¿ questiondown № numero ℃ celsius ¤ currency ¦ brokenbar",
        r"\text%s{}",
    ),
    **_commands("ß ss æ ae Æ AE œ oe Œ OE ø o Ø O ł l Ł L ı i ȷ j", r"\%s{}"),
    **_commands(
        "ð dh Ð DH þ th Þ TH đ dj Đ DJ ŋ ng Ŋ NG « guillemotleft » guillemotright ‹ guilsinglleft "
        "› guilsinglright „ quotedblbase ‚ quotesinglbase",
        r"{\fontencoding{T1}\selectfont\%s}",  # the default encoding lacks them
    ),
    **_commands(
        "α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ϑ vartheta "
        "ι iota κ kappa λ lambda μ mu ν nu ξ xi π pi ϖ varpi ρ rho ϱ varrho σ sigma ς varsigma "
        "τ tau υ upsilon φ varphi ϕ phi χ chi ψ psi ω omega Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi "
        "Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega",
        _MATH,
    ),
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο‐‑‒―⁄∕∶", "ABEZHIKMNOPTXo----//:", strict=True)),
    **_commands(
        "≤ leq ⩽ leq ≦ leq ≥ geq ⩾ geq ≧ geq ≠ neq ≈ approx ≃ simeq ≅ cong ≡ equiv ∼ sim ∝ propto "
        "≪ ll ≫ gg ≺ prec ≻ succ ± pm ∓ mp × times ÷ div · cdot ⋅ cdot ∙ cdot ∗ ast ∘ circ "
        "⊗ otimes ⊕ oplus ⊙ odot ∞ infty ∂ partial ∇ nabla ∆ Delta ∑ sum ∏ prod ∫ int √ surd ∈ in "
        "∉ notin ∋ ni ⊂ subset ⊃ supset ⊆ subseteq ⊇ supseteq ∪ cup ∩ cap ∅ emptyset ∀ forall "
        "∃ exists ¬ neg ∧ wedge ∨ vee ⊥ perp ⊤ top ∥ parallel ‖ Vert ∣ mid → rightarrow "
        "← leftarrow ↔ leftrightarrow ↑ uparrow ↓ downarrow ⇒ Rightarrow ⇐ Leftarrow "
        "⇔ Leftrightarrow ↦ mapsto ℓ ell ⟨ langle ⟩ rangle ⌊ lfloor ⌋ rfloor ⌈ lceil ⌉ rceil "
        "⋯ cdots ⋆ star △ triangle ✓ surd",
        _MATH,
    ),
    "−": r"\ensuremath{-}",
    "′": r"\ensuremath{{}^\prime}",
}
# The combining marks, with their commands in text and in mathematics.
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0305\u0306\u0307\u0308\u030a\u030c"
_TEXT_ACCENTS = dict(
    zip(_MARKS + "\u030b\u0323\u0326\u0327\u0331", "`'^~==u.\"rvHdccb", strict=True)
)
_MATH_ACCENTS = dict(
    zip(_MARKS, "grave acute hat tilde bar bar breve dot ddot mathring check".split(), strict=True)  # noqa: SIM905
)
_OGONEK = "\u0328"


def escape_latex(text: str) -> str:
    r"""Make text safe in a LaTeX document, unless it is marked as `Latex`.

    Examples
    --------
    >>> print(escape_latex("Δw ≥ 5% in Besançon"))
    \ensuremath{\Delta}w \ensuremath{\geq} 5\% in Besan\c{c}on
    """
    if isinstance(text, Latex):
        return text.source
    parts = []
    for script, letters in groupby(_letters(unicodedata.normalize("NFC", text)), _foreign_script):
        run = list(letters)
        parts.append(_in_own_font("".join(run), script) if script else "".join(map(_letter, run)))
    return re.sub("-(?=-)", "-{}", "".join(parts))


def _letters(text: str) -> list[str]:
    """Split text into characters, each with the combining marks that follow it."""
    return re.findall(".[\u0300-\u036f]*", text, re.DOTALL)


def _letter(letter: str) -> str:
    """Return the commands for a character and its marks, or raise a KeyError."""
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks:
        return _accented(base, marks)
    kind = unicodedata.category(base)
    if kind in ("Cc", "Cf") or kind.startswith("Z"):
        return "" if kind == "Cf" else " "
    if base.isascii() or base in _SYMBOLS:
        return _SYMBOLS.get(base, base)
    plain = unicodedata.normalize("NFKC", base)  # a ligature, a fraction, or a raised figure
    if plain == base:
        raise KeyError(base)
    inner = "".join(map(_letter, _letters(plain)))
    position = unicodedata.decomposition(base).partition(" ")[0]
    wrapper = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}
    return wrapper.get(position, "%s") % inner


def _accented(base: str, marks: list[str]) -> str:
    written = _letter(base)
    is_math = written.startswith(r"\ensuremath")
    if base in "ij" and any(unicodedata.combining(mark) == 230 for mark in marks):
        written = f"\\{base}"  # without its dot, under a mark above
    for mark in marks:
        if is_math:
            written = rf"\ensuremath{{\{_MATH_ACCENTS[mark]}{{{written}}}}}"
        elif mark == _OGONEK:
            written = rf"{{\fontencoding{{T1}}\selectfont\k{{{written}}}}}"
        elif not base.isalpha():
            raise KeyError(mark)
        elif mark in _TEXT_ACCENTS:  # the few others, such as the Vietnamese horn, are left off
            written = rf"\{_TEXT_ACCENTS[mark]}{{{written}}}"
    return written


def _foreign_script(letter: str) -> str:
    """Name the script of a character that LaTeX's own fonts lack; empty if they have it."""
    try:
        _letter(letter)
    except KeyError:
        return "cyrillic" if "\u0400" <= letter <= "\u0460" else "other"
    return ""


def _in_own_font(run: str, script: str) -> str:
    """Print the characters if the engine or document supports them, and else their code points."""
    codes = "".join(rf"{{[}}U+{ord(character):04X}{{]}}\allowbreak" for character in run)
    own = "".join(c for c in run if not c.isascii() and unicodedata.category(c)[0] != "C")
    if script == "cyrillic":  # pdflatex has it once the document loads the encoding T2A
        codes = rf"\ifcsname T@T2A\endcsname {own}\else{codes}\fi"
    return rf"\ifdefined\Umathchar {own}\else{codes}\fi{{}}"


def printed_width(text: str) -> float:
    """Estimate the printed width of text, counted in digits."""
    if text.isascii():
        return len(text) + 0.6 * len(re.findall("[A-Zmw=+<>%&@#]", text))
    letters = _letters(text)
    codes = sum(len(letter) for letter in letters if _foreign_script(letter))
    return 9 * codes + printed_width("".join(c[0] if c[0].isascii() else "M" for c in letters))


def tabulars(header: Row, rows: Sequence[Row], title: str, align: str) -> list[str]:
    """Return the tabular environments of a table. `align` is as in `Table`."""
    heads = [header] if header else []
    widths = [max(map(printed_width, cells)) for cells in zip(*heads, *rows, strict=True)]
    parts: list[str] = []
    for columns in _column_groups(widths, align):
        letters = "".join(align[j] for j in columns)
        limits = _narrowed([widths[j] for j in columns], letters)
        top, body = ([[row[j] for j in columns] for row in some] for some in (heads, rows))
        for run in _runs([part for row in body for part in _cut(row, limits)], limits):
            caption = f"{title} (continued)" if title and parts else title
            parts.append(_tabular(top, run, caption, letters, limits))
    return parts


def _column_groups(widths: list[float], align: str) -> Iterator[list[int]]:
    """Yield groups of columns that fit the line. Each group repeats the column of labels."""
    least = [
        _BETWEEN_COLUMNS + (min(width, _NARROWEST_TEXT) if letter in "lw" else width)
        for width, letter in zip(widths, align, strict=True)
    ]
    group = [0]
    for j in range(1, len(widths)):
        if len(group) > 1 and sum(least[k] for k in [*group, j]) > _LINE:
            yield group
            group = [0]
        group.append(j)
    yield group


def _narrowed(widths: list[float], align: str) -> list[float]:
    """Cap the widest columns of text until the table fits the line."""
    room = _LINE - _BETWEEN_COLUMNS * len(widths)
    for cap in range(int(room), int(_NARROWEST_TEXT) - 1, -1):
        capped = [min(w, cap) if a in "lw" else w for w, a in zip(widths, align, strict=True)]
        if sum(capped) <= room:
            break
    return capped


def _height(row: Row, limits: list[float]) -> int:
    """Estimate a row's lines, which ragged text does not quite fill."""
    spans = (printed_width(cell) / max(limit, 1) for cell, limit in zip(row, limits, strict=True))
    return max(1 if span <= 1 else ceil(1.15 * span) for span in spans)


def _cut(row: list[str], limits: list[float]) -> list[list[str]]:
    """Continue a row that would fill a page, such as a formula of 600 terms, in further rows."""
    count = ceil(2 * _height(row, limits) / _MOST_LINES)
    if count == 1:
        return [row]
    pieces = [
        wrap(cell, len(cell) // count + 1) if _height([cell], [limit]) > count else [cell]
        for cell, limit in zip(row, limits, strict=True)
    ]
    depth = max(map(len, pieces))
    return [[texts[k] if k < len(texts) else "" for texts in pieces] for k in range(depth)]


def _runs(rows: list[list[str]], limits: list[float]) -> Iterator[list[list[str]]]:
    """Yield runs of rows of about equal height, none of which is taller than a page."""
    heights = [_height(row, limits) for row in rows]
    target = ceil(sum(heights) / max(ceil(sum(heights) / _MOST_LINES), 1))
    start = used = 0
    for j, height in enumerate(heights):
        if used and used + height > target:
            yield rows[start:j]
            start, used = j, 0
        used += height
    yield rows[start:]


def _tabular(
    heads: list[list[str]], rows: list[list[str]], title: str, align: str, limits: list[float]
) -> str:
    lines = [" & ".join(map(_cell, row, limits)) + r" \\" for row in [*heads, *rows]]
    if heads:
        lines.insert(1, r"\hline")
    if title:
        caption = _cell(title, _LINE - _BETWEEN_COLUMNS)
        lines.insert(0, rf"\multicolumn{{{len(align)}}}{{l}}{{{caption}}} \\")
    opening = rf"\begin{{tabular}}{{{align.replace('w', 'l')}}}"
    return "\n".join([opening, r"\hline", *lines, r"\hline", r"\end{tabular}"])


def _cell(text: str, limit: float) -> str:
    """Escape text, in a box that wraps it if it is wider than its column."""
    if printed_width(text) <= limit or isinstance(text, Latex):
        return escape_latex(text)
    words = (_breakable(word, limit) for word in text.split())
    return rf"\parbox[t]{{{limit / _LINE:.3f}\linewidth}}{{\raggedright {' '.join(words)}\strut}}"


def _breakable(word: str, limit: float) -> str:
    """Let a name that is wider than its column break after its punctuation, or else anywhere."""
    if printed_width(word) <= 0.9 * limit:
        return escape_latex(word)
    pieces = re.findall(r"[^\W_]{1,6}[\W_]?|.", word)
    return r"\allowbreak{}".join(map(escape_latex, pieces))
