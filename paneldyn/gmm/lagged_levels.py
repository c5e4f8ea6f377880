"""What difference, level and system GMM share: instruments from lags of the variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, Unpack

from paneldyn._options import flag, one_of, whole_number
from paneldyn.formula import InstrumentTerm
from paneldyn.gmm.engine import Instrument
from paneldyn.gmm.instruments import in_levels, require_role_for_depth, translate
from paneldyn.gmm.model import FitResults, LinearModel, LinearOptions


class LaggedLevelsModel(LinearModel[FitResults]):
    """A GMM estimator in xtabond2's model language."""

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        transform: Literal["fd", "fod"] = "fd",
        depth: int | None = None,
        collapse: bool = False,
        **options: Unpack[LinearOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.transform = one_of("transform", transform, ("fd", "fod"))
        self.depth = None if depth is None else whole_number("depth", depth)
        self.collapse = flag("collapse", collapse)
        self._check_depth()
        if collapse and all(item.kind in ("iv", "exog") for item in self.terms):
            raise ValueError("collapse=True would change nothing: no instrument is GMM style.")

    @property
    def takes_h(self) -> bool:
        """Whether `fit` has a choice of the first weight."""
        return True

    def _check_depth(self) -> None:
        is_open = any(i.kind == "gmm" and i.last is None and not i.backward for i in self.terms)
        if self.depth is not None and not is_open:
            require_role_for_depth(self.terms, self.depth)

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        return self._with_lags(in_levels(item, self.depth))

    def _with_lags(self, item: InstrumentTerm) -> Iterable[Instrument]:
        item = replace(item, collapse=item.collapse or self.collapse)
        return translate(self.design, item, self.equations, self.transform)
