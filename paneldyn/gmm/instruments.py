"""Turn the instruments of a formula into those of the engine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldyn.design import Design
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import InstrumentTerm
from paneldyn.formula.spec import INTERCEPT
from paneldyn.gmm.engine import LEVEL, TRANSFORMED, Instrument, Moments, Scheme
from paneldyn.gmm.engine.scheme import EQUATION_NAMES, Form

_EQUATIONS = {"both": (TRANSFORMED, LEVEL), "diff": (TRANSFORMED,), "level": (LEVEL,)}


def in_levels(item: InstrumentTerm, depth: int | None) -> InstrumentTerm:
    """Rewrite a role as gmm() or iv(). `depth` limits a gmm() that has no last lag."""
    if item.kind == "exog":
        return replace(item, kind="iv")
    if item.kind in ("pred", "endog"):
        depth = item.depth or depth
        item = replace(item, kind="gmm", first=1 + (item.kind == "endog"), depth=None)
    if item.kind == "gmm" and not item.backward and item.last is None and depth is not None:
        return replace(item, last=item.first + depth - 1)
    return item


def sources(design: Design, item: InstrumentTerm) -> list[str]:
    """Name the series that a role's instruments are made from: x, or L.x if it is endogenous."""
    names = design.columns[item.term]
    return [design.lagged_name(name, 1) if item.kind == "endog" else name for name in names]


def with_sources(design: Design, items: Iterable[InstrumentTerm]) -> Design:
    """Add the lags that `sources` names."""
    terms = [item.term for item in items if item.kind == "endog"]
    return design.with_lags((name, 1) for name in design.names(terms)) if terms else design


def equations_of(item: InstrumentTerm, equations: tuple[int, ...]) -> tuple[int, ...]:
    """Return those of an estimator's equations that a term instruments."""
    wanted = tuple(e for e in _EQUATIONS["diff" if item.backward else item.eq] if e in equations)
    if not wanted:
        missing = "transformed" if TRANSFORMED not in equations else "level"
        raise FormulaError(
            f"{item.group} instruments the {missing} equation, which this estimator does not use. "
            "Use system_gmm, which has both equations."
        )
    return wanted


def translate(
    design: Design, item: InstrumentTerm, equations: tuple[int, ...], transform: str
) -> Iterator[Instrument]:
    """Yield the instruments of an iv() or gmm() term, with xtabond2's dating."""
    wanted = equations_of(item, equations)
    if item.backward and transform == "fd":
        raise FormulaError(f"{item.group} needs forward deviations. Use transform='fod'.")
    by_date = item.kind == "gmm" and not item.collapse
    for name in design.columns[item.term]:
        if item.backward:
            yield Instrument(
                name, item.group, "backward", wanted, 0, (item.depth or 1) - 1, by_date
            )
        elif item.kind == "iv":
            form: Form = "filtered" if item.transform else "unfiltered"
            yield Instrument(name, item.group, form, wanted)
        else:
            if TRANSFORMED in wanted:
                yield Instrument(
                    name, item.group, "level", (TRANSFORMED,), item.first, item.last, by_date
                )
            if LEVEL in wanted:
                yield Instrument(
                    name, item.group, "difference", (LEVEL,), *_level_lags(item), by_date
                )


def _level_lags(item: InstrumentTerm) -> tuple[int, int | None]:
    """Return the first and last lag of the differences that instrument the level equation.

    Beside the transformed equation's instruments, only the nearest difference adds a moment.
    """
    if item.eq == "level":
        return item.first, item.last
    if item.last is not None and item.last <= 0:
        return item.last - 1, item.last - 1
    return max(item.first - 1, 0), max(item.first - 1, 0)


def time_dummies(design: Design, equations: tuple[int, ...]) -> tuple[str, ...]:
    """Return the time effects. The first date is the base, unless levels have no intercept."""
    keeps_base = LEVEL in equations and not design.spec.intercept
    return design.time_effects if keeps_base else design.time_effects[1:]


def deterministic(
    design: Design, equations: tuple[int, ...], written: Sequence[InstrumentTerm] = ()
) -> list[Instrument]:
    """Return the intercept and the time effects, which instrument themselves.

    `written` holds any iv(TimeEffects, ...) of the formula, which then says where they do so.
    """
    uses: list[tuple[str, Form, tuple[int, ...]]] = [
        (item.group, "filtered" if item.transform else "unfiltered", equations_of(item, equations))
        for item in written
    ]
    dummies = [
        Instrument(name, *use)
        for use in uses or [("TimeEffects", "filtered", equations)]
        for name in time_dummies(design, equations)
    ]
    if LEVEL in equations and design.spec.intercept:
        return [Instrument(INTERCEPT, INTERCEPT, "filtered", (LEVEL,)), *dummies]
    return dummies


def with_group_effects(
    scheme: Scheme,
    design: Design,
    equations: tuple[int, ...],
    written: Sequence[InstrumentTerm] = (),
) -> Scheme:
    """Absorb any effects by group and date, which also absorb the intercept and time effects.

    `written` holds the effects that the formula has inside iv().
    """
    if not design.groups:
        return scheme
    stated = [item for item in written if len(item.term.variables) > 1]
    uses = {equations_of(item, equations) for item in stated}
    if len({item.term for item in stated}) < len(design.groups):
        uses.add(equations)
    if len(uses) > 1 or uses - {equations, (LEVEL,)} or not all(i.transform for i in stated):
        raise FormulaError(
            f"{listing(dict.fromkeys(item.group for item in stated))} is not available: effects by "
            "group and date must all instrument both equations, or all the level equation alone. "
            "Write the effects as dummies instead, as in C(group):C(year)."
        )
    constants = {INTERCEPT, *design.time_effects}
    # Time effects that instrument other equations than the group effects do remain instruments.
    spanned = {INTERCEPT} if written else constants
    return replace(
        scheme,
        regressors=tuple(name for name in scheme.regressors if name not in constants),
        instruments=tuple(item for item in scheme.instruments if item.column not in spanned),
        groups=tuple((name, len(design.group_labels(name))) for name in design.groups),
        effect_equations=uses.pop(),
    )


def takes_depth(item: InstrumentTerm) -> bool:
    """Say whether the option `depth=` can limit a term's lags, as the term sets no limit itself."""
    if item.kind == "gmm":
        return item.last is None and not item.backward
    return item.kind in ("pred", "endog") and item.depth is None


def require_role_for_depth(items: Iterable[InstrumentTerm], depth: int | None) -> None:
    """Refuse a `depth=` that no instrument would use."""
    if not any(item.kind in ("pred", "endog") and item.depth is None for item in items):
        raise ValueError(
            f"depth={depth} would change nothing: every instrument in the formula has its own "
            "lags. Leave out depth=."
        )


_FORMS = {
    "level": "{}",
    "sample_level": "{}",
    "difference": "D.{}",
    "sample_difference": "D.{}",
    "filtered": "{}",
    "unfiltered": "{}, unfiltered",
    "backward": "bod({})",
}


def instrument_table(moments: Moments) -> pd.DataFrame:
    """Describe the instruments of a fit. The counts add up to its number of instruments."""
    layout = moments.layout
    counts = np.bincount(layout.origin[moments.kept_columns()], minlength=len(layout.instruments))
    rows: dict[tuple[str, str, str], int] = {}
    for item, count in zip(layout.instruments, counts, strict=True):
        name = "TimeEffects" if item.column.startswith("TimeEffects[") else item.column
        style = "gmm" if item.by_date else "iv" if item.last == item.first == 0 else "collapsed"
        key = (f"{style}({_FORMS[item.form].format(name)})", _equation(item.equations), _lags(item))
        rows[key] = rows.get(key, 0) + int(count)
    if moments.n_effects:
        term = f"iv({' + '.join(name for name, _ in moments.scheme.groups)})"
        rows[term, _equation(moments.scheme.effect_equations), "0"] = moments.n_effects
    columns = ["term", "equation", "lags", "columns"]
    return pd.DataFrame([(*key, count) for key, count in rows.items()], columns=columns)


def _equation(equations: tuple[int, ...]) -> str:
    return "both" if len(equations) > 1 else EQUATION_NAMES[equations[0]]


def _lags(item: Instrument) -> str:
    if item.last is None:
        return f"{item.first} and up"
    return str(item.first) if item.first == item.last else f"{item.first} to {item.last}"
