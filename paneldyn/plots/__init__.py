"""Pictures of panels and of fits. Each returns a matplotlib figure, and shows nothing itself.

They need the extra ``paneldyn[plot]``.
"""

from paneldyn.plots.dynamics import factors, impulse_responses, response
from paneldyn.plots.eigenvalues import roots
from paneldyn.plots.estimates import coefficients, depth, slopes
from paneldyn.plots.factor_effects import effects
from paneldyn.plots.interactions import margins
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
    "roots",
    "slopes",
]
