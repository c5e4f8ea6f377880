"""The bases of the GMM estimators: `fit`, and instruments from lags of the variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Generic, Literal, TypeVar, Unpack, cast

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import Seed
from paneldyn.core.covariance import COV_TYPES, CovType, choose_covariance
from paneldyn.core.model import DataOptions
from paneldyn.core.results import Results
from paneldyn.dynamics.own_errors import refuse
from paneldyn.formula import InstrumentTerm, Specification
from paneldyn.gmm.default_instruments import (
    count_and_centre,
    count_instrumented,
    default_depth,
    describe_choice,
    leaves_choice,
)
from paneldyn.gmm.engine import Instrument, Steps
from paneldyn.gmm.fit import LinearFit
from paneldyn.gmm.instruments import in_levels, require_role_for_depth, takes_depth, translate
from paneldyn.gmm.moment_model import MomentModel
from paneldyn.gmm.nonlinear_fit import NonlinearFit, estimate_gmm
from paneldyn.gmm.results import GMMResults, NonlinearGMMResults
from paneldyn.gmm.settings import Settings

FitResults = TypeVar("FitResults", bound=Results)

_COV_TYPES = (*COV_TYPES, "doubly_corrected")


class LinearOptions(DataOptions, total=False):
    """The keywords of every linear IV and GMM model."""

    auto_instruments: bool
    check_instruments: bool


class LinearModel(MomentModel, Generic[FitResults]):
    """An IV or GMM estimator. A subclass says in `_translate` how a term becomes instruments."""

    allowed_steps: ClassVar[tuple[Steps, ...]] = (2, 1, "iterate")  # the default comes first

    @property
    def results_class(self) -> Callable[[LinearFit], Results]:
        """The class of the results, unless the fit needs a search."""
        return GMMResults

    def _default_cov_type(self, steps: Steps) -> CovType:
        return "robust"

    def _doubly_corrected_if_known(self, steps: Steps) -> CovType:
        """Prefer doubly corrected standard errors; absorbed effects allow them in one step."""
        return "robust" if self.design.groups and steps != 1 else "doubly_corrected"

    def fit(
        self,
        steps: Steps | None = None,
        *,
        cov_type: CovType | None = None,
        clusters: Any = None,
        small: bool | None = None,
        h: int | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> FitResults:
        """Estimate the model.

        Parameters
        ----------
        steps : {1, 2, "iterate", "cue"}
            By default 1 for `dfiv` and `dfgmm`, and 2 for the others. "cue" is continuous updating,
            for GMM with one equation, with Newey and Windmeijer's robust standard errors.
        cov_type : {"robust", "unadjusted", "clustered", "doubly_corrected", "bootstrap"}
            "robust" clusters by entity, with Windmeijer's correction after the first step.
            "unadjusted" is the classical form. "doubly_corrected" also allows for the variation
            of Z'X and of the first weight, and so holds if the moments are slightly wrong.
            "bootstrap" resamples entities. The default is "robust", but "doubly_corrected" where
            the package chooses instruments by date, as it does in `dfgmm`.
        clusters : str or Series
            For "clustered", "doubly_corrected" or "bootstrap": a column that nests entities.
        small : bool
            Apply xtabond2's small-sample factor, and use t and F tests. That is the default where
            the package chooses the instruments. Unless `small` is stated, a slope that rests on
            few entities or clusters then gets CR2's standard error and degrees of freedom.
        h : {1, 2, 3}
            xtabond2's first weight, for difference, level and system GMM and the panel VAR; by
            default 3.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap or a search has run for two seconds.

        Returns
        -------
        GMMResults
            Or `PanelVARResults` from `granger_var`.
        """
        if h is not None and not self.takes_h:
            raise ValueError(
                f"h= does not apply to {self.title}, whose first weight is fixed. Leave out h=."
            )
        allowed = self.allowed_steps + (() if self.allows_several_dependents else ("cue",))
        is_steps_stated = steps is not None
        steps = one_of("steps", allowed[0] if steps is None else steps, allowed)
        h = one_of("h", 3 if h is None else h, (1, 2, 3)) if self.takes_h else 2
        cov_type = self._default_cov_type(steps) if cov_type is None else cov_type
        is_small_chosen = small is None and self.has_default_instruments and cov_type != "bootstrap"
        small = is_small_chosen if small is None else small
        choice = choose_covariance(
            self, cov_type, clusters, reps, seed, n_jobs, small=small, available=_COV_TYPES
        ).showing(progress)
        model = self._with()  # the copy takes the caches
        if self.check_instruments:
            refuse(model._objections)
        corrects_leverage = is_small_chosen and cov_type != "unadjusted" and steps != "cue"
        settings = Settings(
            steps,
            choice,
            small,
            h,
            is_steps_stated,
            centres_levels=True,
            corrects_leverage=corrects_leverage,
        )
        fit = estimate_gmm(model, settings)
        if self.check_instruments:
            refuse(model._idle(fit.linear))
        if isinstance(fit, NonlinearFit):
            return cast("FitResults", NonlinearGMMResults(fit))
        return cast("FitResults", self.results_class(fit))


class LaggedLevelsModel(LinearModel[FitResults]):
    """A GMM estimator in xtabond2's model language."""

    fewest_default_lags: ClassVar[int] = 1

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        transform: Literal["fd", "fod"] | None = None,
        depth: int | None = None,
        collapse: bool | None = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        # How the subset is taken depends on these, so they are set before the data are read.
        vars(self).update(transform=transform, depth=depth, collapse=collapse)
        super().__init__(endog, exog, instruments, **options)
        self.has_default_instruments = self._chooses_instruments(self.design.spec, vars(self))
        self._take_choice(self.has_default_instruments)
        usual: Literal["fd", "fod"] = "fod" if self.has_default_instruments else "fd"
        self.transform = one_of(
            "transform", usual if transform is None else transform, ("fd", "fod")
        )
        self.depth = None if depth is None else whole_number("depth", depth)
        self.collapse = collapse is not None and flag("collapse", collapse)
        self._check_depth()
        if collapse and all(item.kind in ("iv", "exog") for item in self.terms):
            raise ValueError(
                "collapse=True would change nothing: no instrument is GMM style. Leave it out."
            )
        if self.has_default_instruments:
            terms = [item.term for item in self.terms if item.kind != "exog"]
            n_entities, self.centres = count_and_centre(self.design, terms)
            self.depth, self.collapse = self._default_lags(n_entities)

    @classmethod
    def _chooses_instruments(cls, spec: Specification, options: Mapping[str, Any]) -> bool:
        is_open = options.get("depth") is None and options.get("collapse") is None
        return is_open and leaves_choice(spec)

    @classmethod
    def _takes_subset_after_filter(cls, spec: Specification, options: Mapping[str, Any]) -> bool:
        # Filtering first would let the default's forward deviations use rows after the subset.
        is_forward = cls._chooses_instruments(spec, options) and options.get("transform") != "fd"
        return cls.subset_after_filter and not is_forward

    def _default_lags(self, n_entities: int) -> tuple[int, bool]:
        """Return the `depth` and the `collapse` of the default instruments."""
        n_slopes = count_instrumented(self.design, self.terms)
        return default_depth(n_entities, n_slopes, self.fewest_default_lags), True

    def describe(self) -> dict[str, object]:
        """Return the filter and the package's choice of instruments, for the summary."""
        if not self.has_default_instruments or not self.centres:
            return super().describe()
        return super().describe() | describe_choice(self.depth, self.collapse)

    @property
    def takes_h(self) -> bool:
        """Whether `fit` has a choice of the first weight."""
        return True

    def _check_depth(self) -> None:
        if self.depth is not None and not any(map(takes_depth, self.terms)):
            require_role_for_depth(self.terms, self.depth)

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        return self._with_lags(in_levels(item, self.depth))

    def _with_lags(self, item: InstrumentTerm) -> Iterable[Instrument]:
        item = replace(item, collapse=item.collapse or self.collapse)
        return translate(self.design, item, self.equations, self.transform)
