"""The checked options of a GMM fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

from paneldyn._typing import IntArray
from paneldyn.core.covariance import CovarianceChoice
from paneldyn.gmm.engine import Steps
from paneldyn.storage.record import saved


@saved
@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options of one fit.

    Attributes
    ----------
    is_steps_stated : bool
        Whether the user chose `steps`. If not, a second step with a singular weight is skipped.
    why_one_step : str
        The reason, if a fit took fewer steps than it was asked for.
    centres_levels : bool
        Whether ``ahn_schmidt()`` allows for a mean of the entity effects. False in older files.
    corrects_leverage : bool
        Whether a slope that rests on few entities or clusters gets a CR2 standard error and test.
    """

    steps: Steps = 1
    covariance: CovarianceChoice = CovarianceChoice()  # noqa: RUF009
    small: bool = False
    h: int = 2
    is_steps_stated: bool = True
    why_one_step: str = ""
    centres_levels: bool = False
    corrects_leverage: bool = False

    @property
    def robust(self) -> bool:
        """Whether the errors may be heteroskedastic."""
        return self.covariance.cov_type != "unadjusted"

    def on(self, clusters: IntArray | None) -> Settings:
        """Return the same options for a resample, which has clusters of its own."""
        return replace(self, covariance=replace(self.covariance, clusters=clusters))
