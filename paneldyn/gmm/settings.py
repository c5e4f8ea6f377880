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
    """The checked options of one fit."""

    steps: Steps = 1
    covariance: CovarianceChoice = CovarianceChoice()  # noqa: RUF009
    small: bool = False
    h: int = 2

    @property
    def robust(self) -> bool:
        """Whether the errors may be heteroskedastic."""
        return self.covariance.cov_type != "unadjusted"

    def on(self, clusters: IntArray | None) -> Settings:
        """Return the same options for a resample, which has clusters of its own."""
        return replace(self, covariance=replace(self.covariance, clusters=clusters))
