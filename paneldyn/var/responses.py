"""What a fitted VAR says about shocks: stability, impulse responses and variance shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._options import flag, one_of, significance
from paneldyn._typing import FloatArray, Seed
from paneldyn.display.pyplot import pyplot
from paneldyn.display.responses import figure_and_axes
from paneldyn.errors import FormulaError, IdentificationError, listing, warn
from paneldyn.inference.delta import delta_errors
from paneldyn.inference.resampling import BootstrapOptions, bootstrap_options
from paneldyn.var.engine.system import Refit, System
from paneldyn.var.labels import product_index, variable_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure
# The percentiles need all draws at once, and this many take about 1.2 GB with their copies.
MAX_DRAWN_VALUES = 50_000_000


class ResponseFrame(pd.DataFrame):
    """A frame indexed by (shock, response, horizon), whose `plot` draws the bands.

    Its columns are `estimate` and, with bands, `std_error`, `lower` and `upper`. `attrs` says how
    it was made. Any selection from it is a plain frame.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> model = pdyn.granger_var("n + w ~ TimeEffects", firms.set_index(["firm", "year"]), depth=2)
    >>> model.fit().irf(4).loc["w", "n"].shape
    (5, 4)
    """

    # A method, where pandas has an accessor.
    def plot(  # type: ignore[override]
        self,
        shock: str | Sequence[str] | None = None,
        response: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw a row of panels for each response and a column for each shock; return the figure.

        `shock` and `response` choose some of the variables. One of each can go on your own `ax`.
        """
        plt = pyplot()
        shocks, responses = (
            variable_names(role, chosen, list(self.index.unique(role)))
            for role, chosen in (("shock", shock), ("response", response))
        )
        if ax is None:
            figure, axes = plt.subplots(
                len(responses),
                len(shocks),
                figsize=figsize or (1.5 + 3 * len(shocks), 1 + 2.2 * len(responses)),
                sharex=True,
                sharey=self.attrs.get("is_share", False),
                squeeze=False,
                layout="constrained",
            )
            figure.supxlabel("horizon", size="medium")
            figure.suptitle(self.attrs.get("title", ""), size="medium", wrap=True, parse_math=False)
        elif len(shocks) == len(responses) == 1:
            figure, axes = figure_and_axes(ax, figsize)[0], np.array([[ax]])
            ax.set_xlabel("horizon")
        else:
            raise ValueError("ax= holds one panel. Name one shock and one response.")
        for (row, column), ax in np.ndenumerate(axes):
            path = self.xs((shocks[column], responses[row]))
            ax.axhline(0, color="0.4", linewidth=0.6)
            (line,) = ax.plot(path.index, path["estimate"])
            if "lower" in path:
                bounds = path["lower"], path["upper"]
                ax.fill_between(path.index, *bounds, color=line.get_color(), alpha=0.2, linewidth=0)
            ax.set_title(f"{shocks[column]} → {responses[row]}", size="medium", parse_math=False)
            ax.xaxis.get_major_locator().set_params(integer=True)
        return figure


def response_frame(
    columns: Mapping[str, FloatArray],
    names: Sequence[str],
    first_horizon: int,
    shocks: Sequence[str] | None = None,
    **attrs: Any,
) -> ResponseFrame:
    """Label arrays of horizons by responses by shocks. The shocks are `names` unless given."""
    horizons = first_horizon + np.arange(len(columns["estimate"]))
    index = product_index({"shock": shocks or names, "response": names, "horizon": horizons})
    frame = ResponseFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    frame.attrs = dict(attrs.items())
    return frame


class Statistic(NamedTuple):
    """A statistic with bands: `function` serves the delta method, and `of_refit` the bootstrap."""

    function: Callable[[FloatArray], FloatArray]
    estimates: FloatArray
    covariance: Callable[[], FloatArray]
    of_refit: Callable[[Refit], FloatArray]


class Responses:
    """The part of `VARResults` that needs only the lags' coefficients and the shocks."""

    _variables: list[str]
    _last_draws: tuple[tuple[int, int] | None, tuple[Refit, list[str]]] | None = None

    @cached_property
    def _system(self) -> System:
        raise NotImplementedError

    @cached_property
    def _system_covariance(self) -> FloatArray:
        """The covariance of the estimates in `System.flatten`."""
        raise NotImplementedError

    @property
    def sigma(self) -> pd.DataFrame:
        """The covariance of the shocks. On a panel it excludes the entity effects."""
        return pd.DataFrame(self._system.sigma.copy(), self._variables, self._variables)

    def stability(self) -> pd.DataFrame:
        """Return the companion matrix's eigenvalues: `real`, `imaginary` and `modulus`."""
        roots = self._system.eigenvalues()
        return pd.DataFrame({"real": roots.real, "imaginary": roots.imag, "modulus": abs(roots)})

    def is_stable(self) -> bool:
        """Say whether every eigenvalue lies inside the unit circle, so that shocks die out."""
        return self._system.is_stable()

    def irf(
        self,
        periods: int = 10,
        *,
        kind: str = "cholesky",
        order: Sequence[str] | None = None,
        cumulative: bool = False,
        bands: str | None = "auto",
        alpha: float = 0.05,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> ResponseFrame:
        """Return each variable's response to each shock, from the impact to `periods` later.

        Parameters
        ----------
        kind : {"cholesky", "generalised", "plain"}
            "cholesky" gives orthogonal shocks of one standard deviation. "generalised" gives
            Pesaran and Shin's shocks, which treat each variable as if it were ordered first.
            "plain" is a unit change in one equation's error alone.
        order : list of str, optional
            For "cholesky": all variables, each of which reacts at once only to those before it.
            By default the formula's order.
        cumulative : bool
            Add the responses up over the horizons.
        bands : {"auto", "delta", "bootstrap", None}
            "auto" is the delta method, or the bootstrap if `reps` or `seed` is given. The
            bootstrap resamples a panel's entities or a series' residuals, and takes percentiles.
        alpha : float
            The bands cover each point with probability 1 - `alpha`.
        reps, seed, n_jobs : int
            For the bootstrap: the number of draws (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.

        Returns
        -------
        ResponseFrame
            `estimate`, `std_error`, `lower` and `upper` by (shock, response, horizon).
        """
        kind, places, shocks = self._shocks(kind, order, ("cholesky", "generalised", "plain"))
        statistic = partial(
            System.responses,
            periods=within_limit("periods", periods, MAX_HORIZON, 0),
            kind=kind,
            order=places,
            cumulative=flag("cumulative", cumulative),
        )
        with self._until_overflow("periods"):
            columns, notes = self._with_bands(
                self._of_system(statistic), bands, alpha, reps, seed, n_jobs, progress
            )
        title = f"{'Cumulative responses' if cumulative else 'Responses'} to {shocks}{notes}"
        return response_frame(columns, self._variables, 0, title=title)

    def fevd(
        self,
        periods: int = 10,
        *,
        kind: str = "cholesky",
        order: Sequence[str] | None = None,
        bands: str | None = "auto",
        alpha: float = 0.05,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> ResponseFrame:
        """Return each shock's share in the variance of forecast errors, 1 to `periods` ahead.

        `irf` describes the options and the frame. `kind` is "cholesky" or "generalised"; the
        generalised shares are scaled to add up to 1.
        """
        kind, places, shocks = self._shocks(kind, order, ("cholesky", "generalised"))
        periods = within_limit("periods", periods, MAX_HORIZON)
        statistic = partial(System.variance_shares, periods=periods, kind=kind, order=places)
        with self._until_overflow("periods"):
            columns, notes = self._with_bands(
                self._of_system(statistic), bands, alpha, reps, seed, n_jobs, progress
            )
        columns |= {
            side: columns[side].clip(0, 1) for side in ("lower", "upper") if side in columns
        }
        title = f"Variance shares of {shocks}{notes}"
        return response_frame(columns, self._variables, 1, title=title, is_share=True)

    def _shocks(
        self, kind: str, order: Sequence[str] | None, kinds: Sequence[str]
    ) -> tuple[str, list[int], str]:
        """Return the checked `kind`, the positions of `order`, and the shocks' description."""
        kind = one_of("kind", "generalised" if kind == "generalized" else kind, kinds)
        if order is not None and kind != "cholesky":
            raise ValueError(f"order= does not apply to kind={kind!r}, which needs none. Omit it.")
        names = variable_names("order", order, self._variables)
        if absent := [name for name in self._variables if name not in names]:
            raise FormulaError(f"order= must list the whole system, but lacks {listing(absent)}.")
        words = {
            "cholesky": f"Cholesky shocks (order: {', '.join(names)})",
            "generalised": "generalised shocks",
            "plain": "unit errors",
        }
        return kind, [self._variables.index(name) for name in names], words[kind]

    def _of_system(self, function: Callable[[System], FloatArray]) -> Statistic:
        system = self._system
        return Statistic(
            lambda values: function(system.at(values)),
            system.flatten(),
            lambda: self._system_covariance,
            lambda refit: function(refit.system),
        )

    def _with_bands(
        self,
        statistic: Statistic,
        bands: str | None,
        alpha: float,
        reps: int | None,
        seed: Seed,
        n_jobs: int | None,
        progress: bool,
    ) -> tuple[dict[str, FloatArray], str]:
        """Return the columns of a `ResponseFrame`, and the end of its title."""
        tail, progress = significance(alpha) / 2, flag("progress", progress)
        if one_of("bands", bands, ("auto", "delta", "bootstrap", None)) == "auto":
            bands = "delta" if reps is None and seed is None else "bootstrap"
        refusal = "reps=, seed= and n_jobs= apply only to bands='bootstrap'."
        options = bootstrap_options(bands == "bootstrap", refusal, reps, seed, n_jobs)
        notes = self._warn_if_unstable("responses and variance shares")
        estimate = statistic.function(statistic.estimates)
        if bands is None:
            return {"estimate": estimate}, notes
        if bands == "delta":
            errors = delta_errors(statistic.function, statistic.estimates, statistic.covariance())
            lower, upper = (estimate + side * special.ndtri(tail) * errors for side in (1, -1))
            source = "delta method"
        else:
            if options["reps"] * estimate.size > MAX_DRAWN_VALUES:
                raise ValueError(
                    f"{options['reps']:,} draws of {estimate.size:,} figures are past the limit of "
                    f"{MAX_DRAWN_VALUES:,} values. Use bands='delta'."
                )
            values = statistic.of_refit(self._draws(options, progress))
            errors = values.std(axis=0, ddof=1)
            # Weibull's positions make the share beyond each bound `tail` for any number of draws.
            lower, upper = np.quantile(values, [tail, 1 - tail], axis=0, method="weibull")
            source = f"{len(values):,} bootstrap draws"
        columns = {"estimate": estimate, "std_error": errors, "lower": lower, "upper": upper}
        return columns, f"\n{100 * (1 - alpha):g}% bands, {source}{notes}"

    @contextmanager
    def _until_overflow(self, option: str) -> Iterator[None]:
        """Refuse horizons at which explosive responses, or their squares, overflow."""
        try:
            with np.errstate(over="raise"):
                yield
        except FloatingPointError:
            raise IdentificationError(
                "The system, or a bootstrap draw of it, is unstable, and its responses grow past "
                f"the largest number. Lower {option}=."
            ) from None

    def _warn_if_unstable(self, figures: str) -> str:
        if self.is_stable():
            return ""
        warn(
            f"The system is unstable: its largest eigenvalue has modulus "
            f"{self.stability()['modulus'].max():.3f}, so these {figures} never settle. If the "
            "true root is one or more, their long horizons and their bands are unreliable: "
            "difference the variables."
        )
        return "\nThe system is unstable"

    def _draws(self, options: BootstrapOptions, progress: bool) -> Refit:
        """Run the bootstrap, or reuse the last one if it had the same `reps` and `seed`."""
        seed = options["seed"]
        key = (options["reps"], seed) if type(seed) is int else None
        if key is None or self._last_draws is None or self._last_draws[0] != key:
            self._last_draws = key, self._resample(options, progress)
        draws, warnings = self._last_draws[1]
        for message in filter(None, warnings):
            warn(message)
        return draws

    def _resample(self, options: BootstrapOptions, progress: bool) -> tuple[Refit, list[str]]:
        """Return the bootstrap's refits, stacked, and any warnings about them."""
        raise NotImplementedError
