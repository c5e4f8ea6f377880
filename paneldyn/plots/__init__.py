"""Pictures of panels and of fits. Each returns a matplotlib figure, and shows nothing itself.

They need the extra ``paneldyn[plot]``.
"""

from paneldyn.plots.common_factors import effects, factors
from paneldyn.plots.dynamics import impulse_responses, margins, response, roots
from paneldyn.plots.estimates import coefficients, depth, slopes
from paneldyn.plots.paths import responses
from paneldyn.plots.pattern import gaps

__all__ = [
    "coefficients",
    "depth",
    "effects",
    "factors",
    "gaps",
    "impulse_responses",
    "margins",
    "response",
    "responses",
    "roots",
    "slopes",
]
