"""What the VARs on series and on panels share: their formula, its roles, and their lags."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.design import Design
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.multipliers import find_impulse
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing, plural
from paneldyn.formula import InstrumentTerm, Specification, Term, Variable
from paneldyn.formula.lags import terms_made_from
from paneldyn.formula.spec import INTERCEPT, ROLES
from paneldyn.inference.constraints import has_labels, in_order
from paneldyn.panel import as_frame
from paneldyn.panel.grid import is_constant
from paneldyn.var.engine.least_squares import CRITERIA

_OPTIONS = ("lags", "max_lags")
_SERIES_ONLY = ("fill",)
_STATA_ONLY = ("instlags", "gmmstyle")
_NOT_IN_STATA = ("depth", "collapse", "instruments", "weights")
_PANEL_ONLY = ("transform", *_NOT_IN_STATA, "check_instruments", "stata", *_STATA_ONLY)
_LAGS_USAGE = (
    "List different whole numbers of at least 1, such as lags=[1, 10] for those lags alone, or "
    "give one number for all lags up to it."
)


class GrangerVAR(PanelModel):
    """The model of `granger_var`: a `SeriesVAR`, a `PanelVAR` or a `StataVAR`.

    Parameters
    ----------
    endog, exog : DataFrame
        The system and the exogenous terms, indexed by time or by (entity, time).
    **options
        Those of `granger_var`, and of `PanelModel`.

    Attributes
    ----------
    lags : int
        The longest lag, as given or chosen. `included_lags` lists all.
    lag_selection : DataFrame or None
        The information criteria for each number of lags; None if `lags` was a number or a list.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.GrangerVAR(firms[["n", "w"]], depth=2).fit().params.shape
    (2, 2)
    """

    allows_several_dependents = True
    allows_instruments = False
    runs_on_dask = False
    criteria: ClassVar[tuple[str, ...]] = CRITERIA

    _form_name: ClassVar[str | None]  # "series", "panel" or "stata"

    lags: int
    lag_names: list[str]
    lag_selection: pd.DataFrame | None
    _listed_lags: tuple[int, ...] = ()  # empty unless some lag is skipped

    def __init_subclass__(cls, *, form: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._form_name = form

    def __new__(cls, endog: Any = None, *args: Any, **options: Any) -> Self:
        """Create the subclass that suits the data: for series, for panels, or for Stata's pvar."""
        is_panel = isinstance(endog, pd.Series | pd.DataFrame) and endog.index.nlevels == 2
        return super().__new__(cls._form(is_panel, options) if cls is GrangerVAR else cls)

    @classmethod
    def _form(cls, is_panel: bool, options: dict[str, Any]) -> type[Self]:
        """Return the class for series, panels or pvar. Refuse options of the other classes."""
        own = (*_OPTIONS, *_SERIES_ONLY, *_PANEL_ONLY)
        shared = ("exog", "eval_env", *DataOptions.__annotations__)
        if unknown := [name for name in options if name not in own + shared]:
            raise TypeError(
                f"GrangerVAR has no option {listing(map(repr, unknown))}. Its own are "
                f"{listing(own, len(own))}; steps= and cov_type= belong to fit()."
            )
        foreign = [
            f"{name}=" for name in (_SERIES_ONLY if is_panel else _PANEL_ONLY) if name in options
        ]
        if foreign and is_panel:
            raise ValueError(f"{listing(foreign)} applies to series only. Leave it out.")
        if foreign:
            raise ValueError(
                f"{listing(foreign)} applies to panels only. Name the entity with entity=."
            )
        follows_stata = flag("stata", options.get("stata", False))
        others = _NOT_IN_STATA if follows_stata else _STATA_ONLY
        foreign = [f"{name}=" for name in others if name in options]
        if foreign and follows_stata:
            raise ValueError(
                f"{listing(foreign)} does not apply with stata=True: pvar has no such option, and "
                "takes its instruments from instlags= and gmmstyle=. "
                f"Leave out {listing(foreign)}."
            )
        if foreign:
            raise ValueError(f"{listing(foreign)} is an option of Stata's pvar. Add stata=True.")
        name = "stata" if follows_stata else "panel" if is_panel else "series"
        return next(form for form in cls.__subclasses__() if form._form_name == name)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        **options: Any,
    ) -> Self:
        """Create the VAR from ``system ~ exogenous terms`` and a frame, as `granger_var` does."""
        frame = as_frame(data)
        if cls is GrangerVAR:
            is_indexed = frame.index.nlevels == 2 and (time is None or time in frame.index.names)
            form = cls._form(entity is not None or is_indexed, options)
            return form.from_formula(formula, frame, entity=entity, time=time, **options)
        return super().from_formula(formula, frame, entity=entity, time=time, **options)

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        if spec.instruments is not None and not cls.allows_instruments:
            raise FormulaError(
                "A VAR on series takes no bar: least squares needs the terms on the right to be "
                "uncorrelated with the errors of their own date. Remove the bar, and move an "
                "endogenous variable to the left of the formula."
            )
        if spec.group_effects:
            raise FormulaError(
                "granger_var cannot remove effects by group and date. Write TimeEffects, and fit "
                "each group with subset=."
            )
        if spec.entity_trends:
            raise FormulaError("granger_var cannot remove EntityTrends. Difference the variables.")
        if own := terms_made_from(spec.regressors, spec.dependents):
            raise FormulaError(
                f"{listing(own)} is made from the system, so it is not exogenous. Take it off the "
                "right of the formula: lags= adds the lags of every variable."
            )

    def _set_lags(self, lags: int | Sequence[int] | str, max_lags: int | None) -> None:
        """Check the system, choose the number of lags, and add them to the design."""
        self._require_variation()
        self.criterion, self.lag_selection = None, None
        notes: list[str] = []
        if isinstance(lags, str):
            self.criterion = one_of("lags", lags, self.criteria)
            longest = self._usual_max_lags() if max_lags is None else max_lags
            trial = self._with()
            trial._add_lags(range(1, whole_number("max_lags", longest) + 1))
            self.lag_selection, lags, notes = trial._select(lags)
        elif max_lags is not None:
            raise ValueError(
                f"max_lags= applies to a criterion such as lags='bic', not to {lags}. "
                "Leave max_lags= out."
            )
        self._add_lags(_read_lags(lags))
        self._note(notes)

    def _add_lags(self, included: Sequence[int]) -> None:
        """Add the `included` lags of every variable to the regressors. Call it only once."""
        if (lags := included[-1]) >= len(self.design.panel.calendar):
            raise self._too_few_dates(lags)
        self.lags = within_limit("lags", lags, MAX_LAG)
        if len(included) < lags:
            self._listed_lags = tuple(included)
        pairs = [(name, lag) for lag in included for name in self.design.dependents]
        self.lag_names = [self.design.lagged_name(*pair) for pair in pairs]
        self.design = with_lag_regressors(self.design, pairs)
        if not self.design.complete.any():
            raise self._too_few_dates(lags)
        self.param_names = self.design.regressors

    def _available_lags(self) -> IntArray:
        """Count, for each complete row, the dates just before it that have the whole system."""
        design = self.design
        missing = np.any(np.isnan(design.stack(design.dependents)), axis=1)
        dates = np.arange(len(missing))[:, None]
        return (dates - np.maximum.accumulate(np.where(missing, dates, -1)) - 1)[design.complete]

    def _usual_max_lags(self) -> int:
        raise NotImplementedError

    def _select(self, criterion: str) -> tuple[pd.DataFrame, int, list[str]]:
        """Compare up to `lags` lags on the same rows; return the table, the choice and warnings."""
        raise NotImplementedError

    def _note(self, warnings: Sequence[str]) -> None:
        self.design = replace(self.design, notes=(*self.design.notes, *warnings))

    def _too_few_dates(self, lags: int, detail: str = "no row has them all") -> PanelDataError:
        return PanelDataError(
            f"Too few dates for {plural(lags, 'lag')} of {listing(self.design.dependents)}: "
            f"{detail}. Lower lags= or max_lags=, or look for gaps in the data and in the "
            f"calendar ({self.design.panel.calendar})."
        )

    def _require_panel(self) -> None:
        """Refuse a single entity, and a variable that is the same for all entities."""
        if len(self.design.panel.entities) < 2:
            raise PanelDataError(
                "A panel VAR needs many entities, and the data have one. For single series, "
                "leave entity= out and index the frame by time alone."
            )
        grids = {name: self.design.grids[name] for name in self.design.dependents}
        if common := [
            name
            for name, grid in grids.items()
            if is_constant(grid.T).all() and not is_constant(grid).all()
        ]:
            raise IdentificationError(
                f"{listing(common)} is the same for all entities at each date, so a panel VAR "
                "cannot estimate its equation. Take it out of the system. Without TimeEffects, "
                "its lag can go on the right of the formula."
            )

    def _require_variation(self) -> None:
        design = self.design
        if design.complete.sum(axis=0).max() < 2:
            raise self._too_few_dates(1)
        flat = [name for name in design.dependents if is_constant(design.grids[name]).all()]
        if flat:
            where = " within each entity" if len(design.panel.entities) > 1 else ""
            raise PanelDataError(
                f"{listing(flat)} is constant{where}, so it has no dynamics. Take it out of the "
                "system."
            )

    @property
    def included_lags(self) -> tuple[int, ...]:
        """The lags in each equation: 1 to `lags`, or the list that the user gave."""
        return self._listed_lags or tuple(range(1, self.lags + 1))

    @property
    def exogenous(self) -> list[str]:
        """The columns on the right of the formula, without the intercept and the time effects."""
        return [name for name in self.design.regressors if name not in self.lag_names]

    def describe(self) -> dict[str, object]:
        """Return the lags, for the summary."""
        if self._listed_lags:
            return {"Lags": f"{listing(self._listed_lags, 20)} only"}
        if self.lag_selection is None:
            return {"Lags": self.lags}
        longest = self.lag_selection.index[-1]
        return {"Lags": f"{self.lags}, chosen by {str(self.criterion).upper()} up to {longest}"}

    def label(self, values: FloatArray, rows: BoolArray) -> pd.DataFrame:
        """Turn the `rows` of an array of dates by equations by entities into a frame."""
        table = values.transpose(2, 0, 1)[rows.T]
        return pd.DataFrame(table, self._row_index(rows), self.design.dependents)

    def _row_index(self, rows: BoolArray) -> pd.Index:
        return self.design.panel.index(rows)

    def predict(self, params: Any, exog: Any = None) -> pd.DataFrame:
        """Return the regressors times `params`, on the complete rows or on a new frame.

        `params` is regressors by equations, and is read by its labels.
        """
        params = self._by_equation(params, exog)
        if exog is None:
            design = self.design_with_data()
            return self.label(
                fitted_grids(design, params), design.complete & self.has_effect(design)
            )
        frame = as_frame(exog)
        design = self.design_for(frame)
        grids = fitted_grids(design, params.loc[[name in design.grids for name in params.index]])
        grids = np.where(self.has_effect(design)[:, None], grids, np.nan)
        columns = [design.panel.to_rows(grid) for grid in grids.swapaxes(0, 1)]
        return pd.DataFrame(np.column_stack(columns), frame.index, params.columns)

    def _by_equation(self, params: Any, exog: Any) -> pd.DataFrame:
        """Label `params` by regressors and equations. New data may take only some equations."""
        params, equations = self._labelled_params(params), self.design.dependents
        if exog is None or params.ndim == 1 or not has_labels(params.columns):
            if np.shape(params)[1:] != (len(equations),):
                raise FormulaError(f"params must have a column for each of {listing(equations)}.")
            return pd.DataFrame(in_order(params, equations), params.index, equations)
        return params


def _read_lags(lags: Any) -> Sequence[int]:
    """Return the lags that `lags` stands for, the shortest first."""
    if not pd.api.types.is_list_like(lags):
        return range(1, whole_number("lags", lags) + 1)
    return listed_lags("lags", lags, _LAGS_USAGE)


def listed_lags(option: str, lags: Iterable[Any], usage: str) -> list[int]:
    """Check the list of lags that `option` was given, and sort it."""
    listed = list(islice(lags, MAX_LAG + 1))
    if not listed:
        raise ValueError(f"{option}= is empty, and a VAR needs at least one lag. {usage}")
    if wrong := [n for n in listed if isinstance(n, bool) or not isinstance(n, Integral) or n < 1]:
        raise ValueError(f"{option}= holds {listing(map(repr, wrong))}. {usage}")
    if repeated := [lag for lag, count in Counter(listed).items() if count > 1]:
        raise ValueError(f"{option}= repeats {listing(repeated)}. {usage}")
    return sorted(map(int, listed))


def combined(design: Design, params: FloatArray, names: Sequence[str]) -> FloatArray:
    """Multiply the columns in `names` by `params`, giving dates by equations by entities."""
    # Time effects are the same for all entities, so they are not copied for each entity.
    is_common = np.array([design.grids[name].shape[1] == 1 for name in names])
    own, common = np.array(names)[~is_common].tolist(), np.array(names)[is_common].tolist()
    fitted = params[~is_common].T @ design.stack(own)
    fitted += params[is_common].T @ design.stack(common, slice(1))
    return fitted


def fitted_grids(design: Design, params: pd.DataFrame) -> FloatArray:
    """Return dates by equations by entities, with NaN outside the complete rows."""
    fitted = combined(design, params.to_numpy(), list(params.index))
    return np.where(design.complete[:, None], fitted, np.nan)


def with_lag_regressors(design: Design, pairs: Sequence[tuple[str, int]]) -> Design:
    """Put lags of columns first among the regressors, as if the formula had named them."""
    variables = {names[0]: term.variables[0] for term, names in design.columns.items() if names}
    added = {
        Term((variables[name].lagged(lag),)): (design.lagged_name(name, lag),)
        for name, lag in pairs
    }
    design = design.with_lags(pairs)
    complete = design.complete.copy()
    for (name,) in added.values():
        complete &= ~np.isnan(design.grids[name])
    dates = complete.any(axis=1)
    empty = [name for name in design.time_effects if not design.grids[name][dates].any()]
    return replace(
        design,
        spec=replace(design.spec, regressors=(*added, *design.spec.regressors)),
        columns=design.columns | added,
        complete=complete,
        grids={name: grid for name, grid in design.grids.items() if name not in empty},
        time_effects=tuple(name for name in design.time_effects if name not in empty),
    )


def find_covariate(design: Design, names: Sequence[str], regressor: str) -> DistributedLag:
    """Find the variable that `regressor` names, with its lags among the columns `names`."""
    if not names:
        raise FormulaError(
            f"The fit has no covariate, so no multipliers of {regressor!r}. For a variable of the "
            "system use irf()."
        )
    # `read_dynamics` dates lags from the dependent variable. A constant in its place dates them
    # from the row itself.
    row = Term((Variable(INTERCEPT),))
    spec, columns = replace(design.spec, dependents=(row,)), design.columns | {row: (INTERCEPT,)}
    design = replace(design, spec=spec, columns=columns)
    return find_impulse(design, read_dynamics(design, names), regressor)


def check_roles(spec: Specification) -> None:
    """Refuse anything after the bar but roles for covariates."""
    written = spec.instruments or ()
    if others := [item.group for item in written if item.kind not in ROLES]:
        raise FormulaError(
            f"{others[0]} does not apply to a panel VAR. After the bar, give covariates their "
            "roles with pred(z) or endog(z), and add an outside instrument with exog(w). The "
            "options depth=, collapse= and instruments= choose the lags that instrument."
        )
    if own := terms_made_from([item.term for item in written], spec.dependents):
        raise FormulaError(
            f"{listing(own)} is made from the system, whose earlier values are instruments "
            "already. Give roles only to the terms on the right of the ~."
        )


def is_fed_back(term: Term, written: Sequence[InstrumentTerm]) -> bool:
    """Say whether a covariate is made from a variable that is predetermined or endogenous."""
    dated = (item.term for item in written if item.kind != "exog")
    sources = [Term((Variable(part.code),)) for each in dated for part in each.variables]
    return bool(terms_made_from([term], sources))


def covariate_instruments(
    covariates: Sequence[Term], written: Sequence[InstrumentTerm]
) -> list[InstrumentTerm]:
    """Return the roles that are written, and make the other covariates their own instruments.

    A covariate such as L.z beside pred(z) is not exogenous, and relies on the instruments of z.
    """
    named = {item.term for item in written}
    rest = (term for term in covariates if term not in named and not is_fed_back(term, written))
    return [*written, *(InstrumentTerm("iv", term, "exog") for term in rest)]
