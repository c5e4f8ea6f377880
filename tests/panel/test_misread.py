"""Dates and ids that can be misread: the fit on plain integers, or a message with the cause."""

import ast
import datetime
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import PanelDataError, PanelWarning
from paneldyn.panel import Calendar
from tests.panels import FIRMS, KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=60, n_dates=12)
T = np.arange(12)


def fit(data, formula="y ~ L.y + x", **options):
    return pdyn.within(formula, data, **(KEYS | options)).fit()


CLEAN = quietly(fit, DATA)


def assert_clean(res):
    assert_allclose([*res.params, *res.bse, res.nobs], [*CLEAN.params, *CLEAN.bse, CLEAN.nobs])


def dated(labels):
    return DATA.assign(t=pd.Series(labels).array[DATA["t"].to_numpy()])


def told(match, function, *args, **options):
    """Return the result of a call that warns of `match` just once, and in its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = function(*args, **options)
    messages = pd.Series([str(w.message) for w in caught if w.category is PanelWarning], dtype=str)
    (message,) = messages[messages.str.contains(match)]
    if hasattr(res, "warnings") and hasattr(res, "summary"):
        assert " ".join(message.split()) in " ".join(str(res.summary()).split())
    return res


def refused(match, function, *args, **options):
    """Check that a call is refused, and names `match` just once."""
    with pytest.raises(PanelDataError) as error:
        function(*args, **options)
    assert len(re.findall(match, str(error.value))) == 1, error.value


def noted(match, res):
    """Return results whose account of the sample has `match`, and which have no warning."""
    assert re.search(match, " ".join(res.sample.notes))
    assert res.warnings == ()
    return res


MARCHES = [datetime.datetime(1977 + t, 3, 1) for t in T]
QUARTERS = pd.period_range("1998Q3", periods=12, freq="Q")
MONTHS = pd.period_range("1999-07", periods=12, freq="M")
MONDAYS = pd.date_range("2020-11-23", periods=12, freq="7D")  # 2020 has 53 weeks
HOURS = pd.date_range("2021-10-30 21:00", periods=12, freq="h", tz="Europe/Berlin")
SHORT_YEARS = [f"{(94 + t) % 100:02}" for t in T]
FRENCH = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.".split()  # noqa: SIM905
READ = {
    "FY94 to FY05": [f"FY{year}" for year in SHORT_YEARS],
    "94 to 05 as text": SHORT_YEARS,
    "94/95": [f"{year}/{(int(year) + 1) % 100:02}" for year in SHORT_YEARS],
    "declared years": pd.Categorical.from_codes(T, (94 + T) % 100, ordered=True),
    "declared fiscal years": pd.Categorical.from_codes(T, [f"FY{y}" for y in SHORT_YEARS], True),
    "categories sorted as text": pd.Categorical([f"wave {t}" for t in T], ordered=True),
    "World Bank": [f"{2004 + t} [YR{2004 + t}]" for t in T],
    "ISO weeks": MONDAYS.strftime("%G-W%V"),
    "Stata's weeks": [f"{2009 + (47 + t) // 52}w{(47 + t) % 52 + 1}" for t in T],
    "Q1.1999": QUARTERS.strftime("Q%q.%Y"),
    "1Q99": QUARTERS.strftime("%qQ%y"),
    "1999:1": QUARTERS.strftime("%Y:%q"),
    "H1 2010": [f"H{t % 2 + 1} {2010 + t // 2}" for t in T],
    "Jul-99": MONTHS.strftime("%b-%y"),
    "07.1999": MONTHS.strftime("%m.%Y"),
    "1 Mar 1977": [f"1 Mar {day.year}" for day in MARCHES],
    "01mar1977": [f"01mar{day.year}" for day in MARCHES],
    "SAS's datetimes": [f"01MAR{day.year}:00:00:00" for day in MARCHES],
    "whole hours": [f"2001-01-01 {t + 8:02}" for t in T],
    "01/03/1977": [f"01/03/{day.year}" for day in MARCHES],
    "7/1/1999, monthly": [f"{month.month}/1/{month.year}" for month in MONTHS],
    "31.07.1999": MONTHS.to_timestamp(how="end").strftime("%d.%m.%Y"),
    "hours with offsets": [hour.isoformat() for hour in HOURS],
    "years with a word after": [f"{2004 + t}年" for t in T],
    "FY99, FY0": [f"FY{int(year)}" for year in SHORT_YEARS],
    "FY99, FY2000": [f"FY{94 + t if t < 6 else 1994 + t}" for t in T],
    "Season 94/95": [f"Season {year}/{(int(year) + 1) % 100:02}" for year in SHORT_YEARS],
    "Q11999": QUARTERS.strftime("Q%q%Y"),
    "Q199": QUARTERS.strftime("Q%q%y"),
    "waves called Q199": [f"Q{195 + t}" for t in T],
    "3QFY98": QUARTERS.strftime("%qQFY%y"),
    "3º trimestre": QUARTERS.strftime("%qº trimestre %Y"),
    "melted columns": QUARTERS.strftime("gdp_%Yq%q"),
    "R's column names": MONTHS.strftime("X%Y.%m.01"),
    "1999.9, 1999.10": [f"{month.year}.{month.month}" for month in MONTHS],
    "07/99": MONTHS.strftime("%m/%y"),
    "99-Jul": MONTHS.strftime("%y-%b"),
    "Mar-01, quarterly": pd.period_range("2001-03", periods=12, freq="3M").strftime("%b-%y"),
    "French months": [f"{FRENCH[month.month - 1]} {month.year}" for month in MONTHS],
    "packed weeks": MONDAYS.strftime("%G%V").astype(int),
    "packed weeks as text": [f"{2008 + (46 + t) // 52}{(46 + t) % 52 + 1:02}" for t in T],
    "2020-48": MONDAYS.strftime("%G-%V"),
    "pandas' weeks as text": MONDAYS.to_period("W").astype(str),
    "hours without a colon": [f"2001-01-01T{t:02}00Z" for t in T],
}


@pytest.mark.parametrize("spelling", READ)
def test_a_clear_spelling_is_read_in_silence(spelling):
    assert_clean(fit(dated(READ[spelling])))


def test_a_spreadsheets_mix_of_dates_and_text():
    mixed = [MARCHES[t] if j % 5 else str(MARCHES[t].date()) for j, t in enumerate(DATA["t"])]
    res = fit(DATA.assign(t=pd.Series(mixed, dtype=object)))
    assert_clean(res)
    assert res.model.design.panel.calendar.step == "1 year"


def test_an_empty_date_is_missing():
    data = pd.concat([dated([str(2000 + t) for t in T]), DATA[:2].assign(t=["", " "])])
    assert_clean(res := fit(data))
    assert res.sample.lost["missing entity or date"] == 2


def test_a_week_that_iso_has_and_the_data_lack_is_a_gap():
    labels = pd.Series(["2020-W51", "2020-W52", "2021-W01"])
    calendar, positions = Calendar.read(labels)
    assert list(positions) == [0, 1, 3]
    assert "53rd between 2020-W52 and 2021-W01" in calendar.doubts[0]
    assert Calendar.read(labels, "W")[0].doubts == ()


def test_days_and_months_that_a_spreadsheet_swapped_are_refused():
    days = pd.date_range("2021-03-07", periods=12)
    mixed = [f"{d:%d/%m/%Y}" if d.day > 12 else datetime.datetime(2021, d.day, 3) for d in days]
    with pytest.raises(PanelDataError, match=r"swapped.*2021-07-03 may be 2021-03-07"):
        fit(dated(pd.Series(mixed, dtype=object)))
    right = [f"{day:%d/%m/%Y}" if day.day > 12 else day for day in days]
    assert_clean(fit(dated(pd.Series(right, dtype=object))))


@pytest.mark.parametrize(
    ("labels", "freq"),
    [
        (QUARTERS.year + QUARTERS.quarter / 10, "Q"),
        ((MONTHS.year + MONTHS.month / 100).astype("float32"), "M"),
        (MONDAYS.strftime("%G.%V").astype(float), "W"),
    ],
)
def test_a_point_after_the_year_needs_a_step(labels, freq):
    with pytest.raises(PanelDataError, match=f"ambiguous.*freq='{freq}'"):
        fit(dated(labels))
    assert_clean(fit(dated(labels), freq=freq))


@pytest.mark.parametrize(
    "labels",
    [
        ["day -2", "day -1"],
        ["Year - 2", "Year - 1"],
        ["2 years ago", "1 years ago"],
        ["Jan 30", "Jan 31", "Feb 01"],
        ["30/11", "01/12", "02/12"],
    ],
)
def test_labels_whose_order_is_open_are_refused(labels):
    with pytest.raises(PanelDataError, match=r"not clearly dates|without its year"):
        Calendar.read(pd.Series(labels))


@pytest.mark.parametrize(
    ("labels", "freq"),
    [
        ((94 + T) % 100, "Y"),
        ((70 + 5 * T) % 100, "5Y"),
        (QUARTERS.strftime("%y%q").astype(int), "Q"),
        (MONTHS.strftime("%y%m").astype(int), "M"),
    ],
)
def test_years_without_a_century_need_a_step(labels, freq):
    refused(f"two digits.*freq='{freq[-1]}'", fit, dated(labels))
    assert_clean(fit(dated(labels), freq=freq))


def test_numbers_that_only_look_like_short_years_can_be_confirmed():
    assert fit(dated((94 + T) % 100), freq=1).nobs == CLEAN.nobs - 60


@pytest.mark.parametrize(
    "dates", [[0, 30, 60, 90], [1950, *range(2000, 2010)], [*range(1950, 1960), 2001, 2002]]
)
def test_plain_numbers_are_no_code(dates):
    assert Calendar.read(pd.Series(dates))[0].doubts == ()


@pytest.mark.parametrize(
    ("form", "doubt"), [("%y%m", "years have two digits"), ("%m%Y", "last four digits")]
)
def test_ranks_of_a_code_that_does_not_sort_are_refused(form, doubt):
    refused(doubt, fit, dated(MONTHS.strftime(form).astype(int)), freq="rank")
    declared = dated(pd.Categorical.from_codes(T, MONTHS.strftime(form), ordered=True))
    assert_clean(noted("order was followed", fit(declared)))


def test_labels_that_may_count_backwards_need_an_order():
    backwards = [f"t-{12 - t}" for t in T]
    refused("t-1 may come before t-2.*negative numbers.*freq=1", fit, dated(backwards))
    assert_clean(fit(dated(pd.Categorical(backwards, backwards, ordered=True))))
    assert_clean(fit(dated(backwards[::-1]), freq=1))
    assert_clean(fit(dated([f"FY-{year}" for year in SHORT_YEARS])))


@pytest.mark.parametrize(
    "labels", [MONTHS.strftime("%b"), [f"{['Spring', 'Fall'][t % 2]} {2010 + t // 2}" for t in T]]
)
def test_names_that_were_ordered_by_the_alphabet_are_refused(labels):
    refused("by the alphabet", fit, dated(pd.Categorical(labels, ordered=True)))
    assert_clean(fit(dated(pd.Categorical(labels, labels, ordered=True))))


def test_open_dates_that_were_ordered_by_the_alphabet_are_told():
    labels = pd.Categorical(["11/01/04", "12/01/04", "01/01/05", "02/01/05"], ordered=True)
    assert "by the alphabet" in Calendar.read(pd.Series(labels))[0].doubts[0]


def test_a_declared_order_against_the_labels():
    school_year = [f"month {(t + 8) % 12 + 1}" for t in T]
    declared = dated(pd.Categorical.from_codes(T, school_year, ordered=True))
    assert_clean(noted("month 12 comes before month 1.*order was followed", fit(declared)))
    backwards = dated(pd.Categorical(2000 + T, 2011 - T, ordered=True))
    assert_clean(noted("2011 comes before 2010.*labels were followed", fit(backwards)))
    waves = [f"wave {t}" for t in T]
    jumbled = pd.Categorical(waves, waves[1::2] + waves[::2], ordered=True)
    refused("as_unordered", fit, dated(jumbled))
    assert_clean(fit(dated(jumbled.as_unordered())))


def test_irregular_dates_in_a_declared_order_are_waves():
    waves = (pd.Period("1999-07") + np.cumsum(7 + T % 5)).tolist()
    data = dated(pd.Categorical.from_codes(T, [wave.strftime("%b-%y") for wave in waves], True))
    assert_clean(noted("irregular dates in a declared order", fit(data)))
    assert_clean(fit(data, freq="rank"))


FALSE_GAPS = {
    "YYWW": ([*range(9447, 9453), *range(9501, 9507)], "year", "rank"),
    "half-years": ([f"{2010 + t // 2}/{t % 2 + 1}" for t in T], "year", "rank"),
    "quarters as 2010-1": ([f"{2010 + t // 4}-{t % 4 + 1}" for t in T], "year", "rank"),
    "YYMM": ([*range(9407, 9413), *range(9501, 9507)], "year", "rank"),
    "YYQ": ([940 + t // 4 * 10 + t % 4 + 1 for t in T], "year", "rank"),
    "terms": ([201010 + t // 3 * 100 + t % 3 * 10 for t in T], "year", "rank"),
    "no Sundays": (
        pd.date_range("2021-01-07", periods=14).drop(["2021-01-10", "2021-01-17"]),
        "week",
        "rank",
    ),
    "office hours": (
        pd.Timestamp("2021-01-04 09:00") + pd.to_timedelta(T // 4 * 24 + T % 4, "h"),
        "day",
        "rank",
    ),
}


@pytest.mark.parametrize("code", FALSE_GAPS)
def test_the_same_gap_in_every_year_is_refused_with_both_ways_out(code):
    labels, cycle, freq = FALSE_GAPS[code]
    with pytest.raises(PanelDataError, match=f"same gap in every {cycle}.*freq='{freq}'") as error:
        fit(dated(labels))
    assert_clean(fit(dated(labels), freq=freq))
    stated = ast.literal_eval(re.search(r"real, pass freq=(.*)\.", str(error.value))[1])
    assert fit(dated(labels), freq=stated).nobs < CLEAN.nobs


@pytest.mark.parametrize(
    "freq", ["YE-DEC", "YE-JUN", "YS-JUL", "BYE-MAR", "2QE-NOV", "QS-FEB", "BME", "W-MON", "2W-FRI"]
)
def test_a_step_is_read_as_pandas_means_it(freq):
    assert_clean(fit(dated(pd.date_range("2000-01-01", periods=12, freq=freq)), freq=freq))


@pytest.mark.parametrize(
    ("freq", "period"),
    [("YE-JUN", "Y-JUN"), ("YS-JUL", "Y-JUN"), ("QS-FEB", "Q-JAN"), ("W-WED",) * 2],
)
def test_an_anchor_says_where_periods_end(freq, period):
    spans = pd.PeriodIndex(dated(pd.period_range("2000", periods=12, freq=period))["t"])
    days = np.where(DATA["id"] % 2, spans.start_time, spans.end_time.normalize())
    assert_clean(fit(DATA.assign(t=days), freq=freq))


def test_a_stated_step_is_no_guess():
    assert fit(dated(FALSE_GAPS["YYWW"][0]), freq=1).nobs == CLEAN.nobs - 60


YEARLY = dated(pd.date_range("2000-12-31", periods=12, freq="YE"))
JUNES = YEARLY[YEARLY["id"] < 3].assign(
    t=lambda d: d["t"] - pd.offsets.MonthEnd(6), y=lambda d: d["v"]
)
STEP = "step of 't' was taken to be 2 quarters.*rows? at 2000-06-30"


def test_a_few_rows_that_set_the_step_are_refused():
    data = pd.concat([YEARLY, JUNES])
    refused(f"{STEP}.*freq='2Q'", fit, data)
    assert fit(data, freq="2Q").n_entities == 3


def test_a_census_in_a_yearly_panel_keeps_its_calendar():
    census = DATA.assign(y=DATA["y"].where(DATA["t"] % 3 == 0))
    res = noted("dates between them have no values", fit(census, "y ~ L3.y"))
    assert_allclose(res.params, fit(census.dropna(subset="y"), "y ~ L.y").params)


def test_a_few_monthly_entities_that_have_most_rows_are_refused():
    months = pd.DataFrame({"t": pd.date_range("2000-12-31", periods=133, freq="ME"), "y": 1.0})
    monthly = months.merge(pd.DataFrame({"id": range(100, 106)}), how="cross")
    data = pd.concat([YEARLY, monthly])
    refused("1 month, but 60 entities have rows 12 such steps", pdyn.evaluate, "L.y", data, **KEYS)


def test_year_ends_in_different_months_are_told():
    data = YEARLY.assign(t=YEARLY["t"].dt.to_period("M") - YEARLY["id"] % 4)
    with pytest.raises(PanelDataError, match=r"taken to be 1 month.*12 such steps.*freq='Y'"):
        fit(data)
    assert_clean(fit(data, freq="Y"))


EVERYTHING = {
    **dict.fromkeys(
        ["within", "dfiv", "difference_gmm", "system_gmm", "mean_group"], "y ~ L.y + x"
    ),
    **dict.fromkeys(["dumitrescu_hurlin", "juodis_karavias_sarafidis"], "y ~ x"),
    **{"quasi_difference_gmm": "y ~ x", "fivu": "y ~ L.y + x", "granger_var": "y + x ~ 1"},
    **{"pesaran_yamagata": "y ~ L.y + x", "pesaran_cd": "D.y"},
    **dict.fromkeys(["pooled", "pooled_cce", "pooled_mean_group"], "y ~ L.y + x"),
    **{"local_projections": "y ~ x", "cointegration": "y ~ x", "unit_root": "y"},
}
OPTIONS = {
    **{name: {"depth": 2} for name in ("fivu", "granger_var")},
    "local_projections": {"shock": "x", "horizons": 1},
    "unit_root": {"lags": 0},
}


def run(name, data, **keys):
    made = getattr(pdyn, name)(EVERYTHING[name], data, **keys, **OPTIONS.get(name, {}))
    return made.fit() if hasattr(made, "fit") else made


@pytest.mark.parametrize("name", EVERYTHING)
def test_every_estimator_and_test_refuses_an_empty_id(name):
    data = DATA.assign(id=DATA["id"].map("f{}".format).replace("f0", ""))
    refused("has the label ''", run, name, data, **KEYS)


@pytest.mark.parametrize("name", EVERYTHING)
@pytest.mark.parametrize("n_strays", [1, 36])
def test_every_method_with_lags_refuses_stray_dates(name, n_strays):
    refused("taken to be 2 quarters", run, name, pd.concat([YEARLY, JUNES[:n_strays]]), **KEYS)


OPEN_CALENDARS = {
    "short years": (94 + T) % 100,
    "t-1": [f"t-{12 - t}" for t in T],
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "weekdays": pd.bdate_range("2021-01-04", periods=12),
    "irregular days": pd.Timestamp("2000") + pd.to_timedelta(np.cumsum(200 + T**2), "D"),
}


@pytest.mark.parametrize("name", ["within", "pooled", "mean_group"])
@pytest.mark.parametrize("spelling", OPEN_CALENDARS)
def test_a_static_fit_ignores_the_calendar(name, spelling):
    data = dated(OPEN_CALENDARS[spelling])
    res, clean = (getattr(pdyn, name)("y ~ x", frame, **KEYS).fit() for frame in (data, DATA))
    assert_allclose([*res.params, *res.bse], [*clean.params, *clean.bse])
    assert_allclose(res.predict(data), clean.predict(DATA))
    assert_allclose(pdyn.evaluate("x", data, **KEYS)["x"], DATA["x"])


def test_a_static_fit_does_not_care_for_the_step():
    assert fit(pd.concat([YEARLY, JUNES]), "y ~ x").warnings == ()


@pytest.mark.parametrize("spelling", OPEN_CALENDARS)
def test_a_static_formula_is_refused_where_the_method_follows_the_calendar(spelling):
    data, doubt = dated(OPEN_CALENDARS[spelling]), "The time column 't'"
    refused(doubt, pdyn.pooled("y ~ x", data, **KEYS).fit, cov_type="driscoll_kraay")
    refused(doubt, fit, data, "y ~ x", correction="jackknife")
    refused(doubt, lambda: pdyn.difference_gmm("y ~ x", data, **KEYS).fit())
    for name in EVERYTHING:
        refused(doubt, run, name, data, **KEYS)


def test_the_filters_and_evaluate_refuse_stray_dates():
    data = pd.concat([YEARLY, JUNES])[["id", "t", "y"]]
    refused(STEP, pdyn.filters.first_difference, data, **KEYS)
    refused(STEP, pdyn.evaluate, "L.y", data, **KEYS)


def test_a_var_on_series_refuses_false_gaps():
    series = dated(FALSE_GAPS["YYWW"][0]).query("id == 0")
    refused("same gap in every year", lambda: pdyn.granger_var("y + x ~ 1", series, time="t").fit())


@pytest.mark.parametrize(
    "data",
    [
        pd.concat([YEARLY, JUNES], ignore_index=True),
        DATA.assign(id=DATA["id"].map("f{}".format).mask(DATA.index < 4, "F0 ")),
    ],
)
def test_dask_refuses_the_same(data):
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(PanelDataError) as in_memory:
        fit(data)
    parts = dd.from_pandas(data.sort_values("id", ignore_index=True), 3)
    refused(re.escape(str(in_memory.value)), fit, parts)


def test_a_fit_that_loses_most_entities_says_so():
    noted("only 29 of the 60.*missing values", fit(DATA.assign(x=DATA["x"].where(DATA["id"] < 29))))
    assert fit(DATA.assign(x=DATA["x"].where(DATA["id"] < 30))).sample.notes == ()
    short = DATA[(DATA["id"] < 29) | (DATA["t"] == 0)]
    told("only 29 of the 60 entities.*freq=", fit, short)
    noted("only 29 of the 60", fit(short, freq=1))
    assert fit(short, subset="id < 40").warnings == ()


@pytest.mark.parametrize("names", [["year", "firm"], [None, None], ["a", "b"]])
def test_an_index_of_time_and_entity_is_refused(firms, names):
    swapped = firms.set_index(["year", "firm"]).rename_axis(names)
    refused(r"read as \(entity, time\).*1977.*swaplevel", pdyn.within, "n ~ L.n + w", swapped)
    assert pdyn.within("n ~ L.n + w", swapped.swaplevel()).fit().n_entities == 140
    assert pdyn.within("n ~ w", swapped.rename_axis(["entity", "time"])).fit().n_entities == 9


def test_a_second_level_that_names_entities_is_refused():
    swapped = DATA.set_index(["t", "id"]).rename_axis(["tt", "firm_id"])
    refused("wrong way round", pdyn.within, "y ~ L.y + x", swapped)


def test_the_order_of_the_index_can_be_stated(firms):
    swapped = firms.set_index(["year", "firm"])
    res = pdyn.within("n ~ L.n + w", swapped, **FIRMS).fit()
    assert res.params["L.n"] == pytest.approx(0.816, abs=5e-4)
    assert pdyn.within("n ~ w", swapped, entity="year", time="firm").fit().n_entities == 9
    named = firms.assign(firm=firms["firm"].map("{} plc".format)).set_index(["year", "firm"])
    with pytest.raises(PanelDataError, match="swaplevel"):
        pdyn.within("n ~ w", named)


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        (["firm", "t"], 1900, 1),
        (["cohort", "age"], 1940, 20),
        ([None, None], 1900, 2000),
        (["birth_year", "wave"], 1940, 1),
        (["school", "visit_id"], 0, 1),
    ],
)
def test_ids_may_look_like_years(names, first, second):
    data = DATA.assign(id=DATA["id"] + first, t=DATA["t"] + second).set_index(["id", "t"])
    assert_clean(pdyn.within("y ~ L.y + x", data.rename_axis(names)).fit())


def as_csv(data, before="", **options):
    return pd.read_csv(io.StringIO(before + data.to_csv(index=False, **options)))


@pytest.mark.parametrize(
    ("data", "keys", "culprit"),
    [
        (dated([*map(str, range(2000, 2011)), "Unnamed: 34"]), {}, r"'2000': 'Unnamed: 34'\."),
        (dated([*QUARTERS[:11].astype(str), "2001Q5"]), {}, r": '2001Q5'\."),
        (dated([*(f"{y}-03-01" for y in range(2000, 2011)), "2011-02-30"]), {}, ": '2011-02-30'"),
        (as_csv(DATA, sep=";"), {}, "sep=';'"),
        (as_csv(DATA, sep="\t"), {"entity": None, "time": None}, r"sep='\\t'"),
        (as_csv(DATA, "Table 1,,,,,,\n"), {}, "title.*header=1"),
        (
            as_csv(DATA, "Table 1,,,,,,\n"),
            {"entity": None, "time": None},
            "title.*(?:header|skiprows)=",
        ),
        (DATA, {"entity": ["group", "id"]}, "entity= takes the name of one column, not a list"),
        (as_csv(DATA[["id", "t"]], sep=";"), {}, "sep=';'"),
        (as_csv(DATA, "sep=;\n", sep=";"), {}, "line 'sep=;'.*skiprows=1"),
        (as_csv(DATA, header=False), {}, "no header"),
        (pd.read_csv(io.StringIO(DATA.to_csv()), header=None), {}, "header=0"),
        (pd.concat({"a": DATA}, axis=1).swaplevel(axis=1), {}, "columns have 2 levels"),
        (DATA, {"entity": ("group", "id")}, "entity= takes the name of one column, not a tuple"),
        (DATA.assign(id=[(0, [i]) for i in DATA["id"]]), {}, "'id' holds a tuple"),
        (DATA, {"time": DATA["t"]}, "time= takes the name of one column, not a Series"),
        (DATA.assign(id=[[i] for i in DATA["id"]]), {}, r"'id' holds a list, \[0\]"),
        (DATA.assign(id=DATA["id"].map(str).mask(DATA["id"] < 2, "")), {}, "id '' seems to stand"),
    ],
)
def test_the_error_names_the_culprit(data, keys, culprit):
    with pytest.raises(PanelDataError, match=culprit):
        fit(data, **keys)


@pytest.mark.parametrize(
    "twin",
    ["Café 7 ", "café 7", "Café\u00a07", "Cafe\u0301 7", "Café7", "Cafe 7", "'Café 7", "Café 07"],
)
def test_ids_that_differ_by_a_blank_or_by_case_are_refused(twin):
    ids = DATA["id"].map("Café {}".format).mask((DATA["id"] == 7) & (DATA["t"] > 5), twin)
    refused("differ only by blanks, case", fit, DATA.assign(id=ids))
    assert fit(DATA.assign(id=pd.factorize(ids)[0])).n_entities == 61


def test_ids_with_and_without_leading_zeros_are_refused():
    ids = DATA["id"].map("{:03}".format).mask(DATA["t"] > 5, DATA["id"].map(str))
    refused("leading zeros.*58 more", fit, DATA.assign(id=ids))


def test_ids_that_share_a_date_may_differ_by_case():
    assert_clean(fit(DATA.assign(id=[f"{'aA'[i % 2]}{i // 2}" for i in DATA["id"]])))
    rotating = DATA[(DATA["id"] > 1) | ((DATA["t"] > 5) == DATA["id"])]
    ids = [f"{'aA'[i % 2]}{i // 2}" for i in rotating["id"]]
    assert told("'A0' and 'a0'", fit, rotating.assign(id=ids)).n_entities == 60


def test_short_codes_may_differ_by_case():
    data = DATA.assign(g=np.array(["AA", "Aa", "B"])[DATA["t"] % 3])
    assert len(told("'AA' and 'Aa'", fit, data, "y ~ g").params) == 2
    refused("'North' and 'north'", fit, data.replace({"AA": "North", "Aa": "north"}), "y ~ g")


@pytest.mark.parametrize(("odd", "doubt"), [("", "the label ''"), ("G1 ", "differ only by")])
def test_clusters_and_categories_are_refused_like_ids(odd, doubt):
    data = DATA.assign(g=DATA["group"].map("g{}".format).mask(DATA["id"] > 55, odd))
    model = pdyn.within("y ~ x", data, **KEYS)
    refused(f"{doubt}.*clusters", model.fit, cov_type="clustered", clusters="g")
    refused(f"{doubt}.*categories", fit, data, "y ~ x:g")


def test_none_is_a_category_but_no_cluster():
    data = DATA.assign(g=DATA["group"].map("g{}".format).mask(DATA["id"] > 55, "None"))
    refused(
        "the label 'None'",
        pdyn.within("y ~ x", data, **KEYS).fit,
        cov_type="clustered",
        clusters="g",
    )
    assert fit(DATA.assign(g=np.where(DATA["z"] > 0, "None", "Some")), "y ~ g").warnings == ()


@pytest.mark.parametrize(("form", "count"), [("{}0k", 3), ("{} zł", 15), ("SEK {}.5", 35)])
def test_amounts_in_an_unknown_unit_are_refused(form, count):
    amounts = (DATA.index % count + 1).map(form.format)
    refused("'x' holds amounts stored as text", fit, DATA.assign(x=amounts), "y ~ x")


@pytest.mark.parametrize("form", ["{:.1f}M", "R$ {:.1f}", "{:.2f} kg", "USD {:.1f}", "{:.1f} €"])
def test_amounts_as_text_do_not_become_dummies_unsaid(form):
    def spell(values):
        texts = values.map(form.format)
        return DATA.assign(x=texts.str.replace(".", ",") if "$" in form else texts)

    with pytest.raises(PanelDataError, match="'x' holds numbers stored as text"):
        fit(spell(DATA["x"].abs() * 9))
    few = spell(1.5 + (DATA["x"] > 0))
    if "€" not in form:
        refused("'x' holds amounts stored as text", fit, few)
    assert fit(few, "y ~ C(x)").warnings == ()


@pytest.mark.parametrize(
    "labels",
    [
        ["3M", "6M", "1Y"],
        ["18-24", "25-34", "65+"],
        ["1st", "2nd", "3rd"],
        ["C10.1", "C10.2", "A1"],
    ],
)
def test_categories_with_figures_are_categories(labels):
    assert len(fit(DATA.assign(g=np.array(labels)[DATA["t"] % 3]), "y ~ g").params) == 2


def test_polars_loses_nothing():
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(dated(HOURS)).with_columns(
        pl.struct("x", "z").alias("unused"),
        pl.concat_list("x", "z").alias("listed"),
        id=pl.col("id") + 2**60,
    )
    assert_clean(fit(pl.concat([frame, frame[:1].with_columns(id=pl.lit(None, pl.Int64))])))


def test_a_polars_categorical_of_codes_is_one_of_pandas():
    pl = pytest.importorskip("polars")
    data = DATA.assign(g=(9 - DATA["t"] % 3).astype(str))
    res = fit(pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical)), "y ~ x + g")
    pd.testing.assert_series_equal(
        res.params, fit(data.astype({"g": "category"}), "y ~ x + g").params
    )


def test_arrow_dictionaries_are_categories():
    pa = pytest.importorskip("pyarrow")
    data = DATA.assign(id=DATA["id"].map("f{}".format), t=DATA["t"].map("wave {}".format))
    coded = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
    data = data.assign(**{name: pd.array(data[name].tolist(), coded) for name in ("id", "t")})
    assert_clean(fit(data))
    assert_clean(pdyn.within("y ~ L.y + x", data, **KEYS).fit(cov_type="clustered", clusters="id"))
    if hasattr(pa, "string_view"):  # from pyarrow 16 on
        views = pd.array(data["id"].tolist(), pd.ArrowDtype(pa.string_view()))
        assert_clean(fit(DATA.assign(id=views)))
    lists = pd.array([[i] for i in DATA["id"]], pd.ArrowDtype(pa.list_(pa.int64())))
    with pytest.raises(PanelDataError, match="'id' holds a list"):
        fit(DATA.assign(id=lists))
