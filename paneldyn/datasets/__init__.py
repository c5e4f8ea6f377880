"""Real data to try the estimators on."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = ["employment", "munnell"]


def employment() -> pd.DataFrame:
    """Load Arellano and Bond's panel of 140 UK firms, 1976-1984.

    Returns
    -------
    DataFrame
        1,031 rows with `firm`, `year`, `sector`, and the logs of employment (`n`), the real wage
        (`w`), capital (`k`) and the industry's output (`ys`). The panel is unbalanced.

    Notes
    -----
    The data come from the R package plm and keep its licence, the GPL (version 2 or later).

    References
    ----------
    Arellano, M. and S. Bond (1991). Some tests of specification for panel data: Monte Carlo
    evidence and an application to employment equations. Review of Economic Studies 58, 277-297.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> pdyn.datasets.employment().shape
    (1031, 7)
    """
    with files(__name__).joinpath("employment.csv").open() as file:
        raw = pd.read_csv(file)
    logs = {"n": "emp", "w": "wage", "k": "capital", "ys": "output"}
    return raw[["firm", "year", "sector"]].assign(**{k: np.log(raw[v]) for k, v in logs.items()})


def munnell() -> pd.DataFrame:
    """Load Munnell's panel of 48 US states, 1970-1986, from linearmodels.

    Returns
    -------
    DataFrame
        816 rows with the columns of `linearmodels.datasets.munnell`, among them `STATE`, `YR`,
        the unemployment rate `UNEMP` and the gross state product `GSP`. `growth` is added: 100
        times the change in the log of GSP, which 1970 lacks. The panel is balanced.

    References
    ----------
    Munnell, A. H. (1990). How does public infrastructure affect regional economic performance?
    New England Economic Review, September, 11-32.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> int(pdyn.datasets.munnell()["growth"].count())
    768
    """
    from linearmodels.datasets import munnell as source

    states = source.load().sort_values(["STATE", "YR"], ignore_index=True)
    return states.assign(growth=100 * np.log(states["GSP"]).groupby(states["STATE"]).diff())
