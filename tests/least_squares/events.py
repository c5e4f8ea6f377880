"""Panels with events, and LP-DiD done the slow way: row by row, with a dummy for each date."""

import numpy as np
import pandas as pd


def draw_events(seed=0, n_entities=30, n_dates=10, ends=False, absent=0.0):
    """Draw staggered entries whose effect differs by entity. With `ends`, treatments also stop."""
    rng = np.random.default_rng(seed)
    shape, dates = (n_entities, n_dates), np.arange(n_dates)
    treat = dates >= rng.integers(2, 2 * n_dates, size=(n_entities, 1))
    if ends:
        treat = (rng.random(shape) < 0.12).cumsum(axis=1) % 2 == 1
    x, noise = rng.normal(size=(2, *shape))
    y = treat * rng.uniform(0, 2, (n_entities, 1)) + x + noise.cumsum(axis=1) + np.sin(dates)
    entity = np.repeat(np.arange(n_entities), n_dates)
    columns = {"y": y.ravel(), "treat": treat.ravel().astype(int), "x": x.ravel()}
    data = pd.DataFrame(
        {"id": entity, "t": np.tile(dates, n_entities), "state": entity % 7} | columns
    )
    return data[rng.random(len(data)) >= absent]


def clean_rows(data, horizons, settle=None, first_entry=False):
    """List the entrants and the clean controls at the last of `horizons`, by the default rules."""
    y, status = (data.set_index(["id", "t"])[name].to_dict() for name in ("y", "treat"))
    h, rows = horizons[-1], []
    for row in data.itertuples():
        i, t, end = row.id, row.t, row.t + max(h, 0)

        def seen(first, last, i=i):
            return {status.get((i, date)) for date in range(first, last + 1)}

        if settle is None and not first_entry:
            enters = seen(t - 1, t - 1) == {0} and row.treat == 1
            is_control = seen(t - 1, t) == seen(end, end) == {0}
        else:
            start = t - 1 if first_entry else t - 1 - settle - max(-h - 1, 0)
            is_clean = seen(start, t - 1) == {0} and not (first_entry and 1 in seen(0, t - 1))
            enters, is_control = (is_clean and seen(t, end) == {value} for value in (1, 0))
        change = np.mean([y.get((i, t + k), np.nan) for k in horizons]) - y.get((i, t - 1), np.nan)
        if (enters or is_control) and not np.isnan(change):
            rows.append((i, t, row.state, row.x, int(enters), change))
    return pd.DataFrame(rows, columns=["id", "t", "state", "x", "enters", "change"])


def slow_effect(rows, covariates=(), reweight=True):
    """Average the entrants' prediction errors, or without `reweight` run the plain regression."""
    t, enters, change = (rows[name].to_numpy() for name in ("t", "enters", "change"))
    x = np.column_stack([t[:, None] == np.unique(t), *(rows[name] for name in covariates)]) * 1.0
    if not reweight:
        return np.linalg.lstsq(np.column_stack([enters, x]), change, rcond=None)[0][0]
    is_control = enters == 0
    errors = change - x @ np.linalg.lstsq(x[is_control], change[is_control], rcond=None)[0]
    return errors[~is_control & np.isin(t, t[is_control])].mean()
