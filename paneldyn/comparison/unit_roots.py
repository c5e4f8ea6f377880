"""The table of unit root tests, for several variables in levels and in first differences."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from paneldyn._options import one_of
from paneldyn._progress import progress_bar
from paneldyn._typing import Namespace, Subset
from paneldyn.comparison.cells import StarredStatistic, Style, checked_digits, star_levels
from paneldyn.comparison.labels import Labels
from paneldyn.comparison.layout import JournalTable, Layout, shared_remarks
from paneldyn.comparison.terms import listed, variable_list
from paneldyn.design import caller_namespace
from paneldyn.diagnostics.integration import IntegrationTest
from paneldyn.diagnostics.pooling import expression_design
from paneldyn.diagnostics.unit_root import unit_root
from paneldyn.errors import FormulaError, listing, silenced, warn
from paneldyn.formula import parse
from paneldyn.panel import Frequency, as_frame

_HEADINGS = {"ips": "IPS", "fisher": "Fisher", "llc": "LLC", "ht": "HT", "cips": "CIPS"}
_TRENDS = {"c": "Intercept:", "ct": "Intercept and trend:", "n": "No intercept:"}
_FORMS = {"levels": "Levels", "changes": "First differences"}
# The options that a test has no use for, and refuses. The table gives them to the other tests.
_NOT_FOR = {"ht": ("lags", "max_lags"), "cips": ("demean",)}
# The figure in the warning of cross-sectional dependence, which differs from cell to cell.
_CD_FIGURE = re.compile(r" \(Pesaran's CD = [^)]*\)")


class _Place(NamedTuple):
    """The cell of one test."""

    variable: str
    form: str
    test: str
    trend: str

    @property
    def series(self) -> str:
        """The expression that is tested."""
        return self.variable if self.form == "levels" else f"D({self.variable})"


class UnitRootTable(JournalTable):
    """The table that `unit_root_table` returns.

    Attributes
    ----------
    tests : dict
        Each `IntegrationTest`, by (variable, "levels" or "changes", test, trend).
    statistics : DataFrame
        Their `stat`, `pvalue`, `nobs` and `n_entities`, under the same four labels.
    warnings : tuple of str
        The warnings that the table issued.
    """

    def __init__(
        self, tests: Mapping[Any, IntegrationTest], warnings: Sequence[str], layout: Layout
    ) -> None:
        super().__init__(layout)
        self.tests, self.warnings = dict(tests), tuple(warnings)
        columns = ["stat", "pvalue", "nobs", "n_entities"]
        figures = [[getattr(test, column) for column in columns] for test in tests.values()]
        index = pd.MultiIndex.from_tuples(list(tests), names=_Place._fields)
        self.statistics = pd.DataFrame(figures, index, columns)


def unit_root_table(
    variables: str | Sequence[str],
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    tests: str | Sequence[str] = ("ips", "cips"),
    trend: str | Sequence[str] = "c",
    subset: Subset = None,
    freq: Frequency = None,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    rename: Mapping[str, str] | None = None,
    progress: bool = True,
    eval_env: Namespace = 0,
    **options: Any,
) -> UnitRootTable:
    """Test several variables for a unit root, in levels and in first differences.

    Each cell is the outcome of `unit_root`. A warning that several tests share is given once.

    Parameters
    ----------
    variables : str or list of str
        Terms such as ``"y + np.log(x)"``, or a list of columns and terms.
    data : DataFrame
        One row for each entity and date, in any order.
    entity, time, subset, freq, eval_env
        As in the estimators.
    tests : str or list of str
        Any of "ips", "fisher", "llc", "ht" and "cips".
    trend : {"c", "ct", "n"} or a list of them
        The deterministic terms, for levels and differences alike. Each gets a block of rows.
    stars, digits, rename
        As in `compare`.
    progress : bool
        Show a progress bar if the tests take long.
    **options
        The options of `unit_root`, such as ``lags=``, ``gaps=`` and ``demean=``. In a table of
        several tests, "ht" ignores the lags, and "cips" ignores ``demean=``.

    References
    ----------
    See `unit_root`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=30).draw(seed=1)
    >>> table = pdyn.unit_root_table("y + x", data, tests="ips")
    >>> table.tests["y", "changes", "ips", "c"].stat == pdyn.unit_root("D.y", data).stat
    True
    """
    style, labels = Style(checked_digits(digits), levels=star_levels(stars)), Labels(rename)
    if "test" in options:
        raise TypeError("unit_root_table takes tests=, as in tests=['ips', 'cips'], not test=.")
    tests, trends = _choices("tests", tests, _HEADINGS), _choices("trend", trend, _TRENDS)
    frame = as_frame(data)
    names = _variables(variable_list(variables, frame))
    row_labels = {name: labels.of_term(name) for name in names}
    labels.require_match(names)

    keys: dict[str, Any] = {"entity": entity, "time": time, "subset": subset, "freq": freq}
    keys["eval_env"] = caller_namespace(eval_env)
    places = [_Place(*place) for place in product(names, _FORMS, tests, trends)]
    found = _run(places, frame, keys, options, progress)
    warnings = list(_distinct_warnings(found))
    for message in warnings:
        warn(message)
    return UnitRootTable(found, warnings, _layout(found, row_labels, tests, trends, style))


def _run(
    places: Sequence[_Place],
    frame: pd.DataFrame,
    keys: Mapping[str, Any],
    options: Mapping[str, Any],
    progress: bool,
) -> dict[_Place, IntegrationTest]:
    """Run all tests without warnings. Each series is evaluated once, for all its tests."""
    is_alone = len({place.test for place in places}) == 1
    series = dict.fromkeys(place.series for place in places)
    outcomes = {}
    with progress_bar("Unit root tests", len(places), progress) as advance, silenced():
        designs = {text: expression_design(text, frame, **keys) for text in series}
        # The variable changes fastest, so that a simulated null distribution is still in the cache.
        for place in sorted(places, key=lambda place: place[1:]):
            unwanted = () if is_alone else _NOT_FOR.get(place.test, ())
            own: dict[str, Any] = {"test": place.test, "trend": place.trend, "progress": False}
            own |= {name: value for name, value in options.items() if name not in unwanted}
            try:
                outcomes[place] = unit_root(designs[place.series], frame, **own)
            except ValueError as error:
                error.add_note(f"This arose in the test {place.test!r} of {place.series}.")
                raise
            advance(1)
    return {place: outcomes[place] for place in places}


def _choices(option: str, given: str | Sequence[str], known: Mapping[str, Any]) -> list[str]:
    chosen = [one_of(option, choice, list(known)) for choice in listed(given)]
    if not chosen:
        raise ValueError(f"{option}= is empty. Choose from {listing(map(repr, known))}.")
    return list(dict.fromkeys(chosen))


def _variables(formula: str) -> list[str]:
    spec = parse(formula, needs_dependent=False)
    has_effects = spec.time_effects or spec.entity_effects or spec.entity_trends
    terms = [*spec.dependents, *spec.regressors]
    if not terms or has_effects or spec.group_effects or spec.instruments is not None:
        raise FormulaError(
            f"Give only the variables to test, as in 'y + np.log(x)', not {formula!r}. trend= and "
            "demean= choose the deterministic terms."
        )
    return list(map(str, terms))


def _distinct_warnings(found: Mapping[_Place, IntegrationTest]) -> Iterator[str]:
    """Yield each warning once, with the variables that it concerns."""
    has_cips = any(place.test == "cips" for place in found)
    concerned: dict[str, dict[str, None]] = {}
    for place, test in found.items():
        for text in test.warnings:
            message = _CD_FIGURE.sub("", text)
            if place.form == "changes":  # a constant entity is the same news in both forms
                message = message.replace(f" D.{place.variable} is ", f" {place.variable} is ")
            if has_cips:
                message = re.sub(r"Use test='cips'.*", "Rely on the CIPS columns.", message)
            message = message.replace("test='", "tests='")
            concerned.setdefault(message, {})[f"{place.variable} ({_HEADINGS[place.test]})"] = None
    for message, cells in concerned.items():
        yield f"For {listing(cells, 12)}: {message}"


def _layout(
    found: Mapping[Any, IntegrationTest],
    row_labels: Mapping[str, str],
    tests: Sequence[str],
    trends: Sequence[str],
    style: Style,
) -> Layout:
    columns = list(product(_FORMS, tests))
    blocks = []
    for trend in trends:
        heading = (_TRENDS[trend], *[""] * len(columns))
        rows = [heading] if len(trends) > 1 else []
        for name, label in row_labels.items():
            outcomes = (found[name, form, test, trend] for form, test in columns)
            rows += style.rows(label, [StarredStatistic(t.stat, t.pvalue) for t in outcomes])
        blocks.append(rows)
    return Layout(
        [_HEADINGS[test] for _, test in columns],
        blocks,
        (),
        ["P-values in brackets.", *style.key_to_stars()],
        groups=[_FORMS[form] for form, _ in columns],
        remarks=list(_remarks(found, row_labels, tests, trends)),
    )


def _remarks(
    found: Mapping[_Place, IntegrationTest],
    row_labels: Mapping[str, str],
    tests: Sequence[str],
    trends: Sequence[str],
) -> Iterator[str]:
    """Name the tests, and state their settings and the size of their samples."""
    yield "The null hypothesis is a unit root in every entity."
    by_test = {test: [t for place, t in found.items() if place.test == test] for test in tests}
    yield " ".join(f"{_HEADINGS[test]}: {_full_name(own[0])}." for test, own in by_test.items())
    settings = {_HEADINGS[test]: [_settings(own, len(trends) > 1)] for test, own in by_test.items()}
    yield from shared_remarks(settings)
    n_entities = _range([test.n_entities for test in found.values()])
    nobs = _range([test.nobs for test in found.values()])
    yield f"Each test uses {n_entities} entities and {nobs} observations."
    left_out: dict[str, dict[Any, None]] = {}
    for place, outcome in found.items():
        for cause, entities in outcome.sample.dropped_entities.items():
            if "subset" not in cause:
                subject = f"{row_labels[place.variable]} ({cause})"
                left_out.setdefault(subject, {}).update(dict.fromkeys(entities))
    for subject, dropped in left_out.items():
        yield f"Entities left out for {subject}: {listing(dropped)}."


def _full_name(test: IntegrationTest) -> str:
    """Name a test and its statistic, as in 'Levin-Lin-Chu t*'."""
    return f"{test.name.removesuffix(f' {test.distribution}')} {test.distribution}"


def _settings(outcomes: Sequence[IntegrationTest], has_blocks: bool) -> str:
    """State one test's settings. The mean lag that AIC chose differs by cell, so it is left out."""
    texts = (re.sub(r"[\d.]+ lags on average, by", "lags chosen by", t.settings) for t in outcomes)
    if has_blocks:  # their headings state the deterministic terms
        texts = (text.partition(" and ")[2] for text in texts)
    return f"The regressions have {'; or '.join(dict.fromkeys(texts))}."


def _range(counts: Sequence[int]) -> str:
    least, most = min(counts), max(counts)
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"
