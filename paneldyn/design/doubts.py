"""Bring the doubts about how the data were read to a fit's warnings, and to its errors.

The calendar's step, the order of its labels, the order of the index and the identity of an id are
guesses. `paneldyn.panel` finds the signs that one was wrong.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from paneldyn.design.design import Design
from paneldyn.design.size import out_of_memory
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.panel import Sample
from paneldyn.panel.labels import are_amounts, label_doubts
from paneldyn.panel.survey import Survey

Method = TypeVar("Method", bound=Callable[..., Any])

_ALL_ROWS = "The calendar is read from all rows: subset= does not change it."
_NOT_THE_CALENDAR = ("collinear", "missing values")
_INNER_OPERATOR = re.compile(r"\b([LFD]+\d*|lag|lead|diff)\s*[.(]", re.IGNORECASE)


def with_doubts(design: Design, survey: Survey | None = None) -> Design:
    """Put the doubts about the data at the head of a design's notes.

    On Dask, `survey` is the sum of the partitions' surveys.
    """
    panel = design.panel
    survey = survey or panel.survey(design.filled)
    about_dates = survey.calendar_doubts(panel.calendar)
    if design.subset is not None:
        about_dates = tuple(f"{doubt} {_ALL_ROWS}" for doubt in about_dates)
    about_labels = (*survey.id_doubts(panel.entities.name), *_about_categories(design))
    if not (doubts := (*panel.index_doubts, *about_dates, *about_labels)):
        return design
    panel = replace(panel, calendar=replace(panel.calendar, doubts=about_dates))
    return replace(design, panel=panel, notes=tuple(dict.fromkeys([*doubts, *design.notes])))


def _about_categories(design: Design) -> Iterator[str]:
    """Tell of text whose values became dummies, though they are amounts, twins or missing."""
    learned = design.memory.learned
    coded = {v.code: learned[v] for v in design.spec.variables if v in learned}
    for code, levels in coded.items():
        yield from label_doubts(levels, code, "categories")
        texts = [level for level in levels if isinstance(level, str)]
        if not code.startswith("C(") and are_amounts(texts):
            yield (
                f"{code!r} holds amounts stored as text, such as {listing(map(repr, texts), 3)}, "
                "and each became a dummy. Take out the units and convert it with pd.to_numeric. "
                f"If the values are categories, write C({code})."
            )


def notes_that_bear(design: Design, ignores_spacing: bool = False) -> list[str]:
    """Return a design's notes, less those about a calendar that nothing will follow.

    A method that `ignores_spacing` takes no lags or differences but those in its formula.
    """
    is_timeless = ignores_spacing and not _follows_the_calendar(design)
    idle = design.panel.calendar.doubts if is_timeless else ()
    return [note for note in design.notes if note not in idle]


def notes_of_fit(design: Design, sample: Sample, ignores_spacing: bool = False) -> list[str]:
    """Return the notes that bear on a fit, and tell if it lost most entities."""
    return [*notes_that_bear(design, ignores_spacing), *_lost_entities(design, sample)]


def _follows_the_calendar(design: Design) -> bool:
    variables = design.spec.variables
    has_lags = any(v.lag or v.diff or _INNER_OPERATOR.search(v.code) for v in variables)
    return has_lags or design.spec.entity_trends


def _lost_entities(design: Design, sample: Sample) -> list[str]:
    unwanted = (labels for cause, labels in sample.dropped_entities.items() if "subset" in cause)
    wanted = sample.entities_given - sum(map(len, unwanted))
    if 2 * sample.entities_used >= wanted:
        return []
    causes = {cause: n for cause, n in sample.lost.items() if "subset" not in cause}
    lost = listing(f"{cause} ({n:,})" for cause, n in sorted(causes.items(), key=lambda c: -c[1]))
    sentences = [
        f"The fit uses only {sample.entities_used:,} of the {wanted:,} entities.",
        f"Rows were lost to: {lost}.",
    ]
    # A wrong step takes entities by their lags, or leaves them too few rows.
    by_cause = sample.dropped_entities.items()
    n_unrelated = sum(len(labels) for cause, labels in by_cause if cause in _NOT_THE_CALENDAR)
    if 2 * n_unrelated <= wanted - sample.entities_used:
        calendar = design.panel.calendar
        sentences += [f"The calendar is {calendar}; if that step is wrong, give it with freq=."]
        sentences += [] if design.subset is None else [_ALL_ROWS]
    return [" ".join([*sentences, "If the loss is expected, choose the entities with subset=."])]


def naming_doubts(method: Method) -> Method:
    """Add a model's notes to the errors of one of its methods, since they may be the true cause.

    A step that is too fine, for one, ends in "too few dates" before any warning is issued. A lack
    of memory gets a message too.
    """

    @wraps(method)
    def run(model: Any, *args: Any, **options: Any) -> Any:
        try:
            return method(model, *args, **options)
        except (PanelDataError, IdentificationError) as error:
            notes = model.design.notes if hasattr(model, "design") else ()
            error.args = (" ".join([str(error), *(n for n in notes if n not in str(error))]),)
            raise
        except MemoryError as error:
            raise out_of_memory() from error

    return cast(Method, run)
