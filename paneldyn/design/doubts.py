"""Refuse data that may have been misread, if the misreading would change the fit.

The step of the calendar, the order of its labels and which ids name one entity are all inferred.
`paneldyn.panel` looks for signs that an inference was wrong, which are called doubts. A doubt about
ids matters to every fit. A doubt about the calendar matters only to a fit that takes lags or
differences, so the design keeps that doubt until the estimator is known.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from paneldyn.design.design import Design
from paneldyn.design.size import out_of_memory
from paneldyn.errors import IdentificationError, Note, PanelDataError, listing
from paneldyn.formula.spec import Specification
from paneldyn.panel import Sample
from paneldyn.panel.labels import are_amounts, label_doubts
from paneldyn.panel.survey import Survey

Method = TypeVar("Method", bound=Callable[..., Any])

_ALL_ROWS = "The calendar is read from all rows: subset= does not change it."
_NOT_THE_CALENDAR = ("collinear", "missing values")
_ALONG_TIME = re.compile(
    r"\b([LFD]+\d*|lag|lead|diff|shift|cum\w+|rolling|expanding|ewm|[fb]fill|interpolate"
    r"|pct_change)\s*[.(]",
    re.IGNORECASE,
)


def with_doubts(design: Design, survey: Survey | None = None) -> Design:
    """Refuse misread labels, and refuse a doubtful calendar if the formula takes lags.

    On Dask, `survey` is the sum of the partitions' surveys.
    """
    panel = design.panel
    survey = survey or panel.survey(design.filled)
    about_labels = (*survey.check_ids(panel.entities.name), *_check_categories(design))
    calendar = survey.judge(panel.calendar)
    if design.subset is not None and calendar.doubts:
        calendar = replace(calendar, doubts=(*calendar.doubts, _ALL_ROWS))
    if follows_the_calendar(design.spec):
        calendar.require_clear()
    notes = tuple(dict.fromkeys([*calendar.notes, *about_labels, *design.notes]))
    return replace(design, panel=replace(panel, calendar=calendar), notes=notes)


def _check_categories(design: Design) -> Iterator[str]:
    """Refuse text whose values would become dummies, though they are amounts, twins or missing."""
    learned = design.memory.learned
    coded = {v.code: learned[v] for v in design.spec.variables if v in learned}
    for code, levels in coded.items():
        texts = [level for level in levels if isinstance(level, str)]
        if not code.startswith("C(") and are_amounts(texts):
            raise PanelDataError(
                f"{code!r} holds amounts stored as text, such as {listing(map(repr, texts), 3)}, "
                "and each would become a dummy. Take out the units and convert it with "
                f"pd.to_numeric. If the values are categories, write C({code})."
            )
        yield from label_doubts(levels, code, "categories")


def notes_that_bear(design: Design, ignores_spacing: bool = False) -> list[str]:
    """Return a design's notes, and refuse a doubtful calendar if the method takes lags.

    A method that `ignores_spacing` takes no lags or differences but those in its formula.
    """
    if not ignores_spacing:
        design.panel.calendar.require_clear()
    return list(design.notes)


def notes_of_fit(design: Design, sample: Sample, ignores_spacing: bool = False) -> list[str]:
    """Return the design's notes for a fit, and one more if the fit lost most entities."""
    has_lags = not ignores_spacing or follows_the_calendar(design.spec)
    return [*notes_that_bear(design, ignores_spacing), *_lost_entities(design, sample, has_lags)]


def follows_the_calendar(spec: Specification) -> bool:
    """Say whether a formula's own terms depend on the order or the spacing of the dates."""
    has_lags = any(v.lag or v.diff or _ALONG_TIME.search(v.code) for v in spec.variables)
    return has_lags or spec.entity_trends


def _lost_entities(design: Design, sample: Sample, has_lags: bool) -> list[str]:
    """Report the loss of most entities: as a warning if an inferred step may be the cause."""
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
    # A wrong step loses entities through missing lags or too few rows, and not through collinearity
    # or missing values.
    by_cause = sample.dropped_entities.items()
    n_unrelated = sum(len(labels) for cause, labels in by_cause if cause in _NOT_THE_CALENDAR)
    calendar = design.panel.calendar
    if calendar.is_stated or not has_lags or 2 * n_unrelated > wanted - sample.entities_used:
        return [Note(" ".join(sentences))]
    sentences += [f"The calendar is {calendar}: correct that step, or confirm it, with freq=."]
    return [" ".join(sentences if design.subset is None else [*sentences, _ALL_ROWS])]


def naming_doubts(method: Method) -> Method:
    """Wrap a model's method so that its errors mention any doubt about the calendar.

    The doubt is often the real cause: a step that is too fine leads to "too few dates". The wrapper
    also refuses a new model that takes lags on a doubtful calendar, and turns a MemoryError into a
    clear message.
    """

    @wraps(method)
    def run(model: Any, *args: Any, **options: Any) -> Any:
        try:
            result = method(model, *args, **options)
        except (PanelDataError, IdentificationError) as error:
            design = getattr(model, "design", None)
            notes = () if design is None else (*design.panel.calendar.doubts, *design.notes)
            error.args = (" ".join([str(error), *(n for n in notes if n not in str(error))]),)
            raise
        except MemoryError as error:
            raise out_of_memory() from error
        # `ignores_spacing` may depend on options, which are all set only once the outermost
        # constructor has returned.
        if type(model).__init__ is run and not model.ignores_spacing:
            model.design.panel.calendar.require_clear()
        return result

    return cast(Method, run)
