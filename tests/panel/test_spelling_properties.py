"""Random calendars in random spellings, against the same dates as integers."""

import numpy as np
import pandas as pd
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import PanelDataError
from paneldyn.panel import Calendar, Panel
from tests.panels import KEYS, draw_panel, figures_of, quietly

# Each of these has one reading, whatever the dates.
DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%y", "%Y-%m-%dT00:00:00Z"]
DAYS += ["%A, %d %B %Y", "%Y.%m.%d", "%Y-%m-%d 00:00:00"]
CLEAR = {
    "Y": ["%Y", "FY%Y", "%Y [YR%Y]", "y%Y", " %Y.0", "Year %Y", "FY%y", *DAYS],
    "Q": ["%YQ%q", "Q%q.%Y", "%Y-Q%q", "%qQ%y", "Q%q '%y", "%Y Quarter %q", "%Y:%q", *DAYS],
    "M": ["%Ym%m", "%b %Y", "%B %Y", "%b-%y", "%m/%Y", "%m.%Y", "%Y %b", "%YM%m [%YM%m]", *DAYS],
    "W": ["%G-W%V", "%GW%V", *DAYS],
}
CLEAR["Q"] += ["Q%q%Y", "%Y %qQ", "%q. Quartal %Y", "sales_%Yq%q", "%qQFY%y"]
CLEAR["M"] += ["%Y.%m", "%Y年%m月", "X%Y.%m.%d"]
# These can be read with the day or the month first.
OPEN = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"]
CONTAINERS = [object, "string", "category", pd.CategoricalDtype(ordered=True)]


@st.composite
def calendars(draw, formats=None):
    """Draw the positions of some dates, of which two are neighbours, and their labels."""
    unit = draw(st.sampled_from(list(CLEAR)))
    form = draw(st.sampled_from(formats or CLEAR[unit]))
    rng = np.random.default_rng(draw(st.integers(0, 10**9)))
    length = rng.integers(6, 30)
    kept = (rng.random(length) > rng.choice([0, 0.2])) | (np.arange(length) < 2)
    positions = np.flatnonzero(kept)
    start = pd.Timestamp("1955") + pd.Timedelta(days=rng.integers(20_000))
    dates = pd.period_range(start, periods=length, freq=unit)[positions]
    if "%q" not in form:
        dates = dates.to_timestamp(how=str(rng.choice(["start", "end"]))).normalize()
    labels = pd.Series(dates.strftime(form), name="t")
    labels = getattr(labels.str, rng.choice(["upper", "lower", "strip"]))()
    return positions, labels.astype(CONTAINERS[rng.integers(len(CONTAINERS))])


@given(calendars(), st.integers(0, 10**6))
def test_a_clear_spelling_gives_the_integers(drawn, seed):
    positions, labels = drawn
    rows = np.random.default_rng(seed).permutation(2 * len(positions)) // 2
    assert list(Calendar.read(labels.iloc[rows])[1]) == list(positions[rows])


@given(calendars(OPEN))
def test_an_open_spelling_gives_the_integers_or_is_told(drawn):
    positions, labels = drawn
    try:
        calendar, places = Calendar.read(labels)
        found = "ambiguous" if "by the alphabet" in str(calendar.doubts) else list(places)
    except PanelDataError as error:
        found = "ambiguous" if "is ambiguous" in str(error) else error
    assert found in (list(positions), "ambiguous")


@given(calendars(), st.sampled_from(["within", "difference_gmm"]))
def test_a_fit_does_not_depend_on_the_spelling(drawn, name):
    positions, labels = drawn
    data = draw_panel(n_entities=30, n_dates=len(positions))
    ids = data["id"].map("firm {}".format)
    plain = data.assign(t=positions[data["t"]])
    spelt = data.assign(id=ids, t=labels.array[data["t"].to_numpy()]).sample(frac=1, random_state=0)
    formula = "y ~ L.y + x" + ("" if name == "within" else " | gmm(y, 2, 3, collapse=True) + iv(x)")

    def outcome(frame):
        try:
            return figures_of(quietly(getattr(pdyn, name)(formula, frame, **KEYS).fit))
        except ValueError as error:  # too few neighbours
            assume("same gap in every" not in str(error))  # only the spelt dates show the seasons
            return np.zeros(1)

    assert_allclose(outcome(spelt), outcome(plain), rtol=1e-6)


@given(st.integers(0, 10**9))
def test_a_clean_panel_raises_no_doubt(seed):
    rng = np.random.default_rng(seed)
    n_entities, n_dates = rng.integers(20, 200), rng.integers(4, 60)
    entity, date = np.divmod(np.arange(n_entities * n_dates), n_dates)
    entry, spell = rng.integers(n_dates, size=n_entities), rng.integers(2, 2 * n_dates)
    is_in = (abs(date - entry[entity]) < spell) & (rng.random(len(date)) > rng.uniform(0, 0.7))
    is_in &= date != rng.integers(2, 2 * n_dates)  # a date that nobody has
    first, step = rng.choice([0, 1, 1950, 1990, 9000]), rng.choice([1, 1, 2, 5])
    unit = rng.choice(["", "Y", "Q", "M", "W"])
    times = (
        pd.period_range("1990", periods=n_dates, freq=unit)[date] if unit else first + step * date
    )
    ids = rng.choice([0, 1, 1900]) + entity
    ids = (
        pd.Series(ids).map(str(rng.choice(["{}", "F{:03}"])).format) if rng.random() < 0.5 else ids
    )
    frame = pd.DataFrame({"id": ids, "t": times})[is_in].set_index(["id", "t"])
    panel = Panel.from_frame(frame)
    survey = panel.survey()
    assert survey.judge(panel.calendar).doubts == ()
    assert survey.check_ids("id") == []
